"""The records that the store returns: runs, launches, models, and each agent's samples."""

from __future__ import annotations

import builtins
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from walkfit_collector import downsampling
from walkfit_core.wire import collector_pb2 as pb

Floats = NDArray[np.float64]


def numbers_in_order(name: str) -> tuple[str, str]:
    """A sort key that puts site-2 before site-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name


@dataclass(frozen=True)
class Totals:
    """A run's traffic: token hops, vectors and bytes between agents, and control and relayed bytes."""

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
    """An overview of one run.

    Texts are empty, and numbers None, until the event that gives them has arrived.
    """

    id: str
    launch: str
    #: "running" until the run has finished, or "superseded" once its launch has gone on without it.
    status: str
    #: "coordinator", or the name of the standby leader (deputy) that leads the run.
    leader: str
    followed: bool
    #: Whether this is the run that the dashboard currently shows for its launch.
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
    #: How many agents the run is currently blocked on.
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
    """A summary of the model from one converged run, as kept in its launch's history."""

    #: How many models the launch had made before this one.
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
    """One job with all its runs, including refits and runs after a failover, as of the Unix time `now`."""

    id: str
    now: float
    followed: bool
    ended: bool
    #: The leader's latest run.
    current: Summary
    #: The last run to finish, if any has.
    settled: Summary | None
    #: Pairs of a Unix time and the name of the leader from then on, oldest first.
    leaders: Sequence[tuple[float, str]]
    #: The models, oldest first. A long history is downsampled.
    models: Sequence[Model]

    @property
    def failed_refit(self) -> Summary | None:
        """The last run to finish, if it made no model and the job is still followed."""
        run = self.settled
        failed = run is not None and run.finished and run.status != "converged"
        return run if failed and self.followed and not self.ended else None


@dataclass(frozen=True)
class Track:
    """The telemetry of one agent from a start to the next restart, with its newest counters."""

    number: int
    agent: str
    heard: float
    hops: int
    vectors: int
    bytes: int
    spans: Sequence[downsampling.Span]
    link_vectors: Mapping[str, int]

    @property
    def start(self) -> float:
        return self.spans[0].start

    @property
    def end(self) -> float:
        return self.spans[-1].end


class Sample(NamedTuple):
    """An agent's last report in one time slot: its cumulative traffic, and its estimate as packed doubles."""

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
    """The terms and the standardisation of one plan, which the fleet adopted at the run's time `seconds`."""

    number: int
    seconds: float
    terms: Sequence[str]
    intercept: bool
    means: Floats
    scales: Floats
    start: Floats
    #: Each member's count of rows. It is None in a private run, and for a member that serves an objective.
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
        return len(self.terms) > downsampling.SKETCH_WIDTH

    def standardise(self, coefficients: Floats) -> Floats:
        """Convert coefficients from the columns' own units to standardised units, along the last axis."""
        standardised = coefficients * self.scales
        if self.intercept:
            standardised[..., 0] = coefficients[..., 0] + coefficients[..., 1:] @ self.means[1:]
        return standardised

    def effects(self, coefficients: Sequence[float]) -> Floats:
        """Return the coefficients in standardised units.

        The intercept is made infinite, so that it ranks first.
        """
        with np.errstate(all="ignore"):
            effects: Floats = np.array(coefficients) * self.scales
        if self.intercept:
            effects[0] = np.inf
        return effects

    def largest(self, coefficients: Sequence[float], limit: int | None) -> list[int]:
        """Return the sorted indices of the `limit` largest effects, which include the intercept."""
        return sorted(np.argsort(-np.abs(self.effects(coefficients)), kind="stable")[:limit].tolist())

    def embed(self, coefficients: Iterable[float]) -> Floats:
        """Map coefficients to the space where distances are measured: standardised and, if wide, sketched."""
        with np.errstate(all="ignore"):
            standardised = self.standardise(np.fromiter(coefficients, np.float64))
            return downsampling.sketch(standardised) if self.wide else standardised


@dataclass(frozen=True)
class Recording:
    """Everything that is stored about one run, as of the Unix time `now`."""

    summary: Summary
    now: float
    #: The events by kind, each list in order of time. events.py lists the kinds.
    events: Mapping[str, Sequence[pb.RunEvent]]
    #: In order of time.
    plans: Sequence[Scaling]
    tracks: Sequence[Track]
    #: In order of slot.
    samples: Sequence[Sample]

    def all(self, kind: str) -> Sequence[pb.RunEvent]:
        return self.events.get(kind, ())

    def last(self, kind: str) -> pb.RunEvent:
        """Return the newest event of a kind, or an empty event if there is none."""
        return events[-1] if (events := self.all(kind)) else pb.RunEvent()
