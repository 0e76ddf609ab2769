"""Row counts, means and spreads: computed at each site, then pooled without loss of digits."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from walkfit_core.maths.numerics.arrays import Matrix, Vector

_BLOCK_NUMBERS = 2**16


@dataclass(frozen=True)
class Moments:
    """The weighted means and spreads of a table's features, with the target as a last column.

    `squares` are the sums of squared deviations from `means`. For a narrow table, `factor` is R from the QR
    decomposition of those deviations, which holds twice as many digits as their Gram matrix RᵀR.
    """

    rows: int
    #: The sum of the rows' weights.
    weight: float
    means: Vector
    squares: Vector
    factor: Matrix | None
    #: The rounding error of `means`: adding it gives the exact means. It is never sent off the device.
    residues: Vector | float = 0.0


def blocks(rows: int, columns: int) -> Iterator[slice]:
    """Return slices of rows that each fit a processor's cache, so that no step copies the whole table."""
    step = max(_BLOCK_NUMBERS // max(columns, 1), 4 * columns)
    return (slice(start, start + step) for start in range(0, rows, step))


def triangle(pieces: Iterable[Matrix], columns: int) -> Matrix:
    """Return R from the QR decomposition of `pieces` stacked vertically, holding one piece at a time."""
    factor: Matrix = np.empty((0, columns))
    for piece in pieces:
        factor = np.asarray(np.linalg.qr(np.vstack([factor, piece]), mode="r"))
    return factor


def measure(features: Matrix, target: Vector, weights: Vector | None = None, *, with_factor: bool) -> Moments:
    """Return the moments of one site's rows. `features` has the shape (rows, features)."""
    rows, columns = len(target), features.shape[1] + 1
    if rows == 0:
        factor = np.empty((0, columns)) if with_factor else None
        return Moments(0, 0.0, np.zeros(columns), np.zeros(columns), factor)
    each = np.broadcast_to(1.0, rows) if weights is None else weights
    weight = float(each.sum())

    def deviations(centre: Vector) -> Iterator[tuple[slice, Matrix]]:
        for part in blocks(rows, columns):
            yield part, np.column_stack([features[part], target[part]]) - centre

    # Averaging differences from one row gives a constant column its exact mean, and so no spread at all.
    heaviest = int(each.argmax())
    first = np.append(features[heaviest], target[heaviest])
    shift = np.sum([each[part].copy() @ piece for part, piece in deviations(first)], axis=0) / weight
    means = first + shift
    residues = first - means + shift

    def weighted() -> Iterator[Matrix]:
        for part, piece in deviations(means):
            piece -= residues
            yield piece if weights is None else piece * np.sqrt(weights[part, None])

    if with_factor:
        factor = triangle(weighted(), columns)
        return Moments(rows, weight, means, (factor**2).sum(axis=0), factor, residues)
    return Moments(
        rows, weight, means, np.sum([(piece**2).sum(axis=0) for piece in weighted()], axis=0), None
    )


def pool(sites: Sequence[Moments]) -> Moments:
    """Return the moments that the sites' rows would have in one table. At least one site must have rows."""
    sites = [site for site in sites if site.rows]
    weights = np.array([site.weight for site in sites])
    means = np.array([site.means for site in sites])
    first = means[weights.argmax()]
    pooled = first + weights @ (means - first) / weights.sum()
    between = np.sqrt(weights)[:, None] * (means - pooled)
    squares = np.sum([site.squares for site in sites], axis=0) + (between**2).sum(axis=0)
    factors = [site.factor for site in sites if site.factor is not None]
    factor = triangle([*factors, between], len(pooled)) if factors else None
    return Moments(sum(site.rows for site in sites), float(weights.sum()), pooled, squares, factor)
