"""A simulated device, which hosts a real agent from its start until it is killed."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

from walkfit.simulator.clock import running_loop
from walkfit.simulator.connection import Connection
from walkfit.simulator.network import Network
from walkfit.simulator.wires import Wires
from walkfit_agent.control.handler import ControlHandler, DeviceState
from walkfit_coordinator.failover.standby_leader import StandbyLeader
from walkfit_coordinator.fleet.sessions import Fleet
from walkfit_coordinator.records.event_log import Sink
from walkfit_core.emulation import Emulation
from walkfit_core.wire.agent_pb2 import Frame, Summons, SummonsAnswer, VisitCount
from walkfit_core.wire.collector_pb2 import AgentBatch
from walkfit_core.wire.coordinator_pb2 import Grant, Neighbour, Order, Report
from walkfit_core.wire.protocol import timing
from walkfit_core.wire.tls.security import COORDINATOR

T = TypeVar("T")


class Surroundings(Protocol):
    """The part of the simulated `World` that a device uses."""

    emulation: Emulation
    network: Network
    wires: Wires
    devices: dict[str, Device]
    on_frame: Callable[[str, str, Frame], None]
    on_order: Callable[[str, Order], None]
    on_report: Callable[[str, Report], None]
    sinks: list[Sink]

    @property
    def fleet(self) -> Fleet | None:
        """The coordinator's sessions, or None while no coordinator is running."""

    def record(self, batch: AgentBatch) -> None: ...

    def clock(self, name: str) -> float: ...


class Device:
    """The simulated host of one agent. It supplies the clock, links and processor of the `Host` protocol.

    A restarted agent gets a new Device.
    """

    def __init__(
        self, world: Surroundings, name: str, incarnation: str, address: str, device_state: DeviceState
    ) -> None:
        self.world = world
        self.name = name
        self.address = address
        self.control = ControlHandler(name, incarnation, device_state, self)
        self.agent = self.control.agent
        #: The control streams to the coordinator, and to a deputy (standby leader).
        self.connection: Connection | None = None
        self.deputy_connection: Connection | None = None
        #: The leader that this device runs while it stands in for the coordinator.
        self.deputy: StandbyLeader | None = None
        self._leading: asyncio.Task[bool] | None = None
        self.alive = True
        self._loop = running_loop()
        self._network, self._wires = world.network, world.wires
        self._neighbours: dict[str, Neighbour] = {}
        self._dialled = False
        self._busy_until = 0.0
        self._abandoned = 0
        #: While the device is frozen, its pending actions wait here. Otherwise this is None.
        self._backlog: list[tuple[Callable[..., None], tuple[Any, ...]]] | None = None
        self._network.mute.discard(name)
        if world.emulation.sleep:
            self._follow_sleep_schedule(world.emulation.sleep_schedule(name, self.now()))
        else:
            self._connect()
        self._loop.after(timing.TICK_SECONDS, self.wake, self._tick)

    def kill(self) -> None:
        self.alive = False
        self.meet([])
        for connection in filter(None, (self.connection, self.deputy_connection)):
            connection.close()
        self.stand_down()

    def freeze(self) -> None:
        """Suspend the device until `thaw`.

        A leader that runs on it cannot be paused, so it is cut off from the network instead.
        """
        if self._backlog is None:
            self._backlog = []
            self._network.mute.add(self.name)

    def thaw(self) -> None:
        backlog, self._backlog = self._backlog or [], None
        if self.alive:
            self._network.mute.discard(self.name)
        for action, arguments in backlog:
            self.wake(action, *arguments)

    def wake(self, action: Callable[..., None], *arguments: Any) -> None:
        """Run `action` on this device: now, after a thaw if it is frozen, or never if it is dead."""
        if self._backlog is not None:
            self._backlog.append((action, arguments))
        elif self.alive:
            action(*arguments)

    # The Host protocol.

    def now(self) -> float:
        return self._loop.time()

    def meet(self, neighbours: Sequence[Neighbour]) -> None:
        former, self._neighbours = self._neighbours, {neighbour.name: neighbour for neighbour in neighbours}
        for name in former.keys() - self._neighbours.keys():
            self.hang_up(name)

    def dial(self, neighbour: str) -> None:
        """Do nothing, because a simulated link opens with its first message from either end."""

    def hang_up(self, neighbour: str) -> None:
        self._wires.hang_up(self.name, neighbour)

    def send(self, neighbour: str, frame: Frame) -> None:
        self.world.on_frame(self.name, neighbour, frame)
        if (card := self._neighbours.get(neighbour)) and card.relayed:
            self._relay(neighbour, frame)
        elif device := self._reach(neighbour):
            self._wires.link(self.name, neighbour, frame, lambda: self._deliver(device, frame))

    def poll(self, then: Callable[[Mapping[str, VisitCount]], None]) -> None:
        """Ask all neighbours for their visit counts at once, and call `then` after the slowest round trip."""
        devices = [device for name in self._neighbours if (device := self._reach(name))]
        counts = {device.name: device.agent.visit_count() for device in devices}
        latency = self._network.latency
        slowest = max((latency() + latency() for _ in devices), default=0)
        self._wires.poll(self.name, list(counts), lambda: self._loop.after(slowest, self.wake, then, counts))

    def report(self, report: Report) -> bool:
        if connection := self._uplink():
            self.world.on_report(self.name, report)
            connection.report(report)
        return connection is not None

    def redial(self) -> None:
        if connection := self._uplink():
            connection.close()
            self._hang_up(connection)

    def attend(self, deputy: Neighbour | None) -> None:
        former, self.deputy_connection = self.deputy_connection, None
        if former:
            former.close()
        if deputy is None:
            return
        device = self if deputy.name == self.name else self._dial(deputy)
        if device and device.deputy:
            self.deputy_connection = self._open(deputy.name, device.deputy.fleet)
        else:
            self._loop.after(self._network.latency(), self.wake, self._refused, deputy.name)

    def lead(self, grant: Grant) -> None:
        summons = Summons(deputy=self.name, address=self.address, grant=grant.SerializeToString())
        deputy = self.deputy = StandbyLeader(
            self.name,
            grant,
            lambda card: self._summon(card, summons),
            self.world.sinks,
            partial(self.world.clock, self.name),
        )

        def led(task: asyncio.Task[bool]) -> None:
            if self.deputy is deputy and not task.cancelled():
                self.deputy = None
                self._loop.after(
                    0, self.wake, lambda: self.control.on_led(deputy.launch.id, ended=task.result())
                )

        self._leading = asyncio.create_task(deputy.lead())
        self._leading.add_done_callback(led)

    def stand_down(self) -> None:
        if self.deputy and self._leading:
            self.deputy.fleet.close()
            self.deputy = None
            self._leading.cancel()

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

    def _follow_sleep_schedule(self, turns: Iterator[tuple[bool, float]]) -> None:
        awake, until = next(turns)
        if self.alive:
            self._loop.at(until, self._follow_sleep_schedule, turns)
            if awake:
                self.thaw()
                self._connect()
            else:
                self.freeze()

    def _deliver(self, device: Device, frame: Frame) -> None:
        for delay in self._network.arrivals():
            self._loop.after(delay, device.wake, device._receive, self.name, frame)

    def _reach(self, neighbour: str) -> Device | None:
        device, card = self.world.devices.get(neighbour), self._neighbours.get(neighbour)
        if device is None or card is None or device.address != card.address:
            return None
        return device if device.alive and self._network.passable(self.name, neighbour) else None

    def _dial(self, card: Neighbour) -> Device | None:
        device = self.world.devices.get(card.name)
        if device is None or device.address != card.address or not self._network.can_be_dialled(card.name):
            return None
        return device if device.alive and self._network.connects(self.name, card.name) else None

    async def _summon(self, card: Neighbour, summons: Summons) -> SummonsAnswer.Verdict.ValueType:
        await self._wires.call(self.name, card.name, summons)
        await asyncio.sleep(self._network.latency())
        device = None if self.name in self._network.mute else self._dial(card)
        verdict = device.control.on_summons(summons) if device else SummonsAnswer.VERDICT_UNSPECIFIED
        await asyncio.sleep(self._network.latency())
        return verdict

    def _relay(self, neighbour: str, frame: Frame) -> None:
        """Send a frame through the leader. It is never lost while both agents are connected to it."""
        connection, device, network = self._uplink(), self.world.devices.get(neighbour), self._network
        if not (connection and device and (fleet := connection.fleet).may_relay(self.name, neighbour)):
            return
        ends = (self.name, neighbour)
        if all(name in fleet.sessions and network.connects(name, connection.leader) for name in ends):
            fleet.count_relayed(frame.ByteSize())
            delay = network.latency() + network.latency()
            arrive = partial(self._loop.after, delay, device.wake, device.agent.on_frame, self.name, frame)
            pass_on = partial(self._wires.carry, connection.leader, neighbour, frame, arrive)
            self._wires.carry(self.name, connection.leader, frame, pass_on)

    def _receive(self, sender: str, frame: Frame) -> None:
        self._dialled = self._network.can_be_dialled(self.name)
        self.agent.on_frame(sender, frame)

    def _uplink(self) -> Connection | None:
        return self.connection if self.control.leader in ("", COORDINATOR) else self.deputy_connection

    def _connect(self) -> None:
        fleet = self.world.fleet
        if self.connection is None and fleet and self._network.connects(self.name, COORDINATOR):
            self.connection = self._open(COORDINATOR, fleet)

    def _open(self, leader: str, fleet: Fleet) -> Connection:
        return Connection(
            self._network,
            self._wires,
            leader,
            fleet,
            self.control.hello(self.address),
            lambda connection, order: self.wake(self._obey, connection, order),
            lambda connection: self.wake(self._hang_up, connection),
            lambda: self.wake(self._heard, leader),
        )

    def _heard(self, leader: str) -> None:
        if self.control.leader in ("", leader):
            self.control.heard()

    def _obey(self, connection: Connection, order: Order) -> None:
        if connection in (self.connection, self.deputy_connection):
            self.world.on_order(self.name, order)
            self.control.on_order(connection.leader, order)

    def _hang_up(self, connection: Connection) -> None:
        if connection is self.connection:
            self.connection = None
        elif connection is self.deputy_connection:
            self.deputy_connection = None
        else:
            return
        self.control.on_lost(connection.leader)

    def _refused(self, deputy: str) -> None:
        if self.deputy_connection is None:
            self.control.on_lost(deputy)

    def _tick(self) -> None:
        self._loop.after(timing.TICK_SECONDS, self.wake, self._tick)
        self._connect()
        self.control.tick(dialled=self._dialled)
