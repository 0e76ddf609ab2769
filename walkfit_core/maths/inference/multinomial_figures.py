"""The figures of a multinomial fit whose minimum is confirmed, each with its bound."""

from __future__ import annotations

import math

import numpy as np

from walkfit_core.maths.convergence.criterion import Survey
from walkfit_core.maths.convergence.smooth_criterion import MultinomialCriterion
from walkfit_core.maths.inference.estimates import Estimates
from walkfit_core.maths.inference.figures import Inverse, deviance_bound
from walkfit_core.maths.numerics.arrays import Matrix, Vector, norm
from walkfit_core.maths.numerics.basis import EPSILON
from walkfit_core.maths.numerics.bounded import Bounded


def vouched(
    criterion: MultinomialCriterion,
    survey: Survey,
    best: Survey,
    step: Vector,
    beyond: Survey,
    rows: int,
    meat: Matrix | None,
) -> Estimates:
    """Those of `survey`, with the standard errors of `best`, from which the optimum is one Newton `step`.

    `beyond` is a survey further along that step.
    """
    coordinates, weight = criterion.coordinates, criterion.weight
    raw, away = coordinates.raw(survey.point) + 0.0, best.point + step - survey.point
    noise = 8 * EPSILON * coordinates.stretch * math.sqrt(weight) * (1 + norm(best.point))
    slack = math.sqrt(weight * abs(float(survey.gradient @ away)))
    left, errors = math.sqrt(weight * abs(float(best.gradient @ step))), None
    bounds = np.abs(coordinates.raw(away)) + 4 * EPSILON * np.abs(raw)
    if best.curvature.ndim == 2:
        inverse = Inverse.of(coordinates, weight * best.curvature)
        noise *= max(1.0, float(np.linalg.norm(inverse.root * np.sqrt(weight * best.own)[:, None])))
        bounds += (left + noise) * inverse.reach
        # No row lies further out than this, so the step changes no row's curvature by a larger share.
        drift = 4 * math.sqrt(rows * len(step)) * norm(criterion.standardised(step, criterion.units).ravel())
        if criterion.moved:  # the furthest row then has no curvature to change, so the change is measured
            change = inverse.root.T @ (weight * (beyond.curvature - best.curvature)) @ inverse.root
            drift = min(drift, norm(change.ravel()) + noise)
        if not criterion.ridge.any():
            classical = inverse.classical(Bounded(0.0, 0.0), None, drift)
            errors = classical if meat is None else inverse.sandwich(meat, left + noise, drift)
    else:
        units = criterion.units
        reach = units.per_term(1 / units.scales, math.hypot(1, norm(units.leverage)))
        bounds += coordinates.stretch * (norm(step) + noise) * np.resize(reach, len(raw))
    # Under a ridge, the loss alone is not level at the optimum.
    first_order = weight * norm(coordinates.penalty(criterion.ridge, survey.point)) * (norm(away) + noise)
    deviance = 2 * float(survey.losses.sum())
    bounded = Bounded(deviance, 2 * first_order + deviance_bound(deviance, slack + noise, noise))
    return Estimates(None, survey.losses, slack + noise).plus(
        coefficients=Bounded(raw, bounds), standard_errors=errors, deviance=bounded
    )
