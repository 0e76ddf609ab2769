"""The Gaussian family with the identity link: least squares."""

import math

import numpy as np

from walkfit_core.maths.models.families.family import CanonicalFamily
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.maths.numerics.bounded import Bounded


class Squared(CanonicalFamily):
    """The Gaussian family, with the loss ½ (η − y)²."""

    name = "squared"
    in_every_release = True
    dispersion = "estimated"
    quadratic = True
    separable = False
    saturates_at_zero = True

    def value(self, eta: Vector, y: Vector) -> Vector:
        return 0.5 * (eta - y) ** 2

    def slope(self, eta: Vector, y: Vector) -> Vector:
        return eta - y

    def information(self, eta: Vector) -> Vector:
        return np.ones_like(eta)

    def saturated(self, rows: Rows, dispersion: float) -> float:
        """Return only the weights' part of the log-likelihood. `misfit` adds the variance's part."""
        return 0.0 if rows.weights is None else float(np.log(rows.weights).sum()) / 2

    def misfit(self, deviance: Bounded[float], rows: int) -> Bounded[float] | None:
        """Return −2 log-likelihood at the variance's maximum likelihood estimate, as statsmodels does.

        An exact fit has no such maximum, and gives None.
        """
        if not deviance.value > 2 * deviance.bound:
            return None
        value = rows * (math.log(2 * math.pi * deviance.value / rows) + 1)
        return Bounded(value, 2 * rows * deviance.bound / deviance.value)


FAMILY = Squared()
