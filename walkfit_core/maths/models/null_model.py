"""The null model, which has an intercept and no slopes. With an offset, finding it takes a search."""

from __future__ import annotations

import math

import numpy as np

from walkfit_core.maths.models.families.family import Family
from walkfit_core.maths.numerics.arrays import Vector

#: The search ends once the loss is within this share of its least value.
_ACCURACY = 1e-13
_MAX_TRIALS = 100


def reading(loss: Family, target: Vector, weights: Vector | None, offset: Vector, level: float) -> Vector:
    """Return a site's summed loss at the intercept `level`, followed by its first and second derivatives."""
    parts = np.array([each(level + offset, target) for each in (loss.value, loss.slope, loss.curvature)])
    return np.asarray(parts.sum(axis=1) if weights is None else parts @ weights)


class LevelSearch:
    """A search for the null model's intercept, by Newton's method safeguarded with bisection.

    While the search is `open`, the caller adds up the sites' `reading` at `level`, and passes it to `absorb`.
    """

    def __init__(self, loss: Family, level: float) -> None:
        self.level = level
        #: The least summed loss, once it is found.
        self.least: float | None = None
        self._loss = loss
        self._below, self._above = -math.inf, math.inf
        self._radius = 4.0
        self._trials = 0

    @property
    def open(self) -> bool:
        return self.least is None and self._trials < _MAX_TRIALS

    def absorb(self, total: Vector) -> None:
        value, slope, curvature = total.tolist()
        self._trials += 1
        if math.isfinite(value) and slope * slope <= _ACCURACY * curvature * max(
            value, _ACCURACY * curvature
        ):
            self.least = value
            return
        if slope < 0:
            self._below = self.level
        else:
            self._above = self.level
        step = -slope / curvature if 0 < curvature < math.inf else math.copysign(math.inf, -slope)
        if math.isfinite(step) and (exact := self._loss.intercept_step(step)) is not None:
            step = exact
        elif abs(step) > self._radius:
            step, self._radius = math.copysign(self._radius, step), 2 * self._radius
        inside = self._below < self.level + step < self._above
        self.level = self.level + step if inside else (self._below + self._above) / 2
