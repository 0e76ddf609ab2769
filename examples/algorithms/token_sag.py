"""The stochastic average gradient on a walk: a token method whose token holds two vectors.

The token carries x, and the sum g of the gradients that the agents last took. Each visit renews one of
those gradients, and steps along the sum.
"""

import numpy as np

import walkfit


class TokenSag(walkfit.Algorithm):
    name = "token-sag"
    vectors = 2
    routing = "rotor"

    def defaults(self, conditions):
        if conditions.walks > 1:
            raise walkfit.InputError("token-sag keeps its sum in one token; leave out --walks.")
        tour = conditions.agents * conditions.degree  # a gradient can be about this many hops old
        return {"rate": 1 / (tour * conditions.agents * conditions.steepest_mean)}

    def visits(self, node, rate):
        mine = np.zeros_like(node.estimate)
        x, total = yield node.estimate, mine
        while True:
            mine, previous = node.gradient(x), mine
            total = total + mine - previous
            node.estimate = x - rate * total
            x, total = yield node.estimate, total


if __name__ == "__main__":
    random = np.random.default_rng(0)
    features = [random.normal(site / 4, 1, (100, 3)) for site in range(8)]
    sites = [(x, x @ [1, -2, 3] + random.normal(size=100)) for x in features]
    print(walkfit.fit(sites, algorithm=TokenSag(), on="simulator").summary())
