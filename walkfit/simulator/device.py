"""One life of one simulated device: the host of a real Agent."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from walkfit.simulator.clock import running_loop
from walkfit.simulator.connection import Connection
from walkfit_agent.agent import Agent
from walkfit_agent.site import Site
from walkfit_core.wire import timing
from walkfit_core.wire.agent_pb2 import Frame, VisitCount
from walkfit_core.wire.collector_pb2 import AgentBatch
from walkfit_core.wire.coordinator_pb2 import Neighbour, Report

if TYPE_CHECKING:
    from walkfit.simulator.world import World

T = TypeVar("T")


class Device:
    def __init__(self, world: World, name: str, incarnation: str, new_site: Callable[[], Site]) -> None:
        self.world = world
        self.name = name
        self.address = f"{incarnation}:1"
        self.agent = Agent(name, incarnation, new_site, self)
        self.connection: Connection | None = None
        self.alive = True
        self._loop = running_loop()
        self._network = world.network
        self._addresses: dict[str, str] = {}
        self._dialled = False
        self._busy_until = 0.0
        self._ticks = 0
        #: While the device is frozen, what it would have done waits here.
        self._backlog: list[tuple[Callable[..., None], tuple[Any, ...]]] | None = None
        self._connect()
        self._loop.after(timing.TICK_SECONDS, self.wake, self._tick)

    def kill(self) -> None:
        self.alive = False
        if self.connection:
            self.connection.close()

    def freeze(self) -> None:
        if self._backlog is None:
            self._backlog = []

    def thaw(self) -> None:
        backlog, self._backlog = self._backlog or [], None
        for action, arguments in backlog:
            self.wake(action, *arguments)

    def wake(self, action: Callable[..., None], *arguments: Any) -> None:
        """Do something on this device, if it can do anything."""
        if self._backlog is not None:
            self._backlog.append((action, arguments))
        elif self.alive:
            action(*arguments)

    def disconnected(self) -> None:
        self.connection = None
        self.agent.on_coordinator_lost()

    # The Host protocol.

    def now(self) -> float:
        return self._loop.time()

    def meet(self, neighbours: Sequence[Neighbour]) -> None:
        self._addresses = {neighbour.name: neighbour.address for neighbour in neighbours}

    def dial(self, neighbour: str) -> None:
        """Simulated links need no opening."""

    def hang_up(self, neighbour: str) -> None:
        """Nor closing."""

    def send(self, neighbour: str, frame: Frame) -> None:
        self.world.on_frame(self.name, neighbour, frame)
        if device := self._reach(neighbour):
            for delay in self._network.arrivals():
                self._loop.after(delay, device.wake, device._receive, self.name, frame)

    def poll(self, then: Callable[[Mapping[str, VisitCount]], None]) -> None:
        """The calls go out together, so the slowest round trip decides."""
        devices = [device for name in self._addresses if (device := self._reach(name))]
        counts = {device.name: device.agent.visit_count() for device in devices}
        latency = self._network.latency
        self._loop.after(max((latency() + latency() for _ in devices), default=0), self.wake, then, counts)

    def report(self, report: Report) -> bool:
        if self.connection:
            self.connection.report(report)
        return self.connection is not None

    def redial(self) -> None:
        if self.connection:
            self.connection.close()

    def abandon_work(self) -> None:
        """Simulated work never sticks."""

    def record(self, collector: str, batch: AgentBatch) -> None:
        self.world.record(batch)

    def compute(self, work: Callable[[], T], then: Callable[[T], None], numbers: float) -> None:
        self._busy_until = max(self._busy_until, self._loop.time()) + self._network.duration(numbers)
        self._loop.at(self._busy_until, self.wake, lambda: then(work()))

    def _reach(self, neighbour: str) -> Device | None:
        device = self.world.devices.get(neighbour)
        if device is None or device.address != self._addresses.get(neighbour):
            return None
        return device if device.alive and self._network.passable(self.name, neighbour) else None

    def _receive(self, sender: str, frame: Frame) -> None:
        self._dialled = self.name not in self._network.hidden
        self.agent.on_frame(sender, frame)

    def _connect(self) -> None:
        if self.connection is None and self.world.run is not None and Connection.possible(self):
            self.connection = Connection(self, self.world.run.fleet)

    def _tick(self) -> None:
        self._loop.after(timing.TICK_SECONDS, self.wake, self._tick)
        self._ticks += 1
        self._connect()
        self.agent.tick(dialled=self._dialled)
