"""Multinomial regression: a linear predictor η_k for each of K classes, and the loss log Σ exp η_k − η_y.

Adding one number to every η_k changes nothing. So a point holds K − 1 orthonormal contrasts between the
classes, each in the basis of the features. The classes' own coefficients then sum to zero, as those of the
optimum must under a ridge on all K of them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from walkfit_core.maths.arrays import Matrix, Metric, Vector
from walkfit_core.maths.basis import Basis
from walkfit_core.maths.moments import blocks
from walkfit_core.maths.regression import in_basis
from walkfit_core.maths.rows import Rows


@dataclass(frozen=True)
class Contrasts:
    """Raw coefficients come class by class. They are linear in the point, as `basis` has a zero origin."""

    basis: Basis
    classes: int
    #: Whether they are differences from the first class, which then has none.
    reference: bool

    @property
    def size(self) -> int:
        return (self.classes - 1) * self.basis.size

    @property
    def whitened(self) -> bool:
        return self.basis.whitened

    @property
    def stretch(self) -> float:
        return self.basis.stretch

    @cached_property
    def matrix(self) -> Matrix:
        """Helmert's contrasts: a row for each class, and orthonormal columns that each sum to zero."""
        rows, columns = np.arange(self.classes)[:, None], np.arange(1, self.classes)
        return np.asarray(((rows < columns) - columns * (rows == columns)) / np.sqrt(columns * (columns + 1)))

    def _scaled(self, point: Vector) -> Matrix:
        """A row of scaled coefficients for each class that has any."""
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
        """The gradient of the `ridge` of one class, taken over all."""
        contrasts = point.reshape(self.classes - 1, -1)
        return (contrasts @ ridge if ridge.ndim == 2 else contrasts * ridge).ravel()

    @cached_property
    def _to_classes(self) -> Matrix:
        return self.matrix[1:] - self.matrix[0] if self.reference else self.matrix


def probabilities(eta: Matrix) -> Matrix:
    """Row by row."""
    odds = np.exp(eta - eta.max(axis=1, keepdims=True))
    return np.asarray(odds / odds.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class MultinomialObjective:
    """f_i, as in `RegressionObjective`. Rows that are predicted almost surely keep their digits."""

    coordinates: Contrasts
    design: Matrix
    #: Which class each row has, as a row of indicators.
    observed: Matrix
    weights: Vector
    weight: float
    ridge: Metric
    dense: bool

    quadratic = False

    def summed_loss(self, point: Vector) -> float:
        eta = self._predictors(point)
        leads = eta - (eta * self.observed).sum(axis=1, keepdims=True)
        return float(self.weights @ np.logaddexp.reduce(leads, axis=1))

    def value(self, point: Vector) -> float:
        penalty = float(point @ self.coordinates.penalty(self.ridge, point)) / 2
        return self.weight * self.summed_loss(point) + penalty

    def gradient(self, point: Vector) -> Vector:
        score: Vector = (self._residuals(point).T @ self.design).ravel()
        return self.weight * score + self.coordinates.penalty(self.ridge, point)

    def curvature(self, point: Vector) -> Metric:
        contrasts, width = self.coordinates.matrix, self.design.shape[1]
        count, chances = contrasts.shape[1], probabilities(self._predictors(point))
        ridge = self.ridge if self.dense == (self.ridge.ndim == 2) else np.diag(self.ridge)
        total = np.zeros((count, width, count, width) if self.dense else (count, width))
        for part in blocks(len(self.design), width + contrasts.size):
            rows, shares = self.design[part], self.weight * self.weights[part, None] * chances[part]
            # By row, class and contrast. A row's Hessian in the contrasts is their covariance.
            deviations = contrasts - (chances[part] @ contrasts)[:, None]
            if not self.dense:
                total += np.einsum("ik,ika->ai", shares, deviations**2) @ rows**2
                continue
            covariances = (deviations * shares[..., None]).swapaxes(1, 2) @ deviations
            for one, other in combinations_with_replacement(range(count), 2):
                total[one, :, other] += (rows.T * covariances[:, one, other]) @ rows
        if not self.dense:
            return np.asarray(total + ridge).ravel()
        for one in range(count):
            total[one, :, one] += ridge
        upper = np.triu(total.reshape(len(point), len(point)))
        return upper + np.triu(upper, 1).T

    def hessian(self, point: Vector) -> Callable[[Vector], Vector]:
        chances = probabilities(self._predictors(point))
        shares = self.weight * self.weights[:, None] * chances

        def product(vector: Vector) -> Vector:
            moves = self._predictors(vector)
            pulls = shares * (moves - (chances * moves).sum(axis=1, keepdims=True))
            data: Vector = ((pulls @ self.coordinates.matrix).T @ self.design).ravel()
            return data + self.coordinates.penalty(self.ridge, vector)

        return product

    def meat(self, point: Vector, *, by_row: bool) -> Matrix:
        """Σ s sᵀ over the scores s of each row, or else of the whole site."""
        residuals = self._residuals(point)
        if not by_row:
            score = residuals.T @ self.design
            return np.outer(score, score)
        total = np.zeros((len(point), len(point)))
        for part in blocks(len(residuals), len(point)):
            scores = (residuals[part, :, None] * self.design[part, None]).reshape(-1, len(point))
            total += scores.T @ scores
        return total

    def _predictors(self, point: Vector) -> Matrix:
        contrasts = self.coordinates.matrix
        return np.asarray(self.design @ (contrasts @ point.reshape(contrasts.shape[1], -1)).T)

    def _residuals(self, point: Vector) -> Matrix:
        """Weighted, and for each contrast."""
        wrong = probabilities(self._predictors(point)) * (1 - self.observed)
        residuals = wrong - self.observed * wrong.sum(axis=1, keepdims=True)
        return np.asarray((self.weights[:, None] * residuals) @ self.coordinates.matrix)


def local_objective(
    rows: Rows, coordinates: Contrasts, *, fleet_weight: float, l2: float, dense: bool
) -> MultinomialObjective:
    """The target of `rows` is each one's place among the classes. Their matrix becomes the design."""
    basis, matrix = coordinates.basis, rows.matrix
    for part, design, _ in in_basis(matrix, basis):
        matrix[part] = design
    weights = np.ones(len(matrix)) if rows.weights is None else rows.weights
    ridge = basis.ridge(l2) * (weights.sum() / fleet_weight) if l2 else np.zeros(basis.size)
    observed = np.eye(coordinates.classes)[rows.target.astype(int)]
    return MultinomialObjective(coordinates, matrix, observed, weights, 1 / fleet_weight, ridge, dense)
