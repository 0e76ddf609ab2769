"""The synchronous methods that the paper compares with. A new one is a class and an entry in BASELINES."""

import math
from itertools import count

import numpy as np

from walkfit_core.maths.algorithms.algorithm import Algorithm, Conditions, Steps
from walkfit_core.maths.algorithms.node import Node
from walkfit_core.maths.numerics.arrays import norm


class DAdmm(Algorithm):
    """Decentralized ADMM, in which each agent solves a proximal problem and then tells its neighbours.

    With y the last value that each agent sent, solve ∇f_i(x⁺) + λ_i + 2c·d_i·x⁺ = c Σ (y_i + y_j), exchange,
    and add c Σ (y_i − y_j) to λ_i. The parameter `rho` is c.
    """

    name = "d-admm"

    def defaults(self, conditions: Conditions) -> dict[str, float]:
        """Choose ρ to balance the data's curvature against the graph's slowest and fastest modes."""
        curvature = math.sqrt(conditions.flattest_mean * conditions.steepest_mean)
        return {"rho": 0.5 * curvature / math.sqrt(conditions.connectivity * conditions.degree)}

    def exchanges(self, node: Node, rho: float) -> Steps:
        return Coca().exchanges(node, rho, censor_scale=0, censor_decay=0)


class Coca(Algorithm):
    """Communication-censored ADMM: D-ADMM in which an agent sends its estimate only after a large change."""

    name = "coca"

    def defaults(self, conditions: Conditions) -> dict[str, float]:
        """Let the threshold fall at about half D-ADMM's rate. A faster one would soon censor nothing."""
        of_graph = conditions.degree / conditions.connectivity
        of_data = conditions.steepest / conditions.steepest_mean
        decay = math.exp(-1 / (3 * math.sqrt(of_graph * of_data)))
        censoring = {"censor_scale": 0.5 * conditions.distance, "censor_decay": decay}
        return DAdmm().defaults(conditions) | censoring

    def exchanges(self, node: Node, rho: float, censor_scale: float, censor_decay: float) -> Steps:
        """In step k = 1, 2, …, send x_i only if it is at least censor_scale · censor_decay^k from y_i."""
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


class Dgd(Algorithm):
    """Decentralized gradient descent: x⁺ = Wx − α∇f(x). It settles O(α) from the optimum."""

    name = "dgd"
    exact = False

    def defaults(self, conditions: Conditions) -> dict[str, float]:
        """Take a tenth of the longest stable step, which trades speed for a smaller bias."""
        return {"step": 0.1 * (1 + conditions.least_mixing) / conditions.steepest}

    def exchanges(self, node: Node, step: float) -> Steps:
        while True:
            heard = yield node.estimate
            node.estimate = node.mix(node.estimate, heard) - step * node.gradient(node.estimate)


class Extra(Algorithm):
    """EXTRA: one DGD step, then x⁺⁺ = (I + W) x⁺ − ½ (I + W) x − α [∇f(x⁺) − ∇f(x)]."""

    name = "extra"

    def defaults(self, conditions: Conditions) -> dict[str, float]:
        """Take a step just below the longest for which EXTRA is proved to converge."""
        return {"step": 0.9 * (1 + conditions.least_mixing) / conditions.steepest}

    def exchanges(self, node: Node, step: float) -> Steps:
        # Summing the recursion gives DGD plus a running correction, which gathers less rounding.
        correction = np.zeros_like(node.estimate)
        while True:
            estimate = node.estimate
            mixed = node.mix(estimate, (yield estimate))
            node.estimate = mixed - step * node.gradient(estimate) + correction
            correction += (mixed - estimate) / 2


class NetworkNewton(Algorithm):
    """Network Newton: Newton's method on DGD's penalised problem, with K terms of a series for the inverse.

    A step takes K + 1 exchanges, and the method settles at the same biased point as DGD with the same α.
    """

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


BASELINES: dict[str, Algorithm] = {kind.name: kind() for kind in (DAdmm, Coca, Extra, Dgd, NetworkNewton)}
