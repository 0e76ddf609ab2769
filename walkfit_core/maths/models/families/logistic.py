"""The binomial family with the logit link."""

import math

import numpy as np

from walkfit_core.errors import InputError
from walkfit_core.maths.models.families.family import CanonicalFamily
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.maths.numerics.stirling import log_poisson_peak


class Logistic(CanonicalFamily):
    """The Bernoulli family, with the loss log(1 + exp(−tη)) for t = 2y − 1.

    Well-classified rows keep their digits.
    """

    name = "logistic"
    in_every_release = True
    binary = True
    counts_events = True
    dispersion = "fixed"
    least_loss = math.log(2)  # what one misclassified row would cost
    saturates_at_zero = True

    def value(self, eta: Vector, y: Vector) -> Vector:
        # np.logaddexp does the same, but a row at a time.
        return np.asarray(np.maximum((1 - 2 * y) * eta, 0) + np.log1p(np.exp(-np.abs(eta))))

    def slope(self, eta: Vector, y: Vector) -> Vector:
        against = 1 - 2 * y
        return against * self.mean(against * eta)

    def information(self, eta: Vector) -> Vector:
        odds = np.exp(-np.abs(eta))
        return np.asarray(odds / (1 + odds) ** 2)

    def mean(self, eta: Vector) -> Vector:
        return np.asarray(1 / (1 + np.exp(np.minimum(-eta, 700))))

    def saturated(self, rows: Rows, dispersion: float) -> float:
        return 0.0

    def gains(self, y: Vector) -> Vector:
        return np.where(y == 1, 1.0, np.where(y == 0, -1.0, 0.0))


class Binomial(Logistic):
    """Logistic loss for a proportion y of successes: y log(y/μ) + (1 − y) log((1 − y)/(1 − μ)) per trial."""

    binary = False
    equidispersed = "binomial counts"
    least_loss = -math.inf
    # Trials can differ by millions between rows, so a full Newton step can leave the others no curvature.
    trust_radius = 1.0

    def value(self, eta: Vector, y: Vector) -> Vector:
        # The loss is expanded about the logit of the rarer outcome's share, so that it keeps its digits when
        # there are many trials.
        rare, towards = np.minimum(y, 1 - y), np.where(y > 0.5, -eta, eta)
        share = np.where(rare > 0, rare, 0.5)
        excess = towards - np.log(share / (1 - share))
        near = np.log1p(share * np.expm1(np.minimum(excess, 700))) + np.maximum(excess - 700, 0)
        return np.where(rare > 0, near - share * excess, super().value(towards, np.zeros(1)))

    def slope(self, eta: Vector, y: Vector) -> Vector:
        return (1 - y) * self.mean(eta) - y * self.mean(-eta)

    def link(self, mean: float) -> float:
        if not 0 < mean < 1:
            outcome = "succeeds" if mean else "fails"
            raise InputError(f"Every trial {outcome}, so a logistic fit has no optimum; check --target.")
        return math.log(mean / (1 - mean))

    def saturated(self, rows: Rows, dispersion: float) -> float:
        """As in statsmodels, a proportion with weights but no `trials` counts as part of a single trial."""
        trials = np.ones_like(rows.target) if rows.trials is None else rows.trials
        successes = rows.target if rows.trials is None else np.round(rows.target * trials)
        each = log_poisson_peak(successes) + log_poisson_peak(trials - successes) - log_poisson_peak(trials)
        return rows.total(each / trials)

    def rounding(self, y: Vector) -> Vector:
        """Return the rounding of each target's logit. A proportion next to 1 has lost digits of 1 − y."""
        return np.spacing(y) / np.where((y > 0) & (y < 1), y * (1 - y), math.inf)


FAMILY = Logistic()
FAMILY.grouped = Binomial()
