"""Whether a model's columns span a constant, which decides what its null model is.

If they do, the null model is the best constant, as with an intercept. If not, it predicts η = 0.
"""

from __future__ import annotations

import numpy as np

from walkfit_coordinator.job.job import Job
from walkfit_coordinator.problems.table import Pooled
from walkfit_core.maths.numerics.arrays import Vector, norm
from walkfit_core.maths.numerics.basis import EPSILON, constant_columns, standard_basis
from walkfit_core.maths.numerics.moments import Moments

#: Moments of 0/1 columns are compared to within this.
_ROUNDING = 1e-9


def constant_coefficients(job: Job, pooled: Pooled) -> Vector | None:
    """Raw coefficients that give every row a linear predictor of 1, or None if the totals show none."""
    moments, layout = pooled.moments, pooled.layout
    means = moments.means[:-1]
    if job.intercept:
        return np.append(1.0, np.zeros(len(means)))
    if any(indicators := [all(feature.all_levels for _, feature in each) for each in layout.factors]):
        return np.repeat(np.array(indicators, np.float64), layout.widths)
    if len(fixed := np.flatnonzero(constant_columns(moments, intercept=True) & (means != 0))):
        return np.asarray(np.eye(1, len(means), fixed[0])[0] / means[fixed[0]])
    return None if moments.factor is None else _regress_ones(moments)


def needs_factor(job: Job, pooled: Pooled) -> bool:
    """Whether a wide model has 0/1 columns that may be a full set of indicators. Only a QR factor can tell.

    A job that has ruled out full curvature is not charged for one.
    """
    moments = pooled.moments
    means, variances = moments.means[:-1], moments.squares[:-1] / moments.weight
    allowed = job.self_tuning and job.curvature == "auto" and len(means) <= job.max_dense_features
    if moments.factor is not None or not allowed or constant_coefficients(job, pooled) is not None:
        return False
    return bool(means[np.abs(variances - means * (1 - means)) <= _ROUNDING].sum() >= 1 - _ROUNDING)


def _regress_ones(moments: Moments) -> Vector | None:
    """The least-squares coefficients of a column of ones, if they leave nothing but rounding."""
    assert moments.factor is not None
    scales = standard_basis(moments, intercept=False, level=0).scales
    rows = np.vstack([moments.factor[:, :-1] / np.sqrt(moments.weight), moments.means[:-1]]) / scales
    ones = np.eye(1, len(rows), len(rows) - 1)[0]
    solution = np.linalg.lstsq(rows, ones, rcond=None)[0]
    exact = norm(rows @ solution - ones) <= min(1e3 * EPSILON * np.abs(solution).sum(), _ROUNDING)
    return np.asarray(solution / scales) if exact else None
