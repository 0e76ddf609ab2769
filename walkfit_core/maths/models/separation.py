"""A proof that a loss has no optimum: a direction along which some rows gain and none lose.

Flat curvature only hints at one, as a far outlier flattens it too. So the rows that a model predicts almost
surely are set aside. If the others leave a direction open, every row is tested along it.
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
    """It changes a row's η by `coefficients` · (x − `centres`). Both have an entry for each term."""

    coefficients: Vector
    centres: Vector

    def raw(self, *, intercept: bool) -> Vector:
        """The same direction in raw coefficients, whose intercept takes in the centres."""
        raw = self.coefficients.copy()
        if intercept:
            raw[0] -= self.coefficients @ self.centres
        return raw


def uncertain(loss: Family, rows: Rows, raw: Vector, margin: float) -> Mask:
    """The rows that no model can predict exactly, or that the coefficients `raw` miss by over `margin`."""
    eta = rows.matrix @ raw + (0 if rows.offset is None else rows.offset)
    return np.asarray((loss.gains(rows.target) == 0) | (np.abs(loss.slope(eta, rows.target)) > margin))


def open_direction(left: Moments | None, units: Basis, raw: Vector) -> Direction | None:
    """The part of the coefficients `raw` that the uncertain rows do not determine, if there is any."""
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
    """A guess that needs no moments: a direction that moves whole labels alike has entries of 0 and ±1."""
    return Direction(np.round(rough / np.abs(rough).max()), np.zeros(len(rough)))


def tally(loss: Family, rows: Rows, direction: Direction) -> tuple[int, int]:
    """How many rows gain for ever along `direction`, and how many lose in the end."""
    gaining = losing = 0
    sizes = np.abs(direction.coefficients)
    for part, (columns, _) in rows.centred(direction.centres):
        change = direction.coefficients @ columns
        slack = _UNMOVED * sizes @ np.abs(columns) + 16 * EPSILON * sizes @ np.abs(direction.centres)
        moved, gains = np.abs(change) > slack, change * loss.gains(rows.target[part]) > 0
        gaining += int((moved & gains).sum())
        losing += int((moved & ~gains).sum())
    return gaining, losing


def _undetermined(left: Moments, *, intercept: bool) -> Matrix:
    """Columns that span the raw slopes which change no row's η, beyond what the intercept can take back."""
    constant = constant_columns(left, intercept=intercept)
    free = np.zeros((len(constant), int(constant.sum())))
    free[constant] = np.eye(free.shape[1])
    if left.factor is None or constant.all():
        return free
    kept = np.append(~constant, True)
    varying = Moments(left.rows, left.weight, left.means[kept], left.squares[kept], left.factor[:, kept])
    basis = standard_basis(varying, intercept=intercept, level=0)
    axes = decompose(basis, varying, 0)
    flat = axes.directions[axes.dependent]
    # Rounding must not bring in a column whose outliers would then decide the test.
    flat = flat * (np.linalg.norm(flat, axis=0) > 1e-7)
    combinations = np.zeros((len(constant), len(flat)))
    combinations[~constant] = (flat / axes.lengths / basis.scales).T
    return np.hstack([free, combinations])
