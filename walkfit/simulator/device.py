"""One life of one simulated device: the host of a real Agent."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

from walkfit.simulator.clock import running_loop
from walkfit.simulator.connection import Connection
from walkfit.simulator.network import Network
from walkfit_agent.agent import Agent
from walkfit_agent.site import Site
from walkfit_coordinator.fleet import Fleet
from walkfit_core.wire import timing
from walkfit_core.wire.agent_pb2 import Frame, VisitCount
from walkfit_core.wire.collector_pb2 import AgentBatch
from walkfit_core.wire.coordinator_pb2 import Neighbour, Order, Report
from walkfit_core.wire.security import COORDINATOR

T = TypeVar("T")


class Surroundings(Protocol):
    """What a device can see of the world."""

    network: Network
    devices: dict[str, Device]
    on_frame: Callable[[str, str, Frame], None]
    on_order: Callable[[str, Order], None]

    @property
    def fleet(self) -> Fleet | None:
        """The coordinator's, while there is one."""

    def record(self, batch: AgentBatch) -> None: ...


class Device:
    def __init__(
        self, world: Surroundings, name: str, incarnation: str, new_site: Callable[[], Site]
    ) -> None:
        self.world = world
        self.name = name
        self.address = "" if name in world.network.dial_only else f"{incarnation}:1"
        self.agent = Agent(name, incarnation, new_site, self)
        self.connection: Connection | None = None
        self.alive = True
        self._loop = running_loop()
        self._network = world.network
        self._neighbours: dict[str, Neighbour] = {}
        self._dialled = False
        self._busy_until = 0.0
        self._abandoned = 0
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

    # The Host protocol.

    def now(self) -> float:
        return self._loop.time()

    def meet(self, neighbours: Sequence[Neighbour]) -> None:
        self._neighbours = {neighbour.name: neighbour for neighbour in neighbours}

    def dial(self, neighbour: str) -> None:
        """Simulated links need no opening."""

    def hang_up(self, neighbour: str) -> None:
        """Nor closing."""

    def send(self, neighbour: str, frame: Frame) -> None:
        self.world.on_frame(self.name, neighbour, frame)
        if (card := self._neighbours.get(neighbour)) and card.relayed:
            self._relay(neighbour, frame)
        elif device := self._reach(neighbour):
            for delay in self._network.arrivals():
                self._loop.after(delay, device.wake, device._receive, self.name, frame)

    def poll(self, then: Callable[[Mapping[str, VisitCount]], None]) -> None:
        """The calls go out together, so the slowest round trip decides."""
        devices = [device for name in self._neighbours if (device := self._reach(name))]
        counts = {device.name: device.agent.visit_count() for device in devices}
        latency = self._network.latency
        self._loop.after(max((latency() + latency() for _ in devices), default=0), self.wake, then, counts)

    def report(self, report: Report) -> bool:
        if self.connection:
            self.connection.report(report)
        return self.connection is not None

    def redial(self) -> None:
        if connection := self.connection:
            connection.close()
            self._hang_up(connection)

    def abandon_work(self) -> None:
        self._abandoned += 1

    def record(self, collector: str, batch: AgentBatch) -> None:
        self.world.record(batch)

    def compute(self, work: Callable[[], T], then: Callable[[T], None], numbers: float) -> None:
        self._busy_until = max(self._busy_until, self._loop.time()) + self._network.duration(numbers)
        abandoned = self._abandoned
        self._loop.at(
            self._busy_until, self.wake, lambda: then(work()) if abandoned == self._abandoned else None
        )

    def _reach(self, neighbour: str) -> Device | None:
        device, card = self.world.devices.get(neighbour), self._neighbours.get(neighbour)
        if device is None or card is None or device.address != card.address:
            return None
        return device if device.alive and self._network.passable(self.name, neighbour) else None

    def _relay(self, neighbour: str, frame: Frame) -> None:
        """Two journeys, on streams that lose nothing for as long as both agents are connected."""
        fleet, device, network = self.world.fleet, self.world.devices.get(neighbour), self._network
        if not (fleet and device and fleet.may_relay(self.name, neighbour)):
            return
        if all(
            name in fleet.sessions and network.passable(name, COORDINATOR) for name in (self.name, neighbour)
        ):
            fleet.count_relayed(frame.ByteSize())
            delay = network.latency() + network.latency()
            self._loop.after(delay, device.wake, device.agent.on_frame, self.name, frame)

    def _receive(self, sender: str, frame: Frame) -> None:
        self._dialled = self._network.can_be_dialled(self.name)
        self.agent.on_frame(sender, frame)

    def _connect(self) -> None:
        fleet = self.world.fleet
        if self.connection is None and fleet and self._network.passable(self.name, COORDINATOR):
            self.connection = Connection(
                self._network,
                fleet,
                self.agent.hello(self.address),
                lambda connection, order: self.wake(self._obey, connection, order),
                lambda connection: self.wake(self._hang_up, connection),
            )

    def _obey(self, connection: Connection, order: Order) -> None:
        if self.connection is connection:
            self.world.on_order(self.name, order)
            self.agent.on_order(order)

    def _hang_up(self, connection: Connection) -> None:
        if self.connection is connection:
            self.connection = None
            self.agent.on_coordinator_lost()

    def _tick(self) -> None:
        self._loop.after(timing.TICK_SECONDS, self.wake, self._tick)
        self._connect()
        self.agent.tick(dialled=self._dialled)
