"""An epoch of walks at one agent: take a token, apply the rule, pass it on."""

from __future__ import annotations

from collections.abc import Mapping
from random import Random

import numpy as np

from walkfit_agent.run.epoch import AgentParts, OpenEpoch
from walkfit_agent.run.stepper import Stepper
from walkfit_core import limits
from walkfit_core.maths.admm.routing import ROUTERS
from walkfit_core.maths.admm.rule import Rule
from walkfit_core.maths.numerics.arrays import Vector, is_finite
from walkfit_core.wire.agent_pb2 import Ack, Frame, Token, VisitCount
from walkfit_core.wire.coordinator_pb2 import Epoch, Go
from walkfit_core.wire.protocol.convert import vector


class WalkingEpoch(OpenEpoch):
    """One agent's part in an epoch of random walks, in which tokens pass from neighbour to neighbour."""

    def __init__(self, agent: AgentParts, order: Epoch, rule: Rule | Stepper, numbers: float) -> None:
        super().__init__(agent, order)
        self.rule = rule
        self._numbers = numbers
        self._walks = order.walks.walks
        #: Whether the leader accepts a leg that some tokens do not finish.
        self._may_strand = order.rest_until_go and order.walks.self_tuning
        first = rule.resident if isinstance(rule, Rule) else rule.first
        assert first is not None
        self._first_token = first
        random = Random(f"{order.seed}/{order.number}/{agent.name}")
        self._router = ROUTERS[order.walks.routing](list(self.neighbours), random)
        #: A walk's hops come in order, so the newest one seen is enough to recognise every repeat.
        self._newest_hop: dict[int, int] = {}
        #: Tokens accepted on a link, by sender and walk. Their acknowledgements ride on the next token that
        #: goes the other way, or leave at the next tick: a frame each would nearly double a hop's cost.
        self._owed: dict[str, dict[int, int]] = {}

    def begin(self, go: Go) -> None:
        for walk in go.launch:
            self._visit(walk, 1, self._first_token)

    def slot(self, walk: int, hop: int) -> int:
        """Give each walk one slot, because a walk can come by again only if its earlier token arrived."""
        return walk

    def tick(self) -> None:
        super().tick()
        owed, self._owed = self._owed, {}
        for neighbour, hops in owed.items():
            for walk, hop in hops.items():
                ack = Ack(
                    verdict=Ack.ACCEPTED, run=self.agent.meter.run, epoch=self.number, walk=walk, hop=hop
                )
                ack.visits = self.visits
                self.agent.acknowledge(neighbour, ack)

    def on_token(self, token: Token, *, on_link: bool) -> Ack.Verdict.ValueType:
        if token.recipient != self.agent.name:
            return Ack.WRONG_RECIPIENT
        walk, hop, value = token.walk, token.hop, vector(token.value)
        if len(value) != len(self._first_token) or not is_finite(value):
            return Ack.MALFORMED
        if walk >= self._walks or not 2 <= hop <= self.last_hop + 1:
            return Ack.MALFORMED
        if hop <= self._newest_hop.get(walk, 0):
            return Ack.REPEAT
        if self.agent.processor.queued >= limits.MAX_QUEUE:
            return Ack.BUSY
        sender, accepted = token.sender, token.accepted
        self._router.hear(sender, token.sender_visits)
        for earlier in accepted:
            self.delivered(sender, earlier, accepted[earlier])
        if on_link:
            self._owed.setdefault(sender, {})[walk] = hop
        self._arrive(walk, hop, value)
        return Ack.ACCEPTED

    def on_ack(self, sender: str, ack: Ack) -> None:
        super().on_ack(sender, ack)
        self._router.hear(sender, ack.visits)

    def on_gone(self, neighbour: str) -> None:
        """Avoid this neighbour. Tokens sent to it may have arrived, so they are reported and not resent."""
        if self._may_strand:
            self.spoilt = True
            self._router.avoid(neighbour)
            for frame in self.withdraw(neighbour):
                token = frame.token
                self.report_checkpoint(token.walk, token.hop - 1, vector(token.value), stranded=True)

    def on_stuck(self, neighbour: str) -> None:
        self.on_gone(neighbour)

    def report_checkpoint(self, walk: int, hop: int, value: Vector, *, stranded: bool = False) -> bool:
        """Report a token's first vector, which is its estimate, or infinity if any vector overflowed."""
        estimate = value[: self.size] if is_finite(value) else np.full(self.size, np.inf)
        return super().report_checkpoint(walk, hop, estimate, stranded=stranded)

    def _arrive(self, walk: int, hop: int, value: Vector) -> None:
        """End the token's previous hop, and visit it. A hop is a visit and the journey that follows."""
        self._newest_hop[walk] = hop
        self.after_hop(walk, hop - 1, value, lambda: self._visit(walk, hop, value))

    def _visit(self, walk: int, hop: int, value: Vector) -> None:
        self.visits += 1

        def update() -> tuple[Vector, Vector]:
            return value if self.closed else self.rule.visit(value), self.rule.estimate

        def updated(result: tuple[Vector, Vector]) -> None:
            if self.closed:
                return
            token, estimate = result
            self.agent.meter.visited(self.agent.host.now(), estimate)
            if is_finite(token):
                self._route(walk, hop + 1, token)
            else:
                self.report_checkpoint(walk, hop, token)

        # An agent with no neighbour visits itself, and must not do so by endless recursion.
        self.agent.processor.run(update, updated, self._numbers if self._router.choices else float("inf"))

    def _route(self, walk: int, hop: int, value: Vector) -> None:
        def polled(counts: Mapping[str, VisitCount]) -> None:
            if self.closed:
                return
            for neighbour, count in counts.items():
                self.agent.meter.bytes += count.ByteSize()  # the request has no bytes
                if count.epoch == self.number:
                    self._router.hear(neighbour, count.epoch_visits)
            self._pass_on(walk, hop, value)

        if not self._router.choices:
            self._arrive(walk, hop, value)
        elif self._router.polls:
            self.agent.host.poll(polled)
        else:
            self._pass_on(walk, hop, value)

    def _pass_on(self, walk: int, hop: int, value: Vector) -> None:
        recipient = self._router.choose()
        frame = Frame()
        token = frame.token
        token.run, token.epoch, token.walk, token.hop = self.agent.meter.run, self.number, walk, hop
        token.sender, token.recipient, token.sender_visits = self.agent.name, recipient, self.visits
        token.value.extend(value.tolist())
        for earlier, accepted in self._owed.pop(recipient, {}).items():
            token.accepted[earlier] = accepted
        self.deliver(recipient, walk, hop, frame, len(value) // self.size)
