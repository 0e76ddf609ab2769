"""The convergence criterion of a regression, whose rounding error can be estimated from its residuals."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from walkfit_core.maths.convergence.criterion import MARGIN, SINGULAR, Criterion, EigenvalueBound, Survey
from walkfit_core.maths.models import lasso
from walkfit_core.maths.models.families.family import Family
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Mask, Metric, Vector, norm
from walkfit_core.maths.numerics.basis import EPSILON, Basis

#: Slopes below `_NO_SLOPES` times the target's spread count as zero, and so have no relative error. They need
#: only be within `_NEGLIGIBLE` times that spread.
_NO_SLOPES = 1e-7
_NEGLIGIBLE = 1e-13

#: A Newton step measures the error only if it is this short, so that the curvature hardly changes along it.
#: Separable data never passes, however loose the tolerance, because its steps stay long.
_SHORT_STEP = 1e-4

#: A step is cut to this multiple of the family's trust radius plus the point's length, so that a line search
#: can shorten it enough by halving.
_LONG_STEP = 1e3


@dataclass(frozen=True)
class RegressionCriterion(Criterion):
    """The convergence criterion for a loss of one linear predictor, with optional ℓ1 and ℓ2 penalties.

    The error is the length of the Newton step in standardised units, relative to the slopes, plus an
    allowance for rounding. A wide model has no exact step, so its length is bounded by the gradient's norm
    over the least eigenvalue of the Hessian.
    """

    #: The coordinates of points, and the standardised units that errors are measured in.
    basis: Basis
    units: Basis
    rows: int
    #: The sum of the rows' weights.
    weight: float
    #: The typical size of the linear predictor. Slopes that are tiny beside it count as zero.
    spread: float
    tolerance: float
    family: Family
    l1: float
    l2: float

    @property
    def quadratic(self) -> bool:
        return self.family.quadratic

    @cached_property
    def lasso(self) -> Vector | None:
        return self.basis.lasso(self.l1) if self.l1 else None

    @cached_property
    def ridge(self) -> Metric:
        return self.basis.ridge(self.l2) if self.l2 else np.zeros(self.basis.size)

    @cached_property
    def magnification(self) -> float:
        """No step is longer in standardised units than this many times its length in the basis.

        It is at least 1, so that a wide survey's bound holds in both.
        """
        if not self.basis.whitened:
            return 1.0
        return max(1.0, float(np.linalg.norm(self.units.scale(self.basis.unscale(self.basis.transform)), 2)))

    def read(self, point: Vector, losses: Vector, gradient: Vector, curvature: Metric) -> Survey:
        objective = float(losses.sum() / self.weight + 0.5 * point @ arrays.times(self.ridge, point))
        if self.lasso is not None:
            objective += float(self.lasso @ np.abs(point))
        survey = Survey(point, losses, objective, gradient, curvature, np.zeros(len(point)))
        if not (math.isfinite(objective) and np.isfinite(gradient).all() and np.isfinite(curvature).all()):
            return replace(survey, objective=math.inf)
        if self.lasso is None and not arrays.diagonal(curvature).min() > 0:
            return survey
        dense = curvature.ndim == 2
        definite = curvature + (np.diag(survey.diagonal) if dense else survey.diagonal) * (SINGULAR / 10)
        if self.lasso is None:
            survey = replace(survey, step=-arrays.solve(definite, gradient))
        else:
            survey = replace(survey, step=lasso.minimise(self.lasso, definite, gradient, point) - point)
        if (length := norm(survey.step)) > (longest := _LONG_STEP * (self.family.trust_radius + norm(point))):
            return replace(survey, step=survey.step * (longest / length))
        if not dense:
            return self._judge(survey, None, self.distance(survey.step))
        if self.lasso is not None and (untied := self._untie(survey)):
            survey, least = untied
        else:
            free = self.free(survey)
            least = float(np.linalg.eigvalsh(survey.relative_curvature(free))[0]) if free.any() else 1.0
        return survey if least < SINGULAR else self._judge(survey, least, self.distance(survey.step))

    def needs_eigenvalue_bound(self, survey: Survey, known: EigenvalueBound | None) -> Mask | None:
        free = self._unsettled(survey)
        if known is None:
            return free if survey.error - survey.rounding <= MARGIN * self.tolerance else None
        near = self.quadratic or norm(survey.point - known.point) <= 1e-3
        return None if near and not (free & ~known.free).any() else free

    def bound(self, survey: Survey, floor: EigenvalueBound) -> Survey:
        own, free = survey.diagonal, self._unsettled(survey)
        if not free.any():
            return self._judge(survey, 1.0, 0.0)
        if floor.least < SINGULAR:
            return replace(survey, error=math.inf, rounding=0.0)
        gradient_size = norm(self.subgradient(survey) / np.sqrt(own))
        if self.lasso is not None:
            room = (self.lasso - np.abs(survey.gradient))[~free]
            if (room < np.sqrt(survey.curvature[~free] / floor.least) * gradient_size).any():
                return survey
        length = gradient_size / floor.least / math.sqrt(own[free].min())
        return self._judge(survey, floor.least, self.magnification * length)

    def gain(self, before: Survey, after: Survey) -> float:
        gain = before.objective - after.objective
        if not abs(gain) < 1e-9 * abs(before.objective):
            return gain
        gain = float((before.gradient + after.gradient) @ (before.point - after.point)) / 2
        if self.lasso is not None:
            gain += float(self.lasso @ (np.abs(before.point) - np.abs(after.point)))
        return gain

    def distance(self, step: Vector) -> float:
        """Return the length of a step, in standardised units."""
        return norm(self.units.scale(self.basis.unscale(arrays.times(self.basis.transform, step))))

    def size(self, raw: Vector) -> float:
        """Return the norm that errors are relative to.

        It is that of the standardised slopes alone, because a large intercept must not excuse poor slopes.
        """
        size = norm(raw[int(self.basis.intercept) :] * self.units.scales)
        if size < _NO_SLOPES * self.spread:
            return self.spread * min(1, _NEGLIGIBLE / self.tolerance)
        return size

    def free(self, survey: Survey) -> Mask:
        """Mark the active set: the coordinates that no ℓ1 penalty holds at zero once the step is taken."""
        if self.lasso is None:
            return np.ones(len(survey.point), np.bool_)
        return np.asarray((survey.point + survey.step != 0) | (self.lasso == 0))

    def subgradient(self, survey: Survey) -> Vector:
        """Return the shortest subgradient: the part of the gradient that no ℓ1 penalty cancels."""
        if self.lasso is None:
            return survey.gradient
        return survey.gradient + lasso.nearest_subgradient(self.lasso, survey.point, survey.gradient)

    def noise(self, survey: Survey) -> float:
        """Estimate the rounding error of the gradient, scaled by the root of the Hessian's diagonal."""
        residual = math.sqrt(2 * abs(survey.losses.sum()) / self.weight)
        return EPSILON * self.basis.transform_norm * (math.sqrt(survey.diagonal @ survey.point**2) + residual)

    def _judge(self, survey: Survey, least: float | None, distance: float) -> Survey:
        """Return the survey with its error and its verdict.

        `distance` is to the optimum. `least` is the least eigenvalue of the scaled Hessian, or None if
        unknown.
        """
        point, step = survey.point, survey.step
        size = self.size(self.basis.raw(point + step))
        dense = survey.curvature.ndim == 2
        rounding = self.noise(survey) * (1.0 if dense else self.magnification) / (least or 1.0) / size
        error = distance / size + rounding
        same_zeros = np.delete((point == 0) == (point + step == 0), survey.tied).all()
        converged = (
            least is not None
            and error <= MARGIN * self.tolerance
            and (self.quadratic or (norm(step) if dense and self.basis.whitened else distance) <= _SHORT_STEP)
            and (self.lasso is None or bool(same_zeros) or distance <= 1e-12 * size)
        )
        return replace(survey, error=error, rounding=rounding, certain=least is not None, converged=converged)

    def _unsettled(self, survey: Survey) -> Mask:
        """Mark the coordinates that a bound must cover: all but zeros that an ℓ1 penalty holds firmly."""
        if self.lasso is None:
            return np.ones(len(survey.point), np.bool_)
        return np.asarray((survey.point != 0) | (np.abs(survey.gradient) >= 0.99 * self.lasso))

    def _untie(self, survey: Survey) -> tuple[Survey, float] | None:
        """Handle an ℓ1 optimum that is not unique. Return None if it is unique.

        Otherwise return the survey with its step to the nearest optimum, and the least nonzero eigenvalue of
        the scaled Hessian. Columns that are only nearly collinear leave a slope along their difference, and
        so do not count as tied.
        """
        assert self.lasso is not None
        roots, optimum = np.sqrt(survey.diagonal), survey.point + survey.step
        slope = survey.gradient + survey.curvature @ survey.step
        free = self.free(survey) | (np.abs(slope) >= (1 - 1e-10) * self.lasso)
        values, directions = np.linalg.eigh(survey.relative_curvature(free))
        flat = directions[:, values < SINGULAR]
        if not flat.size:
            return None
        signs = np.where(optimum != 0, np.sign(optimum), -np.sign(slope))
        subgradient = ((survey.gradient + self.lasso * signs) / roots)[free]
        if norm(subgradient @ flat) > 64 * (self.noise(survey) + EPSILON * norm((self.lasso / roots)[free])):
            return None
        flat = flat * (np.linalg.norm(flat, axis=1, keepdims=True) > 1e-7)
        step = survey.step.copy()
        step[free] -= flat @ ((step * roots)[free] @ flat) / roots[free]
        crossed = (self.lasso > 0) & ((survey.point + step) * signs < 0)
        step = survey.step if crossed.any() else step
        tied = tuple(np.flatnonzero(free)[flat.any(axis=1)].tolist())
        return replace(survey, step=step, tied=tied), float(values[values >= SINGULAR].min(initial=1.0))
