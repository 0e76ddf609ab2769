"""What the epochs of all methods share: reliable delivery to neighbours, and pausing at checkpoints.

A message is resent to the same neighbour until it is acknowledged, and never to another, as the first copy
may have arrived. The receiver drops repeats. If the neighbour stays silent, the leader is told and the leg
ends early.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from walkfit_agent.run.meter import Meter
from walkfit_agent.runtime.host import Host
from walkfit_agent.runtime.processor import Processor
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.wire.agent_pb2 import Ack, Frame, Share, Token
from walkfit_core.wire.coordinator_pb2 import Checkpoint, Epoch, Go, Report, Stuck
from walkfit_core.wire.protocol import timing


@dataclass(frozen=True)
class AgentParts:
    """The parts of an agent that its epochs work with."""

    name: str
    host: Host
    processor: Processor
    meter: Meter
    #: Sends a report with the agent's tally. False if the coordinator is away.
    report: Callable[[Report], bool]
    acknowledge: Callable[[str, Ack], None]


@dataclass
class _Unacknowledged:
    hop: int
    frame: Frame
    vectors: int
    ticks: int = 0


class OpenEpoch(ABC):
    """The base class for one agent's part in an epoch, during which it sends vectors to its neighbours.

    An epoch is divided into legs of a fixed number of hops. Each leg ends with a checkpoint, which is
    reported to the leader.
    """

    def __init__(self, agent: AgentParts, order: Epoch) -> None:
        self.agent = agent
        self.number = order.number
        self.neighbours = {neighbour.name: index for index, neighbour in enumerate(order.neighbours)}
        self.visits = 0
        #: Work that was queued before the epoch closed must send nothing when it ends.
        self.closed = False
        self.size = len(order.point)
        self.last_hop = order.last_hop
        #: Whether a neighbour has been lost. Walking on past the present leg would then only use up the hop
        #: limit.
        self.spoilt = False
        self._leg = order.leg
        self._resend_ticks = order.resend_ticks or timing.RESEND_TICKS
        self._rest_ticks = math.inf if order.rest_until_go else timing.REST_TICKS
        #: By neighbour and `slot`.
        self._unacknowledged: dict[tuple[str, int], _Unacknowledged] = {}
        self._resting: list[Callable[[], None]] = []
        self._rested_ticks = 0

    def on_token(self, token: Token, *, on_link: bool) -> Ack.Verdict.ValueType:
        return Ack.MALFORMED

    def on_share(self, sender: str, share: Share) -> Ack.Verdict.ValueType:
        return Ack.MALFORMED

    def on_ack(self, sender: str, ack: Ack) -> None:
        slot = self.slot(ack.walk, ack.hop)
        if ack.verdict in (Ack.ACCEPTED, Ack.REPEAT):
            self.delivered(sender, slot, ack.hop)
        elif ack.verdict == Ack.BUSY and (waiting := self._unacknowledged.get((sender, slot))):
            waiting.ticks = 0

    @abstractmethod
    def slot(self, walk: int, hop: int) -> int:
        """Return a message's slot. It replaces any unacknowledged one in that slot to that neighbour."""

    def delivered(self, neighbour: str, slot: int, hop: int) -> None:
        if (waiting := self._unacknowledged.get((neighbour, slot))) and waiting.hop <= hop:
            del self._unacknowledged[neighbour, slot]

    def on_go(self, go: Go) -> None:
        self._release()
        self.begin(go)

    @abstractmethod
    def begin(self, go: Go) -> None:
        """Start whatever `go` asks for that has not started yet."""

    def tick(self) -> None:
        stuck = set()
        for key, waiting in list(self._unacknowledged.items()):
            waiting.ticks += 1
            resends, beyond = divmod(waiting.ticks - 1, self._resend_ticks)
            if resends > timing.MAX_RESENDS:  # the run has most likely ended unheard
                del self._unacknowledged[key]
            elif resends and not beyond:
                self._transmit(key[0], waiting)
                if resends % timing.STUCK_RESENDS == 0:
                    stuck.add(key[0])
        for neighbour in sorted(stuck):
            self.agent.host.hang_up(neighbour)
            if self.agent.report(Report(stuck=Stuck(epoch=self.number, neighbour=neighbour))):
                self.on_stuck(neighbour)
        self._rested_ticks = self._rested_ticks + 1 if self._resting else 0
        if self._rested_ticks > self._rest_ticks:
            self._release()

    def on_gone(self, neighbour: str) -> None:  # noqa: B027 (a method that needs everyone can do nothing)
        """React to the news that the leader has lost this neighbour."""

    def on_stuck(self, neighbour: str) -> None:  # noqa: B027
        """React to having told the leader that this neighbour does not answer."""

    def withdraw(self, neighbour: str) -> list[Frame]:
        """Stop resending to `neighbour`, and return what it has not acknowledged."""
        keys = [key for key in self._unacknowledged if key[0] == neighbour]
        return [self._unacknowledged.pop(key).frame for key in keys]

    def on_coordinator_lost(self) -> None:
        if self.spoilt:
            self._resting.clear()
        self._release()

    def close(self) -> None:
        """Close the epoch. Its paused callbacks are dropped, as that cycle would keep the rows in memory."""
        self.closed = True
        self._resting.clear()

    def deliver(self, neighbour: str, walk: int, hop: int, frame: Frame, vectors: int) -> None:
        waiting = self._unacknowledged[neighbour, self.slot(walk, hop)] = _Unacknowledged(hop, frame, vectors)
        self._transmit(neighbour, waiting)

    def after_hop(self, walk: int, hop: int, value: Vector, proceed: Callable[[], None]) -> None:
        """Call `proceed` at once or, at the end of a leg, when the coordinator has surveyed.

        Resting saves hops that the next epoch would discard. It is never required: with the coordinator
        away, the walks go on.
        """
        if hop >= self.last_hop or (self.spoilt and hop % self._leg == 0):
            self.report_checkpoint(walk, hop, value)
        elif hop % self._leg == 0 and self.report_checkpoint(walk, hop, value):
            self._resting.append(proceed)
        else:
            proceed()

    def report_checkpoint(self, walk: int, hop: int, value: Vector, *, stranded: bool = False) -> bool:
        checkpoint = Checkpoint(
            epoch=self.number, walk=walk, hop=hop, value=value.tolist(), stranded=stranded
        )
        return self.agent.report(Report(checkpoint=checkpoint))

    def _release(self) -> None:
        resting, self._resting, self._rested_ticks = self._resting, [], 0
        for proceed in resting:
            proceed()

    def _transmit(self, neighbour: str, waiting: _Unacknowledged) -> None:
        self.agent.meter.sent(neighbour, waiting.frame.ByteSize(), waiting.vectors)
        self.agent.host.send(neighbour, waiting.frame)
