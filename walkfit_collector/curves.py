"""Convergence curves: how close the fleet was to the answer, against time and communication.

The stored samples are replayed one time slot after another. An agent's estimate contributes to a point only
while its telemetry is complete: not during a gap, and not after the agent has gone down or fallen silent. Its
traffic always counts.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from walkfit_collector.records import Floats, Recording, Sample, Scaling, Track
from walkfit_collector.store import Store
from walkfit_core.wire import collector_pb2 as pb

#: A stretch of time is a gap in the curve when at least this share of the agents' telemetry was lost.
GAP_SHARE = 0.1


@dataclass(frozen=True)
class Curve:
    """A run's convergence curve, as arrays with one entry per point in order of time.

    Distances are in standardised units. The traffic counters are cumulative, over all agents.

    `value` is the paper's accuracy, mean_i ‖x_i − x*‖ / ‖x⁰ − x*‖, once x* is known. Until then it is a
    residual: the agents' disagreement, mean_i ‖x_i − x̄‖ / ‖x̄‖.
    """

    kind: Literal["accuracy", "residual"]
    seconds: Floats
    hops: NDArray[np.int64]
    vectors: NDArray[np.int64]
    bytes: NDArray[np.int64]
    value: Floats
    #: The (start, end) of each gap in the telemetry, in seconds. Points inside a gap use only the agents that
    #: were still reporting.
    gaps: Sequence[tuple[float, float]] = ()


def curve(store: Store, run: str) -> Curve:
    return measure(store.recording(run))


def measure(recording: Recording) -> Curve:
    optima = _optima(recording)
    plans = {plan.number: plan for plan in recording.plans}
    replay = _Replay(recording)
    seconds, counters, values = [], [], []
    with np.errstate(all="ignore"):  # a run that diverges overflows, and those points are left out
        for _, group in itertools.groupby(recording.samples, key=lambda sample: sample.slot):
            samples = list(group)
            newest = max(samples, key=lambda sample: sample.seconds)
            replay.count(samples)
            # An agent that has yet to hear of a new plan must not take the fleet back to the old one.
            known = [plans[number] for number in {sample.plan for sample in samples} if number in plans]
            if known:
                replay.adopt(max(known, key=lambda plan: (plan.seconds, plan.number)))
            replay.move(samples)
            estimates = replay.estimates(newest.seconds)
            if replay.plan is None or not len(estimates):
                continue
            if not optima:
                value = _disagreement(estimates)
            elif replay.plan.number in optima:
                optimum, initial = optima[replay.plan.number]
                value = float(np.linalg.norm(estimates - optimum, axis=1).mean() / initial)
            else:
                continue
            if math.isfinite(value):
                seconds.append(newest.seconds)
                counters.append(replay.counters.sum(axis=0))
                values.append(value)
    hops, vectors, size = np.array(counters, np.int64).reshape(-1, 3).T
    kind: Literal["accuracy", "residual"] = "accuracy" if optima else "residual"
    return Curve(kind, np.array(seconds), hops, vectors, size, np.array(values), _gaps(recording.tracks))


def _disagreement(estimates: Floats) -> float:
    mean = estimates.mean(axis=0)
    return float(np.linalg.norm(estimates - mean, axis=1).mean() / np.linalg.norm(mean))


def _optima(recording: Recording) -> dict[int, tuple[Floats, float]]:
    """Return each plan's optimum x* and distance ‖x⁰ − x*‖, or nothing until the newest plan has an x*.

    An earlier plan with no x* of its own is measured against the newest plan's, if it has the same terms.
    """
    if not recording.plans:
        return {}
    given = {event.optimum.plan: event.optimum.coefficients for event in recording.all("optimum")}
    own = {p.number: given[p.number] for p in recording.plans if len(given.get(p.number, ())) == len(p.terms)}
    newest = recording.plans[-1]
    if newest.number not in own:
        return {}
    optima = {}
    for plan in recording.plans:
        if plan.number in own or plan.terms == newest.terms:
            optimum = plan.embed(own.get(plan.number, own[newest.number]))
            optima[plan.number] = (optimum, math.dist(plan.embed(plan.start), optimum) or 1.0)
    return optima


class _Replay:
    """The state of a replay of a run's samples: each track's counters and estimate at the time reached."""

    def __init__(self, recording: Recording) -> None:
        self._tracks = tracks = recording.tracks
        self._index = {track.number: i for i, track in enumerate(tracks)}
        self._expiry = _expiries(recording)
        holes = [(i, *hole) for i, track in enumerate(tracks) for hole in _holes(track)]
        self._holes = np.array(holes).reshape(-1, 3)
        self._estimates = np.empty((len(tracks), 0))
        self._first_plan = recording.plans[0] if recording.plans else None
        self.plan: Scaling | None = None
        self.counters = np.zeros((len(tracks), 3), np.int64)

    def count(self, samples: Sequence[Sample]) -> None:
        rows = [self._index[sample.track] for sample in samples]
        reported = [(sample.hops, sample.vectors, sample.bytes) for sample in samples]
        self.counters[rows] = np.maximum(self.counters[rows], reported)

    def adopt(self, plan: Scaling) -> None:
        """Switch to a later plan.

        The estimates so far are dropped, because they are not comparable with its own.
        """
        if self.plan is not None and (plan.seconds, plan.number) <= (self.plan.seconds, self.plan.number):
            return
        self.plan = plan
        start = plan.embed(plan.start)
        self._estimates = np.full((len(self._tracks), len(start)), np.nan)
        # An agent that has not yet sent a sample is still at x⁰. In a private run, agents send no estimates.
        if plan is self._first_plan and None not in plan.rows.values():
            firsts = {t.agent: t for t in sorted(self._tracks, key=lambda track: track.start, reverse=True)}
            members = [t for agent, t in firsts.items() if agent in plan.rows or not plan.rows]
            self._estimates[[self._index[track.number] for track in members]] = start

    def move(self, samples: Sequence[Sample]) -> None:
        if (plan := self.plan) is None:
            return
        width = self._estimates.shape[1]
        shape = (plan.number, plan.wide, 8 * width)
        usable = [s for s in samples if (s.plan, s.sketched, len(s.estimate)) == shape]
        estimates = np.frombuffer(b"".join(s.estimate for s in usable), "<f8").reshape(-1, width)
        rows = [self._index[sample.track] for sample in usable]
        self._estimates[rows] = estimates if plan.wide else plan.standardise(estimates)

    def estimates(self, seconds: float) -> Floats:
        """Return the estimates of the agents whose telemetry is complete at this time, one per row."""
        counts = (seconds <= self._expiry) & ~np.isnan(self._estimates[:, :1]).all(axis=1)
        track, start, end = self._holes.T
        counts[track[(start < seconds) & (seconds < end)].astype(int)] = False
        return self._estimates[counts]


def _expiries(recording: Recording) -> Floats:
    """Return, for each track, the time after which its last estimate is too stale to represent its agent."""
    ends: defaultdict[str, list[float]] = defaultdict(list)
    for track in recording.tracks:
        ends[track.agent].append(track.start)
    for event in (*recording.all("incident"), *recording.all("presence")):
        if event.incident.kind == pb.Incident.AGENT_DOWN:
            ends[event.incident.agent].append(event.seconds)

    def expiry(track: Track) -> float:
        later = (math.nextafter(end, 0) for end in ends[track.agent] if end > track.end)
        return min([track.end + recording.summary.silence_seconds, *later])

    return np.array([expiry(track) for track in recording.tracks])


def _holes(track: Track) -> list[tuple[float, float]]:
    holes = [(before.end, after.start) for before, after in itertools.pairwise(track.spans)]
    return [(0.0, track.start), *holes] if track.spans[0].after_gap else holes


def _gaps(tracks: Sequence[Track]) -> list[tuple[float, float]]:
    enough = GAP_SHARE * len({track.agent for track in tracks})
    holes = [(start, end) for track in tracks for start, end in _holes(track) if start < end]
    edges = sorted(edge for start, end in holes for edge in ((start, 1), (end, -1)))
    gaps, lost, since = [], 0, 0.0
    for seconds, change in edges:
        if lost < enough <= lost + change:
            since = seconds
        elif lost + change < enough <= lost:
            gaps.append((since, seconds))
        lost += change
    return gaps
