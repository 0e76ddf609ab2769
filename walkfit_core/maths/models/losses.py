"""Losses: functions of one row's linear predictor η and its target y."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from walkfit_core.catalogue import Catalogue
from walkfit_core.errors import DataError, InputError
from walkfit_core.maths.numerics.arrays import Vector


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


class Squared(Loss):
    """½ (η − y)²."""

    name = "squared"

    def value(self, eta: Vector, y: Vector) -> Vector:
        return 0.5 * (eta - y) ** 2

    def slope(self, eta: Vector, y: Vector) -> Vector:
        return eta - y

    def curvature(self, eta: Vector, y: Vector) -> Vector:
        return np.ones_like(eta)


class Logistic(Loss):
    """log(1 + exp(−tη)) with t = 2y − 1. Well-classified rows keep their digits."""

    name = "logistic"
    binary = True

    def value(self, eta: Vector, y: Vector) -> Vector:
        # np.logaddexp does the same, but a row at a time.
        return np.asarray(np.maximum((1 - 2 * y) * eta, 0) + np.log1p(np.exp(-np.abs(eta))))

    def slope(self, eta: Vector, y: Vector) -> Vector:
        against = 1 - 2 * y
        return against * self.mean(against * eta)

    def curvature(self, eta: Vector, y: Vector) -> Vector:
        odds = np.exp(-np.abs(eta))
        return np.asarray(odds / (1 + odds) ** 2)

    def mean(self, eta: Vector) -> Vector:
        return np.asarray(1 / (1 + np.exp(np.minimum(-eta, 700))))


class Poisson(Loss):
    """exp(η) − yη, plus the constant that makes it half the deviance."""

    name = "poisson"

    def value(self, eta: Vector, y: Vector) -> Vector:
        # About log y, so that a large count keeps its digits.
        counted = y > 0
        excess = eta - np.log(np.where(counted, y, 1))
        return np.where(counted, y * (np.expm1(excess) - excess), np.exp(eta))

    def slope(self, eta: Vector, y: Vector) -> Vector:
        return np.exp(eta) - y

    def curvature(self, eta: Vector, y: Vector) -> Vector:
        return np.exp(eta)

    def mean(self, eta: Vector) -> Vector:
        return np.exp(eta)

    def link(self, mean: float) -> float:
        if mean == 0:
            raise InputError("The target is 0 in every row, so a Poisson fit has no optimum; check --target.")
        return math.log(mean)

    def check(self, y: Vector) -> None:
        if negative := int((y < 0).sum()):
            raise DataError(
                f"The target is negative in {negative} of {len(y)} rows, which Poisson loss cannot take; "
                "correct them or choose another --loss."
            )


SQUARED = Squared()

#: Each of these is half a deviance, which is what standard errors rest on.
BUILT_IN: dict[str, Loss] = {loss.name: loss for loss in (SQUARED, Logistic(), Poisson())}

#: What a job has for its loss if it is not of one linear predictor, and so has no `Loss`.
MULTINOMIAL, OBJECTIVE = "multinomial", "objective"

#: The losses that are half a deviance.
LIKELIHOODS = (*BUILT_IN, MULTINOMIAL)

_CATALOGUE = Catalogue("loss", "walkfit.losses", BUILT_IN, reserved=[MULTINOMIAL])

find, is_local = _CATALOGUE.find, _CATALOGUE.is_local


def saturated(loss: Loss, y: Vector, weights: Vector | None) -> float:
    """The part of the log-likelihood that no coefficient changes, with statsmodels' var_weights."""
    if loss is SQUARED:
        return 0.0 if weights is None else float(np.log(weights).sum()) / 2
    if not isinstance(loss, Poisson):
        return 0.0
    # y log y − y − log y!, by Stirling's series where its terms would cancel.
    large = np.maximum(y, 50)
    each = -np.log(2 * math.pi * large) / 2 - (1 / 12 - (1 / 360 - 1 / 1260 / large**2) / large**2) / large
    counts, places = np.unique(y[y < 50], return_inverse=True)
    exact = [count * math.log(count or 1) - count - math.lgamma(count + 1) for count in counts.tolist()]
    each[y < 50] = np.array(exact)[places]
    return float(each.sum() if weights is None else each @ weights)


def check_derivatives(loss: Loss, y: Vector) -> None:
    """Refuse a user's loss whose three functions disagree. Surveys trust them to measure the error."""
    y = y[:: max(1, len(y) // 200)]
    if loss.name in BUILT_IN or not len(y):
        return
    eta, step = loss.link(0.5 if loss.binary else float(y.mean())) + np.linspace(-0.9, 1.1, len(y)), 1e-4
    pairs = (("slope", loss.value, loss.slope), ("curvature", loss.slope, loss.curvature))
    for name, function, derivative in pairs:
        above, below, claimed = function(eta + step, y), function(eta - step, y), derivative(eta, y)
        slack = 0.01 * np.abs(claimed) + 1e-12 * np.abs(above) / step + 1e-9
        # A few rows may straddle a kink in the curvature, as in Huber's loss.
        if (np.abs((above - below) / (2 * step) - claimed) > slack).sum() > max(1, len(y) // 10):
            raise InputError(f"The {name} of the loss {loss.name!r} is not the derivative that it should be.")


def register_loss(loss: Loss) -> None:
    """Make `loss` available under its name, in this process."""
    if loss.name == OBJECTIVE:
        raise InputError(f"{OBJECTIVE!r} stands for a user's objective; give your loss another name.")
    _CATALOGUE.register(loss.name, loss)
