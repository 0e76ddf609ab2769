"""The numbers that a fit reports, each with a bound on how far it may be from the pooled fit's."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from walkfit_core.maths.convergence.criterion import SINGULAR, Survey
from walkfit_core.maths.convergence.regression_criterion import RegressionCriterion
from walkfit_core.maths.inference.estimates import Estimates
from walkfit_core.maths.models.families.family import Family
from walkfit_core.maths.models.multinomial import Contrasts
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Matrix, Vector, norm
from walkfit_core.maths.numerics.basis import EPSILON, Basis
from walkfit_core.maths.numerics.bounded import Bounded

#: A coefficient is good within this share of its standard error, and a standard error within this of itself.
GOOD = 1e-3


@dataclass(frozen=True)
class Inverse:
    """The inverse of a summed Hessian H, by factors, which keep digits that the whole would lose."""

    #: R with R Rᵀ = H⁻¹, in the basis.
    root: Matrix
    #: The same for raw coefficients.
    factor: Matrix
    #: A lower bound on the eigenvalues of H.
    least: float
    #: The relative error that rounding may have left in H, in any direction.
    fuzz: float

    @classmethod
    def of(cls, basis: Basis | Contrasts, hessian: Matrix) -> Inverse:
        """Directions with no curvature are left out, and make `least` zero."""
        own = np.diagonal(hessian)
        roots = np.sqrt(np.where(own > 0, own, 1.0))
        values, directions = np.linalg.eigh(hessian / roots / roots[:, None])
        kept = values >= SINGULAR
        root = directions[:, kept] / np.sqrt(values[kept]) / roots[:, None]
        factor = basis.raw_steps(root)
        if not kept.any():
            return cls(root, factor, 0.0, 0.0)
        least, most = float(values[kept][0] * own[own > 0].min()), float(values[-1] * own.max())
        fuzz = 16 * math.sqrt(len(own)) * float(values[-1] / values[kept][0])
        if basis.whitened:
            fuzz += basis.stretch * math.sqrt(most / least)
        return cls(root, factor, least if kept.all() else 0.0, EPSILON * fuzz)

    @property
    def reach(self) -> Vector:
        """How far each raw coefficient can move within a unit of H's norm."""
        return np.asarray(np.linalg.norm(self.factor, axis=1))

    def classical(self, pearson: Bounded[float], freedom: int | None, drift: float) -> Bounded[Vector] | None:
        """Return the standard errors, if H is within the share `drift` of the optimum's.

        The dispersion is Pearson's χ² over `freedom`, or 1 if that is None.
        """
        share = self.fuzz + drift
        if freedom is None:
            return Bounded(self.reach, share * self.reach)
        if freedom <= 0:
            return None
        scale = math.sqrt(pearson.value / freedom)
        bound = scale * (pearson.bound / pearson.value) if scale else math.sqrt(pearson.bound / freedom)
        return Bounded(scale * self.reach, (share * scale + bound) * self.reach)

    def sandwich(self, meat: Matrix, slack: float, drift: float) -> Bounded[Vector]:
        """Standard errors from the clusters' scores, which were taken within `slack` of the optimum."""
        bread = self.factor @ self.root.T
        errors = np.sqrt(np.maximum(((bread @ meat) * bread).sum(axis=1), 0))
        # What a small variance loses is in proportion to the largest.
        ceiling = self.reach * math.sqrt(max(np.trace(self.root.T @ meat @ self.root), 0))
        lost = 8 * EPSILON * (np.abs(bread) @ np.sqrt(np.diagonal(meat))) ** 2
        rounding = np.sqrt(errors**2 + lost) - errors
        return Bounded(errors, slack * self.reach + (self.fuzz + drift) * ceiling + rounding)


def unvouched(raw: Vector, losses: Vector) -> Estimates:
    """Return the estimates of a point that is not the answer, whose bounds are infinite."""
    coefficients = Bounded(raw + 0.0, np.full(len(raw), math.inf))  # adding zero turns −0.0 into 0.0
    deviance = Bounded(2 * float(losses.sum()), math.inf)
    return Estimates(None, losses).plus(coefficients=coefficients, deviance=deviance)


def surveyed(criterion: RegressionCriterion, survey: Survey) -> Estimates:
    """What a survey that has converged can vouch for by itself."""
    basis, weight, step = criterion.basis, criterion.weight, survey.step
    raw, deviance = basis.raw(survey.point) + 0.0, 2 * float(survey.losses.sum())
    free = criterion.free(survey) | (survey.point != 0)
    distance = survey.error * criterion.size(raw)
    noise = 8 * math.sqrt(weight) * (criterion.noise(survey) + EPSILON * _origin_size(criterion, survey))
    inverse, drift = None, 0.0
    if survey.curvature.ndim == 2:
        inverse = Inverse.of(basis, weight * survey.curvature * np.outer(free, free))
        if not criterion.quadratic:
            # No row lies further out than this, so the step changes no row's curvature by a larger share.
            length = norm(step) if basis.whitened else distance
            drift = 2 * math.sqrt(criterion.rows * len(raw)) * length
        magnified = float(np.linalg.norm(inverse.root * np.sqrt(weight * survey.own)[:, None]))
        noise *= max(1.0, magnified)
        decrement = math.sqrt(weight * max(float(step @ survey.curvature @ step), 0))
        beyond = noise + decrement * (inverse.fuzz + drift)
        bounds = np.abs(basis.unscale(arrays.times(basis.transform, step))) + beyond * inverse.reach
        slack = decrement + beyond
    else:  # `distance` bounds the error both in standardised units and in the basis
        bounds = distance * free * basis.per_term(1 / basis.scales, math.hypot(1, norm(basis.leverage)))
        slack = math.sqrt(weight * distance * norm(criterion.unbalanced(survey))) + noise
    bounds += 4 * EPSILON * basis.bulk(raw)

    first_order = 0.0
    if criterion.l1 or criterion.l2:  # the loss alone is not level at the optimum
        slope = free * (survey.gradient - arrays.times(criterion.ridge, survey.point))
        first_order = weight * (
            distance * norm(slope) if inverse is None else slack * norm(slope @ inverse.root)
        )
    bounded = Bounded(deviance, 2 * first_order + deviance_bound(deviance, slack, noise))
    errors = None
    if inverse is not None and not (criterion.l1 or criterion.l2 or needs_last_check(criterion.family)):
        errors = inverse.classical(bounded, criterion.rows - len(raw) if criterion.quadratic else None, drift)
    pearson = bounded if criterion.quadratic else None
    return Estimates(survey.error, survey.losses, slack).plus(
        coefficients=Bounded(raw, bounds), standard_errors=errors, deviance=bounded, pearson=pearson
    )


def needs_last_check(family: Family) -> bool:
    """Whether its standard errors or its AIC need sums that the search for the optimum does not take."""
    return not family.canonical or (family.dispersion == "estimated" and not family.quadratic)


def deviance_bound(deviance: float, slack: float, noise: float) -> float:
    """For a deviance that was taken within `slack` of its least value, with `noise` in its residuals."""
    return 2 * slack**2 + 2 * math.sqrt(abs(deviance)) * noise + 64 * EPSILON * abs(deviance)


def _origin_size(criterion: RegressionCriterion, survey: Survey) -> float:
    """What the origin adds to the rounded part of η. Squared loss takes its level off the target exactly."""
    origin = criterion.basis.origin[int(criterion.quadratic and criterion.basis.intercept) :]
    return (norm(origin) + (not criterion.quadratic)) * math.sqrt(survey.own.max())
