"""The coordinates that a fleet works in.

Three sets of units appear. *Raw* coefficients multiply the columns as they are. *Scaled* ones multiply the
columns after centring and scaling. A *point* v is what tokens carry: scaled = origin + transform · v, where
the transform whitens the design. With an intercept, it is the first entry in all three.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from walkfit_core.errors import InputError
from walkfit_core.maths.numerics.arrays import Mask, Matrix, Metric, Vector, solve, times
from walkfit_core.maths.numerics.moments import Moments

EPSILON = float(np.finfo(np.float64).eps)

#: Past this condition number, columns count as linearly dependent.
_MAX_CONDITION = 1e12

#: Up to this condition number, rounding a transform to floats leaves the design white to three digits.
_FLOAT_CONDITION = 1e4

#: Below this share of the largest, an eigenvalue of a Hessian is mostly rounding.
_TRUSTED = 1e-14


class Coordinates(Protocol):
    """Between the points that tokens carry, and the raw numbers that a user is given."""

    @property
    def size(self) -> int:
        """Of a point."""

    def raw(self, point: Vector) -> Vector: ...

    def raw_steps(self, steps: Matrix) -> Matrix: ...

    def point(self, raw: Vector) -> Vector: ...


@dataclass(frozen=True)
class Basis:
    intercept: bool
    #: One for each feature. The centres are zero without an intercept.
    centres: Vector
    scales: Vector
    origin: Vector
    #: A full matrix, or ones where the design is not whitened.
    transform: Metric

    @property
    def size(self) -> int:
        return len(self.origin)

    @property
    def whitened(self) -> bool:
        return self.transform.ndim == 2

    @property
    def leverage(self) -> Vector:
        """How much each scaled slope moves the raw intercept."""
        return np.abs(self.centres) / self.scales

    @cached_property
    def stretch(self) -> float:
        """A bound on how much the transform magnifies an error in a point."""
        return float(np.linalg.norm(self.transform)) if self.transform.ndim == 2 else 1.0

    def per_term(self, of_features: Vector, of_intercept: float) -> Vector:
        return np.append(of_intercept, of_features) if self.intercept else of_features

    def scaled(self, point: Vector) -> Vector:
        return self.origin + times(self.transform, point)

    def raw(self, point: Vector) -> Vector:
        return self.unscale(self.scaled(point))

    def point(self, raw: Vector) -> Vector:
        return solve(self.transform, self.scale(raw) - self.origin)

    def raw_steps(self, steps: Matrix) -> Matrix:
        """The change in the raw coefficients for each column of `steps`."""
        return self.unscale(self.transform @ steps if self.whitened else steps)

    def bulk(self, raw: Vector) -> Vector:
        """The size of what is summed to give each raw coefficient, which its rounding is in proportion to."""
        bulk = np.abs(raw)
        if self.intercept:
            bulk[0] += np.abs(self.centres) @ bulk[1:]
        return bulk

    def scale(self, raw: Vector | Matrix) -> Vector:
        """Scaled coefficients from raw ones, or from each column of a matrix. This is linear."""
        scaled = (raw.T * self.per_term(self.scales, 1)).T
        if self.intercept:
            scaled[0] += self.centres @ raw[1:]
        return scaled

    def unscale(self, scaled: Vector | Matrix) -> Vector:
        """Raw coefficients from scaled ones, or from each column of a matrix of them."""
        raw = (scaled.T / self.per_term(self.scales, 1)).T
        if self.intercept:
            raw[0] -= self.centres @ raw[1:]
        return raw

    def ridge(self, l2: float) -> Metric:
        """Q such that l2/2 · ‖raw slopes‖² = ½ vᵀQv. It needs an origin with no slopes."""
        weights = self.per_term(l2 / self.scales**2, 0)
        return self.transform.T @ (weights[:, None] * self.transform) if self.transform.ndim == 2 else weights

    def lasso(self, l1: float) -> Vector:
        """Weights such that l1 · ‖raw slopes‖₁ = Σ weight · |v|. It needs a basis that is not whitened."""
        return self.per_term(l1 / self.scales, 0)


def raw_basis(features: int, *, intercept: bool) -> Basis:
    """The columns as they are, which is what the paper's algorithms work on."""
    size = features + intercept
    return Basis(intercept, np.zeros(features), np.ones(features), np.zeros(size), np.ones(size))


def scaled_basis(scales: Vector) -> Basis:
    """A point is the raw numbers times `scales`."""
    return replace(raw_basis(len(scales), intercept=False), scales=scales)


def standard_basis(moments: Moments, *, intercept: bool, level: float) -> Basis:
    """Standardised columns. The origin is the model with the intercept `level` and no slopes."""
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
    """The features that add nothing: those that never vary or, with no intercept, that are always zero."""
    means, spreads = np.abs(moments.means[:-1]), np.sqrt(moments.squares[:-1] / moments.weight)
    return spreads <= 8 * EPSILON * means if intercept else spreads + means == 0


@dataclass(frozen=True)
class Axes:
    """The singular value decomposition of a standardised design with its ridge, over `lengths`."""

    lengths: Vector
    #: R from its QR decomposition.
    factor: Matrix
    singular: Vector
    #: One in each row.
    directions: Matrix
    #: The directions in which the design has nothing but rounding.
    dependent: Mask

    def culprits(self, names: Sequence[str]) -> str:
        """For a message: the columns that are linearly dependent."""
        return leading(np.abs(self.directions[self.dependent]).max(axis=0), names, 1e-4)


def decompose(basis: Basis, moments: Moments, l2: float) -> Axes:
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
    return Axes(lengths, factor, singular, directions, dependent)


def whitening(
    basis: Basis, moments: Moments, l2: float, names: Sequence[str], *, rough: bool = False
) -> Matrix:
    """The transform under which the standardised design, with its ridge, has an identity Gram matrix.

    It is an upper triangle. Any transform gives the same optimum, so a `rough` one is rounded to floats
    where they can hold it well enough, and costs half as much to send.

    Raises InputError, with their `names`, for columns that are linearly dependent.
    """
    features = len(basis.scales)
    transform = np.eye(basis.size)
    if features == 0:
        return transform
    axes = decompose(basis, moments, l2)
    if axes.dependent.any():
        raise InputError(
            f"The columns {axes.culprits(names)} are duplicates or combinations of one another, so their "
            "coefficients are not determined; leave one out with --exclude, or add --l2."
        )
    transform[-features:, -features:] = np.triu(np.linalg.inv(axes.factor)) / axes.lengths[:, None]
    in_range = np.abs(np.log10(axes.lengths)).max() < 20
    if rough and in_range and axes.singular[0] < _FLOAT_CONDITION * axes.singular[-1]:
        return transform.astype(np.float32).astype(np.float64)
    return transform


def reframed(basis: Basis, hessian: Matrix) -> Basis:
    """A basis in which `hessian` is round: it centres and whitens the rows as their curvature weighs them.

    An outlier that the model predicts surely has no such weight, and so no longer sets the scale. The origin
    of `basis` must have no slopes.
    """
    first, size = int(basis.intercept), basis.size
    if size == first:
        return basis
    hessian = hessian / (hessian[0, 0] if first else np.trace(hessian) / size)
    means = hessian[0, 1:] if first else np.zeros(size)
    floor = _TRUSTED * np.trace(hessian[first:, first:])
    values, directions = np.linalg.eigh(hessian[first:, first:] - np.outer(means, means))
    spreads = np.sqrt(np.maximum(values, floor or 1.0))
    old = basis.transform[first:, first:] if basis.whitened else np.eye(size - first)
    back = np.linalg.inv(old)
    rescaling = np.linalg.norm(spreads[:, None] * directions.T @ back, axis=0)
    transform = np.eye(size)
    transform[first:, first:] = rescaling[:, None] * (old @ directions) / spreads
    centres = basis.centres + basis.scales * (means @ back)
    return replace(basis, centres=centres, scales=basis.scales * rescaling, transform=transform)


def leading(weights: Vector, names: Sequence[str], share: float) -> str:
    """For a message: the names whose weight is at least `share` of the largest."""
    chosen = [
        repr(name) for name, weight in zip(names, weights, strict=True) if weight >= share * weights.max()
    ]
    return ", ".join(chosen[:8]) + (f" and {len(chosen) - 8} more" if len(chosen) > 8 else "")
