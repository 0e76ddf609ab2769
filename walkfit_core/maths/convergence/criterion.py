"""The interface of a convergence criterion, which estimates how far a point is from the optimum.

Its input is a *survey*: the fleet's total loss, gradient and curvature at that point. Curvature is the full
Hessian for a *dense* model, and only the Hessian's diagonal for a *wide* one.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Mask, Matrix, Metric, Vector

#: The safety factor: a point has converged only if its estimated error is within this share of the tolerance.
MARGIN = 0.5

#: A Hessian counts as singular if, scaled to a unit diagonal, it has an eigenvalue below this.
SINGULAR = 1e-13


@dataclass(frozen=True)
class Survey:
    """The fleet's objective, gradient and curvature at one point, with the error that they imply."""

    point: Vector
    #: Each member's summed loss.
    losses: Vector
    #: The objective, with its ℓ1 and ℓ2 penalties. It is infinite if anything overflowed, and the other
    #: fields then mean nothing.
    objective: float
    #: The gradient of the objective without its ℓ1 penalty.
    gradient: Vector
    curvature: Metric
    #: The (proximal) Newton step from `point`, shortened if it would be very long.
    step: Vector
    #: The relative error in standardised units, and the part of it that rounding alone could hide.
    error: float = math.inf
    rounding: float = 0.0
    #: False while `error` rests on diagonal curvature alone, which makes it a guess.
    certain: bool = False
    converged: bool = False
    #: The terms among which an ℓ1 penalty can shift weight at no cost. The optimum is then not unique, and
    #: `error` is the distance to the nearest one.
    tied: tuple[int, ...] = ()
    #: The earlier point whose curvature this survey reuses, if any. Such a survey never counts as converged.
    anchor: Vector | None = None

    @property
    def diagonal(self) -> Vector:
        """The diagonal of the curvature, with 1 in place of each entry that is not positive."""
        own = arrays.diagonal(self.curvature)
        return np.where(own > 0, own, 1.0)

    def relative_curvature(self, free: Mask) -> Matrix:
        """Return the Hessian's block for the `free` coordinates, scaled to a unit diagonal."""
        roots = np.sqrt(self.diagonal)
        relative: Matrix = (self.curvature / roots / roots[:, None])[np.ix_(free, free)]
        return relative

    def limited_by_rounding(self, tolerance: float) -> bool:
        """Whether rounding is most of the error, and too much to let a survey ever show convergence."""
        return self.certain and self.rounding > MARGIN * tolerance / 2 and self.error < 3 * self.rounding


@dataclass(frozen=True)
class EigenvalueBound:
    """A lower bound on the eigenvalues of a wide model's Hessian, scaled to a unit diagonal.

    The bound `least` was found at `point`, for the block of the `free` coordinates.
    """

    least: float
    point: Vector
    free: Mask


class Criterion(ABC):
    """The convergence criterion for the surveys of one plan. Each kind of problem has its own."""

    @property
    def lasso(self) -> Vector | None:
        """The weights of an ℓ1 penalty, if there is one."""
        return None

    @abstractmethod
    def read(self, point: Vector, losses: Vector, gradient: Vector, curvature: Metric) -> Survey:
        """Build a survey from the fleet's totals. Only with a full Hessian can it be marked as converged."""

    @abstractmethod
    def needs_eigenvalue_bound(self, survey: Survey, known: EigenvalueBound | None) -> Mask | None:
        """Return the coordinates for which a wide survey needs a new eigenvalue bound, if it needs one."""

    @abstractmethod
    def bound(self, survey: Survey, floor: EigenvalueBound) -> Survey:
        """Return a wide survey with its error bounded. A small gradient proves nothing without `floor`."""

    @abstractmethod
    def gain(self, before: Survey, after: Survey) -> float:
        """Return how much the objective fell, from the gradients if its values are too close to tell."""
