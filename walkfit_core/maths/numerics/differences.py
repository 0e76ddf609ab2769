"""What finite differences show of a function whose scales and rounding are both unknown.

No one step suits every function. So each routine tries several, and trusts only what they agree on.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from walkfit_core.maths.numerics.arrays import Metric, Vector, is_finite, norm
from walkfit_core.maths.numerics.basis import EPSILON

Function: TypeAlias = Callable[[Vector], Vector]

#: Multiples of a nudge, in the order in which they are tried. The last is for the edge of a domain.
_FACTORS = (1.0, 2.0**10, 2.0**-10, 2.0**-20, 2.0**20, 2.0**-30, -1.0)

#: Two differences that agree to the first share give a derivative. Past the second they are mere rounding.
_AGREED = 1e-4
_NOISE = 0.1

#: A secant is sought over this many fourfold steps, longer or shorter.
_MAX_RUNGS = 30

#: A claimed derivative may be off by this share.
_SLACK = 1e-5

#: Each axis is glanced at over this share of its length, and so many of the worst are then tested.
_GLANCE = 1e-3
_MAX_SUSPECTS = 16

#: The steps on which one is tested. Their ratio is no power of two, at which rounding would repeat itself.
_LADDER = 3.7 ** -np.arange(18.0)

#: Jumps in a function are sought over steps that grow by the first factor, up to the second.
_WIDENING = 3.7**2
_WIDEST = 1e5

#: A misfit counts only if it comes to this many of the function's jumps.
_JUMPS = 3

#: These leave an interval that is far shorter than single precision resolves.
_HALVINGS = 40


def nudges(point: Vector, lengths: Vector) -> Vector:
    """A first step along each axis. It is a power of two, so that adding it seldom rounds.

    It is long enough to move a float32, or a term that is computed in single precision would go unseen.
    """
    return np.asarray(2 ** np.round(np.log2(np.maximum(1e-5 * lengths, 1e-6 * np.abs(point)))))


def derivative(gradient: Function, point: Vector, here: Vector, nudge: Vector) -> Vector:
    """The Hessian times `nudge`, to second order. `here` is the gradient at `point`."""
    least, best = math.inf, np.full(len(point), math.nan)
    rounded = False
    for factor in _FACTORS:
        if rounded and abs(factor) <= 1:  # a shorter step could only lose more of the function
            continue
        near, far = (gradient(point + times * factor * nudge) - here for times in (1, 2))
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
    """The Hessian or its diagonal, for two gradients an axis or more."""
    here, size = gradient(point), len(point)
    found = np.empty((size, size) if dense else size)
    for axis, length in enumerate(nudges(point, lengths)):
        nudge = np.zeros(size)
        nudge[axis] = length
        column = derivative(gradient, point, here, nudge) / length
        found[axis] = column if dense else column[axis]
    return (found + found.T) / 2


def secant(gradient: Function, point: Vector, slope: float, axis: int) -> tuple[float, float]:
    """How far downhill along `axis` the `slope` changes by about its own size, and the curvature over that.

    It is the Hessian's entry for a quadratic. Unlike that, it also gives the scale of a function that is
    all but straight at `point`.
    """

    def change(length: float) -> float:
        moved = point.copy()
        moved[axis] -= math.copysign(length, slope)
        return abs(float(gradient(moved)[axis]) - slope)

    first = length = abs(float(point[axis])) or 1.0
    found, size = change(length), abs(slope)
    for _ in range(_MAX_RUNGS):
        if found <= 4 * size:
            break
        length, before = length / 4, found
        found = change(length)
        if length < 1e-6 * first and abs(4 * found - before) <= 0.1 * before:  # the slope is next to nothing
            break
    steepest = found / length if math.isfinite(found) else 0.0
    # A wall, such as the edge of a domain, may stand between two rungs. The secant is then the one to it.
    if length < first:
        return length, max(steepest, size / (4 * length))
    for _ in range(_MAX_RUNGS):
        if not found < size / 2:
            return length, (found if found <= 4 * size else size) / length
        length *= 4
        found = change(length)
        steepest = max(steepest, found / length)
    return first, steepest


def suspects(value: Callable[[Vector], float], point: Vector, slopes: Vector, lengths: Vector) -> list[int]:
    """The axes along which `slopes` fit the function worst, for two values an axis. It convicts none.

    One along which the value does not move is left out, as its changes may all be lost in rounding.
    """
    here, misfits = value(point), np.zeros(len(point))
    for axis, length in enumerate(lengths.tolist()):
        step = np.zeros(len(point))
        step[axis] = _GLANCE * length
        up, down = value(point + step) - here, value(point - step) - here
        if up and down and math.isfinite(up + down):
            claim = slopes[axis] * step[axis]
            slack = _SLACK * max(abs(claim), abs(up + down) / _GLANCE) + 4 * EPSILON * abs(here)
            misfits[axis] = abs((up - down) / 2 - claim) / slack
    return [int(axis) for axis in np.argsort(-misfits)[:_MAX_SUSPECTS] if misfits[axis] > 1]


def departs(along: Callable[[float], tuple[Vector, Vector]]) -> bool:
    """Whether a claimed derivative is wrong. `along(t)` gives a function and that claim, for t in [0, 1].

    The function's mean slope should lie between the claims at both ends. A misfit from a long step shrinks
    with it, and one from rounding grows. Only a wrong claim leaves the same misfit on step after step,
    unless the steps are too short for the function to follow, as they soon are in single precision.
    """
    start, claim = along(0.0)
    slack, closest, misfit, repeats = 0.0, math.inf, claim * 0, 0
    for step in _LADDER.tolist() if is_finite(start) and is_finite(claim) else ():
        end, last_claim = along(step)
        earlier, misfit = misfit, (end - start) / step - (claim + last_claim) / 2
        size, width = norm(misfit), norm(last_claim - claim)
        if not math.isfinite(size + width):
            continue
        slack = slack or _SLACK * max(norm(claim), width)
        if (closest := min(closest, size + width)) <= slack:
            return False
        clear = max(width, slack, 1e3 * EPSILON * norm(start) / step) < size < 2 * closest
        repeats = repeats + 1 if clear and norm(misfit - earlier) < 0.05 * size else 0
        if repeats == 3:
            return not _jumps(lambda t: along(t)[0], step, size * step / _JUMPS)
    return False


def _jumps(function: Callable[[float], Vector], step: float, height: float) -> bool:
    """Whether `function` moves in jumps of `height` or more, which a difference over `step` can miss.

    Rounding makes a staircase of a function, whether of its argument, its result or only one of its terms.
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
    """The change that is left after halving [0, `length`] towards the steeper side. 0 if it is smooth."""
    ends, values = [0.0, length], [function(0.0), function(length)]
    for _ in range(_HALVINGS):
        middle = function(halfway := sum(ends) / 2)
        before = norm(values[1] - values[0])
        flatter = int(norm(middle - values[0]) >= norm(values[1] - middle))
        ends[flatter], values[flatter] = halfway, middle
    change = norm(values[1] - values[0])
    return change if change > max(0.9 * before, 1e3 * EPSILON * norm(middle)) else 0.0
