"""What a site finds when it checks coefficients against its raw rows.

A survey works on rows that were rounded when they were put in the fleet's basis. A check does not: it forms
residuals and scores in compensated arithmetic, and says how much rounding is left in them.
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

#: Whose scores count as independent: each row's, each site's, or none are wanted.
Clusters: TypeAlias = Literal["rows", "sites"] | None

#: Of a target: a residual that an exact fit may be left with.
_TRACE = 1e-9

#: The curvature of a row with a smaller residual may have been lost to underflow.
_UNDERFLOW = 1e-290

#: Past this stretch of the basis, even compensated rounding in η can reach the coefficients.
_ILL_CONDITIONED = 1e5


@dataclass(frozen=True)
class Findings:
    """Sums over rows, so those of sites add up, and their total tells nothing of which site has which row.

    A row has weight w, residual r = ∂ℓ/∂η, curvature c = ∂²ℓ/∂η², and the values z in the basis.
    """

    #: Σ wℓ, and Pearson's Σ w r²/i for the Fisher information i, which is c under a canonical link.
    loss: float
    pearson: float
    #: How many rows miss a target other than 0 by more than a trace. Zero if the dispersion is fixed.
    misses: int
    #: Σ w r (x − centres).
    score: Pair
    #: Σ wc δ², where δ bounds the rounding in η.
    blur: float
    #: 2 Σ w|r| ‖z‖, which bounds what rounding the residuals and their sum does to the score. Zero for
    #: squared loss.
    pull: float
    #: Σ wc ‖z‖³, which bounds how fast the curvature can fall. Zero for squared loss.
    bend: float
    #: Σ wc z zᵀ.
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
    cuts = 1 if basis.stretch < _ILL_CONDITIONED else 2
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
        # Any other loss rounds η and r to doubles, so it can do with sums that are only as good as that.
        cut = None if quadratic else compensated.Cut(columns, scales)
        (eta, low), blur = _predictor(columns, coefficients, cut, cuts)
        if rows.offset is not None:
            eta, lost = compensated.add(eta, rows.offset[part])
            low += lost
        if quadratic:
            residuals = (eta - y) + low
            values, curvatures = residuals**2 / 2, np.ones(len(y))
            misses += int(((np.abs(residuals) > _TRACE * np.abs(y)) & (y != 0)).sum())
        else:
            eta += low
            blur = np.maximum(blur, EPSILON) + EPSILON * (np.abs(eta) + 2) + loss.rounding(y)
            values, residuals, curvatures = loss.value(eta, y), loss.slope(eta, y), loss.curvature(eta, y)
            if loss.dispersion == "estimated":
                misses += int((np.abs(residuals) > _TRACE).sum())
        information = curvatures if loss.canonical else loss.information(eta)
        pulls, stiffness = weights * residuals, weights * (information if expected else curvatures)
        ratios = np.divide(residuals, information, out=np.zeros(len(y)), where=np.abs(residuals) > _UNDERFLOW)
        sums[:3] += weights @ values, pulls @ ratios, stiffness @ blur**2
        design = in_basis(columns[0]) if cut or curvature is not None or meat is not None else columns[0]
        summed = None
        if cut:
            lengths = np.sqrt(np.einsum("ij,ij->j", design, design))
            pull = float(np.abs(pulls) @ lengths)
            quick, errors = cut.along_rows(pulls)
            if basis.stretch * norm(errors / scales / EPSILON) <= pull:
                summed = quick
            sums[3:] += 2 * pull, (stiffness * lengths) @ lengths**2
        high, low = summed or compensated.total(compensated.multiply(columns, (pulls, np.zeros(1))), axis=1)
        high, lost = compensated.add(score[0], high)
        score = high, score[1] + low + lost
        for matrix, factors in ((curvature, np.sqrt(stiffness)), (meat, pulls)):
            if matrix is not None:
                weighted = design * factors
                matrix += weighted @ weighted.T
    if clusters == "sites":
        own = in_basis((score[0] + score[1])[:, None])
        meat = own @ own.T
    summed_loss, summed_pearson, summed_blur, pull, bend = sums.tolist()
    return Findings(summed_loss, summed_pearson, misses, score, summed_blur, pull, bend, curvature, meat)


def _predictor(
    columns: Pair, coefficients: Pair, cut: compensated.Cut | None, cuts: int
) -> tuple[Pair, Vector]:
    """Each row's η less its offset, and a bound on the rounding in it."""
    if cut:
        eta, error = cut.down_columns(coefficients)
        if error <= EPSILON:
            return eta, np.full(len(eta[0]), error)
    terms = compensated.multiply(columns, (coefficients[0][:, None], coefficients[1][:, None]))
    blur = 8 * EPSILON**2 * np.abs(terms[0]).sum(axis=0) * math.sqrt(len(terms[0]))
    return compensated.total(terms, axis=0, cuts=cuts), blur


def combine(sites: Iterable[Findings]) -> Findings:
    return reduce(_add, sites)


def _add(one: Findings, other: Findings) -> Findings:
    """The sites' scores cancel, so they are added without rounding."""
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
