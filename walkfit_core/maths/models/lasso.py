"""The ℓ1 penalty Σ weight_j · |v_j|. A weight of zero leaves its coordinate free."""

import numpy as np

from walkfit_core.maths.numerics.arrays import Metric, Vector, times

#: If the first step would flip more signs than this, those coordinates are all set to zero at once, as
#: removing them one by one would cost a large solve each.
_MANY = 16


def nearest_subgradient(weights: Vector, point: Vector, gradient: Vector) -> Vector:
    """Return the subgradient of the penalty at `point` that comes closest to cancelling `gradient`."""
    return np.where(point != 0, weights * np.sign(point), np.clip(-gradient, -weights, weights))


def shrink(weights: Vector, metric: Metric, centre: Vector, guess: Vector) -> Vector:
    """Return the proximal point: the u that minimises the penalty plus ½ ‖u − centre‖² in `metric`.

    A good `guess` only saves time.
    """
    return minimise(weights, metric, times(metric, guess - centre), guess)


def minimise(weights: Vector, metric: Metric, gradient: Vector, point: Vector) -> Vector:
    """Minimise the penalty plus the quadratic that has the Hessian `metric`, and `gradient` at `point`.

    A diagonal metric needs only soft thresholding. Otherwise this is an active-set method: solve with the
    signs fixed, stop where a coordinate reaches zero, and free the zero coordinate whose gradient exceeds its
    weight the most. Every step descends, so no set of signs comes twice. The result's zeros are exact.
    """
    if metric.ndim == 1:
        centre = point - gradient / metric
        return np.sign(centre) * np.maximum(np.abs(centre) - weights / metric, 0)
    found, signs, slope = point.copy(), np.sign(point), gradient
    for turn in range(100 + 20 * len(point)):
        free = np.flatnonzero((signs != 0) | (weights == 0))
        step = np.zeros_like(point)
        step[free] = -np.linalg.solve(metric[free[:, None], free], (slope + weights * signs)[free])
        crossing = np.flatnonzero((weights > 0) & (signs * (found + step) < 0))
        if turn == 0 and crossing.size > _MANY:
            found[crossing] = 0
            return minimise(weights, metric, _moved(gradient, metric, found - point), found)
        if crossing.size:
            fractions = -found[crossing] / step[crossing]
            found += fractions.min() * step
            first = crossing[fractions.argmin()]
            found[first] = signs[first] = 0
            slope = _moved(gradient, metric, found - point)
            continue
        found += step
        slope = _moved(gradient, metric, found - point)
        excess = np.abs(slope) - weights * (1 + 1e-12)
        excess[free] = 0
        if not excess.max() > 0:
            break
        hardest = excess.argmax()
        signs[hardest] = -np.sign(slope[hardest])
    return found


def _moved(gradient: Vector, metric: Metric, step: Vector) -> Vector:
    """Return the quadratic's gradient after `step`. A sparse step reads only its own rows of the metric."""
    moved = np.flatnonzero(step)
    return gradient + (step[moved] @ metric[moved] if 4 * len(moved) < len(step) else metric @ step)
