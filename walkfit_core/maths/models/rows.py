"""A site's rows, as numbers in the columns' own units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from walkfit_core.maths.numerics import compensated
from walkfit_core.maths.numerics.arrays import Matrix, Vector

#: Compensated arithmetic keeps a dozen arrays of this size alive, which should fit the cache together.
_BLOCK_NUMBERS = 2**14
_MIN_BLOCK_ROWS = 128


@dataclass(frozen=True)
class Rows:
    """One site's design matrix, of shape (rows, terms), and its vectors with one entry per row.

    The matrix begins with a column of ones if there is an intercept. Weights are above zero.
    """

    matrix: Matrix
    target: Vector
    weights: Vector | None = None
    offset: Vector | None = None
    #: The trials of grouped binomial data. The target is then a proportion, and the weights include the
    #: trials as a factor.
    trials: Vector | None = None

    def total(self, of_rows: Vector) -> float:
        """Return the weighted sum of a number per row."""
        return float(of_rows.sum() if self.weights is None else of_rows @ self.weights)

    def unexplained(self, fitted: Vector, part: slice = slice(None)) -> Vector:
        """Return target − offset − `fitted`, without letting a large target round a small offset away."""
        if self.offset is None:
            return self.target[part] - fitted
        high, low = compensated.add(self.target[part], -self.offset[part])
        return (high - fitted) + low

    def centred(self, centres: Vector) -> Iterator[tuple[slice, compensated.Pair]]:
        """Yield each block of rows as its slice and its exact x − `centres`, of shape (terms, rows)."""
        step = max(_BLOCK_NUMBERS // len(centres), _MIN_BLOCK_ROWS)
        for start in range(0, len(self.target), step):
            part = slice(start, start + step)
            yield part, compensated.add(np.ascontiguousarray(self.matrix[part].T), -centres[:, None])
