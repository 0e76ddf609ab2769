"""One agent's part in a run: it takes orders, tokens and ticks, and sends its output through its host.

It keeps nothing that must survive a crash, because the leader sends again whatever it has lost.
`walkfit_core.wire.protocol.questions` declares how each question is answered, masked and audited.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from walkfit_agent.audit.auditor import Auditor
from walkfit_agent.failover import authorisation
from walkfit_agent.run.epoch import AgentParts, OpenEpoch
from walkfit_agent.run.meter import Meter
from walkfit_agent.run.rounds import SynchronousEpoch
from walkfit_agent.run.status import DataProblem
from walkfit_agent.run.stepper import Stepper, named_in, runs_users_code
from walkfit_agent.run.walks import WalkingEpoch
from walkfit_agent.runtime.host import AtLeast, Host
from walkfit_agent.runtime.processor import Processor, RefusedError
from walkfit_agent.site.site import Site
from walkfit_core.maths.models.local import LocalObjective
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.agent_pb2 import Ack, Frame, Share, Token, VisitCount
from walkfit_core.wire.protocol import convert, questions

if TYPE_CHECKING:
    from walkfit_agent.secure_aggregation.masking import Masker

T = TypeVar("T")

Reply = Callable[[pb.Report], None]
Handler = Callable[[], pb.Report]


class Agent:
    """The state machine of one agent in a run. It answers the leader's questions, and runs its epochs."""

    def __init__(
        self,
        name: str,
        incarnation: str,
        new_site: Callable[[pb.Selection], Site[LocalObjective]],
        next_taken: Callable[[], int],
        host: Host,
        auditor: Auditor | None = None,
        new_masker: Callable[[pb.Describe, Site[LocalObjective]], Masker | None] = lambda order, site: None,
    ) -> None:
        """`new_site` and `new_masker` are called once per run. `next_taken` dates newly read rows."""
        self.name = name
        self.incarnation = incarnation
        #: The name of the present leader, or empty. Reports go to that leader, or else to the coordinator.
        self.leader = ""
        self.meter = Meter("")
        self.epoch: OpenEpoch | None = None
        self.data_problem = DataProblem(self.about)
        #: Whether the run is one of `walkfit describe`, which says nothing of how a job finds the data.
        self._only_describing = False
        self._new_site = new_site
        self._next_taken = next_taken
        #: The last answer to a Describe. Like the site, only computations touch it.
        self._description: pb.Description | None = None
        self._site = new_site(pb.Selection())
        self._new_masker = new_masker
        #: In a private run, every answer to a question passes through the masker. An open run has none.
        self._masker: Masker | None = None
        self._host = host
        self._auditor = auditor
        self.processor = Processor(host, self.report)
        self._collector = ""
        self._telemetry_ticks = 1
        self._ticks = zlib.crc32(name.encode())  # so that a fleet does not all report on the same tick
        #: The neighbours that have left the newest epoch, which may still be opening.
        self._gone: list[str] = []
        self._terms: list[str] = []
        #: Counts connections to a leader. An answer must not outlive the one that asked for it.
        self._connection = 0
        #: Counts closed epochs, so that one which is closed while it is still opening stays closed.
        self._closings = 0

    def about(self) -> dict[str, str]:
        """Return the run and the agent, for a line in the log."""
        return {"run": self.meter.run, "agent": self.name}

    def report(self, report: pb.Report) -> bool:
        if not self._only_describing:
            self.data_problem.on_report(report)
        if self._masker and report.HasField("checkpoint"):
            self._masker.hold(report.checkpoint)
        report.tally.CopyFrom(self.meter.tally())
        return self._host.report(report)

    def disclose(self, order: pb.Order, report: pb.Report, then: Reply) -> None:
        """Audit a `report` that is already made, and pass it to `then`, or else the audit's refusal."""
        if self._auditor:
            self._work_on(order, lambda: report, then, 0, then)
        else:
            then(report)

    def _work_on(
        self, order: pb.Order, work: Callable[[], T], then: Callable[[T], None], numbers: float, refuse: Reply
    ) -> None:
        """Queue `work` as `Processor.run` does, and audit its result if the agent has an audit file.

        Everything that is drawn from the rows passes through here, or comes from an epoch whose opening did.
        """
        if auditor := self._auditor:
            site, asked = self._site, auditor.asked(self.leader, self.meter.run, order, self._collector)
            work, numbers = auditor.cover(asked, work, lambda: site.question), math.inf
        self.processor.run(work, then, numbers, refuse)

    def tick(self) -> None:
        """Advance the timers by `timing.TICK_SECONDS`."""
        self.processor.tick()
        if self.epoch:
            self.epoch.tick()
            self._ticks += 1
            if self._ticks % self._telemetry_ticks == 0:
                self._record()

    def visit_count(self) -> VisitCount:
        epoch, visits = (self.epoch.number, self.epoch.visits) if self.epoch else (0, 0)
        return VisitCount(visits=self.meter.hops, epoch=epoch, epoch_visits=visits)

    # Messages from neighbours. The host has authenticated `sender`.

    def on_frame(self, sender: str, frame: Frame) -> None:
        match frame.WhichOneof("content"):
            case "token":
                if (verdict := self._take(sender, frame.token, on_link=True)) != Ack.ACCEPTED:
                    self._acknowledge(sender, self._ack_for(frame.token, verdict))
            case "share":
                share = frame.share
                epoch = self._admit(sender, share)
                verdict = epoch if isinstance(epoch, int) else epoch.on_share(sender, share)
                self._acknowledge(
                    sender, Ack(verdict=verdict, run=share.run, epoch=share.epoch, hop=share.exchange)
                )
            case "ack":
                if not isinstance(epoch := self._admit(sender, frame.ack), int):
                    epoch.on_ack(sender, frame.ack)

    def on_token(self, sender: str, token: Token) -> Ack:
        """Take a token that came by a call of its own, and return its acknowledgement at once."""
        return self._ack_for(token, self._take(sender, token, on_link=False))

    def _take(self, sender: str, token: Token, *, on_link: bool) -> Ack.Verdict.ValueType:
        """Give a token to the open epoch, and return the verdict. A refused token changes nothing."""
        epoch = self._admit(sender, token)
        if isinstance(epoch, int):
            return epoch
        return epoch.on_token(token, on_link=on_link) if token.sender == sender else Ack.NOT_A_NEIGHBOUR

    def _ack_for(self, token: Token, verdict: Ack.Verdict.ValueType) -> Ack:
        visits = self.epoch.visits if self.epoch else 0
        return Ack(
            verdict=verdict, run=token.run, epoch=token.epoch, walk=token.walk, hop=token.hop, visits=visits
        )

    def _admit(self, sender: str, message: Token | Share | Ack) -> OpenEpoch | Ack.Verdict.ValueType:
        """Return the epoch that this message is for, or else the verdict that rejects it."""
        if not message.run or message.run != self.meter.run:
            return Ack.WRONG_RUN
        if self.epoch is None or message.epoch != self.epoch.number:
            return Ack.WRONG_EPOCH
        return self.epoch if sender in self.epoch.neighbours else Ack.NOT_A_NEIGHBOUR

    def _acknowledge(self, sender: str, ack: Ack) -> None:
        frame = Frame(ack=ack)
        self.meter.bytes += frame.ByteSize()
        self._host.send(sender, frame)

    # From the leader.

    def on_leader_lost(self) -> None:
        self._connection += 1
        if self.epoch:
            self.epoch.on_coordinator_lost()

    def on_order(self, order: pb.Order, selection: pb.Selection | None = None) -> None:
        """Obey an order. One from a standby leader comes with the `selection` that it must keep to."""
        connection, site = self._connection, self._site

        def reply(report: pb.Report) -> None:
            if connection == self._connection:
                report.id = order.id
                self.report(report)

        match kind := questions.kind_of(order):
            case "describe":
                self._describe(order, reply)
            case "measure":
                self._measure(order, selection, reply)
            case "prepare":
                self._prepare(order, reply)
            case _ if kind in questions.QUESTIONS:
                self._ask(order, reply)
            case "left_out" if not self._only_describing:
                self.data_problem.note(order.left_out)
            case "epoch" if not site.takes_epochs:
                self._work_on(order, site.refuse_epoch, reply, math.inf, reply)
            case "epoch":
                self._open_epoch(order, reply)
            case "go" if self.epoch and order.go.epoch == self.epoch.number:
                self.epoch.on_go(order.go)
            case "recall":
                self._close_epoch()
                coefficients = self.meter.coefficients(self.meter.estimate)
                estimate = pb.Estimate(terms=self._terms, coefficients=coefficients)
                self.disclose(order, pb.Report(estimate=estimate), reply)
            case "finish":
                self._close_epoch()
                self._host.meet([])
                self.processor.run(site.release, lambda _: None, 0)
                reply(pb.Report(done=pb.Nothing()))
            case "gone":
                self._gone.append(order.gone)
                if self.epoch:
                    self.epoch.on_gone(order.gone)
            case "ping":
                reply(pb.Report(done=pb.Nothing()))
            case "dial":
                self._host.dial(order.dial)

    def _ask(
        self,
        order: pb.Order,
        reply: Reply,
        *,
        around: Callable[[Handler], pb.Report] = lambda handler: handler(),
        amend: Reply = lambda report: None,
    ) -> None:
        """Answer a question: call its handler, mask the answer in a private run, audit it, and reply.

        `around` calls the handler, as a part of the computation. `amend` sees the answer just before it
        leaves, and is not called for a refusal.
        """
        kind, masker = questions.kind_of(order), self._masker
        question = questions.QUESTIONS[kind]
        owner, method = question.handler.split(".")
        if (answerer := {"Site": self._site, "Masker": masker}[owner]) is None:
            return  # an open run has no masker

        def work() -> pb.Report:
            report = around(partial(getattr(answerer, method), getattr(order, kind)))
            return masker.cover(order, report) if masker else report

        def answered(report: pb.Report) -> None:
            amend(report)
            reply(report)

        self._work_on(order, work, answered, question.cost(order, self._site.numbers), reply)

    def _describe(self, order: pb.Order, reply: Reply) -> None:
        self._enter(order.describe)
        site, private, earlier = self._site, self._masker is not None, order.describe.version

        def describe(handler: Handler) -> pb.Report:
            self._description = None
            if order.describe.selection.private != private:
                raise RefusedError(pb.Refusal.FAULT, "A run cannot change between private and open.")
            report = handler()
            if site is self._site:  # or this work was abandoned, and a later run has begun
                self._description = report.description
            return report

        def date_rows(report: pb.Report) -> None:
            same = report.version.digest == earlier.digest
            report.version.taken = earlier.taken if same and earlier.taken else self._next_taken()

        self._ask(order, reply, around=describe, amend=date_rows)

    def _measure(self, order: pb.Order, selection: pb.Selection | None, reply: Reply) -> None:
        def measure(handler: Handler) -> pb.Report:
            held, layout = self._description, order.measure.layout
            if selection is not None and (
                held is None or not authorisation.allows_layout(selection, held, layout)
            ):
                raise RefusedError(pb.Refusal.FAULT, authorisation.REFUSAL, authorisation.RULE)
            return handler()

        self._terms, self.meter.estimate = convert.terms(order.measure.layout), None
        self._ask(order, reply, around=measure)

    def _prepare(self, order: pb.Order, reply: Reply) -> None:
        def adopt_plan(report: pb.Report) -> None:
            self.meter.adopt(order.prepare.plan, convert.coordinates(order.prepare))

        self.data_problem.on_plan()
        self._close_epoch()
        self._ask(order, reply, amend=adopt_plan)

    def _enter(self, order: pb.Describe) -> None:
        """Close any epoch, and start afresh if the run is new. That fixes whether it is private."""
        self._close_epoch()
        if order.run != self.meter.run:
            self._site = self._new_site(order.selection)
            self._masker = self._new_masker(order, self._site)
            self.meter = Meter(order.run, private=self._masker is not None)
            self.processor.abandon()
        self._collector, self._only_describing = order.collector, order.selection.summary

    def _open_epoch(self, whole: pb.Order, reply: Reply) -> None:
        order = whole.epoch
        self._close_epoch(record=False)
        self._gone = []
        closings, site, masker = self._closings, self._site, self._masker
        site.complete(order)
        if masker:
            masker.drop()
        parts = AgentParts(self.name, self._host, self.processor, self.meter, self.report, self._acknowledge)
        self.meter.set_clock(self._host.now(), order.seconds)
        self._telemetry_ticks = max(order.telemetry_ticks, 1)
        self._host.meet(order.neighbours)
        size = AtLeast if runs_users_code(order) else float

        def build() -> OpenEpoch:
            if masker:
                masker.check_neighbours(order)
            if named_in(order) is None:
                return WalkingEpoch(parts, order, site.rule(order), site.numbers)
            kind = WalkingEpoch if order.HasField("walks") else SynchronousEpoch
            return kind(parts, order, Stepper(order, site.objective(order.plan)), size(site.numbers))

        def built(epoch: OpenEpoch) -> None:
            if closings == self._closings:
                self.epoch, self.meter.estimate = epoch, convert.vector(order.point)
                for neighbour in self._gone:
                    epoch.on_gone(neighbour)
            reply(pb.Report(done=pb.Nothing()))

        self._work_on(whole, build, built, size(site.numbers * len(order.point)), reply)

    def _close_epoch(self, *, record: bool = True) -> None:
        self._closings += 1
        if self.epoch:
            self.epoch.close()
            self.epoch = None
            if record:
                self._record()

    def _record(self) -> None:
        if self._collector:
            self._host.record(
                self._collector, self.meter.batch(self._host.now(), self.name, self.incarnation)
            )
