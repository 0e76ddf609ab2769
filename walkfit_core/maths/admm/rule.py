"""What happens when a token meets an agent.

With penalty P, damping t, resident share α and token weight W = (1 − α) ΣP / M, a token z brings

    u  = (W + αP)⁻¹ (W z + αP r)
    x⁺ = argmin f(x) + ⟨λ, u − x⟩ + ½ ‖u − x‖²_P + t/2 ‖x − x_i‖²_P
    λ⁺ = λ + P (u − x⁺)
    z⁺ = r⁺ = u + (W + αP)⁻¹ [P (x⁺ − x_i) − (λ⁺ − λ)]

The paper's rule is P = ρI, α = 0 and t = τ/ρ. The self-tuning rule lets P follow the agent's curvature.
Under an ℓ1 penalty, the two middle lines see u after shrinking it in the metric ΣP.

In any order of hops these conserve  Σ W z + α Σ P r − Σ (P x − λ) = 0,  and that sum is what makes the
point of agreement the optimum. A lost or doubled token breaks it, and only a new epoch restores it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from walkfit_core.maths.admm.proximal import Newton, Solver, Tangent
from walkfit_core.maths.models import lasso
from walkfit_core.maths.models.local import LocalObjective
from walkfit_core.maths.numerics.arrays import Metric, Vector, identity_like, solve, times

#: ε: the share of the fleet's mean curvature in each agent's penalty. It keeps the penalty positive definite
#: at a site with few rows.
BLEND = 0.1

#: α in the self-tuning rule.
RESIDENT_SHARE = 0.4

_LOCAL_ACCURACY = 0.1


@dataclass(frozen=True)
class Terms:
    """The constants of the update rule, which all agents share for one epoch."""

    agents: int
    walks: int
    #: ΣP: the fleet's curvature B with `floor` added, or NρI in the paper's rule.
    total_penalty: Metric
    damping: float
    #: x̂, where every estimate starts.
    point: Vector
    #: Where every token starts. It is x̂ unless there is an ℓ1 penalty.
    token: Vector
    #: (ΣP)⁻¹ g, which spreads the fleet's gradient over the duals. None for the paper's start, λ = 0.
    imbalance: Vector | None
    self_tuning: bool
    #: Added to the diagonal of B, which an ℓ1 penalty allows to be singular.
    floor: float = 0.0
    #: The weights of the ℓ1 penalty.
    lasso: Vector | None = None


def opening(
    total_penalty: Metric, point: Vector, gradient: Vector, weights: Vector | None
) -> tuple[Vector, Vector]:
    """Return `Terms.token` and `Terms.imbalance` for an epoch at `point`, given the fleet's `gradient`."""
    if weights is None:
        return point, solve(total_penalty, gradient)
    subgradient = lasso.nearest_subgradient(weights, point, gradient)
    return point + solve(total_penalty, subgradient), solve(total_penalty, gradient + subgradient)


def consensus(terms: Terms, token: Vector, guess: Vector) -> Vector:
    """Return the coefficients that a token, or a mean of tokens, stands for."""
    return token if terms.lasso is None else lasso.shrink(terms.lasso, terms.total_penalty, token, guess)


class Rule:
    """One agent's state in one epoch: `estimate` is x_i, `dual` is λ_i and `resident` is r_i."""

    def __init__(self, objective: LocalObjective, terms: Terms, curvature: Metric | None = None) -> None:
        """`curvature` is this agent's part of B, the fleet's curvature, if B was not measured at x̂."""
        self._objective, self._terms = objective, terms
        even = terms.total_penalty / terms.agents
        if terms.self_tuning:
            own = objective.curvature(terms.point) if curvature is None else curvature
            own = own + terms.floor / terms.agents * identity_like(even)
            self.penalty = (1 - BLEND) * own + BLEND * even
        else:
            self.penalty = even
        self.share = RESIDENT_SHARE if terms.self_tuning else 0.0
        token_weight = (1 - self.share) * terms.total_penalty / terms.walks
        self._gain = solve(token_weight + self.share * self.penalty, self.penalty)

        stiffness = (1 + terms.damping) * self.penalty
        self._solver: Solver = (
            Newton(objective, stiffness, terms.point, _LOCAL_ACCURACY)
            if terms.self_tuning or objective.quadratic
            else Tangent(objective, stiffness)
        )
        self._start()

    def reopen(self, terms: Terms) -> bool:
        """Start a later epoch without factorising again. Return False if ΣP or the other constants differ."""
        old = self._terms
        alike = (old.walks, old.damping, old.floor) == (terms.walks, terms.damping, terms.floor)
        if not alike or old.total_penalty is not terms.total_penalty:
            return False
        self._terms = terms
        self._start()
        self._solver.restart(terms.point)
        return True

    def _start(self) -> None:
        terms = self._terms
        self.estimate = self._consensus = terms.point
        self.resident = terms.token
        self.dual = np.zeros_like(terms.point)
        if terms.imbalance is not None:
            self.dual = self._objective.gradient(terms.point) - times(self.penalty, terms.imbalance)

    def visit(self, token: Vector) -> Vector:
        """Update this agent from `token`, and return the token's new value."""
        if self.share:
            token = token + self.share * times(self._gain, self.resident - token)
        self._consensus = consensus(self._terms, token, self._consensus)
        gap = self._consensus - self.estimate
        step = self._solver.step(self.estimate, self.dual + times(self.penalty, gap))
        gap -= step
        self.estimate = self.estimate + step
        self.dual = self.dual + times(self.penalty, gap)
        self.resident = token + times(self._gain, step - gap)
        return self.resident
