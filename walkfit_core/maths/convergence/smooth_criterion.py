"""Judging the surveys of a function that is only known to be smooth.

Nothing bounds its rounding, or how fast its curvature changes. So `converged` here is only a claim, which
the coordinator tests before a run may end on it.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from walkfit_core.maths.convergence.criterion import MARGIN, SINGULAR, Criterion, Floor, Survey
from walkfit_core.maths.models.multinomial import Contrasts
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Mask, Matrix, Metric, Vector, norm
from walkfit_core.maths.numerics.basis import EPSILON, Basis

#: An optimum has no relative error at zero. Its size counts as at least this share of the problem's own.
_LEAST_SIZE = 1e-5

#: A survey's step is at most this many times the reach and the point together.
_LONGEST = 100

#: A value that was summed in single precision may be off by this share.
_SINGLE_ROUNDING = 1e-5


@dataclass(frozen=True)
class SmoothCriterion(Criterion):
    tolerance: float
    #: How long a first step may be.
    reach: float

    @abstractmethod
    def relative(self, survey: Survey, step: Vector) -> float:
        """The length of a step from the survey's point, as a relative error."""

    def objective(self, point: Vector, losses: Vector) -> float:
        return float(losses.sum())

    def read(self, point: Vector, losses: Vector, gradient: Vector, curvature: Metric) -> Survey:
        objective, dense = self.objective(point, losses), curvature.ndim == 2
        survey = Survey(point, losses, objective, gradient, curvature, np.zeros(len(point)))
        if not (math.isfinite(objective) and np.isfinite(gradient).all() and np.isfinite(curvature).all()):
            return replace(survey, objective=math.inf)
        longest = _LONGEST * (self.reach + norm(point))
        if _is_definite(survey):
            step = self._step(survey, 0.0)
            survey = replace(survey, step=step, error=self.relative(survey, step))
            survey = self._claim(survey, survey.error) if dense else survey
            if norm(step) <= longest:
                return survey
        return replace(survey, step=self._step(survey, norm(gradient) / (longest or 1.0)))

    def wants_floor(self, survey: Survey, known: Floor | None) -> Mask | None:
        """One is enough for a claim."""
        wanted = known is None and survey.error <= MARGIN * self.tolerance
        return np.ones(len(survey.point), np.bool_) if wanted else None

    def bound(self, survey: Survey, floor: Floor) -> Survey:
        if floor.least < SINGULAR:
            return replace(survey, error=math.inf)
        return self._claim(survey, survey.error / floor.least)

    def gain(self, before: Survey, after: Survey) -> float:
        """The gradients say more exactly than the values, wherever the values cannot contradict them.

        A convex function gains between what its slopes at the two ends promise. Values that are outside that
        range, by no more than single precision explains, show only their own rounding.
        """
        gain, back = before.objective - after.objective, before.point - after.point
        least, most = float(after.gradient @ back), float(before.gradient @ back)
        by_slopes, bulk = (least + most) / 2, abs(self.objective(before.point, np.abs(before.losses)))
        rounding = _SINGLE_ROUNDING if least < most and not least <= gain <= most else 1e3 * EPSILON
        return by_slopes if abs(gain - by_slopes) <= rounding * bulk else gain

    def _claim(self, survey: Survey, error: float) -> Survey:
        return replace(survey, error=error, certain=True, converged=error <= MARGIN * self.tolerance)

    def _step(self, survey: Survey, floor: float) -> Vector:
        """Newton's, with `floor` added to the curvature."""
        roots = np.sqrt(survey.own + floor)
        if survey.curvature.ndim == 1:
            return np.asarray(-survey.gradient / (survey.curvature + floor + SINGULAR / 10 * survey.own))
        system = survey.curvature / roots / roots[:, None] + np.diag(floor / roots**2 + SINGULAR / 10)
        return -arrays.solve(system, survey.gradient / roots) / roots


def _is_definite(survey: Survey) -> bool:
    if not arrays.diagonal(survey.curvature).min() > 0:
        return False
    if survey.curvature.ndim == 2:
        size = len(survey.point)
        try:
            np.linalg.cholesky(survey.relative_curvature(np.ones(size, np.bool_)) - SINGULAR * np.eye(size))
        except np.linalg.LinAlgError:
            return False
    return True


@dataclass
class Origin:
    """What is known of x = 0. An error is relative to x alone, unless the minimum is next to that."""

    examined: bool = False
    #: In that case, the least that each unknown counts for. It never rests on where the run started.
    least: Vector | float = 0.0

    def weigh(self, slope: Vector, pulls: Vector, scales: Vector, opening: Vector) -> None:
        """Take in the fleet's `slope` at zero, and the sum of the sites' own in size, with their `scales`.

        The pulls must cancel for each unknown, or strong ones on one would hide where another's minimum is.
        Where no site pulls at all, nothing but 1 or the `opening` lengths can give a scale.
        """
        if (np.abs(slope) <= _LEAST_SIZE * pulls).all():
            self.least = _LEAST_SIZE * (pulls / scales / scales if pulls.any() else np.minimum(opening, 1))

    @staticmethod
    def may_be_near(x: Vector, lengths: Vector, scales: Vector) -> bool:
        return any(norm(x * units) <= _LEAST_SIZE * norm(lengths * units) for units in (1, scales))


@dataclass(frozen=True)
class ObjectiveCriterion(SmoothCriterion):
    """For a user's objective, whose point is x · `scales`."""

    scales: Vector
    origin: Origin = field(default_factory=Origin)

    def relative(self, survey: Survey, step: Vector) -> float:
        """The greater of that in the units of x, and that in units in which each has a curvature of 1."""

        def within(units: Vector) -> float:
            size = max(norm(survey.point * units), norm(self.origin.least * self.scales * units))
            return norm(step * units) / size if size else float(step.any())

        return max(within(1 / self.scales), within(np.sqrt(survey.own / survey.own.max())))


@dataclass(frozen=True)
class MultinomialCriterion(SmoothCriterion):
    coordinates: Contrasts
    #: The standardised units of one class.
    units: Basis
    #: The sum of the rows' weights, and the ridge of one class.
    weight: float
    ridge: Metric
    moved: bool = False

    def objective(self, point: Vector, losses: Vector) -> float:
        return float(losses.sum() / self.weight + point @ self.coordinates.penalty(self.ridge, point) / 2)

    def relative(self, survey: Survey, step: Vector) -> float:
        """As for a regression, it is in standardised units, and relative to the slopes alone.

        A far outlier makes its column's slope look huge in those. Coordinates that have been moved to
        discount the outlier have other units, and the error is then the greater of the two.
        """

        def within(units: Basis) -> float:
            slopes = self.standardised(survey.point, units)[int(units.intercept) :]
            return norm(self.standardised(step, units).ravel()) / max(norm(slopes.ravel()), _LEAST_SIZE)

        return max(within(self.units), within(self.coordinates.basis) if self.moved else 0.0)

    def standardised(self, point: Vector, units: Basis) -> Matrix:
        """A column for each class."""
        return units.scale(self.coordinates.raw(point).reshape(-1, units.size).T)
