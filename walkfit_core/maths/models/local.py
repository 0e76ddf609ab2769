"""The interface of one agent's part f_i of the objective. Algorithms know nothing else of a problem."""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from walkfit_core.maths.numerics.arrays import Metric, Vector

T = TypeVar("T")


class LocalObjective(Protocol):
    """One agent's part f_i of the fleet's objective, as a function of a point in the plan's coordinates.

    Outside its domain, its value and gradient are not finite.
    """

    @property
    def quadratic(self) -> bool:
        """Whether the Hessian is the same everywhere."""

    @property
    def dense(self) -> bool:
        """Whether curvature is a full matrix, or only its diagonal."""

    def summed_loss(self, point: Vector) -> float:
        """Return the loss that a survey reports. Unlike `value`, it has no penalty and is not averaged."""

    def value(self, point: Vector) -> float: ...

    def gradient(self, point: Vector) -> Vector: ...

    def curvature(self, point: Vector) -> Metric:
        """Return the Hessian B_i or its diagonal. It is never negative, and must not be modified."""

    def hessian(self, point: Vector) -> Callable[[Vector], Vector]:
        """Return a function that multiplies a vector by the whole Hessian at `point`."""


class CachedObjective:
    """A local objective that caches its latest loss, gradient and curvature.

    This saves passes over the rows, as an epoch opens at the point that has just been surveyed. Only the very
    same point is answered from the cache, so no answer depends on what was asked before.
    """

    def __init__(self, objective: LocalObjective) -> None:
        self.quadratic, self.dense = objective.quadratic, objective.dense
        self.value, self.hessian = objective.value, objective.hessian
        self.summed_loss = _Latest(objective.summed_loss)
        self.gradient = _Latest(objective.gradient)
        self.curvature = _Latest(objective.curvature)


class _Latest(Generic[T]):
    def __init__(self, function: Callable[[Vector], T]) -> None:
        self._function = function
        self._kept: tuple[bytes, T] | None = None

    def __call__(self, point: Vector) -> T:
        key, kept = point.tobytes(), self._kept
        if kept is None or kept[0] != key:
            kept = self._kept = key, self._function(point)
        return kept[1]
