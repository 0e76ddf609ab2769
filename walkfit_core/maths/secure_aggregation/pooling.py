"""Computes the fleet's moments from sums over sites, which are all that secure aggregation can give.

QR factors do not add, and a Gram matrix has only half their digits. So the fleet sums a Gram matrix, whitens
its rows with what that shows, and sums again. Each round resolves singular values a million times smaller.
"""

from __future__ import annotations

import numpy as np

from walkfit_core.maths.numerics.arrays import Matrix, Vector
from walkfit_core.maths.numerics.basis import EPSILON
from walkfit_core.maths.numerics.moments import Moments

LARGEST = float(np.finfo(np.float64).max)

#: A Gram matrix whose eigenvalues are all above the first share of the largest has eight digits in every
#: direction. Any other is whitened as if none were below the second.
_RESOLVED = 1e-8
_SHIFT = 1e-13

#: After this many rounds, what is left is below the rounding of the rows themselves.
_MAX_ROUNDS = 3


def sums(site: Moments, centres: Vector) -> Vector:
    """Return one site's Σ w d, for the deviations d from `centres`. It is capped at LARGEST."""
    return _finite(site.weight * (site.means - centres))


def squares(site: Moments, centres: Vector) -> Vector:
    """Return one site's Σ w d², for the deviations d from `centres`. It is capped at LARGEST."""
    return _finite(site.squares + site.weight * (site.means - centres) ** 2)


def gram(site: Moments, centres: Vector, scales: Vector, transform: Matrix | None) -> Matrix:
    """Return one site's Σ w z zᵀ, for z = d / scales · transform."""
    assert site.factor is not None
    rows = np.vstack([site.factor, np.sqrt(site.weight) * (site.means - centres)]) / scales
    rows = rows if transform is None else rows @ transform
    return rows.T @ rows


def recentred(weight: float, centres: Vector, sums: Vector, squares: Vector) -> tuple[Vector, Vector]:
    """Return the means and the squares about them, from totals about `centres` that are near the means.

    A constant column gets its exact mean, and no spread at all.
    """
    shift = sums / weight
    about_means = squares - shift * sums
    about_means[about_means <= 8 * EPSILON * squares] = 0
    return centres + shift, np.where(squares < LARGEST, about_means, np.inf)


class Whitener:
    """An iteration that finds a factor of the fleet's centred cross-products from summed Gram matrices.

    In each round, add up the sites' `gram` at the present `transform`, and pass the total to `absorb`.
    """

    def __init__(self, squares: Vector) -> None:
        self._varies = squares > 0
        self.scales = np.where(self._varies, np.sqrt(squares), 1.0)
        self.transform: Matrix | None = None
        self._back = np.eye(len(squares))
        self._rounds = 0

    def absorb(self, gram: Matrix) -> Matrix | None:
        """Return F with FᵀF = Σ w d dᵀ, or None if another round is needed.

        Only the features are whitened. The target may well depend on them, and its column is not used.
        """
        self._rounds += 1
        features = np.flatnonzero(self._varies[:-1])
        among = np.ix_(features, features)
        values, directions = np.linalg.eigh(gram[among])
        if not len(values) or values[0] > _RESOLVED * values[-1] or self._rounds == _MAX_ROUNDS:
            factor = np.zeros_like(gram)
            factor[among] = np.sqrt(np.maximum(values, 0))[:, None] * directions.T
            factor[-1, -1] = self._varies[-1]
            return np.asarray(factor @ self._back * self.scales)
        roots = np.sqrt(np.maximum(values, _SHIFT * values[-1]))
        onward, back = np.eye(len(gram)), np.eye(len(gram))
        onward[among], back[among] = directions / roots, roots[:, None] * directions.T
        self.transform = onward if self.transform is None else self.transform @ onward
        self._back = back @ self._back
        return None


def _finite(values: Vector) -> Vector:
    return np.nan_to_num(values, nan=LARGEST)
