"""The test for separation: a direction along which some rows' loss falls for ever, and no row's rises.

Such a direction proves that the loss has no minimum. Flat curvature only hints at one, as a far outlier
flattens it too. So the rows that the model predicts almost surely are set aside, and the others are called
*uncertain*. If those leave a direction undetermined, every row is tested along it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from walkfit_core.maths.models.families.family import Family
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics.arrays import Mask, Matrix, Vector
from walkfit_core.maths.numerics.basis import EPSILON, Basis, constant_columns, decompose, standard_basis
from walkfit_core.maths.numerics.moments import Moments

#: A row is unmoved by a direction if its terms cancel to this share of their size.
_UNMOVED = 1e-9


@dataclass(frozen=True)
class Direction:
    """A direction in which the coefficients could move, to be tested for separation.

    It changes a row's η by `coefficients` · (x − `centres`). Both have one entry per term.
    """

    coefficients: Vector
    centres: Vector

    def raw(self, *, intercept: bool) -> Vector:
        """Return the same direction in raw coefficients, whose intercept takes in the centres."""
        raw = self.coefficients.copy()
        if intercept:
            raw[0] -= self.coefficients @ self.centres
        return raw


def uncertain(loss: Family, rows: Rows, raw: Vector, margin: float) -> Mask:
    """Mark the rows whose loss has a finite minimiser, or whose residual at `raw` exceeds `margin`."""
    eta = rows.matrix @ raw + (0 if rows.offset is None else rows.offset)
    return np.asarray((loss.gains(rows.target) == 0) | (np.abs(loss.slope(eta, rows.target)) > margin))


def open_direction(left: Moments | None, units: Basis, raw: Vector) -> Direction | None:
    """Return the part of the coefficients `raw` that the uncertain rows do not determine, if there is any.

    `left` has the moments of those rows. If it is None, nothing is taken to be determined.
    """
    slopes = raw[int(units.intercept) :]
    if left is None:
        return Direction(units.per_term(slopes, units.scale(raw)[0]), units.per_term(units.centres, 0))
    if not (free := _undetermined(left, intercept=units.intercept)).size:
        return None
    standardised = free * units.scales[:, None]
    lengths = np.linalg.norm(standardised, axis=0)
    shares = np.linalg.lstsq(standardised / lengths, slopes * units.scales, rcond=None)[0] / lengths
    centres = left.means[:-1] if units.intercept else np.zeros(len(slopes))
    return Direction(units.per_term(free @ shares, 0), units.per_term(centres, 0))


def by_labels(rough: Vector) -> Direction:
    """Round a `rough` direction to entries of 0 and ±1, as those of separation by a category's levels are.

    This guess needs no moments, so it serves when a site withholds them.
    """
    return Direction(np.round(rough / np.abs(rough).max()), np.zeros(len(rough)))


def tally(loss: Family, rows: Rows, direction: Direction) -> tuple[int, int]:
    """Count the rows whose loss falls for ever along `direction`, and those whose loss rises in the end."""
    gaining = losing = 0
    sizes = np.abs(direction.coefficients)
    for part, (columns, _) in rows.centred(direction.centres):
        change = direction.coefficients @ columns
        rounding = _UNMOVED * sizes @ np.abs(columns) + 16 * EPSILON * sizes @ np.abs(direction.centres)
        moved, gains = np.abs(change) > rounding, change * loss.gains(rows.target[part]) > 0
        gaining += int((moved & gains).sum())
        losing += int((moved & ~gains).sum())
    return gaining, losing


def _undetermined(left: Moments, *, intercept: bool) -> Matrix:
    """Return columns that span the raw slopes which change no row's η, but for a shift of the intercept."""
    constant = constant_columns(left, intercept=intercept)
    free = np.zeros((len(constant), int(constant.sum())))
    free[constant] = np.eye(free.shape[1])
    if left.factor is None or constant.all():
        return free
    kept = np.append(~constant, True)
    varying = Moments(left.rows, left.weight, left.means[kept], left.squares[kept], left.factor[:, kept])
    basis = standard_basis(varying, intercept=intercept, level=0)
    svd = decompose(basis, varying, 0)
    flat = svd.directions[svd.dependent]
    # Rounding must not bring in a column whose outliers would then decide the test.
    flat = flat * (np.linalg.norm(flat, axis=0) > 1e-7)
    combinations = np.zeros((len(constant), len(flat)))
    combinations[~constant] = (flat / svd.lengths / basis.scales).T
    return np.hstack([free, combinations])
