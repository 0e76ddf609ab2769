"""The binomial family with the logit link."""

import math

import numpy as np

from walkfit_core.maths.models.families.family import CanonicalFamily
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics.arrays import Vector


class Logistic(CanonicalFamily):
    """The Bernoulli family, with the loss log(1 + exp(−tη)) for t = 2y − 1.

    Well-classified rows keep their digits.
    """

    name = "logistic"
    in_every_release = True
    binary = True
    counts_events = True
    dispersion = "fixed"
    least_loss = math.log(2)  # what one misclassified row would cost
    saturates_at_zero = True

    def value(self, eta: Vector, y: Vector) -> Vector:
        # np.logaddexp does the same, but a row at a time.
        return np.asarray(np.maximum((1 - 2 * y) * eta, 0) + np.log1p(np.exp(-np.abs(eta))))

    def slope(self, eta: Vector, y: Vector) -> Vector:
        against = 1 - 2 * y
        return against * self.mean(against * eta)

    def information(self, eta: Vector) -> Vector:
        odds = np.exp(-np.abs(eta))
        return np.asarray(odds / (1 + odds) ** 2)

    def mean(self, eta: Vector) -> Vector:
        return np.asarray(1 / (1 + np.exp(np.minimum(-eta, 700))))

    def saturated(self, rows: Rows, dispersion: float) -> float:
        return 0.0

    def gains(self, y: Vector) -> Vector:
        return np.where(y == 1, 1.0, np.where(y == 0, -1.0, 0.0))


FAMILY = Logistic()
