"""Recognising, from surveys, a problem that has no optimum."""

import math

import numpy as np

from walkfit_coordinator.plan import Plan
from walkfit_coordinator.signals import Ended
from walkfit_coordinator.survey import Survey
from walkfit_core.maths import arrays
from walkfit_core.maths.basis import leading

#: The share of its starting curvature below which a direction has none left.
_FLAT = 1e-10


def check_bounded(plan: Plan, first: Survey, best: Survey) -> None:
    """Raise Ended if the objective falls for ever along some direction. `best` is the lowest survey yet."""
    if plan.quadratic or plan.job.l1 or plan.job.l2:
        return
    # One misclassified row would cost at least log 2.
    if plan.loss.name == "logistic" and best.losses.sum() < math.log(2):
        direction = best.point
    elif plan.whitened:
        curvatures, directions = np.linalg.eigh(best.curvature)
        flat, direction = _FLAT * arrays.diagonal(first.curvature).min(), directions[:, 0]
        # A point that has overshot is flat too, but there the gradient pulls back.
        if curvatures[0] >= flat or abs(best.gradient @ direction) >= 100 * flat:
            return
    else:
        return
    standardised = plan.units.scale(plan.basis.unscale(arrays.times(plan.basis.transform, direction)))
    weights = np.abs(standardised[int(plan.basis.intercept) :])
    columns = leading(weights, plan.layout.terms, 0.2) if weights.size else "the intercept"
    raise Ended(
        "failed",
        f"Perfect separation: {columns} can predict some or all of the rows exactly, so the coefficients "
        "grow without limit; add --l2, or leave out the column with --exclude.",
    )
