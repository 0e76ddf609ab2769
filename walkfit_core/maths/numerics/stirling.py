"""Stirling's series, for the part of a log-likelihood in which a log-gamma function would cancel."""

import math

import numpy as np

from walkfit_core.maths.numerics.arrays import Vector

#: From here on, three terms of Stirling's series are exact to 1e-15.
_LARGE = 50


def log_poisson_peak(x: Vector) -> Vector:
    """Return x log x − x − log Γ(x + 1) for each x ≥ 0, with all its digits however large x is."""
    large = np.maximum(x, _LARGE)
    each = -np.log(2 * math.pi * large) / 2 - (1 / 12 - (1 / 360 - 1 / 1260 / large**2) / large**2) / large
    values, places = np.unique(x[x < _LARGE], return_inverse=True)
    exact = [value * math.log(value or 1) - value - math.lgamma(value + 1) for value in values.tolist()]
    each[x < _LARGE] = np.array(exact)[places]
    return np.asarray(each)
