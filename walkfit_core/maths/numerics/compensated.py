"""Double-double arithmetic, which unlike `long double` gives the same digits on every platform.

A number is a pair of doubles, high and low, and stands for their sum. No expression here may be rearranged:
each one recovers exactly what the one before it rounded away.
"""

import math
from typing import TypeAlias

import numpy as np

from walkfit_core.maths.numerics.arrays import Matrix, Vector

Pair: TypeAlias = tuple[Vector, Vector]

#: Bounds the error of `total` over a block, relative to the sum of its terms' sizes.
PRECISION = 2.0**-84

_SPLITTER = 2.0**27 + 1

#: A sum of 2¹⁵ products of two integers up to 2¹⁹ is exact in doubles, in any order.
_CUT_BITS = 19
_CUT_TERMS = 2**15


def add(first: Vector, second: Vector) -> Pair:
    """Return the rounded sum and its rounding error, which add up to the exact sum (Knuth's TwoSum)."""
    high = first + second
    share = high - first
    return high, (first - (high - share)) + (second - share)


def multiply(first: Pair, second: Pair) -> Pair:
    """Return the product, by Dekker's method. It is exact if both low parts are zero."""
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
    """Return the sum along an axis, in about twice the precision of a double.

    Each term is split into a top, which lies on a grid so coarse that the tops add up exactly, and a
    remainder. With `cuts` above 1 the remainders are split again, which keeps the digits of a sum that
    cancels almost wholly.
    """
    high, low = terms
    grid = 4 * np.abs(high).sum(axis=axis, keepdims=True)
    tops = (high + grid) - grid
    if cuts == 1:
        return add(tops.sum(axis=axis), ((high - tops) + low).sum(axis=axis))
    rest, finer = total(add(high - tops, low), axis, cuts=cuts - 1)
    high, low = add(tops.sum(axis=axis), rest)
    return high, low + finer


class SplitMatrix:
    """A matrix that is split into 19-bit tops and remainders, for accurate products at the speed of BLAS.

    Ordinary products of the tops are exact, which is several times quicker than `multiply` and `total`. But
    the remaining error is in proportion to the largest term, and not to each term. So every product comes
    with a bound on its error.
    """

    def __init__(self, matrix: Pair, least: Vector) -> None:
        """Each row's grid is set by its largest entry, or by its positive entry in `least` if larger."""
        high, low = matrix
        self._units = _power_above(np.maximum(np.abs(high).max(axis=1), least))
        self._top = _top(high, self._units[:, None])
        self._rest = (high - self._top) + low

    def down_columns(self, vector: Pair) -> tuple[Pair, float]:
        """Return `vector` times the matrix, and one bound on the error of all its entries."""
        high, low = vector
        unit = _power_above(np.abs(high * self._units).max())
        top = _top(high, unit / self._units)
        product = add(top @ self._top, ((high - top) + low) @ self._top + high @ self._rest)
        return product, _cut_error(len(high)) * float(unit)

    def along_rows(self, vector: Vector) -> tuple[Pair, Vector]:
        """Return the matrix times `vector`, and a bound on the error of each entry."""
        unit = _power_above(np.abs(vector).max())
        top = _top(vector, unit)
        product = add(self._top @ top, self._top @ (vector - top) + self._rest @ vector)
        return product, _cut_error(len(vector)) * unit * self._units


def _power_above(size: Vector) -> Vector:
    return np.asarray(np.ldexp(np.sign(size), np.frexp(size)[1]))


def _top(value: Vector | Matrix, unit: Vector) -> Vector:
    """Round `value` to a multiple of 2⁻¹⁹ · `unit`, a power of two that it does not exceed."""
    grid = unit * (1.5 * 2.0 ** (52 - _CUT_BITS))
    return np.asarray((value + grid) - grid)


def _cut_error(terms: int) -> float:
    """Bound the error of a split dot product of `terms` terms, relative to its unit.

    Each term leaves two remainders of at most half a grid step, and only those are summed with rounding.
    """
    return terms * (terms + 4) * 2.0 ** (-52 - _CUT_BITS) if terms <= _CUT_TERMS else math.inf


def _halves(value: Vector) -> Pair:
    """Split a double into two parts of at most 26 bits each, whose products are exact (Veltkamp)."""
    spread = _SPLITTER * value
    top = spread - (spread - value)
    return top, value - top
