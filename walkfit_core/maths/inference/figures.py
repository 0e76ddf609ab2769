"""Coefficients, standard errors and deviance, each with a bound on its distance from the pooled fit's.

Three sources of error recur. `eta_error` bounds the distance to the optimum in the norm of the summed Hessian
H, and `noise` bounds the rounding error in the same norm. `drift` bounds the relative difference between H
and the Hessian at the optimum.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from walkfit_core.maths.convergence.criterion import SINGULAR, Survey
from walkfit_core.maths.convergence.regression_criterion import RegressionCriterion
from walkfit_core.maths.convergence.smooth_criterion import MultinomialCriterion
from walkfit_core.maths.inference.estimates import Estimates
from walkfit_core.maths.models.families.family import Family
from walkfit_core.maths.models.multinomial import Contrasts
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Matrix, Vector, norm
from walkfit_core.maths.numerics.basis import EPSILON, Basis
from walkfit_core.maths.numerics.bounded import Bounded

#: The accuracy that inference needs: a coefficient must be within this share of its standard error, and a
#: standard error within this share of itself.
GOOD = 1e-3


@dataclass(frozen=True)
class InverseHessian:
    """The inverse of a summed Hessian H, held as factors, which keep digits that the product would lose."""

    #: R with R Rᵀ = H⁻¹, in the basis.
    root: Matrix
    #: The same factor for the raw coefficients.
    factor: Matrix
    #: A lower bound on the eigenvalues of H.
    least: float
    #: The relative error that rounding may have left in H, in any direction.
    relative_error: float

    @classmethod
    def of(cls, basis: Basis | Contrasts, hessian: Matrix) -> InverseHessian:
        """Factorise `hessian`. Directions with no curvature are left out, and make `least` zero."""
        own = np.diagonal(hessian)
        roots = np.sqrt(np.where(own > 0, own, 1.0))
        values, directions = np.linalg.eigh(hessian / roots / roots[:, None])
        kept = values >= SINGULAR
        root = directions[:, kept] / np.sqrt(values[kept]) / roots[:, None]
        factor = basis.raw_steps(root)
        if not kept.any():
            return cls(root, factor, 0.0, 0.0)
        least, most = float(values[kept][0] * own[own > 0].min()), float(values[-1] * own.max())
        relative_error = 16 * math.sqrt(len(own)) * float(values[-1] / values[kept][0])
        if basis.whitened:
            relative_error += basis.transform_norm * math.sqrt(most / least)
        return cls(root, factor, least if kept.all() else 0.0, EPSILON * relative_error)

    @property
    def unit_errors(self) -> Vector:
        """The root of the diagonal of H⁻¹, for raw coefficients: their standard errors at a dispersion of 1.

        It is also the most that each can change in a step of length 1 in H's norm.
        """
        return np.asarray(np.linalg.norm(self.factor, axis=1))

    def classical(self, pearson: Bounded[float], freedom: int | None, drift: float) -> Bounded[Vector] | None:
        """Return the standard errors, if H is within the share `drift` of the optimum's.

        The dispersion is Pearson's χ² over `freedom`, or 1 if that is None.
        """
        share = self.relative_error + drift
        if freedom is None:
            return Bounded(self.unit_errors, share * self.unit_errors)
        if freedom <= 0:
            return None
        scale = math.sqrt(pearson.value / freedom)
        bound = scale * (pearson.bound / pearson.value) if scale else math.sqrt(pearson.bound / freedom)
        return Bounded(scale * self.unit_errors, (share * scale + bound) * self.unit_errors)

    def sandwich(self, meat: Matrix, eta_error: float, drift: float) -> Bounded[Vector]:
        """Return the sandwich standard errors, which are the root of the diagonal of H⁻¹ · `meat` · H⁻¹."""
        bread = self.factor @ self.root.T
        errors = np.sqrt(np.maximum(((bread @ meat) * bread).sum(axis=1), 0))
        # The error of a small variance is in proportion to the largest one.
        ceiling = self.unit_errors * math.sqrt(max(np.trace(self.root.T @ meat @ self.root), 0))
        lost = 8 * EPSILON * (np.abs(bread) @ np.sqrt(np.diagonal(meat))) ** 2
        rounding = np.sqrt(errors**2 + lost) - errors
        return Bounded(
            errors, eta_error * self.unit_errors + (self.relative_error + drift) * ceiling + rounding
        )


def unconverged(raw: Vector, losses: Vector) -> Estimates:
    """Return the coefficients and deviance of a point that has not converged, with infinite bounds."""
    coefficients = Bounded(raw + 0.0, np.full(len(raw), math.inf))  # adding zero turns −0.0 into 0.0
    deviance = Bounded(2 * float(losses.sum()), math.inf)
    return Estimates(None, losses).plus(coefficients=coefficients, deviance=deviance)


def from_survey(criterion: RegressionCriterion, survey: Survey) -> Estimates:
    """Return the estimates and bounds that a converged survey gives by itself, with no check of raw rows."""
    basis, weight, step = criterion.basis, criterion.weight, survey.step
    raw, deviance = basis.raw(survey.point) + 0.0, 2 * float(survey.losses.sum())
    free = criterion.free(survey) | (survey.point != 0)
    distance = survey.error * criterion.size(raw)
    noise = 8 * math.sqrt(weight) * (criterion.noise(survey) + EPSILON * _origin_size(criterion, survey))
    inverse, drift = None, 0.0
    if survey.curvature.ndim == 2:
        inverse = InverseHessian.of(basis, weight * survey.curvature * np.outer(free, free))
        if not criterion.quadratic:
            # No row's norm exceeds √(rows · terms), so the step changes no row's curvature by a larger share.
            length = norm(step) if basis.whitened else distance
            drift = 2 * math.sqrt(criterion.rows * len(raw)) * length
        magnified = float(np.linalg.norm(inverse.root * np.sqrt(weight * survey.diagonal)[:, None]))
        noise *= max(1.0, magnified)
        decrement = math.sqrt(weight * max(float(step @ survey.curvature @ step), 0))
        beyond = noise + decrement * (inverse.relative_error + drift)
        bounds = np.abs(basis.unscale(arrays.times(basis.transform, step))) + beyond * inverse.unit_errors
        eta_error = decrement + beyond
    else:  # `distance` bounds the error both in standardised units and in the basis
        bounds = distance * free * basis.raw_sensitivity
        eta_error = math.sqrt(weight * distance * norm(criterion.subgradient(survey))) + noise
    bounds += 4 * EPSILON * basis.summand_sizes(raw)

    first_order = 0.0
    if criterion.l1 or criterion.l2:  # under a penalty, the loss alone has a slope at the optimum
        slope = free * (survey.gradient - arrays.times(criterion.ridge, survey.point))
        first_order = weight * (
            distance * norm(slope) if inverse is None else eta_error * norm(slope @ inverse.root)
        )
    bounded = Bounded(deviance, 2 * first_order + deviance_bound(deviance, eta_error, noise))
    errors = None
    if inverse is not None and not (criterion.l1 or criterion.l2 or needs_last_check(criterion.family)):
        errors = inverse.classical(bounded, criterion.rows - len(raw) if criterion.quadratic else None, drift)
    pearson = bounded if criterion.quadratic else None
    return Estimates(survey.error, survey.losses, eta_error).plus(
        coefficients=Bounded(raw, bounds), standard_errors=errors, deviance=bounded, pearson=pearson
    )


def from_confirmation(
    criterion: MultinomialCriterion,
    survey: Survey,
    best: Survey,
    step: Vector,
    beyond: Survey,
    rows: int,
    meat: Matrix | None,
) -> Estimates:
    """Return the estimates and bounds of a multinomial fit whose minimum is confirmed.

    The coefficients and deviance are those of `survey`. The standard errors are those of `best`, from which
    the optimum is one Newton `step` away. `beyond` is a survey further along that step. With a `meat`, the
    standard errors are sandwich errors.
    """
    coordinates, weight = criterion.coordinates, criterion.weight
    raw, away = coordinates.raw(survey.point) + 0.0, best.point + step - survey.point
    noise = 8 * EPSILON * coordinates.transform_norm * math.sqrt(weight) * (1 + norm(best.point))
    eta_error = math.sqrt(weight * abs(float(survey.gradient @ away)))
    left, errors = math.sqrt(weight * abs(float(best.gradient @ step))), None
    bounds = np.abs(coordinates.raw(away)) + 4 * EPSILON * np.abs(raw)
    if best.curvature.ndim == 2:
        inverse = InverseHessian.of(coordinates, weight * best.curvature)
        noise *= max(1.0, float(np.linalg.norm(inverse.root * np.sqrt(weight * best.diagonal)[:, None])))
        bounds += (left + noise) * inverse.unit_errors
        # No row's norm exceeds √(rows · terms), so the step changes no row's curvature by a larger share.
        drift = 4 * math.sqrt(rows * len(step)) * norm(criterion.standardised(step, criterion.units).ravel())
        if criterion.moved:  # the furthest row then has no curvature to change, so the change is measured
            change = inverse.root.T @ (weight * (beyond.curvature - best.curvature)) @ inverse.root
            drift = min(drift, norm(change.ravel()) + noise)
        if not criterion.ridge.any():
            classical = inverse.classical(Bounded(0.0, 0.0), None, drift)
            errors = classical if meat is None else inverse.sandwich(meat, left + noise, drift)
    else:
        sensitivity = criterion.units.raw_sensitivity
        bounds += coordinates.transform_norm * (norm(step) + noise) * np.resize(sensitivity, len(raw))
    # Under a ridge, the loss alone has a slope at the optimum.
    first_order = weight * norm(coordinates.penalty(criterion.ridge, survey.point)) * (norm(away) + noise)
    deviance = 2 * float(survey.losses.sum())
    bounded = Bounded(deviance, 2 * first_order + deviance_bound(deviance, eta_error + noise, noise))
    return Estimates(None, survey.losses, eta_error + noise).plus(
        coefficients=Bounded(raw, bounds), standard_errors=errors, deviance=bounded
    )


def needs_last_check(family: Family) -> bool:
    """Return whether the family's standard errors or AIC need sums that refinement itself does not take."""
    return not family.canonical or (family.dispersion == "estimated" and not family.quadratic)


def deviance_bound(deviance: float, eta_error: float, noise: float) -> float:
    """Bound the error of a deviance within `eta_error` of the optimum, with `noise` in its residuals."""
    return 2 * eta_error**2 + 2 * math.sqrt(abs(deviance)) * noise + 64 * EPSILON * abs(deviance)


def _origin_size(criterion: RegressionCriterion, survey: Survey) -> float:
    """Return the size that the basis's origin adds to η before it is rounded.

    The intercept does not count under squared loss, which subtracts it from the target exactly.
    """
    origin = criterion.basis.origin[int(criterion.quadratic and criterion.basis.intercept) :]
    return (norm(origin) + (not criterion.quadratic)) * math.sqrt(survey.diagonal.max())
