"""The local objective of a regression: a loss of one linear predictor, summed over a site's rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from walkfit_core.maths.models.families.family import Family, Loss
from walkfit_core.maths.models.families.user import UserLoss
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics.arrays import Matrix, Metric, Vector, times
from walkfit_core.maths.numerics.basis import Basis
from walkfit_core.maths.numerics.moments import Moments, blocks, triangle

#: Whitening loses about log10(stretch) digits. Past this it is done in extended precision.
_EXTENDED_PRECISION_STRETCH = 1e5


@dataclass(frozen=True)
class RegressionObjective:
    """One site's part of a regression: f_i(v) = weight · Σ w ℓ(offset + design · v, target) + ½ vᵀ ridge v.

    `design` has the shape (rows, terms). `weight` is one over the sum of w in the whole *fleet*, so that Σ
    f_i is the pooled objective.
    """

    loss: Family
    design: Matrix
    offset: Vector | float
    target: Vector
    weight: float
    ridge: Metric
    #: Whether curvature is a full matrix, or only its diagonal.
    dense: bool
    #: Each row's w, or None for ones.
    weights: Vector | None = None

    @property
    def quadratic(self) -> bool:
        return self.loss.quadratic

    def summed_loss(self, point: Vector) -> float:
        return float(self._weighted(self.loss.value(self._predictor(point), self.target)).sum())

    def value(self, point: Vector) -> float:
        return self.weight * self.summed_loss(point) + 0.5 * float(point @ times(self.ridge, point))

    def gradient(self, point: Vector) -> Vector:
        slopes = self._weighted(self.loss.slope(self._predictor(point), self.target))
        gradient: Vector = self.weight * slopes.dot(self.design) + times(self.ridge, point)
        return gradient

    def curvature(self, point: Vector) -> Metric:
        """Return the Hessian B_i, or its diagonal."""
        return self._constant_curvature if self.quadratic else self._curvature(point)

    def hessian(self, point: Vector) -> Callable[[Vector], Vector]:
        """Return a function that multiplies a vector by the whole Hessian, which is never formed."""
        weights = self._row_weights(point)
        return lambda vector: (weights * self.design.dot(vector)).dot(self.design) + times(self.ridge, vector)

    def _predictor(self, point: Vector) -> Vector:
        predictor: Vector = self.design.dot(point) + self.offset
        return predictor

    def _row_weights(self, point: Vector) -> Vector:
        return self.weight * self._weighted(self.loss.curvature(self._predictor(point), self.target))

    def _weighted(self, of_rows: Vector) -> Vector:
        return of_rows if self.weights is None else self.weights * of_rows

    @cached_property
    def _constant_curvature(self) -> Metric:
        return self._curvature(np.zeros(self.design.shape[1]))

    def _curvature(self, point: Vector) -> Metric:
        roots = np.sqrt(self._row_weights(point))
        suits = self.dense == (self.ridge.ndim == 2)
        total = (self.ridge if suits else np.diag(self.ridge)).copy()
        for part in blocks(*self.design.shape):
            rows = self.design[part] * roots[part, None]
            total += rows.T @ rows if self.dense else np.einsum("ij,ij->j", rows, rows)
        return total


def local_objective(
    loss: Loss,
    rows: Rows,
    basis: Basis,
    *,
    fleet_weight: float,
    l2: float,
    dense: bool,
    moments: Moments | None = None,
) -> RegressionObjective:
    """Build one site's objective from its rows, in the fleet's `basis`.

    The rows' matrix is overwritten with the design, as a device may have no room for a copy. For dense least
    squares with no offset, the site's `moments` can spare the pass over the rows.
    """
    loss = loss if isinstance(loss, Family) else UserLoss(loss)
    matrix, weights, size = rows.matrix, rows.weights, basis.size
    share = (len(matrix) if weights is None else float(weights.sum())) / fleet_weight
    ridge = basis.ridge(l2) * share if l2 else np.zeros(size)
    if loss.quadratic and dense:
        # Sums of squares are the same for the rows and for their QR factor, which has only n + 1 rows.
        factor = _factor_from(moments, basis) if moments and rows.offset is None else None
        if factor is None:
            pieces = (
                np.column_stack([design, rows.unexplained(start, part).astype(float)])
                * (1 if weights is None else np.sqrt(weights[part, None]))
                for part, design, start in in_basis(matrix, basis)
            )
            factor = triangle(pieces, size + 1)
        return RegressionObjective(
            loss, factor[:, :-1].copy(), 0.0, factor[:, -1].copy(), 1 / fleet_weight, ridge, dense
        )
    offset = np.empty(len(matrix))
    for part, design_piece, offset_piece in in_basis(matrix, basis):
        matrix[part], offset[part] = design_piece, offset_piece
    if loss.quadratic:
        return RegressionObjective(
            loss, matrix, 0.0, rows.unexplained(offset), 1 / fleet_weight, ridge, dense, weights
        )
    if rows.offset is not None:
        offset += rows.offset
    return RegressionObjective(loss, matrix, offset, rows.target, 1 / fleet_weight, ridge, dense, weights)


def gram(moments: Moments, basis: Basis) -> Matrix | None:
    """Return the weighted mean of z zᵀ over the rows z in `basis`, or None if it would lose digits."""
    factor = _factor_from(moments, basis)
    if (
        factor is None
        or basis.transform_norm * basis.intercept_sensitivity.max(initial=0) > _EXTENDED_PRECISION_STRETCH
    ):
        return None
    return factor[:, :-1].T @ factor[:, :-1] / moments.weight


def in_basis(matrix: Matrix, basis: Basis) -> Iterator[tuple[slice, Matrix, Vector]]:
    """Yield each block of rows as its slice, its design in `basis`, and its η at the origin."""
    precision: type[np.floating] = np.longdouble if _needs_extended_precision(basis) else np.float64
    centres, scales = basis.per_term(basis.centres, 0), basis.per_term(basis.scales, 1)
    for part in blocks(*matrix.shape):
        scaled = (matrix[part].astype(precision, copy=False) - centres) / scales
        design = scaled @ basis.transform if basis.transform.ndim == 2 else scaled
        yield part, design.astype(float, copy=False), scaled @ basis.origin


def _factor_from(moments: Moments, basis: Basis) -> Matrix | None:
    """Return a small matrix with the same Gram matrix as the design in `basis` beside the residual target.

    It is the moments' QR factor, plus one row for the means. Return None if there is no factor, or if using
    it would lose digits.
    """
    if moments.factor is None or _needs_extended_precision(basis):
        return None
    weight, level = np.sqrt(moments.weight), basis.origin[0] if basis.intercept else 0.0
    means = moments.means - np.append(basis.centres, level) + moments.residues
    rows = np.vstack([moments.factor, weight * means])
    scaled = rows[:, :-1] / basis.scales
    if basis.intercept:
        scaled = np.column_stack([np.append(np.zeros(len(moments.factor)), weight), scaled])
    return np.column_stack([scaled @ basis.transform if basis.transform.ndim == 2 else scaled, rows[:, -1]])


def _needs_extended_precision(basis: Basis) -> bool:
    """Return whether the basis is ill conditioned, or its origin was moved to the optimum to gain digits."""
    return basis.transform_norm > _EXTENDED_PRECISION_STRETCH or bool(
        basis.origin[int(basis.intercept) :].any()
    )
