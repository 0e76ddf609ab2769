"""A lower bound on the smallest eigenvalue of a matrix that is known only by its products."""

from __future__ import annotations

import math

import numpy as np

from walkfit_core.maths.numerics.arrays import Vector, norm

#: The chance, over the random start, that a bound is wrong.
RISK = 1e-6


class Lanczos:
    """Lanczos iteration from a random unit vector q. Multiply `vector`, and `absorb` the product.

    After k steps with characteristic polynomial χ and off-diagonal entries β, every eigenpair (λ, e) has
    |χ(λ)| · |⟨e, q⟩| ≤ Πβ. Except with probability RISK, |⟨e, q⟩| > RISK/√n for the smallest one. So once
    χ is large enough at half the least Ritz value, no eigenvalue lies below that. The Ritz value itself
    proves nothing: it can rest for many steps far above a hidden eigenvalue.
    """

    def __init__(self, size: int, random: np.random.Generator) -> None:
        start = random.standard_normal(size)
        self.vector: Vector = start / norm(start)
        #: An upper bound on the smallest eigenvalue.
        self.least_seen = math.inf
        self._basis = np.empty((0, size))
        self._diagonal: list[float] = []
        self._beside: list[float] = []

    def absorb(self, product: Vector) -> float | None:
        """Take the matrix times `vector`. Returns the lower bound once there is one."""
        self._diagonal.append(float(self.vector @ product))
        self._basis = np.vstack([self._basis, self.vector])
        for _ in range(2):  # once leaves too much rounding when the product is nearly in the span
            product = product - (self._basis @ product) @ self._basis
        self._beside.append(norm(product))
        self.least_seen = self._least_ritz_value()
        bound = self.least_seen / 2
        if bound <= 0 or self._beside[-1] == 0 or len(self._basis) == len(product):
            return max(bound, 0.0)
        growth = np.log(self._pivots(bound)).sum() - np.log(self._beside).sum()
        if growth > math.log(math.sqrt(len(product)) / RISK):
            return bound
        self.vector = product / self._beside[-1]
        return None

    def _least_ritz_value(self) -> float:
        """By bisection, from above. It is 0 for one that is not positive."""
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
        """Those of the tridiagonal matrix less `shift`, up to the first that is not positive.

        Below every Ritz value all are positive, and their product is |χ(shift)|.
        """
        pivots = [self._diagonal[0] - shift]
        for diagonal, beside in zip(self._diagonal[1:], self._beside, strict=False):
            if pivots[-1] <= 0:
                break
            pivots.append(diagonal - shift - beside * beside / pivots[-1])
        return pivots
