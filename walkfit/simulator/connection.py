"""A simulated stream between an agent and the coordinator. Like TCP, it delivers in order or it breaks."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING

from walkfit.simulator.clock import running_loop
from walkfit_coordinator.fleet import Fleet, Session
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire import timing
from walkfit_core.wire.security import COORDINATOR

if TYPE_CHECKING:
    from walkfit.simulator.device import Device

#: How long gRPC's keepalive takes to notice a cut.
_KEEPALIVE_SECONDS = 16 * timing.TICK_SECONDS


class Connection:
    def __init__(self, device: Device, fleet: Fleet) -> None:
        self._device = device
        self._fleet = fleet
        self._loop = running_loop()
        self._session: Session | None = None
        self._broken = False
        #: When the last message arrives at the agent, and at the coordinator.
        self._due = [0.0, 0.0]
        self._joining = asyncio.create_task(self._join())

    @staticmethod
    def possible(device: Device) -> bool:
        return device.world.network.passable(device.name, COORDINATOR)

    def report(self, report: pb.Report) -> None:
        self._carry(1, lambda: self._fleet.receive(self._session, report) if self._session else None)

    def close(self) -> None:
        """Both ends learn of it, unless the way between them is cut."""
        self._joining.cancel()
        self._carry(1, lambda: self._fleet.leave(self._session) if self._session else None)
        self._carry(0, lambda: self._device.wake(self._hang_up))
        self._broken = True

    async def _join(self) -> None:
        device = self._device
        hello = device.agent.hello(device.address)
        self._session = await self._fleet.join(hello, self._order, self.close)

    def _order(self, order: pb.Order) -> None:
        self._carry(0, lambda: self._device.wake(self._device.agent.on_order, order))

    def _hang_up(self) -> None:
        if self._device.connection is self:
            self._device.disconnected()

    def _carry(self, direction: int, arrive: Callable[[], None]) -> None:
        if self._broken:
            return
        if not self.possible(self._device):
            self._broken = True
            self._loop.after(_KEEPALIVE_SECONDS, self._device.wake, self._hang_up)
            return
        latency = self._device.world.network.latency()
        self._due[direction] = max(self._due[direction], self._loop.time() + latency)
        self._loop.at(self._due[direction], arrive)
