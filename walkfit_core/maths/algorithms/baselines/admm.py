"""D-ADMM, and COCA, which is D-ADMM that holds back small changes.

With y the last value that each agent sent, solve ∇f_i(x⁺) + λ_i + 2c·d_i·x⁺ = c Σ (y_i + y_j), exchange,
and add c Σ (y_i − y_j) to λ_i. The parameter `rho` is c.
"""

import math
from itertools import count

import numpy as np

from walkfit_core.maths.algorithms.algorithm import Algorithm, Conditions, Steps
from walkfit_core.maths.algorithms.node import Node
from walkfit_core.maths.numerics.arrays import norm


class DAdmm(Algorithm):
    name = "d-admm"

    def defaults(self, conditions: Conditions) -> dict[str, float]:
        """Balances the pull of the data against that of the graph's slowest and fastest modes."""
        curvature = math.sqrt(conditions.flattest_mean * conditions.steepest_mean)
        return {"rho": 0.5 * curvature / math.sqrt(conditions.connectivity * conditions.degree)}

    def exchanges(self, node: Node, rho: float) -> Steps:
        return Coca().exchanges(node, rho, censor_scale=0, censor_decay=0)


class Coca(Algorithm):
    name = "coca"

    def defaults(self, conditions: Conditions) -> dict[str, float]:
        """The threshold falls at about half D-ADMM's rate. One that falls faster soon holds nothing back."""
        of_graph = conditions.degree / conditions.connectivity
        of_data = conditions.steepest / conditions.steepest_mean
        decay = math.exp(-1 / (3 * math.sqrt(of_graph * of_data)))
        censoring = {"censor_scale": 0.5 * conditions.distance, "censor_decay": decay}
        return DAdmm().defaults(conditions) | censoring

    def exchanges(self, node: Node, rho: float, censor_scale: float, censor_decay: float) -> Steps:
        """In step k = 1, 2, … x_i is sent only if it is censor_scale · censor_decay^k from y_i."""
        sent, censored, stiffness = node.estimate, False, 2 * rho * len(node.weights)
        links = np.full(len(node.weights), rho)
        dual = pull = np.zeros_like(sent)
        for step in count(1):
            estimate, tilt = node.estimate, dual - pull
            if censored:
                tilt -= stiffness * (sent - estimate)
            if node.tangent:
                estimate = estimate - (tilt + node.gradient(estimate)) / stiffness
            else:
                estimate = node.prox(estimate, stiffness, tilt)
            censored = censor_scale > 0 and norm(estimate - sent) < censor_scale * censor_decay**step
            sent = sent if censored else estimate
            pull = links.dot((yield None if censored else sent)) - stiffness / 2 * sent  # c Σ (y_j − y_i)
            dual = dual - pull
            node.estimate = estimate
