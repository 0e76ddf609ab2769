"""Student's t distribution, for p-values and confidence intervals.

SciPy has it too, but an agent's install has no SciPy, and prints these in `demo`, `fit`, `submit` and
`result`.
"""

import numpy as np

from walkfit_core.maths.numerics.arrays import Vector

# The trapezoid rule in u = log cot θ. With this step and range it is exact to rounding, even in far tails.
_NODES = np.arange(-44, 40, 1 / 8)
_INVERSE_SQUARED_SINES = 1 + np.exp(2 * _NODES)
_WEIGHTS = 1 / (8 * np.pi * np.cosh(_NODES))


def two_sided_tail(sizes: Vector, freedom: float | None) -> Vector:
    """Return P(|T| > t) for each t in `sizes`, with ν degrees of `freedom`. T is normal if that is None.

    It is (2/π) ∫ (1 + t² / (ν sin²θ))^(−ν/2) dθ from 0 to π/2, whose terms are positive: nothing cancels.
    """
    with np.errstate(all="ignore"):
        squares = np.multiply.outer(sizes**2, _INVERSE_SQUARED_SINES)
        exponents = squares if freedom is None else freedom * np.log1p(squares / freedom)
    return np.asarray(np.where(sizes == 0, 1, np.minimum(np.exp(-exponents / 2) @ _WEIGHTS, 1)))


def critical_value(tail: float, freedom: float | None) -> float:
    """Return the t whose `two_sided_tail` is `tail`, by bisection on its logarithm."""
    low, high = 1e-30, 1e30
    for _ in range(64):
        middle = (low * high) ** 0.5
        is_short = two_sided_tail(np.array([middle]), freedom)[0] > tail
        low, high = (middle, high) if is_short else (low, middle)
    return high
