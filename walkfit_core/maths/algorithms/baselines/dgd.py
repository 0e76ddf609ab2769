"""Decentralized gradient descent: x⁺ = Wx − α∇f(x). It settles O(α) from the optimum."""

from walkfit_core.maths.algorithms.algorithm import Algorithm, Conditions, Steps
from walkfit_core.maths.algorithms.node import Node


class Dgd(Algorithm):
    name = "dgd"
    exact = False

    def defaults(self, conditions: Conditions) -> dict[str, float]:
        """A tenth of the longest stable step, which trades speed for a smaller bias."""
        return {"step": 0.1 * (1 + conditions.least_mixing) / conditions.steepest}

    def exchanges(self, node: Node, step: float) -> Steps:
        while True:
            heard = yield node.estimate
            node.estimate = node.mix(node.estimate, heard) - step * node.gradient(node.estimate)
