"""The gamma family with the log link, for positive amounts whose spread is in proportion to their mean."""

import math

import numpy as np

from walkfit_core.errors import DataError
from walkfit_core.maths.models.families.family import Family
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.maths.numerics.stirling import log_poisson_peak


class Gamma(Family):
    """The gamma family, with the loss r − 1 − log r for the ratio r = y / exp(η).

    The link is not canonical: a row's curvature is r, and its Fisher information is 1. As in statsmodels'
    default fit, classical standard errors use the information, and sandwich errors use the curvature.
    """

    name = "gamma"
    dispersion = "estimated"
    separable = False

    def value(self, eta: Vector, y: Vector) -> Vector:
        excess = np.log(y) - eta
        return np.asarray(np.expm1(excess) - excess)

    def slope(self, eta: Vector, y: Vector) -> Vector:
        return np.asarray(-np.expm1(np.log(y) - eta))

    def curvature(self, eta: Vector, y: Vector) -> Vector:
        return np.asarray(np.exp(np.log(y) - eta))

    def information(self, eta: Vector) -> Vector:
        return np.ones_like(eta)

    def mean(self, eta: Vector) -> Vector:
        return np.exp(eta)

    def link(self, mean: float) -> float:
        return math.log(mean)

    def check(self, y: Vector) -> None:
        if count := int((y <= 0).sum()):
            raise DataError(
                f"The target is zero or negative in {count} of {len(y)} rows, and gamma loss needs it above "
                "0; correct them, empty those cells to drop the rows, or choose another --loss."
            )

    def saturated(self, rows: Rows, dispersion: float) -> float:
        """Return Σ (k log k − k − log Γ(k) − log y), for each row's shape k = w / dispersion."""
        shapes = (np.ones_like(rows.target) if rows.weights is None else rows.weights) / dispersion
        return float((log_poisson_peak(shapes) + np.log(shapes) - np.log(rows.target)).sum())

    def intercept_step(self, newton: float) -> float:
        return -math.log1p(max(-newton, 1e-13 - 1))  # a very long step is taken in parts


FAMILY = Gamma()
