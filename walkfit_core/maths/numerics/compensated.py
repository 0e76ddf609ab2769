"""Arithmetic with twice the digits of a double, which unlike `long double` is the same on every platform.

A number is a pair of doubles, high and low, and stands for their sum. Nothing here may be rearranged: each
expression recovers exactly what the one before it rounded away.
"""

import math
from typing import TypeAlias

import numpy as np

from walkfit_core.maths.numerics.arrays import Matrix, Vector

Pair: TypeAlias = tuple[Vector, Vector]

#: Bounds the error of `total` over a block, relative to the sum of its terms' sizes.
PRECISION = 2.0**-84

_SPLITTER = 2.0**27 + 1

#: Doubles add 2¹⁵ products of two whole numbers up to 2¹⁹ with no rounding, in any order.
_CUT_BITS = 19
_CUT_TERMS = 2**15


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


class Cut:
    """A matrix with each row cut on a coarse grid, so that plain products of the tops are exact.

    That is several times quicker than `multiply` and `total`. But what rounding is left is in proportion to
    the largest terms, and not to each. So a product comes with a bound on its error.
    """

    def __init__(self, matrix: Pair, least: Vector) -> None:
        """Each row counts as having an entry as large as its `least`, which is above zero."""
        high, low = matrix
        self._units = _power_above(np.maximum(np.abs(high).max(axis=1), least))
        self._top = _top(high, self._units[:, None])
        self._rest = (high - self._top) + low

    def down_columns(self, vector: Pair) -> tuple[Pair, float]:
        """`vector` times the matrix."""
        high, low = vector
        unit = _power_above(np.abs(high * self._units).max())
        top = _top(high, unit / self._units)
        product = add(top @ self._top, ((high - top) + low) @ self._top + high @ self._rest)
        return product, _cut_error(len(high)) * float(unit)

    def along_rows(self, vector: Vector) -> tuple[Pair, Vector]:
        """The matrix times `vector`."""
        unit = _power_above(np.abs(vector).max())
        top = _top(vector, unit)
        product = add(self._top @ top, self._top @ (vector - top) + self._rest @ vector)
        return product, _cut_error(len(vector)) * unit * self._units


def _power_above(size: Vector) -> Vector:
    return np.asarray(np.ldexp(np.sign(size), np.frexp(size)[1]))


def _top(value: Vector | Matrix, unit: Vector) -> Vector:
    """To the nearest 2⁻¹⁹ of `unit`, a power of two that it does not exceed."""
    grid = unit * (1.5 * 2.0 ** (52 - _CUT_BITS))
    return np.asarray((value + grid) - grid)


def _cut_error(terms: int) -> float:
    """Each term leaves two rests of half a grid step at most, and those are summed plainly."""
    return terms * (terms + 4) * 2.0 ** (-52 - _CUT_BITS) if terms <= _CUT_TERMS else math.inf


def _halves(value: Vector) -> Pair:
    spread = _SPLITTER * value
    top = spread - (spread - value)
    return top, value - top
