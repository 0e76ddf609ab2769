"""The ℓ1 penalty Σ weight_j · |v_j|. A weight of zero leaves its coordinate free."""

import numpy as np

from walkfit_core.maths.numerics.arrays import Metric, Vector, times

#: A start with more wrong signs than this loses them all at once, as each would cost a large solve.
_MANY = 16


def nearest_subgradient(weights: Vector, point: Vector, gradient: Vector) -> Vector:
    """The subgradient of the penalty at `point` that comes closest to cancelling `gradient`."""
    return np.where(point != 0, weights * np.sign(point), np.clip(-gradient, -weights, weights))


def shrink(weights: Vector, metric: Metric, centre: Vector, guess: Vector) -> Vector:
    """The u that minimises the penalty + ½ ‖u − centre‖² in `metric`. A good `guess` only saves time."""
    return minimise(weights, metric, times(metric, guess - centre), guess)


def minimise(weights: Vector, metric: Metric, gradient: Vector, point: Vector) -> Vector:
    """The minimiser of the penalty plus the quadratic with this `gradient` at `point`. Its zeros are exact.

    An active-set method: solve with the signs fixed, stop where a coordinate reaches zero, and free the
    zero coordinate that is pulled hardest. Every step descends, so no set of signs comes twice.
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
    """The gradient after a step. A sparse one reads only its own rows of the metric."""
    moved = np.flatnonzero(step)
    return gradient + (step[moved] @ metric[moved] if 4 * len(moved) < len(step) else metric @ step)
