"""Judging a survey: how far the fleet's loss, gradient and curvature at a point put it from the optimum."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Mask, Matrix, Metric, Vector

#: An estimated error must be within this share of the tolerance.
MARGIN = 0.5

#: Curvature, relative to its diagonal, below which a Hessian counts as singular.
SINGULAR = 1e-13


@dataclass(frozen=True)
class Survey:
    """The fleet's objective about one point, and what that shows."""

    point: Vector
    #: Each member's summed loss.
    losses: Vector
    #: With both penalties. Infinite if anything overflowed, and then the rest means nothing.
    objective: float
    #: Of the smooth part of the objective.
    gradient: Vector
    curvature: Metric
    #: The minimiser of the quadratic model that these give, as a step from `point`.
    step: Vector
    #: The relative error in standardised units, and the part of it that rounding alone could hide.
    error: float = math.inf
    rounding: float = 0.0
    #: False while `error` rests on diagonal curvature alone, which makes it a guess.
    certain: bool = False
    converged: bool = False
    #: The terms among which an ℓ1 penalty can shift weight at no cost. `error` is to the nearest optimum.
    tied: tuple[int, ...] = ()
    #: Where the curvature is from, if it was not asked for. Such a survey has never converged.
    anchor: Vector | None = None

    @property
    def own(self) -> Vector:
        """The diagonal of the curvature, with ones where it has none."""
        own = arrays.diagonal(self.curvature)
        return np.where(own > 0, own, 1.0)

    def relative_curvature(self, free: Mask) -> Matrix:
        """Among the `free` coordinates, scaled to a unit diagonal."""
        roots = np.sqrt(self.own)
        relative: Matrix = (self.curvature / roots / roots[:, None])[np.ix_(free, free)]
        return relative

    def limited_by_rounding(self, tolerance: float) -> bool:
        """Whether rounding is most of the error, and too much to let a survey ever show convergence."""
        return self.certain and self.rounding > MARGIN * tolerance / 2 and self.error < 3 * self.rounding


@dataclass(frozen=True)
class Floor:
    """A wide model's least curvature relative to the diagonal, bounded at `point` for the `free` terms."""

    least: float
    point: Vector
    free: Mask


class Criterion(ABC):
    """What the surveys of one plan are measured with. Each kind of problem has its own."""

    @property
    def lasso(self) -> Vector | None:
        """The weights of an ℓ1 penalty, if there is one."""
        return None

    @abstractmethod
    def read(self, point: Vector, losses: Vector, gradient: Vector, curvature: Metric) -> Survey:
        """The survey with its objective and its step. With full curvature, it is judged too."""

    @abstractmethod
    def wants_floor(self, survey: Survey, known: Floor | None) -> Mask | None:
        """The coordinates for which a wide survey needs a new `Floor`, or None if it needs none."""

    @abstractmethod
    def bound(self, survey: Survey, floor: Floor) -> Survey:
        """Judge a wide survey. A small gradient proves nothing until the least curvature is known."""

    @abstractmethod
    def gain(self, before: Survey, after: Survey) -> float:
        """How much the objective fell. Near the optimum its own digits run out, but the gradients' do not."""
