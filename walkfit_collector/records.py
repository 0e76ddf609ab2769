"""What the store gives back."""

from __future__ import annotations

import builtins
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from walkfit_collector import thinning
from walkfit_core.wire import collector_pb2 as pb

Floats = NDArray[np.float64]


def numbers_in_order(name: str) -> tuple[str, str]:
    """A sort key that puts site-2 before site-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name


@dataclass(frozen=True)
class Totals:
    hops: int = 0
    vectors: int = 0
    bytes: int = 0
    control_bytes: int = 0
    relayed_bytes: int = 0

    @classmethod
    def of(cls, totals: pb.Totals) -> Totals:
        return cls(totals.hops, totals.vectors, totals.bytes, totals.control_bytes, totals.relayed_bytes)


@dataclass(frozen=True)
class Summary:
    """A run in brief. Texts are empty, and numbers None, until the event that gives them has arrived."""

    id: str
    launch: str
    #: "running" until the run has finished, or "superseded" once its launch has gone on without it.
    status: str
    #: "coordinator", or a deputy's name.
    leader: str
    followed: bool
    #: Whether it is the one run that stands for its launch just now.
    shown: bool
    reason: str
    algorithm: str
    loss: str
    target: str
    tolerance: float | None
    #: Unix times by the collector's clock: when the run began, and when its last batch came.
    began: float
    heard: float
    seconds: float
    #: The run has not finished, but its telemetry has stopped for longer than `silence_seconds`.
    silent: bool
    silence_seconds: float
    fleet_size: int
    epoch: int | None
    walks: int | None
    #: Known once the run has finished.
    direct_steps: int | None
    #: How many agents the run cannot go on without just now.
    awaited: int
    error: float | None
    #: The result's totals once the run has finished, and `agent_totals` until then.
    totals: Totals
    #: The sum of every incarnation's newest counters, with the last survey's control and relayed bytes.
    agent_totals: Totals

    @property
    def finished(self) -> bool:
        return self.status not in ("running", "superseded")


@dataclass(frozen=True)
class Model:
    """A converged run in brief."""

    #: How many the launch had made before it.
    number: int
    run: str
    #: The Unix time at which the collector heard of it.
    made: float
    leader: str
    agents: int
    rows: int
    hops: int
    #: Each coefficient and its standard error, for the largest terms. None stands for what is not finite.
    terms: Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Launch:
    """One job, with its refits and its runs under deputies, as it stood at the Unix time `now`."""

    id: str
    now: float
    followed: bool
    ended: bool
    #: The leader's latest run.
    current: Summary
    #: The last run to finish, if any has.
    settled: Summary | None
    #: Who led from which Unix time, in order.
    leaders: Sequence[tuple[float, str]]
    #: In order, and thinned.
    models: Sequence[Model]

    @property
    def failed_refit(self) -> Summary | None:
        """The last run to finish, if it made no model and the job is still followed."""
        run = self.settled
        failed = run is not None and run.finished and run.status != "converged"
        return run if failed and self.followed and not self.ended else None


@dataclass(frozen=True)
class Track:
    """One incarnation of one agent, with its newest counters."""

    number: int
    agent: str
    heard: float
    hops: int
    vectors: int
    bytes: int
    spans: Sequence[thinning.Span]
    link_vectors: Mapping[str, int]

    @property
    def start(self) -> float:
        return self.spans[0].start

    @property
    def end(self) -> float:
        return self.spans[-1].end


class Sample(NamedTuple):
    slot: int
    track: int
    seconds: float
    plan: int
    hops: int
    vectors: int
    bytes: int
    sketched: bool
    estimate: builtins.bytes


@dataclass(frozen=True)
class Scaling:
    """The columns and scaling of one plan, which the fleet agreed at `seconds`."""

    number: int
    seconds: float
    terms: Sequence[str]
    intercept: bool
    means: Floats
    scales: Floats
    start: Floats
    #: None for each member of a private run, and for one that serves an objective.
    rows: Mapping[str, int | None]
    all_rows: int

    @classmethod
    def of(cls, event: pb.RunEvent) -> Scaling:
        plan = event.planned

        def vector(values: Sequence[float], default: float) -> Floats:
            return np.array(values) if values else np.full(len(plan.terms), default)

        return cls(
            number=plan.number,
            seconds=event.seconds,
            terms=list(plan.terms),
            intercept=plan.intercept,
            means=vector(plan.means, 0.0),
            scales=vector(plan.scales, 1.0),
            start=vector(plan.start, 0.0),
            rows=dict(plan.rows) if any(plan.rows.values()) else dict.fromkeys(plan.rows),
            all_rows=plan.private_rows or sum(plan.rows.values()),
        )

    @property
    def wide(self) -> bool:
        return len(self.terms) > thinning.SKETCH_WIDTH

    def standardise(self, coefficients: Floats) -> Floats:
        """From the columns' own units to standardised ones, along the last axis."""
        standardised = coefficients * self.scales
        if self.intercept:
            standardised[..., 0] = coefficients[..., 0] + coefficients[..., 1:] @ self.means[1:]
        return standardised

    def effects(self, coefficients: Sequence[float]) -> Floats:
        """The slopes in standardised units. The intercept has no effect to compare, and is infinite here."""
        with np.errstate(all="ignore"):
            effects: Floats = np.array(coefficients) * self.scales
        if self.intercept:
            effects[0] = np.inf
        return effects

    def largest(self, coefficients: Sequence[float], limit: int | None) -> list[int]:
        """The places of the intercept and the largest effects, in order."""
        return sorted(np.argsort(-np.abs(self.effects(coefficients)), kind="stable")[:limit].tolist())

    def embed(self, coefficients: Iterable[float]) -> Floats:
        """One vector, in the space where distances are measured: standardised and, if wide, sketched."""
        with np.errstate(all="ignore"):
            standardised = self.standardise(np.fromiter(coefficients, np.float64))
            return thinning.sketch(standardised) if self.wide else standardised


@dataclass(frozen=True)
class Recording:
    """All that is kept of one run, as it stood at the Unix time `now`."""

    summary: Summary
    now: float
    #: By the kinds of walkfit_collector.events, each in order of time.
    events: Mapping[str, Sequence[pb.RunEvent]]
    #: In order of time.
    plans: Sequence[Scaling]
    tracks: Sequence[Track]
    #: In order of slot.
    samples: Sequence[Sample]

    def all(self, kind: str) -> Sequence[pb.RunEvent]:
        return self.events.get(kind, ())

    def last(self, kind: str) -> pb.RunEvent:
        """The newest event of a kind, or an empty one."""
        return events[-1] if (events := self.all(kind)) else pb.RunEvent()
