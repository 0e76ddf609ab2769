"""The families of users' code, about which walkfit assumes nothing."""

import math

import numpy as np

from walkfit_core.errors import InputError
from walkfit_core.maths.models.families.family import Family, Loss, Traits
from walkfit_core.maths.numerics.arrays import Vector


class UserObjective(Traits):
    """The traits of a job that minimises the agents' own objectives."""

    name = "objective"
    built_in = False


class UserLoss(Family):
    """A user's `Loss` as a family. It reads only that interface, so no other attribute can claim a trait."""

    built_in = False
    trust_radius = math.inf

    def __init__(self, loss: Loss) -> None:
        self._loss = loss
        self.name, self.binary = loss.name, loss.binary
        self.counts_events = loss.binary

    def value(self, eta: Vector, y: Vector) -> Vector:
        return self._loss.value(eta, y)

    def slope(self, eta: Vector, y: Vector) -> Vector:
        return self._loss.slope(eta, y)

    def curvature(self, eta: Vector, y: Vector) -> Vector:
        return self._loss.curvature(eta, y)

    def information(self, eta: Vector) -> Vector:
        return np.full_like(eta, math.nan)

    def mean(self, eta: Vector) -> Vector:
        return self._loss.mean(eta)

    def link(self, mean: float) -> float:
        return self._loss.link(mean)

    def check(self, y: Vector) -> None:
        """Also refuse a loss whose three functions disagree, as the test of convergence trusts them."""
        self._loss.check(y)
        if not len(y := y[:: max(1, len(y) // 200)]):
            return
        eta, step = self.link(0.5 if self.binary else float(y.mean())) + np.linspace(-0.9, 1.1, len(y)), 1e-4
        pairs = (("slope", self.value, self.slope), ("curvature", self.slope, self.curvature))
        for name, function, derivative in pairs:
            above, below, claimed = function(eta + step, y), function(eta - step, y), derivative(eta, y)
            allowance = 0.01 * np.abs(claimed) + 1e-12 * np.abs(above) / step + 1e-9
            # A few rows may straddle a kink in the curvature, as in Huber's loss.
            if (np.abs((above - below) / (2 * step) - claimed) > allowance).sum() > max(1, len(y) // 10):
                raise InputError(
                    f"The {name} of the loss {self.name!r} is not the derivative that it should be."
                )
