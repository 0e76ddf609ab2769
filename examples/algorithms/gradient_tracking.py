"""Gradient tracking: a synchronous method whose messages hold two vectors.

    x⁺ = W x − α y        y⁺ = W y + ∇f(x⁺) − ∇f(x)

The mean of the y_i is always the mean gradient, so a fixed step α reaches the optimum itself.
"""

import numpy as np

import walkfit


class GradientTracking(walkfit.Algorithm):
    name = "gradient-tracking"
    vectors = 2

    def defaults(self, conditions):
        return {"step": 0.4 * (1 + conditions.least_mixing) ** 2 / conditions.steepest}

    def exchanges(self, node, step):
        tracker = gradient = node.gradient(node.estimate)
        while True:
            estimates, trackers = yield node.estimate, tracker
            node.estimate = node.mix(node.estimate, estimates) - step * tracker
            gradient, previous = node.gradient(node.estimate), gradient
            tracker = node.mix(tracker, trackers) + gradient - previous


if __name__ == "__main__":
    random = np.random.default_rng(0)
    features = [random.normal(site / 4, 1, (100, 3)) for site in range(8)]
    sites = [(x, x @ [1, -2, 3] + random.normal(size=100)) for x in features]
    print(walkfit.fit(sites, algorithm=GradientTracking(), on="simulator").summary())
