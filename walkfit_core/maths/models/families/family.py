"""What a model family declares. No other module decides anything by the name or the class of a loss.

Every default is the cautious one: a figure that a family does not define is left out of the result.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Literal

import numpy as np

from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.maths.numerics.bounded import Bounded


class Loss(ABC):
    """A loss that is convex and twice differentiable in η. Every method works row by row on arrays.

    Only `name` crosses the wire. Each device runs the code that is installed on it under that name.
    """

    name: str

    #: The target is one of two labels, and reaches the loss as 0 or 1.
    binary = False

    @abstractmethod
    def value(self, eta: Vector, y: Vector) -> Vector:
        """The loss ℓ(η, y)."""

    @abstractmethod
    def slope(self, eta: Vector, y: Vector) -> Vector:
        """∂ℓ/∂η."""

    @abstractmethod
    def curvature(self, eta: Vector, y: Vector) -> Vector:
        """∂²ℓ/∂η², which must not be negative."""

    def mean(self, eta: Vector) -> Vector:
        """The prediction for η."""
        return eta

    def link(self, mean: float) -> float:
        """The η that predicts `mean`. A fit starts from it."""
        return math.log(mean / (1 - mean)) if self.binary else mean

    def check(self, y: Vector) -> None:  # noqa: B027 (optional, so not abstract)
        """Raise InputError for targets that the loss cannot take. The message leaves the device."""


class Traits:
    """The part of a family that jobs and results need. Multinomial loss and objectives have only this."""

    name: str

    #: False for a user's code.
    built_in = True
    #: Whether every release of walkfit has it. If not, agents of the first two releases cannot fit it, and a
    #: user's loss may have the same name.
    in_every_release = False

    #: Whether the target is one of two labels, or one of any number of labels.
    binary = False
    multiclass = False
    #: Whether the target counts events, so that separation can be explained as a level with none.
    counts_events = False
    #: Whether the mean is a count with a log link, which --exposure can scale.
    takes_exposure = False
    #: The family that takes its place for grouped data: under --trials, or for a target of proportions.
    grouped: Family | None = None
    #: The job options that it cannot take, each with the message that refuses it.
    refusals: Mapping[str, str] = {}

    #: Whether the dispersion is fixed at 1, or estimated as Pearson's χ² over the degrees of freedom. Either
    #: promises that the loss is half the unit deviance, and that its curvature c has |∂c/∂η| ≤ c, on which
    #: the error bounds rest. With None, a fit has no deviance, dispersion, standard errors or AIC.
    dispersion: Literal["fixed", "estimated"] | None = None
    #: What a warning of overdispersion calls the data, such as "Poisson counts". Empty for no warning.
    equidispersed = ""
    #: Whether the loss is ½ (η − y)². Such a fit has constant curvature, R² and t tests.
    quadratic = False

    def misfit(self, deviance: Bounded[float], rows: int) -> Bounded[float] | None:
        """Return twice the log-likelihood's shortfall from `Family.saturated`, if the deviance gives it."""
        return deviance if self.dispersion == "fixed" else None


class Family(Traits, Loss):
    """A generalised linear model: a loss of one linear predictor η, and all that is known about that loss."""

    #: Whether the link is the canonical one, so that `curvature` equals `information` for every target.
    canonical = False
    #: The first trust radius, in standardised units. Unless the link is canonical, most rows can have a slope
    #: but almost no curvature at the start, and Newton's step is then far too long.
    trust_radius = 1.0
    #: Whether some targets leave the loss with no minimum. `gains` then lets a fit prove it.
    separable = True
    #: With no weights or offset, a summed loss below this proves perfect separation.
    least_loss = -math.inf
    #: Whether `saturated` is 0 for rows with no weights. Agents of the first release do not send it.
    saturates_at_zero = False

    @abstractmethod
    def information(self, eta: Vector) -> Vector:
        """Return each row's Fisher information at a dispersion of 1, which is its expected `curvature`."""

    def saturated(self, rows: Rows, dispersion: float) -> float | None:
        """Return the log-likelihood of a model that predicts every row exactly, or None for no AIC.

        Weights divide the dispersion, as statsmodels' var_weights do. The error bound of the AIC assumes that
        no row's term changes faster than the logarithm of the dispersion.
        """
        return None

    @property
    def has_likelihood(self) -> bool:
        """Whether it defines `saturated`."""
        return self.saturated(Rows(np.empty((0, 0)), np.empty(0)), 1.0) is not None

    def gains(self, y: Vector) -> Vector:
        """Return 1 for each row whose loss falls for ever as η rises, −1 as η falls, and otherwise 0."""
        return np.zeros_like(y)

    def rounding(self, y: Vector) -> Vector | float:
        """Return the change in η that would match the rounding of each target, where that is notable."""
        return 0.0

    def intercept_step(self, newton: float) -> float | None:
        """Return the exact step to the best intercept, given Newton's step, or None with no closed form."""
        return None


class CanonicalFamily(Family):
    """A family with its canonical link, whose curvature does not depend on the target."""

    canonical = True
    trust_radius = math.inf

    def curvature(self, eta: Vector, y: Vector) -> Vector:
        return self.information(eta)
