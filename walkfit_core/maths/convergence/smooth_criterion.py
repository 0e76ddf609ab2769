"""Convergence criteria for a function that is only known to be smooth.

Nothing bounds its rounding error, or how fast its curvature changes. So `converged` here is only a claim,
which the coordinator's problems/confirmation.py tests before a run may end on it.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from walkfit_core.maths.convergence.criterion import MARGIN, SINGULAR, Criterion, EigenvalueBound, Survey
from walkfit_core.maths.models.multinomial import Contrasts
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Mask, Matrix, Metric, Vector, norm
from walkfit_core.maths.numerics.basis import EPSILON, Basis

#: Relative error is undefined for an optimum at zero, so an optimum's size counts as at least this share of
#: the problem's own scale.
_LEAST_SIZE = 1e-5

#: A survey's step is at most this multiple of the trust radius plus the point's length.
_LONGEST = 100

#: A value that was summed in single precision may be off by this share.
_SINGLE_ROUNDING = 1e-5


@dataclass(frozen=True)
class SmoothCriterion(Criterion):
    """A convergence criterion that takes the relative length of the Newton step as the error."""

    tolerance: float
    #: The first trust radius: how long a first step may be.
    trust_radius: float

    @abstractmethod
    def relative(self, survey: Survey, step: Vector) -> float:
        """Return the length of a step from the survey's point, as a relative error."""

    def objective(self, point: Vector, losses: Vector) -> float:
        return float(losses.sum())

    def read(self, point: Vector, losses: Vector, gradient: Vector, curvature: Metric) -> Survey:
        objective, dense = self.objective(point, losses), curvature.ndim == 2
        survey = Survey(point, losses, objective, gradient, curvature, np.zeros(len(point)))
        if not (math.isfinite(objective) and np.isfinite(gradient).all() and np.isfinite(curvature).all()):
            return replace(survey, objective=math.inf)
        longest = _LONGEST * (self.trust_radius + norm(point))
        if _is_definite(survey):
            step = self._step(survey, 0.0)
            survey = replace(survey, step=step, error=self.relative(survey, step))
            survey = self._claim(survey, survey.error) if dense else survey
            if norm(step) <= longest:
                return survey
        return replace(survey, step=self._step(survey, norm(gradient) / (longest or 1.0)))

    def needs_eigenvalue_bound(self, survey: Survey, known: EigenvalueBound | None) -> Mask | None:
        """Ask for just one eigenvalue bound, when convergence is first in sight. A claim needs no more."""
        wanted = known is None and survey.error <= MARGIN * self.tolerance
        return np.ones(len(survey.point), np.bool_) if wanted else None

    def bound(self, survey: Survey, floor: EigenvalueBound) -> Survey:
        if floor.least < SINGULAR:
            return replace(survey, error=math.inf)
        return self._claim(survey, survey.error / floor.least)

    def gain(self, before: Survey, after: Survey) -> float:
        """Return how much the objective fell, by the trapezoid rule on the gradients if the values agree.

        A convex function falls by an amount between those that its slopes at the two ends predict. Values
        that are outside that range, by no more than single precision explains, show only their own rounding.
        """
        gain, back = before.objective - after.objective, before.point - after.point
        least, most = float(after.gradient @ back), float(before.gradient @ back)
        by_slopes, size = (least + most) / 2, abs(self.objective(before.point, np.abs(before.losses)))
        rounding = _SINGLE_ROUNDING if least < most and not least <= gain <= most else 1e3 * EPSILON
        return by_slopes if abs(gain - by_slopes) <= rounding * size else gain

    def _claim(self, survey: Survey, error: float) -> Survey:
        return replace(survey, error=error, certain=True, converged=error <= MARGIN * self.tolerance)

    def _step(self, survey: Survey, damping: float) -> Vector:
        """Return the Newton step with `damping` added to the Hessian's diagonal, as in Levenberg's method."""
        roots = np.sqrt(survey.diagonal + damping)
        if survey.curvature.ndim == 1:
            return np.asarray(
                -survey.gradient / (survey.curvature + damping + SINGULAR / 10 * survey.diagonal)
            )
        system = survey.curvature / roots / roots[:, None] + np.diag(damping / roots**2 + SINGULAR / 10)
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
    """A record of whether the minimum is at or next to x = 0, where an error cannot be relative to x."""

    examined: bool = False
    #: If the minimum is next to zero, the least size that each unknown counts as having. Otherwise it is 0.
    least: Vector | float = 0.0

    def weigh(self, slope: Vector, gradient_sizes: Vector, scales: Vector, opening: Vector) -> None:
        """Set `least` if the sites' gradients cancel at zero, which puts the minimum there.

        `slope` is the fleet's gradient at zero, and `gradient_sizes` is the sum of the sites' absolute
        gradients. `scales` are the roots of the curvature. The gradients must cancel for each unknown, or
        large ones for one unknown would hide where another's minimum is. If every site's gradient is zero,
        the scale is taken from the `opening` lengths, which were measured at the start, and is at most 1.
        """
        if (np.abs(slope) <= _LEAST_SIZE * gradient_sizes).all():
            self.least = _LEAST_SIZE * (
                gradient_sizes / scales / scales if gradient_sizes.any() else np.minimum(opening, 1)
            )

    @staticmethod
    def may_be_near(x: Vector, lengths: Vector, scales: Vector) -> bool:
        """Return whether `x` is tiny beside the problem's `lengths`, in either raw or scaled units."""
        return any(norm(x * units) <= _LEAST_SIZE * norm(lengths * units) for units in (1, scales))


@dataclass(frozen=True)
class ObjectiveCriterion(SmoothCriterion):
    """The convergence criterion for a user's objective, whose point is x · `scales`."""

    scales: Vector
    origin: Origin = field(default_factory=Origin)

    def relative(self, survey: Survey, step: Vector) -> float:
        """Return the step's relative length in the units of x or in those of unit curvature, if greater."""

        def within(units: Vector) -> float:
            size = max(norm(survey.point * units), norm(self.origin.least * self.scales * units))
            return norm(step * units) / size if size else float(step.any())

        return max(within(1 / self.scales), within(np.sqrt(survey.diagonal / survey.diagonal.max())))


@dataclass(frozen=True)
class MultinomialCriterion(SmoothCriterion):
    """The convergence criterion for multinomial regression."""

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
        """Return the step's length in standardised units, relative to the slopes alone.

        A far outlier makes its column's slope look huge in those units. If the coordinates have been `moved`
        to discount the outlier, the length is taken in their units too, and the greater one counts.
        """

        def within(units: Basis) -> float:
            slopes = self.standardised(survey.point, units)[int(units.intercept) :]
            return norm(self.standardised(step, units).ravel()) / max(norm(slopes.ravel()), _LEAST_SIZE)

        return max(within(self.units), within(self.coordinates.basis) if self.moved else 0.0)

    def standardised(self, point: Vector, units: Basis) -> Matrix:
        """Return the coefficients of `point` in `units`, with a row per term and a column per class."""
        return units.scale(self.coordinates.raw(point).reshape(-1, units.size).T)
