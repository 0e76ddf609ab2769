"""Array types, and symmetric matrices that are held either in full or by their diagonal alone."""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]

#: A symmetric matrix: shape (n, n), or shape (n,) for a diagonal one.
Metric: TypeAlias = NDArray[np.float64]


def times(metric: Metric, operand: Vector | Metric) -> Vector:
    """Return `metric` times `operand`. A diagonal metric takes only a vector, or another diagonal."""
    return metric.dot(operand) if metric.ndim == 2 else metric * operand


def solve(metric: Metric, operand: Vector | Metric) -> Vector:
    return np.asarray(np.linalg.solve(metric, operand) if metric.ndim == 2 else operand / metric)


def identity_like(metric: Metric) -> Metric:
    return np.eye(len(metric)) if metric.ndim == 2 else np.ones(len(metric))


def diagonal(metric: Metric) -> Vector:
    return np.diagonal(metric) if metric.ndim == 2 else metric


def as_matrix(metric: Metric) -> Matrix:
    return metric if metric.ndim == 2 else np.diag(metric)


def norm(vector: Vector) -> float:
    return math.sqrt(vector.dot(vector))


def median(vector: Vector) -> float:
    """Return the median. np.median would import numpy.ma, which takes a tenth of a small fit's solve."""
    return float(np.sort(vector)[[(len(vector) - 1) // 2, len(vector) // 2]].mean())


def condition(matrix: Matrix) -> float:
    """Return the condition number of a symmetric matrix, or infinity unless it is positive definite."""
    values = np.linalg.eigvalsh(matrix)
    return float(values[-1] / values[0]) if values[0] > 0 else math.inf


def is_finite(vector: Vector) -> bool:
    # Plain Python beats numpy's overhead on a token of ordinary size.
    return all(map(math.isfinite, vector.tolist())) if len(vector) < 40 else bool(np.isfinite(vector).all())


def pack(metric: Metric) -> Vector:
    """Return the numbers that determine a metric: its diagonal, or its upper triangle row by row."""
    return metric[np.triu_indices(len(metric))] if metric.ndim == 2 else metric


def unpack(numbers: Vector, size: int, *, dense: bool) -> Metric:
    """Return the metric that `pack` turned into `numbers`."""
    if not dense:
        return numbers
    metric = np.empty((size, size))
    upper = np.triu_indices(size)
    metric[upper] = metric.T[upper] = numbers
    return metric
