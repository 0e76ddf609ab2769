"""A lower bound on the smallest eigenvalue of a matrix that is known only by its products."""

from __future__ import annotations

import math

import numpy as np

from walkfit_core.maths.numerics.arrays import Vector, norm

#: The chance, over the random start, that a bound is wrong.
RISK = 1e-6


class Lanczos:
    """A Lanczos iteration that bounds the smallest eigenvalue of a symmetric n × n matrix from below.

    The caller multiplies `vector` by the matrix and passes the product to `absorb`, until that gives a bound.

    The iteration starts from a random unit vector q. After k steps with characteristic polynomial χ and
    off-diagonal entries β, every eigenpair (λ, e) has |χ(λ)| · |⟨e, q⟩| ≤ Πβ. Except with probability RISK,
    |⟨e, q⟩| > RISK/√n for the smallest one. So once χ is large enough at half the least Ritz value, no
    eigenvalue lies below that. The Ritz value itself proves nothing: it can rest for many steps far above a
    hidden eigenvalue.
    """

    def __init__(self, size: int, random: np.random.Generator) -> None:
        start = random.standard_normal(size)
        self.vector: Vector = start / norm(start)
        #: An upper bound on the smallest eigenvalue.
        self.least_seen = math.inf
        self._basis = np.empty((0, size))
        self._diagonal: list[float] = []
        self._off_diagonal: list[float] = []

    def absorb(self, product: Vector) -> float | None:
        """Take in the matrix times `vector`. Return the lower bound, or None if more steps are needed."""
        self._diagonal.append(float(self.vector @ product))
        self._basis = np.vstack([self._basis, self.vector])
        for _ in range(2):  # one orthogonalisation is too inexact if the product is nearly in the span
            product = product - (self._basis @ product) @ self._basis
        self._off_diagonal.append(norm(product))
        self.least_seen = self._least_ritz_value()
        bound = self.least_seen / 2
        if bound <= 0 or self._off_diagonal[-1] == 0 or len(self._basis) == len(product):
            return max(bound, 0.0)
        growth = np.log(self._pivots(bound)).sum() - np.log(self._off_diagonal).sum()
        if growth > math.log(math.sqrt(len(product)) / RISK):
            return bound
        self.vector = product / self._off_diagonal[-1]
        return None

    def _least_ritz_value(self) -> float:
        """Bound the least Ritz value from above, by bisection. Return 0 if it is not positive."""
        if self._pivots(0.0)[-1] <= 0:
            return 0.0
        low, high = 0.0, min(self.least_seen, self._diagonal[-1])
        for _ in range(64):
            middle = (low + high) / 2
            low, high = (middle, high) if self._pivots(middle)[-1] > 0 else (low, middle)
            if high - low < 1e-3 * high:
                break
        return high

    def _pivots(self, shift: float) -> list[float]:
        """Return the LDLᵀ pivots of the tridiagonal matrix less `shift`, up to the first non-positive one.

        If `shift` is below every Ritz value, all are positive, and their product is |χ(shift)|.
        """
        pivots = [self._diagonal[0] - shift]
        for diagonal, off_diagonal in zip(self._diagonal[1:], self._off_diagonal, strict=False):
            if pivots[-1] <= 0:
                break
            pivots.append(diagonal - shift - off_diagonal * off_diagonal / pivots[-1])
        return pivots
