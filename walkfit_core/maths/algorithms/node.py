"""What an algorithm sees of its agent: the local function f_i, its place in the graph, and its estimate."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from walkfit_core.errors import InputError
from walkfit_core.maths.admm.proximal import Newton
from walkfit_core.maths.models.local import LocalObjective
from walkfit_core.maths.numerics.arrays import Matrix, Vector

_PROX_ACCURACY = 1e-8


class Node:
    """An algorithm's view of one agent in one epoch: its function f_i, its weights and its estimate.

    The fleet minimises Σ f_i.
    """

    def __init__(
        self,
        objective: LocalObjective,
        weights: Vector,
        start: Vector,
        *,
        agents: int,
        walks: int = 0,
        tangent: bool = False,
        scale: float = 1.0,
    ) -> None:
        """f_i is `scale` times the `objective`."""
        #: x_i. Every node starts from the same one, and the algorithm replaces it as it goes.
        self.estimate = start
        #: The Metropolis weight w_ij of each neighbour, in the order in which their messages arrive as rows.
        #: `own_weight` is w_ii.
        self.weights = weights
        self.own_weight = 1 - float(weights.sum())
        #: N, and the number of tokens, which is 0 in a synchronous method.
        self.agents, self.walks = agents, walks
        #: Whether the Hessian of f_i is the same everywhere.
        self.quadratic = objective.quadratic
        #: Whether the paper would replace f_i by its tangent in a proximal step.
        self.tangent = tangent and not self.quadratic
        self._objective, self._scale = objective, scale
        self._solver: tuple[float, Newton] | None = None

    def value(self, point: Vector) -> float:
        return self._scale * self._objective.value(point)

    def gradient(self, point: Vector) -> Vector:
        return self._scale * self._objective.gradient(point)

    def hessian(self, point: Vector) -> Matrix:
        return self._scale * self._objective.curvature(point)

    def prox(self, centre: Vector, penalty: float, dual: Vector | float = 0.0) -> Vector:
        """Return the x that minimises f_i(x) + ⟨dual, x⟩ + penalty/2 · ‖x − centre‖²."""
        start, scale = self.estimate, self._scale
        if self._solver is None or self._solver[0] != penalty:
            if not 0 < penalty < math.inf:
                raise InputError("The algorithm's penalty for `prox` must be above 0, and finite.")
            stiffness = penalty / scale * np.eye(len(start))
            self._solver = penalty, Newton(self._objective, stiffness, start, _PROX_ACCURACY)
        return start + self._solver[1].step(start, (penalty * (centre - start) - dual) / scale)

    def mix(self, own: Vector, heard: Matrix) -> Vector:
        """Return w_ii · own + Σ w_ij · heard_j, the weighted mean over this node and its neighbours."""
        mixed: Vector = self.own_weight * own + self.weights.dot(heard)
        return mixed


def metropolis(neighbour_degrees: Sequence[int]) -> Vector:
    """Return the Metropolis weight of each neighbour, w_ij = 1 / (1 + max(d_i, d_j))."""
    return np.array([1 / (1 + max(degree, len(neighbour_degrees))) for degree in neighbour_degrees])
