"""The pooled fit in decimal arithmetic with 120 digits. It shares no code with walkfit."""

import decimal
import math
from dataclasses import dataclass
from decimal import Decimal
from functools import cache

import mpmath
import numpy as np

_CONTEXT = decimal.Context(prec=120, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])

#: Newton's method moves a separated row by about 1 a step, and so passes an outlier of 1e30 in this many.
_STEPS = 90

_exactly = np.frompyfunc(lambda value: Decimal(float(value)), 1, 1)

#: These two are slow, and need fewer digits than the sums in which their results cancel.
_SHORTER = decimal.Context(prec=50, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
_FAR = Decimal(10**6)
_exp = np.frompyfunc(lambda value: max(min(value, _FAR), -_FAR).exp(_SHORTER), 1, 1)
_log = np.frompyfunc(cache(lambda count: count.ln(_SHORTER) if count else count), 1, 1)


@dataclass(frozen=True)
class Exact:
    #: Decimals, with the intercept first if there is one.
    coefficients: np.ndarray
    errors: np.ndarray
    deviance: float
    null_deviance: float
    dispersion: float
    aic: float
    site_losses: list[float]


def fit(frames, loss="squared", *, errors="classical", weights=None, offset=None, intercept=True):
    """None if there is no optimum. Every column but y, `weights` and `offset` is a feature."""
    sites = np.repeat(range(len(frames)), [len(frame) for frame in frames])
    table = {name: _exactly(np.concatenate([frame[name] for frame in frames])) for name in frames[0]}
    ones = _exactly(np.ones(len(sites)))
    y, w, shift = table.pop("y"), table.pop(weights, ones), table.pop(offset, 0 * ones)
    design = np.column_stack([*[ones] * intercept, *table.values()])
    rows, size = design.shape
    with decimal.localcontext(_CONTEXT):
        if (coefficients := _minimise(loss, design, y, w, shift)) is None:
            return None
        values, slopes, curvatures = _parts(loss, design @ coefficients + shift, y)
        level = _minimise(loss, ones[:, None], y, w, shift)[0] if intercept else 0
        deviance, dispersion = 2 * w @ values, w @ (slopes**2 / curvatures) / (rows - size)
        covariance = _inverse(design.T * (w * curvatures) @ design)
        scores = design * (w * slopes)[:, None]
        if errors == "classical":
            variances = np.diagonal(covariance) * (dispersion if loss == "squared" else 1)
        elif errors == "robust":
            variances = ((scores @ covariance) ** 2).sum(axis=0)
        else:
            scores = np.array([scores[sites == site].sum(axis=0) for site in set(sites)])
            correction = Decimal(len(scores) * (rows - 1)) / ((len(scores) - 1) * (rows - size))
            variances = ((scores @ covariance) ** 2).sum(axis=0) * correction
        return Exact(
            coefficients,
            np.sqrt(variances.astype(float)),
            float(deviance),
            float(2 * w @ _parts(loss, level + shift, y)[0]),
            float(dispersion),
            _misfit(loss, float(deviance), y, w) + 2 * size,
            [
                float((w * values)[sites == site].sum() / w[sites == site].sum())
                for site in sorted(set(sites))
            ],
        )


def _misfit(loss, deviance, y, w):
    """Minus twice the log-likelihood."""
    if loss == "squared":
        return len(y) * (math.log(2 * math.pi * deviance / len(y) or 1) + 1) - float(sum(v.ln() for v in w))
    if loss == "logistic":
        return deviance
    with mpmath.workdps(50):
        counts = [mpmath.mpf(float(count)) for count in y]
        own = [count * mpmath.log(count or 1) - count - mpmath.loggamma(count + 1) for count in counts]
        return deviance - 2 * float(mpmath.fdot(map(float, w), own))


def _parts(loss, eta, y):
    """Each row's half deviance, with its first two derivatives."""
    if loss == "squared":
        return (eta - y) ** 2 / 2, eta - y, 0 * y + 1
    if loss == "poisson":
        mean = _exp(eta)
        return mean - y - y * (eta - _log(y)), mean - y, mean
    against = 1 - 2 * y
    odds = _exp(against * eta)
    values = _exactly(np.logaddexp(0, (against * eta).astype(float)))
    return values, against * odds / (1 + odds), odds / (1 + odds) ** 2


def _minimise(loss, design, y, w, shift):
    point = 0 * design[0]
    if loss == "poisson":  # from a weighted fit to the logarithms, as huge counts are far from zero
        weighted = design.T * (w * (y + 1))
        point = _inverse(weighted @ design) @ weighted @ (_log(y + 1) - shift)
    parts = _parts(loss, design @ point + shift, y)
    for _ in range(_STEPS):
        step = -_inverse(design.T * (w * parts[2]) @ design) @ (design.T @ (w * parts[1]))
        if not all(each.is_finite() for each in step):
            return None
        if loss == "squared" or np.abs(design @ step).max() < 1e-18:
            return point + step
        before = w @ parts[0]
        for _ in range(200):
            parts = _parts(loss, design @ (point + step) + shift, y)
            if w @ parts[0] <= before + abs(before) / 10**14 + Decimal("1e-25"):
                break
            step = step / 2
        point = point + step
    return None


def _inverse(matrix):
    size = len(matrix)
    work = np.hstack([matrix, _exactly(np.eye(size))])
    for pivot in range(size):
        work[pivot] = work[pivot] / work[pivot, pivot]
        for row in set(range(size)) - {pivot}:
            work[row] = work[row] - work[row, pivot] * work[pivot]
    return work[:, size:]
