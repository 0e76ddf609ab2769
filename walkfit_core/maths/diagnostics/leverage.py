"""Finding a row with leverage 1: one that some combination of the columns sets apart from all the others.

If X·b is 1 in that row and 0 in the rest, then XᵀX·b is the row itself, and yᵀX·b is its target. Weights
above 0 change nothing in that, so they play no part here.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from walkfit_core.maths.numerics.arrays import Matrix
from walkfit_core.maths.numerics.moments import blocks, triangle

#: A ridge of this size, relative to a column's range, keeps the rounding of dependent columns from counting
#: as one more direction.
_RIDGE = 1e-12

#: Only a row with more leverage than this is examined closely.
_SUSPECT = 0.99

#: A leverage that is this close to 1 counts as 1.
_TOLERANCE = 1e-9


def isolates_a_row(features: Matrix) -> bool:
    """Whether a row has leverage 1 in the design that has these columns and a constant.

    With n rows and p columns its time grows as n·p·min(n, p). It copies the matrix only if p ≥ n.
    """
    if len(features) <= 1:
        return len(features) == 1
    # Each value is halved, so that no difference overflows.
    origin, ranges = features[0] / 2, features.max(axis=0) / 2 - features.min(axis=0) / 2
    varies = np.flatnonzero(ranges)
    rows, size = len(features), min(len(features), len(varies) + 1)

    def scaled(part: slice) -> Matrix:
        piece = (features[part, varies] / 2 - origin[varies]) / ranges[varies]
        return np.column_stack([np.ones(len(piece)), piece])

    # The columns of a wide design span the same space as those of this square one.
    square = triangle([scaled(slice(None)).T], rows).T if size <= len(varies) else None

    def pieces() -> Iterator[tuple[slice, Matrix]]:
        for part in blocks(rows, size):
            yield part, scaled(part) if square is None else square[part]

    factor = triangle((piece for _, piece in pieces()), size)
    whitening = np.linalg.inv(triangle([np.vstack([factor, _RIDGE * np.sqrt(rows) * np.eye(size)])], size))
    leverages, suspects = np.empty(rows), []
    for part, piece in pieces():
        whitened = piece @ whitening
        leverages[part] = np.einsum("ij,ij->i", whitened, whitened)
        suspects.append(whitened[leverages[part] > _SUSPECT])
    if not len(places := np.flatnonzero(leverages > _SUSPECT)):
        return False

    # 1 − h loses its digits to cancellation. The other entries in the row's column of the hat matrix do not,
    # and their squares add up to h·(1 − h).
    directions, elsewhere = whitening @ np.vstack(suspects).T, np.zeros(len(places))
    for part, piece in pieces():
        hat = piece @ directions
        hat[np.arange(part.start, part.start + len(piece))[:, None] == places] = 0
        elsewhere += np.einsum("ij,ij->j", hat, hat)
    return bool((elsewhere < _TOLERANCE).any())
