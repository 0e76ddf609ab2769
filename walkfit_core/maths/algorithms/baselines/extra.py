"""EXTRA: one DGD step, then x⁺⁺ = (I + W) x⁺ − ½ (I + W) x − α [∇f(x⁺) − ∇f(x)]."""

import numpy as np

from walkfit_core.maths.algorithms.algorithm import Algorithm, Conditions, Steps
from walkfit_core.maths.algorithms.node import Node


class Extra(Algorithm):
    name = "extra"

    def defaults(self, conditions: Conditions) -> dict[str, float]:
        """Just inside the step for which EXTRA is proved to converge."""
        return {"step": 0.9 * (1 + conditions.least_mixing) / conditions.steepest}

    def exchanges(self, node: Node, step: float) -> Steps:
        # Summing the recursion gives DGD plus a running correction, which gathers less rounding.
        correction = np.zeros_like(node.estimate)
        while True:
            estimate = node.estimate
            mixed = node.mix(estimate, (yield estimate))
            node.estimate = mixed - step * node.gradient(estimate) + correction
            correction += (mixed - estimate) / 2
