"""The sums that a site computes when it checks coefficients against its raw rows.

A survey works on rows that were rounded when they were put in the fleet's basis. A check avoids that error:
it forms residuals and scores from the raw rows in compensated arithmetic, and bounds the rounding error that
is left. inference/refinement.py turns the totals into a Newton step and error bounds.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Literal, TypeAlias

import numpy as np

from walkfit_core.maths.models.families.family import Family
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics import compensated
from walkfit_core.maths.numerics.arrays import Matrix, Vector, norm
from walkfit_core.maths.numerics.basis import EPSILON, Basis
from walkfit_core.maths.numerics.compensated import Pair

#: The clusters of a sandwich estimator, whose scores count as independent. None asks for no sandwich.
Clusters: TypeAlias = Literal["rows", "sites"] | None

#: A residual below this share of its target counts as an exact fit.
_EXACT_FIT = 1e-9

#: The curvature of a row with a smaller residual may have been lost to underflow.
_UNDERFLOW = 1e-290

#: Past this `Basis.transform_norm`, even the rounding of a compensated η can affect the coefficients.
_ILL_CONDITIONED = 1e5


@dataclass(frozen=True)
class Findings:
    """The sums over rows that a check returns, for one site or added up over the fleet.

    Their total does not show which site has which row. A row has weight w, residual r = ∂ℓ/∂η, curvature
    c = ∂²ℓ/∂η², raw values x, and values z in the basis. `blur`, `pull` and `bend` are named as on the wire.
    """

    #: Σ wℓ, and Pearson's Σ w r²/i for the Fisher information i, which is c under a canonical link.
    loss: float
    pearson: float
    #: How many rows with a nonzero target are not fitted exactly. It is zero if the dispersion is fixed.
    misses: int
    #: The score Σ w r (x − centres), with one entry per term.
    score: Pair
    #: The rounding error of the linear predictor: Σ wc δ², where δ bounds the error in a row's η.
    blur: float
    #: The gradient size 2 Σ w|r| ‖z‖, which bounds the effect on the score of rounding the residuals and
    #: their sum. It is zero for squared loss.
    pull: float
    #: The third-derivative bound Σ wc ‖z‖³, which limits how fast the curvature can fall. It is zero for
    #: squared loss.
    bend: float
    #: The Hessian Σ wc z zᵀ, if it was asked for.
    curvature: Matrix | None
    #: Σ s sᵀ over the clusters' scores s = Σ w r z: the meat of a sandwich.
    meat: Matrix | None


def examine(
    loss: Family,
    rows: Rows,
    basis: Basis,
    coefficients: Pair,
    *,
    with_curvature: bool,
    clusters: Clusters,
    expected: bool = False,
) -> Findings:
    """Return a site's sums at `coefficients`, which multiply the columns less the basis's centres, unscaled.

    With `expected`, each row's Fisher information takes the place of its curvature.
    """
    size, quadratic = basis.size, loss.quadratic
    centres, scales = basis.per_term(basis.centres, 0), basis.per_term(basis.scales, 1)
    cuts = 1 if basis.transform_norm < _ILL_CONDITIONED else 2
    sums, misses = np.zeros(5), 0
    score = np.zeros(size), np.zeros(size)
    curvature = np.zeros((size, size)) if with_curvature else None
    meat = np.zeros((size, size)) if clusters == "rows" else None

    def in_basis(columns: Matrix) -> Matrix:
        scaled: Matrix = columns / scales[:, None]
        return basis.transform.T @ scaled if basis.transform.ndim == 2 else scaled

    for part, columns in rows.centred(centres):
        y = rows.target[part]
        weights = np.ones(len(y)) if rows.weights is None else rows.weights[part]
        # A loss that is not quadratic rounds η and r to doubles, so the quicker, less exact products suffice.
        split = None if quadratic else compensated.SplitMatrix(columns, scales)
        (eta, low), eta_rounding = _predictor(columns, coefficients, split, cuts)
        if rows.offset is not None:
            eta, lost = compensated.add(eta, rows.offset[part])
            low += lost
        if quadratic:
            residuals = (eta - y) + low
            values, curvatures = residuals**2 / 2, np.ones(len(y))
            misses += int(((np.abs(residuals) > _EXACT_FIT * np.abs(y)) & (y != 0)).sum())
        else:
            eta += low
            eta_rounding = np.maximum(eta_rounding, EPSILON) + EPSILON * (np.abs(eta) + 2) + loss.rounding(y)
            values, residuals, curvatures = loss.value(eta, y), loss.slope(eta, y), loss.curvature(eta, y)
            if loss.dispersion == "estimated":
                misses += int((np.abs(residuals) > _EXACT_FIT).sum())
        information = curvatures if loss.canonical else loss.information(eta)
        weighted_residuals = weights * residuals
        weighted_curvatures = weights * (information if expected else curvatures)
        ratios = np.divide(residuals, information, out=np.zeros(len(y)), where=np.abs(residuals) > _UNDERFLOW)
        sums[:3] += weights @ values, weighted_residuals @ ratios, weighted_curvatures @ eta_rounding**2
        design = in_basis(columns[0]) if split or curvature is not None or meat is not None else columns[0]
        summed = None
        if split:
            lengths = np.sqrt(np.einsum("ij,ij->j", design, design))
            pull = float(np.abs(weighted_residuals) @ lengths)
            quick, errors = split.along_rows(weighted_residuals)
            if basis.transform_norm * norm(errors / scales / EPSILON) <= pull:
                summed = quick
            sums[3:] += 2 * pull, (weighted_curvatures * lengths) @ lengths**2
        high, low = summed or compensated.total(
            compensated.multiply(columns, (weighted_residuals, np.zeros(1))), axis=1
        )
        high, lost = compensated.add(score[0], high)
        score = high, score[1] + low + lost
        for matrix, factors in ((curvature, np.sqrt(weighted_curvatures)), (meat, weighted_residuals)):
            if matrix is not None:
                weighted = design * factors
                matrix += weighted @ weighted.T
    if clusters == "sites":
        own = in_basis((score[0] + score[1])[:, None])
        meat = own @ own.T
    summed_loss, summed_pearson, blur, pull, bend = sums.tolist()
    return Findings(summed_loss, summed_pearson, misses, score, blur, pull, bend, curvature, meat)


def _predictor(
    columns: Pair, coefficients: Pair, split: compensated.SplitMatrix | None, cuts: int
) -> tuple[Pair, Vector]:
    """Return each row's η without its offset, and a bound on its rounding error."""
    if split:
        eta, error = split.down_columns(coefficients)
        if error <= EPSILON:
            return eta, np.full(len(eta[0]), error)
    terms = compensated.multiply(columns, (coefficients[0][:, None], coefficients[1][:, None]))
    rounding = 8 * EPSILON**2 * np.abs(terms[0]).sum(axis=0) * math.sqrt(len(terms[0]))
    return compensated.total(terms, axis=0, cuts=cuts), rounding


def combine(sites: Iterable[Findings]) -> Findings:
    """Return the total of the sites' sums."""
    return reduce(_add, sites)


def _add(one: Findings, other: Findings) -> Findings:
    """Add two sites' sums. Scores cancel near the optimum, so they are added in compensated arithmetic."""
    high, lost = compensated.add(one.score[0], other.score[0])
    curvature, meat = (
        None if first is None or second is None else first + second
        for first, second in ((one.curvature, other.curvature), (one.meat, other.meat))
    )
    return Findings(
        loss=one.loss + other.loss,
        pearson=one.pearson + other.pearson,
        misses=one.misses + other.misses,
        score=compensated.add(high, one.score[1] + other.score[1] + lost),
        blur=one.blur + other.blur,
        pull=one.pull + other.pull,
        bend=one.bend + other.bend,
        curvature=curvature,
        meat=meat,
    )
