"""The Poisson family with the log link."""

import math

import numpy as np

from walkfit_core.errors import DataError, InputError
from walkfit_core.maths.models.families.family import CanonicalFamily
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.maths.numerics.stirling import log_poisson_peak


class Poisson(CanonicalFamily):
    """The Poisson family, with the loss exp(η) − yη plus the constant that makes it half the deviance."""

    name = "poisson"
    in_every_release = True
    counts_events = True
    takes_exposure = True
    dispersion = "fixed"
    equidispersed = "Poisson counts"

    def value(self, eta: Vector, y: Vector) -> Vector:
        # The loss is expanded about η = log y, so that a large count keeps its digits.
        counted = y > 0
        excess = eta - np.log(np.where(counted, y, 1))
        return np.where(counted, y * (np.expm1(excess) - excess), np.exp(eta))

    def slope(self, eta: Vector, y: Vector) -> Vector:
        return np.exp(eta) - y

    def information(self, eta: Vector) -> Vector:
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

    def saturated(self, rows: Rows, dispersion: float) -> float:
        return rows.total(log_poisson_peak(rows.target))

    def gains(self, y: Vector) -> Vector:
        return np.where(y == 0, -1.0, 0.0)

    def intercept_step(self, newton: float) -> float:
        return math.log1p(max(newton, 1e-13 - 1))  # a very long step is taken in parts


FAMILY = Poisson()
