"""One agent's part f_i of the fleet's objective. The walks and every algorithm know no more of a problem."""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from walkfit_core.maths.numerics.arrays import Metric, Vector

T = TypeVar("T")


class LocalObjective(Protocol):
    """Points are in the plan's coordinates. Outside its domain, its value and gradient are not finite."""

    @property
    def quadratic(self) -> bool:
        """Whether the Hessian is the same everywhere."""

    @property
    def dense(self) -> bool:
        """Whether curvature is a full matrix, or only its diagonal."""

    def summed_loss(self, point: Vector) -> float:
        """What a survey reports in place of `value`: it has no penalty, and is not divided by any count."""

    def value(self, point: Vector) -> float: ...

    def gradient(self, point: Vector) -> Vector: ...

    def curvature(self, point: Vector) -> Metric:
        """The Hessian B_i, or its diagonal. It is never negative, and the caller must not change it."""

    def hessian(self, point: Vector) -> Callable[[Vector], Vector]:
        """Multiplication by the whole Hessian."""


class Remembering:
    """An objective that keeps its latest answers, as an epoch opens where a survey has just been taken.

    Only the very same point is answered from memory, so no answer depends on what was asked before.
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
