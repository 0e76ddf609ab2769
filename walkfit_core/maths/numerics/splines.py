"""B-spline bases. SciPy has them too, but an agent's install has only NumPy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from walkfit_core.maths.numerics.arrays import Matrix, Vector


def basis(x: Vector, knots: Sequence[float], degree: int) -> Matrix:
    """Return every B-spline of this degree at each x, by the recurrence of Cox and de Boor.

    The `knots` increase strictly, and include the two bounds. Beyond the bounds the outer polynomials go on,
    so the columns together span the same functions wherever the bounds are.
    """
    padded = np.pad(np.array(knots, np.float64), degree, mode="edge")
    interval = np.searchsorted(knots[1:-1], x, side="right")
    # Only degree + 1 of the functions are not 0 in any one interval.
    local = np.ones((len(x), 1))
    for order in range(1, degree + 1):
        ends = interval[:, None] + degree + 1 + np.arange(order)
        left, right = padded[ends - order], padded[ends]
        share = local / (right - left)
        local = np.zeros((len(x), order + 1))
        local[:, :-1] += share * (right - x[:, None])
        local[:, 1:] += share * (x[:, None] - left)
    matrix = np.zeros((len(x), len(knots) + degree - 1))
    np.put_along_axis(matrix, interval[:, None] + np.arange(degree + 1), local, axis=1)
    return matrix
