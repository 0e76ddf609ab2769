"""Finite differences for a user's function, whose scales and rounding error are both unknown.

They estimate curvature, and check the derivatives that the user supplies. No one step size suits every
function, so each routine tries several and trusts only what they agree on. Throughout, `lengths` has the
distance along each axis over which the function changes notably.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from walkfit_core.maths.numerics.arrays import Metric, Vector, is_finite, norm
from walkfit_core.maths.numerics.basis import EPSILON

Function: TypeAlias = Callable[[Vector], Vector]

#: Multiples of the first step, in the order in which they are tried. The last one steps backwards, for a
#: point at the edge of the domain.
_FACTORS = (1.0, 2.0**10, 2.0**-10, 2.0**-20, 2.0**20, 2.0**-30, -1.0)

#: Two differences that agree to within `_AGREED` give a derivative. If they differ by more than `_NOISE`,
#: they show only rounding error.
_AGREED = 1e-4
_NOISE = 0.1

#: The search for a secant multiplies or divides its step by four up to this many times.
_MAX_RESCALINGS = 30

#: The relative error that a user's derivative may have.
_TOLERANCE = 1e-5

#: Screening steps along each axis by this share of its length, and picks up to `_MAX_SUSPECTS` axes to test.
_SCREENING_STEP = 1e-3
_MAX_SUSPECTS = 16

#: The steps at which a derivative is tested. Their ratio is not a power of two, because rounding errors would
#: then repeat from one step to the next.
_TEST_STEPS = 3.7 ** -np.arange(18.0)

#: The search for jumps in a function widens its interval by the factor `_WIDENING`, up to `_WIDEST`.
_WIDENING = 3.7**2
_WIDEST = 1e5

#: A mismatch counts only if it is at least this many times the height of the function's jumps.
_JUMPS = 3

#: This many bisections leave an interval that is far shorter than single precision can resolve.
_HALVINGS = 40


def first_steps(point: Vector, lengths: Vector) -> Vector:
    """Return the first finite-difference step to try along each axis.

    It is a power of two, so that adding it seldom rounds. It is long enough to change a float32, or a term
    that is computed in single precision would go unseen.
    """
    return np.asarray(2 ** np.round(np.log2(np.maximum(1e-5 * lengths, 1e-6 * np.abs(point)))))


def derivative(gradient: Function, point: Vector, here: Vector, step: Vector) -> Vector:
    """Return the Hessian times `step`, by a one-sided difference of second order.

    `here` is the gradient at `point`. The result is zero if every step shows only rounding error, and NaN if
    none gives a finite gradient.
    """
    least, best = math.inf, np.full(len(point), math.nan)
    rounded = False
    for factor in _FACTORS:
        if rounded and abs(factor) <= 1:  # a shorter step could only lose more of the function
            continue
        near, far = (gradient(point + times * factor * step) - here for times in (1, 2))
        if size := norm(near):
            bound = (norm(far - 2 * near) + EPSILON * norm(here[near != 0])) / size
        elif factor > 1:
            return near if least >= _NOISE else best
        else:
            bound = _NOISE
        if bound < least:
            least, best = bound, (2 * near - far / 2) / factor * (bound < _NOISE)
            rounded = factor > 1 and bound < _NOISE
        if least <= _AGREED:
            break
    return best


def curvature(gradient: Function, point: Vector, lengths: Vector, *, dense: bool) -> Metric:
    """Estimate the Hessian, or only its diagonal, from at least two gradients per axis."""
    here, size = gradient(point), len(point)
    found = np.empty((size, size) if dense else size)
    for axis, length in enumerate(first_steps(point, lengths)):
        step = np.zeros(size)
        step[axis] = length
        column = derivative(gradient, point, here, step) / length
        found[axis] = column if dense else column[axis]
    return (found + found.T) / 2


def secant(gradient: Function, point: Vector, slope: float, axis: int) -> tuple[float, float]:
    """Return the distance downhill over which `slope` changes by about its own size, and the mean curvature.

    `slope` is the gradient's entry for `axis`. For a quadratic, the curvature is the Hessian's diagonal
    entry. Unlike that entry, it also gives the scale of a function that is almost linear at `point`.
    """

    def change(length: float) -> float:
        moved = point.copy()
        moved[axis] -= math.copysign(length, slope)
        return abs(float(gradient(moved)[axis]) - slope)

    first = length = abs(float(point[axis])) or 1.0
    found, size = change(length), abs(slope)
    for _ in range(_MAX_RESCALINGS):
        if found <= 4 * size:
            break
        length, before = length / 4, found
        found = change(length)
        if length < 1e-6 * first and abs(4 * found - before) <= 0.1 * before:  # the slope is next to nothing
            break
    steepest = found / length if math.isfinite(found) else 0.0
    # A barrier, such as the edge of the domain, may lie between two trial steps. The curvature is then that
    # of the secant to the barrier.
    if length < first:
        return length, max(steepest, size / (4 * length))
    for _ in range(_MAX_RESCALINGS):
        if not found < size / 2:
            return length, (found if found <= 4 * size else size) / length
        length *= 4
        found = change(length)
        steepest = max(steepest, found / length)
    return first, steepest


def suspects(value: Callable[[Vector], float], point: Vector, slopes: Vector, lengths: Vector) -> list[int]:
    """Return the axes along which `slopes` agree worst with central differences of `value`.

    This costs two values per axis, and only picks candidates for `departs` to test. An axis along which the
    value does not move is left out, as its changes may all be lost in rounding.
    """
    here, mismatches = value(point), np.zeros(len(point))
    for axis, length in enumerate(lengths.tolist()):
        step = np.zeros(len(point))
        step[axis] = _SCREENING_STEP * length
        up, down = value(point + step) - here, value(point - step) - here
        if up and down and math.isfinite(up + down):
            claim = slopes[axis] * step[axis]
            allowance = _TOLERANCE * max(abs(claim), abs(up + down) / _SCREENING_STEP) + 4 * EPSILON * abs(
                here
            )
            mismatches[axis] = abs((up - down) / 2 - claim) / allowance
    return [int(axis) for axis in np.argsort(-mismatches)[:_MAX_SUSPECTS] if mismatches[axis] > 1]


def departs(along: Callable[[float], tuple[Vector, Vector]]) -> bool:
    """Return whether a claimed derivative is wrong.

    `along(t)` gives the function and its claimed derivative at t in [0, 1]. Over a step, the function's mean
    slope should lie between the claims at the two ends. As the step shortens, a mismatch from truncation
    shrinks, and one from rounding grows. Only a wrong claim leaves the same mismatch at step after step,
    unless the steps are too short to change the function, as they soon are in single precision.
    """
    start, claim = along(0.0)
    allowance, closest, mismatch, repeats = 0.0, math.inf, claim * 0, 0
    for step in _TEST_STEPS.tolist() if is_finite(start) and is_finite(claim) else ():
        end, last_claim = along(step)
        earlier, mismatch = mismatch, (end - start) / step - (claim + last_claim) / 2
        size, width = norm(mismatch), norm(last_claim - claim)
        if not math.isfinite(size + width):
            continue
        allowance = allowance or _TOLERANCE * max(norm(claim), width)
        if (closest := min(closest, size + width)) <= allowance:
            return False
        clear = max(width, allowance, 1e3 * EPSILON * norm(start) / step) < size < 2 * closest
        repeats = repeats + 1 if clear and norm(mismatch - earlier) < 0.05 * size else 0
        if repeats == 3:
            return not _jumps(lambda t: along(t)[0], step, size * step / _JUMPS)
    return False


def _jumps(function: Callable[[float], Vector], step: float, height: float) -> bool:
    """Return whether `function` moves in jumps of `height` or more, which a difference over `step` can miss.

    Rounding makes a staircase of a function, whether it affects the argument, the result or only one term.
    """
    start = function(0.0)
    slope, length = (function(step) - start) / step, step
    while (length := length * _WIDENING) <= _WIDEST:
        jump = _greatest_jump(lambda t: function(t) - slope * t, length)
        # Further out the function may be far larger, and its jumps with it.
        if jump >= height or (jump and length >= 1):
            return jump >= height
    return False


def _greatest_jump(function: Callable[[float], Vector], length: float) -> float:
    """Return the height of the jump found by bisecting [0, `length`] towards the steeper half, or 0."""
    ends, values = [0.0, length], [function(0.0), function(length)]
    for _ in range(_HALVINGS):
        middle = function(halfway := sum(ends) / 2)
        before = norm(values[1] - values[0])
        flatter = int(norm(middle - values[0]) >= norm(values[1] - middle))
        ends[flatter], values[flatter] = halfway, middle
    change = norm(values[1] - values[0])
    return change if change > max(0.9 * before, 1e3 * EPSILON * norm(middle)) else 0.0
