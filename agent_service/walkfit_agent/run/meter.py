"""An agent's counters for one run, and the telemetry that it draws from them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.maths.numerics.basis import Coordinates
from walkfit_core.wire.collector_pb2 import AgentBatch
from walkfit_core.wire.coordinator_pb2 import Tally

_MAX_SAMPLES = 64

#: Visits are sampled at this ratio, which is even on a logarithmic axis.
_SAMPLE_RATIO = 1.05


class Meter:
    """The counts of one agent's hops and traffic in a run, with samples of its estimate for telemetry."""

    def __init__(self, run: str, *, private: bool = False) -> None:
        self.run = run
        self._private = private
        self.hops = self.vectors = self.bytes = 0
        self.link_vectors: Counter[str] = Counter()
        #: The agent's own estimate x_i, and the number and coordinates of the plan that it is expressed in.
        self.estimate: Vector | None = None
        self.plan: tuple[int, Coordinates] | None = None
        self._started = 0.0
        self._next_sample = 0.0
        self._samples: list[tuple[float, int, int, int, Vector | None]] = []

    def tally(self) -> Tally:
        return Tally(run=self.run, hops=self.hops, vectors=self.vectors, bytes=self.bytes)

    def adopt(self, number: int, basis: Coordinates) -> None:
        """Start on a new plan. Samples in the old coordinates that were not sent are dropped."""
        self.plan, self.estimate = (number, basis), None
        self._samples.clear()

    def set_clock(self, now: float, age: float) -> None:
        self._started = now - age

    def sent(self, neighbour: str, size: int, vectors: int) -> None:
        self.bytes += size
        if vectors:
            self.vectors += vectors
            self.link_vectors[neighbour] += vectors

    def visited(self, now: float, estimate: Vector) -> None:
        self.hops += 1
        self.estimate = estimate
        if self.hops >= self._next_sample and len(self._samples) < _MAX_SAMPLES - 1:
            self._next_sample = self.hops * _SAMPLE_RATIO
            self._sample(now)

    def coefficients(self, point: Vector | None) -> list[float]:
        """Return `point` in the columns' units, or [] if it is None or not finite, or the run is private."""
        return self._all_coefficients([point])[0]

    def batch(self, now: float, agent: str, incarnation: str) -> AgentBatch:
        """Return the samples since the last batch, with one more of the present state."""
        self._sample(now)
        taken, self._samples = self._samples, []
        plan = self.plan[0] if self.plan else 0
        estimates = self._all_coefficients([point for *_, point in taken])
        batch = AgentBatch(run=self.run, agent=agent, incarnation=incarnation, link_vectors=self.link_vectors)
        for (age, hops, vectors, size, _), estimate in zip(taken, estimates, strict=True):
            batch.samples.add(
                seconds=age, plan=plan, hops=hops, vectors=vectors, bytes=size, estimate=estimate
            )
        return batch

    def _all_coefficients(self, points: Sequence[Vector | None]) -> list[list[float]]:
        """Convert all the points in one matrix product, because tokens wait while a batch is made."""
        present = [point for point in points if point is not None]
        if not present or self.plan is None or self._private:
            return [[] for _ in points]
        _, basis = self.plan
        with np.errstate(all="ignore"):
            raw = basis.raw(np.zeros(basis.size)) + basis.raw_steps(np.array(present).T).T
        finite = np.asarray(np.isfinite(raw).all(axis=1))
        rows: Iterator[list[float]] = (row if finite[i] else [] for i, row in enumerate(raw.tolist()))
        return [[] if point is None else next(rows) for point in points]

    def _sample(self, now: float) -> None:
        self._samples.append((now - self._started, self.hops, self.vectors, self.bytes, self.estimate))
