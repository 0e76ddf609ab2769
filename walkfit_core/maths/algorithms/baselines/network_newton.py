"""Network Newton: Newton's method on DGD's penalised problem, with K terms of a series for the inverse.

A step takes K + 1 exchanges, and the method settles at the same biased point as DGD with the same α.
"""

import numpy as np

from walkfit_core.maths.algorithms.algorithm import Algorithm, Conditions, Steps
from walkfit_core.maths.algorithms.baselines.dgd import Dgd
from walkfit_core.maths.algorithms.node import Node


class NetworkNewton(Algorithm):
    name = "nn-k"
    exact = False

    def defaults(self, conditions: Conditions) -> dict[str, float]:
        return Dgd().defaults(conditions) | {"series_terms": 2}

    def exchanges(self, node: Node, step: float, series_terms: int) -> Steps:
        outward = 1 - node.own_weight
        coupling = 2 * outward * np.eye(len(node.estimate))
        inverse = None
        while True:
            estimate = node.estimate
            gradient = estimate - node.mix(estimate, (yield estimate)) + step * node.gradient(estimate)
            if inverse is None or not node.quadratic:
                inverse = np.linalg.inv(step * node.hessian(estimate) + coupling)
            direction = -inverse.dot(gradient)
            for _ in range(series_terms):
                heard = yield direction
                direction = inverse.dot(outward * direction + node.weights.dot(heard) - gradient)
            node.estimate = estimate + direction
