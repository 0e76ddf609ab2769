"""The coordinator's telemetry: each thing that happens in a run, as an event for the collector."""

from __future__ import annotations

import itertools
import secrets
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from walkfit_coordinator.fleet import Traffic
from walkfit_coordinator.job import Job
from walkfit_coordinator.outcome import Outcome
from walkfit_coordinator.plan import Plan
from walkfit_coordinator.survey import Survey
from walkfit_core.maths.arrays import Vector
from walkfit_core.maths.topology import Graph
from walkfit_core.wire import collector_pb2 as pb

Sink: TypeAlias = Callable[[pb.RunBatch], None]


class Journal:
    def __init__(self, run: str, traffic: Traffic, clock: Callable[[], float], sinks: Sequence[Sink]) -> None:
        self._run = run
        self._traffic = traffic
        self._clock = clock
        self._sinks = sinks
        life = secrets.token_hex(4)
        self._ids = (f"{life}-{number}" for number in itertools.count())
        self._graph: Graph | None = None

    @property
    def kept(self) -> bool:
        return bool(self._sinks)

    def started(self, job: Job) -> None:
        started = pb.Started(
            algorithm=job.algorithm, loss=job.loss, target=job.target, tolerance=job.tolerance
        )
        self._note(started=started)

    def planned(self, plan: Plan) -> None:
        units = plan.units
        planned = pb.Planned(
            number=plan.number,
            terms=plan.terms,
            intercept=units.intercept,
            means=units.per_term(units.centres, 1).tolist(),
            scales=units.per_term(units.scales, 1).tolist(),
            start=plan.basis.raw(plan.start).tolist(),
            rows={name: description.rows for name, description in plan.descriptions.items()},
        )
        self._note(planned=planned)

    def opened(self, number: int, walks: int, graph: Graph) -> None:
        opened = pb.EpochOpened(number=number, walks=walks)
        if self.kept and graph is not self._graph:
            self._graph, index = graph, {name: place for place, name in enumerate(graph)}
            opened.agents.extend(index)
            opened.links.extend(index[name] for link in graph.edges for name in link)
        self._note(epoch=opened)

    def surveyed(self, plan: Plan, survey: Survey) -> None:
        coefficients = plan.basis.raw(survey.point).tolist()
        self._note(
            surveyed=pb.Surveyed(
                error=survey.error,
                objective=survey.objective,
                coefficients=coefficients,
                totals=self._totals(),
            )
        )

    def incident(self, kind: pb.Incident.Kind.ValueType, agent: str = "", neighbour: str = "") -> None:
        self._note(incident=pb.Incident(kind=kind, agent=agent, neighbour=neighbour))

    def optimum(self, plan: Plan, point: Vector) -> None:
        self._note(optimum=pb.Optimum(plan=plan.number, coefficients=plan.basis.raw(point).tolist()))

    def finished(self, outcome: Outcome) -> None:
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
        self._note(finished=finished)

    def _totals(self) -> pb.Totals:
        hops, vectors, size = self._traffic.totals()
        return pb.Totals(
            hops=hops,
            vectors=vectors,
            bytes=size,
            control_bytes=self._traffic.control_bytes,
            relayed_bytes=self._traffic.relayed_bytes,
        )

    def _note(self, **what: Any) -> None:
        event = pb.RunEvent(id=next(self._ids), seconds=self._clock(), **what)
        for sink in self._sinks:
            sink(pb.RunBatch(run=self._run, events=[event]))
