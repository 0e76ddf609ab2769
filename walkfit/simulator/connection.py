"""A simulated stream between an agent and a leader. Like TCP, it delivers in order or it breaks."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from walkfit.simulator.clock import running_loop
from walkfit.simulator.network import Network
from walkfit.simulator.wires import Then, Wires
from walkfit_coordinator.fleet.sessions import Fleet, Session
from walkfit_core.wire import coordinator_pb2 as pb

#: How long the agent's end takes to find that what it sends goes nowhere.
_BROKEN_SECONDS = 8.0


class Connection:
    """One agent's control stream to a coordinator or a deputy, with the network's delays and cuts."""

    def __init__(
        self,
        network: Network,
        wires: Wires,
        leader: str,
        fleet: Fleet,
        hello: pb.Hello,
        on_order: Callable[[Connection, pb.Order], None],
        on_close: Callable[[Connection], None],
        on_part: Then,
    ) -> None:
        """The callbacks tell the agent of an order, of the stream's end, and of each part of a long order."""
        self._network, self._wires = network, wires
        self.leader, self.fleet = leader, fleet
        self._name = hello.name
        self._on_order, self._on_close, self._on_part = on_order, on_close, on_part
        self._loop = running_loop()
        self._session: Session | None = None
        self._broken = False
        #: When the last message arrives at the agent, and at the leader.
        self._due = [0.0, 0.0]
        self._joining = asyncio.create_task(self._join(hello))

    def report(self, report: pb.Report) -> None:
        self._carry(1, lambda: self.fleet.receive(self._session, report) if self._session else None, report)

    def close(self) -> None:
        """Close the stream. Both ends learn of it, unless the network between them is cut."""
        self._joining.cancel()
        self._carry(1, lambda: self.fleet.leave(self._session) if self._session else None)
        self._carry(0, lambda: self._on_close(self))
        self._broken = True

    async def _join(self, hello: pb.Hello) -> None:
        await self._wires.call(self._name, self.leader, hello)
        self._session = await self.fleet.join(hello, self._order, self.close)

    def _order(self, order: pb.Order) -> None:
        self._carry(0, lambda: self._on_order(self, order), order)

    def _carry(self, direction: int, arrive: Then, message: pb.Order | pb.Report | None = None) -> None:
        if self._broken:
            return
        if not self._network.connects(self._name, self.leader):
            self._broken = True
            self._loop.after(_BROKEN_SECONDS, self._on_close, self)
            return
        sender, recipient = (self._name, self.leader) if direction else (self.leader, self._name)
        heard = self._heard if direction else self._on_part
        self._wires.carry(sender, recipient, message, lambda: self._deliver(direction, arrive), heard)

    def _heard(self) -> None:
        if self._session:
            self._session.heard()

    def _deliver(self, direction: int, arrive: Then) -> None:
        self._due[direction] = max(self._due[direction], self._loop.time() + self._network.latency())
        self._loop.at(self._due[direction], arrive)
