"""Arithmetic with twice the digits of a double, which unlike `long double` is the same on every platform.

A number is a pair of doubles, high and low, and stands for their sum. Nothing here may be rearranged: each
expression recovers exactly what the one before it rounded away.
"""

from typing import TypeAlias

import numpy as np

from walkfit_core.maths.arrays import Vector

Pair: TypeAlias = tuple[Vector, Vector]

#: Bounds the error of `total` over a block, relative to the sum of its terms' sizes.
PRECISION = 2.0**-84

_SPLITTER = 2.0**27 + 1


def add(first: Vector, second: Vector) -> Pair:
    """The exact sum (Knuth)."""
    high = first + second
    share = high - first
    return high, (first - (high - share)) + (second - share)


def multiply(first: Pair, second: Pair) -> Pair:
    """The product (Dekker). It is exact if both low parts are zero."""
    (a, a_low), (b, b_low) = first, second
    (a_top, a_rest), (b_top, b_rest) = _halves(a), _halves(b)
    high = a * b
    low = a_top * b_top - high
    low += a_top * b_rest
    low += a_rest * b_top
    low += a_rest * b_rest
    low += a * b_low
    low += a_low * b
    return high, low


def total(terms: Pair, axis: int, *, cuts: int = 1) -> Pair:
    """The sum along an axis. Terms are cut on a grid so coarse that their tops add up with no rounding.

    What is left can be cut again, which keeps the digits of a sum that cancels almost wholly.
    """
    high, low = terms
    grid = 4 * np.abs(high).sum(axis=axis, keepdims=True)
    tops = (high + grid) - grid
    if cuts == 1:
        return add(tops.sum(axis=axis), ((high - tops) + low).sum(axis=axis))
    rest, finer = total(add(high - tops, low), axis, cuts=cuts - 1)
    high, low = add(tops.sum(axis=axis), rest)
    return high, low + finer


def _halves(value: Vector) -> Pair:
    spread = _SPLITTER * value
    top = spread - (spread - value)
    return top, value - top
