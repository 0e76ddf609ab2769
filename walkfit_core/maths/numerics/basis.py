"""The coordinates that a fleet works in: standardised columns, whitened to precondition the problem.

Coefficients appear in three forms. *Raw* ones multiply the columns as they are. *Scaled* ones multiply the
columns after centring and scaling. A *point* v is what tokens carry: scaled = origin + transform · v, where
the transform whitens the design. A *term* is a feature or the intercept, which comes first in all three.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from walkfit_core.errors import InputError
from walkfit_core.maths.numerics.arrays import Mask, Matrix, Metric, Vector, norm, solve, times
from walkfit_core.maths.numerics.moments import Moments

EPSILON = float(np.finfo(np.float64).eps)

#: Past this condition number, columns count as linearly dependent.
_MAX_CONDITION = 1e12

#: Up to this condition number, a transform in single precision still whitens the design to three digits.
_FLOAT_CONDITION = 1e4

#: An eigenvalue of a Hessian that is below this share of the trace is mostly rounding error.
_TRUSTED = 1e-14


class Coordinates(Protocol):
    """An affine map between the points that tokens carry and the raw numbers that a user is given."""

    @property
    def size(self) -> int:
        """The number of entries in a point."""

    def raw(self, point: Vector) -> Vector: ...

    def raw_steps(self, steps: Matrix) -> Matrix:
        """Return the change in the raw numbers for each column of `steps`, which are changes in a point."""

    def point(self, raw: Vector) -> Vector: ...


@dataclass(frozen=True)
class Basis:
    """The coordinates of a regression: the centres, scales and whitening transform of its columns."""

    intercept: bool
    #: Shape (features,), as is `scales`. The centres are zero without an intercept.
    centres: Vector
    scales: Vector
    origin: Vector
    #: Shape (size, size), or a vector of ones if the design is not whitened.
    transform: Metric

    @property
    def size(self) -> int:
        return len(self.origin)

    @property
    def whitened(self) -> bool:
        return self.transform.ndim == 2

    @property
    def intercept_sensitivity(self) -> Vector:
        """How much a unit change in each scaled slope moves the raw intercept."""
        return np.abs(self.centres) / self.scales

    @property
    def raw_sensitivity(self) -> Vector:
        """The most that each raw coefficient can change in a scaled step of length 1."""
        return self.per_term(1 / self.scales, math.hypot(1, norm(self.intercept_sensitivity)))

    @cached_property
    def transform_norm(self) -> float:
        """A bound on how much the transform magnifies an error in a point."""
        return float(np.linalg.norm(self.transform)) if self.transform.ndim == 2 else 1.0

    def per_term(self, of_features: Vector, of_intercept: float) -> Vector:
        """Return one value per term: `of_features`, preceded by `of_intercept` if there is an intercept."""
        return np.append(of_intercept, of_features) if self.intercept else of_features

    def scaled(self, point: Vector) -> Vector:
        return self.origin + times(self.transform, point)

    def raw(self, point: Vector) -> Vector:
        return self.unscale(self.scaled(point))

    def point(self, raw: Vector) -> Vector:
        return solve(self.transform, self.scale(raw) - self.origin)

    def raw_steps(self, steps: Matrix) -> Matrix:
        """Return the change in the raw coefficients for each column of `steps`."""
        return self.unscale(self.transform @ steps if self.whitened else steps)

    def summand_sizes(self, raw: Vector) -> Vector:
        """Return the total size of the summands of each raw coefficient, which sets its rounding error."""
        sizes = np.abs(raw)
        if self.intercept:
            sizes[0] += np.abs(self.centres) @ sizes[1:]
        return sizes

    def scale(self, raw: Vector | Matrix) -> Vector:
        """Convert raw coefficients, or each column of a matrix of them, to scaled ones. This is linear."""
        scaled = (raw.T * self.per_term(self.scales, 1)).T
        if self.intercept:
            scaled[0] += self.centres @ raw[1:]
        return scaled

    def unscale(self, scaled: Vector | Matrix) -> Vector:
        """Convert scaled coefficients, or each column of a matrix of them, to raw ones."""
        raw = (scaled.T / self.per_term(self.scales, 1)).T
        if self.intercept:
            raw[0] -= self.centres @ raw[1:]
        return raw

    def ridge(self, l2: float) -> Metric:
        """Return Q such that l2/2 · ‖raw slopes‖² = ½ vᵀQv. The origin's slopes must be zero."""
        weights = self.per_term(l2 / self.scales**2, 0)
        return self.transform.T @ (weights[:, None] * self.transform) if self.transform.ndim == 2 else weights

    def lasso(self, l1: float) -> Vector:
        """Return weights such that l1 · ‖raw slopes‖₁ = Σ weight · |v|. The basis must not be whitened."""
        return self.per_term(l1 / self.scales, 0)


def raw_basis(features: int, *, intercept: bool) -> Basis:
    """Return the basis that leaves the columns as they are, which the paper's algorithms work in."""
    size = features + intercept
    return Basis(intercept, np.zeros(features), np.ones(features), np.zeros(size), np.ones(size))


def scaled_basis(scales: Vector) -> Basis:
    """Return the basis in which a point is the raw numbers times `scales`."""
    return replace(raw_basis(len(scales), intercept=False), scales=scales)


def standard_basis(moments: Moments, *, intercept: bool, level: float) -> Basis:
    """Return the basis of standardised columns, whose origin has the intercept `level` and zero slopes."""
    means, variances = moments.means[:-1], moments.squares[:-1] / moments.weight
    spreads = np.sqrt(variances if intercept else variances + means**2)
    scales = np.where(constant_columns(moments, intercept=intercept), 1.0, spreads)
    origin = np.zeros(len(means) + intercept)
    if intercept:
        origin[0] = level
    return Basis(
        intercept, means if intercept else np.zeros_like(means), scales, origin, np.ones(len(origin))
    )


def constant_columns(moments: Moments, *, intercept: bool) -> Mask:
    """Mark the features that add nothing: those that never vary or, with no intercept, are always zero."""
    means, spreads = np.abs(moments.means[:-1]), np.sqrt(moments.squares[:-1] / moments.weight)
    return spreads <= 8 * EPSILON * means if intercept else spreads + means == 0


@dataclass(frozen=True)
class DesignSVD:
    """The singular value decomposition of a standardised design, with rows appended for its ridge penalty.

    Each column is first divided by its norm, which `lengths` holds.
    """

    lengths: Vector
    #: R from the QR decomposition of the same matrix.
    factor: Matrix
    singular: Vector
    #: The right singular vectors, one per row.
    directions: Matrix
    #: Marks the directions whose singular value cannot be told from zero.
    dependent: Mask

    def dependent_names(self, names: Sequence[str]) -> str:
        """Return the names of the linearly dependent columns, as text for a message."""
        return leading(np.abs(self.directions[self.dependent]).max(axis=0), names, 1e-4)


def decompose(basis: Basis, moments: Moments, l2: float) -> DesignSVD:
    """Return the SVD of the design, from its `moments`, in the centres and scales of `basis`."""
    assert moments.factor is not None
    means = moments.means[:-1]
    stacked = np.vstack(
        [
            moments.factor[:, :-1] / np.sqrt(moments.weight),
            means - basis.centres,
            np.sqrt(l2) * np.eye(len(means)),
        ]
    )
    stacked /= basis.scales
    # A strong ridge on a column with a small spread must not pass for ill conditioning.
    lengths = np.linalg.norm(stacked, axis=0)
    lengths[lengths == 0] = 1
    factor = np.asarray(np.linalg.qr(stacked / lengths, mode="r"))
    _, singular, directions = np.linalg.svd(factor)
    # A column far from zero was rounded in proportion to its size, not to its spread.
    rounding = EPSILON * np.abs(directions) @ (1 + np.abs(means) / basis.scales / lengths)
    dependent = singular < np.maximum(singular[0] / _MAX_CONDITION, 16 * rounding)
    return DesignSVD(lengths, factor, singular, directions, dependent)


def whitening(
    basis: Basis, moments: Moments, l2: float, names: Sequence[str], *, rough: bool = False
) -> Matrix:
    """Return the upper triangular transform that gives the design, with its ridge, an identity Gram matrix.

    Any invertible transform gives the same optimum. So with `rough`, the transform is rounded to single
    precision if that still whitens well enough, and then costs half as much to send.

    Raises InputError, with their `names`, for columns that are linearly dependent.
    """
    features = len(basis.scales)
    transform = np.eye(basis.size)
    if features == 0:
        return transform
    svd = decompose(basis, moments, l2)
    if svd.dependent.any():
        raise InputError(
            f"The columns {svd.dependent_names(names)} are duplicates or combinations of one another, so "
            "their coefficients are not determined; leave one out with --exclude, or add --l2."
        )
    transform[-features:, -features:] = np.triu(np.linalg.inv(svd.factor)) / svd.lengths[:, None]
    in_range = np.abs(np.log10(svd.lengths)).max() < 20
    if rough and in_range and svd.singular[0] < _FLOAT_CONDITION * svd.singular[-1]:
        return transform.astype(np.float32).astype(np.float64)
    return transform


def rewhitened(basis: Basis, hessian: Matrix) -> Basis:
    """Return a basis in which `hessian`, which is given in `basis`, is a multiple of the identity.

    This centres and whitens the rows again, with each row weighted by its curvature. An outlier that the
    model predicts almost surely has no curvature, and so no longer sets the scale. The slopes of the origin
    of `basis` must be zero.
    """
    first, size = int(basis.intercept), basis.size
    if size == first:
        return basis
    hessian = hessian / (hessian[0, 0] if first else np.trace(hessian) / size)
    means = hessian[0, 1:] if first else np.zeros(size)
    least = _TRUSTED * np.trace(hessian[first:, first:])
    values, directions = np.linalg.eigh(hessian[first:, first:] - np.outer(means, means))
    spreads = np.sqrt(np.maximum(values, least or 1.0))
    old = basis.transform[first:, first:] if basis.whitened else np.eye(size - first)
    back = np.linalg.inv(old)
    rescaling = np.linalg.norm(spreads[:, None] * directions.T @ back, axis=0)
    transform = np.eye(size)
    transform[first:, first:] = rescaling[:, None] * (old @ directions) / spreads
    centres = basis.centres + basis.scales * (means @ back)
    return replace(basis, centres=centres, scales=basis.scales * rescaling, transform=transform)


def leading(weights: Vector, names: Sequence[str], share: float) -> str:
    """Return the names whose weight is at least `share` of the largest, as text for a message."""
    chosen = [
        repr(name) for name, weight in zip(names, weights, strict=True) if weight >= share * weights.max()
    ]
    return ", ".join(chosen[:8]) + (f" and {len(chosen) - 8} more" if len(chosen) > 8 else "")
