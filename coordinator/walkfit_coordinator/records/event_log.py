"""Each thing that happens in a run, as a line in the operator's log and an event for the collector."""

from __future__ import annotations

import asyncio
import itertools
import logging
import math
import secrets
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from walkfit_coordinator.fleet.mesh import EpochGraph
from walkfit_coordinator.fleet.sessions import Session
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.outcome import Outcome
from walkfit_coordinator.job.progress import Awaited
from walkfit_coordinator.job.traffic import Traffic
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.survey import Survey
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.wire import collector_pb2 as pb
from walkfit_core.wire.jobs_pb2 import AgentList

Sink: TypeAlias = Callable[[pb.RunBatch], None]

#: The awaited agents can change at every tick. These are the shortest times between two reports of them, to
#: the collector and to the log.
_WAITING_EVENT_SECONDS = 1.0
_WAITING_LOG_SECONDS = 5.0

#: A wait is logged once it has lasted for the first of these times, and again each time the second passes.
_NOTABLE_SECONDS = 2.0
_REMINDER_SECONDS = 60.0

_MAX_AWAITED = 50

_log = logging.getLogger(__name__)


class EventLog:
    """The reporter of one run's events, to the operator's log and to telemetry sinks such as the collector.

    Most methods are named for the event that they report.
    """

    def __init__(self, run: str, traffic: Traffic, clock: Callable[[], float], sinks: Sequence[Sink]) -> None:
        self._run = run
        self._traffic = traffic
        self._clock = clock
        self._sinks = sinks
        #: The events that are held back between `hold` and `release`. It is None at other times.
        self._held: list[pb.RunEvent] | None = None
        prefix = secrets.token_hex(4)
        self._ids = (f"{prefix}-{number}" for number in itertools.count())
        self._links: EpochGraph | None = None
        self._planned_at = 0.0
        self._down: set[str] = set()
        #: The transitions that have been logged under this plan.
        self._logged_transitions: set[tuple[str, str]] = set()
        #: The awaited agents as they were last sent to the collector, with the earliest time to send them
        #: again; and as they were last logged, with the time of that line.
        self._sent_waiting: tuple[object, float] = (([], 0), 0.0)
        self._logged_waiting: tuple[str, float] = ("", -math.inf)
        self._started = pb.Started()

    @property
    def has_sinks(self) -> bool:
        return bool(self._sinks)

    @property
    def is_held(self) -> bool:
        return self._held is not None

    def hold(self) -> None:
        """Keep events from the sinks until `release` or `finished`. Without either, they are never sent."""
        self._held = []

    def release(self) -> None:
        held, self._held = self._held or [], None
        for event in held:
            self._send(event)

    def started(self, job: Job, leader: str, *, followed: bool, resumed: bool) -> None:
        started = self._started = pb.Started(
            algorithm=job.expected_algorithm,
            loss=job.loss,
            target=job.target,
            tolerance=job.tolerance,
            leader=leader,
            followed=followed,
        )
        self._emit(started=started)
        if resumed:
            self._emit(incident=pb.Incident(kind=pb.Incident.COORDINATOR_RESUMED))

    def entered(self, state: str, cause: str) -> None:
        """Log a transition. A run repeats the same few many times, so a repeat is logged at debug level."""
        level = logging.DEBUG if (state, cause) in self._logged_transitions else logging.INFO
        self._logged_transitions.add((state, cause))
        self._write_log(level, f"{state.capitalize()}, as {cause}.")

    def session(self, session: Session) -> None:
        kind = pb.Incident.AGENT_UP if session.live else pb.Incident.AGENT_DOWN
        (self._down.discard if session.live else self._down.add)(session.name)
        self._emit(incident=pb.Incident(kind=kind, agent=session.name))

    def lost(self, name: str) -> None:
        """Report an agent as down when the run gives up on it, unless that has been reported already."""
        if name not in self._down:
            self._down.add(name)
            self._emit(incident=pb.Incident(kind=pb.Incident.AGENT_DOWN, agent=name))

    def found(self, session: Session) -> None:
        """Report an agent as up again, if it was reported as down."""
        if session.name in self._down:
            self.session(session)

    def withheld(self, reason: str) -> None:
        """Log why a private refit was withheld. The collector is told nothing of it."""
        self._write_log(logging.INFO, reason)

    def left_out(self, name: str, reason: str) -> None:
        self._write_log(logging.WARNING, f"Left out. {reason}", name)

    def link_down(self, name: str, neighbour: str) -> None:
        self._write_log(
            logging.WARNING, f"It cannot reach {neighbour}, so later epochs do without that link.", name
        )
        self._emit(incident=pb.Incident(kind=pb.Incident.LINK_DOWN, agent=name, neighbour=neighbour))

    def agents(self, agents: AgentList) -> None:
        self._emit(agents=agents.SerializeToString())

    def launch_ended(self) -> None:
        self._emit(incident=pb.Incident(kind=pb.Incident.LAUNCH_ENDED))

    def stalled(self) -> None:
        self._emit(incident=pb.Incident(kind=pb.Incident.WALKS_STALLED))

    def waiting(self, awaited: list[Awaited], unnamed: int, in_words: str, seconds: float) -> None:
        """Report whom the run is waiting for. Call this often: it passes on only changes and reminders."""
        now, shown = asyncio.get_running_loop().time(), awaited[:_MAX_AWAITED]
        others = unnamed + len(awaited) - len(shown)
        news = ([(each.name, each.connected) for each in shown], others)
        if news != self._sent_waiting[0] and (now >= self._sent_waiting[1] or not in_words):
            self._sent_waiting = news, now + _WAITING_EVENT_SECONDS
            agents = [
                pb.Awaited(name=each.name, seconds=each.seconds, connected=each.connected) for each in shown
            ]
            self._emit(waiting=pb.Waiting(agents=agents, others=others))
        logged, since = self._logged_waiting[0], now - self._logged_waiting[1]
        if not in_words:
            self._logged_waiting = "", self._logged_waiting[1]
        elif since >= (_REMINDER_SECONDS if in_words == logged else _WAITING_LOG_SECONDS) and (
            unnamed or seconds >= _NOTABLE_SECONDS
        ):
            self._logged_waiting = in_words, now
            self._write_log(logging.INFO, f"The run has been waiting for {in_words} for {seconds:.0f} s.")

    def planned(self, plan: Plan) -> None:
        if plan.algorithm != self._started.algorithm:  # the model's width has decided otherwise
            self._started.algorithm = plan.algorithm
            self._emit(started=self._started)
        self._logged_transitions.clear()
        self._planned_at = self._clock()
        self.starts_from(plan, plan.start)

    def starts_from(self, plan: Plan, point: Vector) -> None:
        """Report a plan and its starting point. The collector keeps only the last such report per plan."""
        units = plan.term_units
        planned = pb.Planned(
            number=plan.number,
            terms=plan.terms,
            intercept=units.intercept,
            means=units.per_term(units.centres, 1).tolist(),
            scales=units.per_term(units.scales, 1).tolist(),
            start=plan.basis.raw(point).tolist(),
            rows=plan.counts,
            private_rows=plan.rows if plan.job.private else 0,
        )
        self._emit(self._planned_at, planned=planned)

    def opened(self, number: int, walks: int, links: EpochGraph, members: int) -> None:
        opened, graph = pb.EpochOpened(number=number, walks=walks), links.graph
        level = logging.DEBUG if links is self._links else logging.INFO
        relays = f"; {len(links.relayed):,} of its links are relayed" if links.relayed else ""
        self._write_log(level, f"Epoch {number} opens among {len(graph):,} of {members:,} members{relays}.")
        if self.has_sinks and links is not self._links:
            index = {name: place for place, name in enumerate(graph)}
            opened.agents.extend(index)
            opened.links.extend(index[name] for link in graph.edges for name in link)
            opened.relayed.extend(index[name] for link in sorted(map(sorted, links.relayed)) for name in link)
        self._links = links
        self._emit(epoch=opened)

    def surveyed(self, plan: Plan, survey: Survey) -> None:
        coefficients = plan.basis.raw(survey.point).tolist()
        self._emit(
            surveyed=pb.Surveyed(
                error=survey.error,
                objective=survey.objective,
                coefficients=coefficients,
                totals=self._totals(),
            )
        )

    def optimum(self, plan: Plan, point: Vector) -> None:
        self._emit(optimum=pb.Optimum(plan=plan.number, coefficients=plan.basis.raw(point).tolist()))

    def finished(self, outcome: Outcome) -> None:
        self.release()
        finished = pb.Finished(
            status=outcome.status,
            reason=outcome.reason,
            totals=self._totals(),
            agents_missing=list(outcome.absent),
            error=float("inf"),
            warnings=outcome.warnings,
            direct_steps=outcome.direct_steps,
        )
        if answer := outcome.answer:
            finished.coefficients.extend(answer.coefficients.tolist())
            finished.error = finished.error if answer.error is None else answer.error
            if answer.standard_errors is not None:
                finished.standard_errors.extend(answer.standard_errors.tolist())
        self._emit(finished=finished)
        level = logging.INFO if outcome.status == "converged" else logging.WARNING
        self._write_log(level, f"Ended as {outcome.status}. {outcome.reason}".strip())

    def _totals(self) -> pb.Totals:
        hops, vectors, size = self._traffic.totals()
        return pb.Totals(
            hops=hops,
            vectors=vectors,
            bytes=size,
            control_bytes=self._traffic.control_bytes,
            relayed_bytes=self._traffic.relayed_bytes,
        )

    def _write_log(self, level: int, message: str, agent: str = "") -> None:
        _log.log(level, "%s", message, extra={"run": self._run, "agent": agent})

    def _emit(self, seconds: float | None = None, **what: Any) -> None:
        event = pb.RunEvent(id=next(self._ids), seconds=self._clock() if seconds is None else seconds, **what)
        if self._held is None:
            self._send(event)
        else:
            self._held.append(event)

    def _send(self, event: pb.RunEvent) -> None:
        for sink in self._sinks:
            sink(pb.RunBatch(run=self._run, events=[event]))
