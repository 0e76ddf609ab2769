"""A user's objective: the interface that they write to, and the local objective that an agent makes of it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from walkfit_core.maths.numerics import differences
from walkfit_core.maths.numerics.arrays import Metric, Vector, norm

#: An eigenvalue counts as negative below this multiple of the greatest. Above it, it may be rounding error.
_CONCAVE = -1e-6


class Objective(ABC):
    """One site's part f_i of the sum that a fleet minimises. It is convex and twice differentiable.

    `x` is a one-dimensional array of floats. Outside the domain of f_i, `value` may be infinite or NaN.
    No code crosses the wire: each agent runs only the objective that it was started with.
    """

    @abstractmethod
    def value(self, x: Vector) -> float:
        """f_i(x)."""

    @abstractmethod
    def gradient(self, x: Vector) -> Vector:
        """∇f_i(x), with the shape of `x`."""

    def hessian(self, x: Vector) -> Any:
        """∇²f_i(x), as a square array or a SciPy sparse matrix. With None, gradients are differenced."""
        return None


def names(unknowns: int) -> list[str]:
    return [f"x[{index}]" for index in range(unknowns)]


class ScaledObjective:
    """A user's `Objective` as a `LocalObjective`, whose point is x · `scales`.

    Each answer depends on its point alone. Where f_i is not convex, `curvature` takes the absolute values of
    the Hessian's eigenvalues, so that Newton steps still descend.
    """

    quadratic = False

    def __init__(self, objective: Objective, scales: Vector, lengths: Vector, *, dense: bool) -> None:
        """`lengths` has the distance over which f_i changes notably along each axis, in the units of x."""
        self.dense = dense
        self._objective, self._scales, self._lengths = objective, scales, lengths * scales
        #: The latest point and its curvature, as a survey and the epoch after it ask about the same point.
        self._latest: tuple[bytes, Metric, bool] | None = None

    def value(self, point: Vector) -> float:
        return self._objective.value(point / self._scales)

    summed_loss = value

    def gradient(self, point: Vector) -> Vector:
        """Return the gradient, or NaN outside the domain, where a formula such as 1/x is still finite."""
        return self._slope(point) if math.isfinite(self.value(point)) else np.full(len(point), math.nan)

    def curvature(self, point: Vector) -> Metric:
        return self._cached_curvature(point)[1]

    def is_concave(self, point: Vector) -> bool:
        """Return whether the Hessian has negative curvature, which `curvature` hides."""
        return self._cached_curvature(point)[2]

    def hessian(self, point: Vector) -> Callable[[Vector], Vector]:
        if (given := self._objective.hessian(point / self._scales)) is not None:
            return lambda vector: given @ (vector / self._scales) / self._scales
        here, first_steps = self._slope(point), differences.first_steps(point, self._lengths)

        def product(vector: Vector) -> Vector:
            if not 0 < (length := norm(vector)) < math.inf:
                return vector * 0
            factor = norm(first_steps * (vector / length)) / length
            return differences.derivative(self._slope, point, here, factor * vector) / factor

        return product

    def _slope(self, point: Vector) -> Vector:
        return self._objective.gradient(point / self._scales) / self._scales

    def _cached_curvature(self, point: Vector) -> tuple[bytes, Metric, bool]:
        if self._latest is None or self._latest[0] != point.tobytes():
            if math.isfinite(self.value(point)):
                self._latest = point.tobytes(), *_convex(self._second_derivatives(point))
            else:
                self._latest = point.tobytes(), np.full(point.shape * (1 + self.dense), math.nan), False
        return self._latest

    def _second_derivatives(self, point: Vector) -> Metric:
        scales = self._scales
        if (given := self._objective.hessian(point / scales)) is None:
            return differences.curvature(self._slope, point, self._lengths, dense=self.dense)
        if not self.dense:
            return np.asarray(given.diagonal() / scales / scales)
        matrix = (given if isinstance(given, np.ndarray) else given.toarray()) / scales / scales[:, None]
        return np.asarray((matrix + matrix.T) / 2)


def _convex(hessian: Metric) -> tuple[Metric, bool]:
    """Return the Hessian with its negative curvature made positive, and whether it had any."""
    if not np.isfinite(hessian).all():
        return hessian, False
    values = np.linalg.eigvalsh(hessian) if hessian.ndim == 2 else hessian
    concave = bool(values.min() < _CONCAVE * values.max())
    if hessian.ndim == 1:
        return np.abs(hessian), concave
    if concave:
        values, directions = np.linalg.eigh(hessian)
        hessian = (directions * np.abs(values)) @ directions.T
    return hessian, concave
