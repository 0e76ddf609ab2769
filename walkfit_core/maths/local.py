"""One agent's part f_i of the fleet's objective. The walks and every algorithm know no more of a problem."""

from collections.abc import Callable
from typing import Protocol

from walkfit_core.maths.arrays import Metric, Vector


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
