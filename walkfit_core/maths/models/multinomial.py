"""Multinomial regression: a linear predictor η_k for each of K classes, and the loss log Σ exp η_k − η_y.

Adding one number to every η_k changes nothing. So a point holds K − 1 orthonormal contrasts between the
classes, each in the basis of the features. The classes' own coefficients then sum to zero, as those of the
optimum must under a ridge on all K of them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from walkfit_core.maths.models.regression import in_basis
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics.arrays import Matrix, Metric, Vector
from walkfit_core.maths.numerics.basis import Basis
from walkfit_core.maths.numerics.moments import blocks


@dataclass(frozen=True)
class Contrasts:
    """The coordinates of a multinomial model: K − 1 contrasts between the classes, each a point in `basis`.

    Raw coefficients are ordered class by class. They are linear in the point, as `basis` has a zero origin.
    """

    basis: Basis
    classes: int
    #: Whether raw coefficients are differences from the first class, which then has none of its own.
    reference: bool

    @property
    def size(self) -> int:
        return (self.classes - 1) * self.basis.size

    @property
    def whitened(self) -> bool:
        return self.basis.whitened

    @property
    def transform_norm(self) -> float:
        return self.basis.transform_norm

    @cached_property
    def matrix(self) -> Matrix:
        """Helmert's contrasts, of shape (K, K − 1), whose columns are orthonormal and each sum to zero."""
        rows, columns = np.arange(self.classes)[:, None], np.arange(1, self.classes)
        return np.asarray(((rows < columns) - columns * (rows == columns)) / np.sqrt(columns * (columns + 1)))

    def _scaled(self, point: Vector) -> Matrix:
        """Return a row of scaled coefficients for each class that has any."""
        contrasts, transform = point.reshape(self.classes - 1, -1), self.basis.transform
        return self._to_classes @ (contrasts @ transform.T if transform.ndim == 2 else contrasts)

    def raw(self, point: Vector) -> Vector:
        return self.basis.unscale(self._scaled(point).T).T.ravel()

    def raw_steps(self, steps: Matrix) -> Matrix:
        return np.column_stack([self.raw(step) for step in steps.T])

    def point(self, raw: Vector) -> Vector:
        points = np.array([self.basis.point(row) for row in raw.reshape(-1, self.basis.size)])
        return np.asarray(np.linalg.pinv(self._to_classes) @ points).ravel()

    def penalty(self, ridge: Metric, point: Vector) -> Vector:
        """Return the gradient of the ridge penalty on all classes, given the matrix `ridge` for one class."""
        contrasts = point.reshape(self.classes - 1, -1)
        return (contrasts @ ridge if ridge.ndim == 2 else contrasts * ridge).ravel()

    def term_curvature(self, hessian: Matrix) -> Matrix:
        """Return the Hessian's block of shape (terms, terms) for the contrast with the flattest direction.

        A far outlier loses its curvature in that contrast first, while it may keep it between other classes.
        """
        shape = (self.classes - 1, self.basis.size)
        flattest = np.linalg.eigh(hessian)[1][:, 0].reshape(shape)
        contrast = np.linalg.svd(flattest, full_matrices=False)[0][:, 0]
        return np.asarray(contrast @ np.tensordot(contrast, hessian.reshape(*shape, *shape), axes=1))

    @cached_property
    def _to_classes(self) -> Matrix:
        return self.matrix[1:] - self.matrix[0] if self.reference else self.matrix


def probabilities(eta: Matrix) -> Matrix:
    """Return the softmax of each row of `eta`, which has the shape (rows, classes)."""
    odds = np.exp(eta - eta.max(axis=1, keepdims=True))
    return np.asarray(odds / odds.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class MultinomialObjective:
    """One site's part f_i of the objective, scaled as in `RegressionObjective`.

    It works through the rows in blocks, so it never holds a number for every row and class. Rows that are
    predicted almost surely keep their digits, as no probability is ever subtracted from 1.
    """

    coordinates: Contrasts
    design: Matrix
    #: The index of each row's class.
    observed: NDArray[np.intp]
    weights: Vector
    weight: float
    ridge: Metric
    dense: bool

    quadratic = False

    def summed_loss(self, point: Vector) -> float:
        total = 0.0
        for part, eta in self._predictors(point):
            rows, likeliest = np.arange(len(eta)), eta.argmax(axis=1)
            eta -= eta[rows, likeliest, None]
            odds = np.exp(eta)
            odds[rows, likeliest] = 0
            total += self.weights[part] @ (np.log1p(odds.sum(axis=1)) - eta[rows, self.observed[part]])
        return float(total)

    def value(self, point: Vector) -> float:
        penalty = float(point @ self.coordinates.penalty(self.ridge, point)) / 2
        return self.weight * self.summed_loss(point) + penalty

    def gradient(self, point: Vector) -> Vector:
        return self.weight * self._score(point) + self.coordinates.penalty(self.ridge, point)

    def curvature(self, point: Vector) -> Metric:
        ridge = self.ridge if self.dense == (self.ridge.ndim == 2) else np.diag(self.ridge)
        if not self.dense:
            return np.asarray(self.weight * self._diagonal(point) + ridge).ravel()
        total = self.weight * self._full_curvature(point)
        for contrast in range(len(total)):
            total[contrast, :, contrast] += ridge
        upper = np.triu(total.reshape(len(point), len(point)))
        return upper + np.triu(upper, 1).T

    def hessian(self, point: Vector) -> Callable[[Vector], Vector]:
        def product(vector: Vector) -> Vector:
            total = np.zeros((self.coordinates.classes, self.design.shape[1]))
            for (part, eta), (_, moves) in zip(
                self._predictors(point), self._predictors(vector), strict=True
            ):
                chances = probabilities(eta)
                changes = chances * (moves - (chances * moves).sum(axis=1, keepdims=True))
                total += (changes.T * self.weights[part]) @ self.design[part]
            data: Vector = (self.coordinates.matrix.T @ total).ravel()
            return self.weight * data + self.coordinates.penalty(self.ridge, vector)

        return product

    def meat(self, point: Vector, *, by_row: bool) -> Matrix:
        """Return the meat of a sandwich estimator: Σ s sᵀ over the scores s of the rows, or of the site."""
        if not by_row:
            score = self._score(point)
            return np.outer(score, score)
        total = np.zeros((len(point), len(point)))
        for part, eta in self._predictors(point, len(point)):
            scores = _outer_by_row(self._residuals(part, eta) @ self.coordinates.matrix, self.design[part])
            total += scores.T @ scores
        return total

    def _predictors(self, point: Vector, width: int = 0) -> Iterator[tuple[slice, Matrix]]:
        """Yield each block of rows as its slice and its η, of shape (rows, classes).

        Blocks are small enough for the caller to hold `width` numbers per row.
        """
        contrasts = self.coordinates.matrix
        by_class = (contrasts @ point.reshape(contrasts.shape[1], -1)).T
        for part in blocks(len(self.design), max(width, len(contrasts))):
            yield part, self.design[part] @ by_class

    def _residuals(self, part: slice, eta: Matrix) -> Matrix:
        """Return each class's probability less its indicator, times the row's weight."""
        residuals, own = probabilities(eta), (np.arange(len(eta)), self.observed[part])
        residuals[own] = 0
        residuals[own] = -residuals.sum(axis=1)
        return np.asarray(self.weights[part, None] * residuals)

    def _score(self, point: Vector) -> Vector:
        total = np.zeros((self.coordinates.classes, self.design.shape[1]))
        for part, eta in self._predictors(point):
            total += self._residuals(part, eta).T @ self.design[part]
        return np.asarray(self.coordinates.matrix.T @ total).ravel()

    def _full_curvature(self, point: Vector) -> Matrix:
        """Return the summed Hessian, indexed by contrast, term, contrast and term.

        The block for two classes k and l is −Σ w p_k p_l z zᵀ. A class's own block is minus the sum of the
        others in its row.
        """
        contrasts, width = self.coordinates.matrix, self.design.shape[1]
        size, each = len(contrasts) * width, np.arange(len(contrasts))
        total = np.zeros((size, size))
        for part, eta in self._predictors(point, size):
            rows = _outer_by_row(probabilities(eta), self.design[part] * np.sqrt(self.weights[part, None]))
            total -= rows.T @ rows
        by_class = total.reshape(len(contrasts), width, len(contrasts), width).swapaxes(1, 2)
        by_class[each, each] = 0
        by_class[each, each] = -by_class.sum(axis=1)
        halfway = np.tensordot(contrasts, by_class, axes=(0, 0))
        return np.tensordot(halfway, contrasts, axes=(1, 0)).swapaxes(2, 3)

    def _diagonal(self, point: Vector) -> Matrix:
        """Return the diagonal of the summed Hessian, indexed by contrast and term.

        A row adds w z² times the variance of the contrast under its class probabilities. That variance is
        taken about the likeliest class, so that nothing cancels.
        """
        contrasts = self.coordinates.matrix
        total = np.zeros((contrasts.shape[1], self.design.shape[1]))
        for part, eta in self._predictors(point):
            others, likeliest = probabilities(eta), eta.argmax(axis=1)
            others[np.arange(len(eta)), likeliest] = 0
            centres, share = contrasts[likeliest], others.sum(axis=1, keepdims=True)
            means = others @ contrasts - share * centres
            variances = others @ contrasts**2 - centres * (2 * means + share * centres) - means**2
            total += (np.maximum(variances, 0).T * self.weights[part]) @ self.design[part] ** 2
        return total


def _outer_by_row(left: Matrix, right: Matrix) -> Matrix:
    """For each row, the outer product of its `left` and `right` parts, flattened."""
    return np.asarray(left[:, :, None] * right[:, None]).reshape(len(left), -1)


def local_objective(
    rows: Rows, coordinates: Contrasts, *, fleet_weight: float, l2: float, dense: bool
) -> MultinomialObjective:
    """Build one site's objective. The target holds class indices, and the matrix is overwritten."""
    basis, matrix = coordinates.basis, rows.matrix
    for part, design, _ in in_basis(matrix, basis):
        matrix[part] = design
    weights = np.ones(len(matrix)) if rows.weights is None else rows.weights
    ridge = basis.ridge(l2) * (weights.sum() / fleet_weight) if l2 else np.zeros(basis.size)
    observed = rows.target.astype(np.intp)
    return MultinomialObjective(coordinates, matrix, observed, weights, 1 / fleet_weight, ridge, dense)
