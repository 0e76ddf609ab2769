"""The figures of a multinomial fit whose minimum is confirmed, each with its bound."""

from __future__ import annotations

import math

import numpy as np

from walkfit_core.maths.convergence.criterion import Survey
from walkfit_core.maths.convergence.smooth_criterion import MultinomialCriterion
from walkfit_core.maths.inference.estimates import Estimates
from walkfit_core.maths.inference.figures import InverseHessian, deviance_bound
from walkfit_core.maths.numerics.arrays import Matrix, Vector, norm
from walkfit_core.maths.numerics.basis import EPSILON
from walkfit_core.maths.numerics.bounded import Bounded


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
    noise = 8 * EPSILON * coordinates.stretch * math.sqrt(weight) * (1 + norm(best.point))
    eta_error = math.sqrt(weight * abs(float(survey.gradient @ away)))
    left, errors = math.sqrt(weight * abs(float(best.gradient @ step))), None
    bounds = np.abs(coordinates.raw(away)) + 4 * EPSILON * np.abs(raw)
    if best.curvature.ndim == 2:
        inverse = InverseHessian.of(coordinates, weight * best.curvature)
        noise *= max(1.0, float(np.linalg.norm(inverse.root * np.sqrt(weight * best.own)[:, None])))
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
        units = criterion.units
        sensitivity = units.per_term(1 / units.scales, math.hypot(1, norm(units.intercept_sensitivity)))
        bounds += coordinates.stretch * (norm(step) + noise) * np.resize(sensitivity, len(raw))
    # Under a ridge, the loss alone has a slope at the optimum.
    first_order = weight * norm(coordinates.penalty(criterion.ridge, survey.point)) * (norm(away) + noise)
    deviance = 2 * float(survey.losses.sum())
    bounded = Bounded(deviance, 2 * first_order + deviance_bound(deviance, eta_error + noise, noise))
    return Estimates(None, survey.losses, eta_error + noise).plus(
        coefficients=Bounded(raw, bounds), standard_errors=errors, deviance=bounded
    )
