"""Iterative refinement, which takes a converged regression to the last digit of its optimum.

Each step is a Newton step whose score the sites compute from their raw rows, in compensated arithmetic.

Distances are in the norm of the summed Hessian H. A point at distance λ has no coefficient that is off by
more than λ standard errors, at a dispersion of 1. The Newton step's length λ is the distance to the optimum
only if H changes little along the step. A family with a deviance has |∂c/∂η| ≤ c, so the relative change in H
(the *drift*) is bounded in proportion to λ by the third-derivative bound `Findings.bend`, whatever the
outliers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from walkfit_core.maths.convergence.criterion import Survey
from walkfit_core.maths.convergence.findings import Clusters, Findings
from walkfit_core.maths.convergence.regression_criterion import RegressionCriterion
from walkfit_core.maths.inference.estimates import Estimates
from walkfit_core.maths.inference.figures import InverseHessian, deviance_bound
from walkfit_core.maths.numerics import arrays, compensated
from walkfit_core.maths.numerics.arrays import Matrix, Vector, norm
from walkfit_core.maths.numerics.basis import EPSILON, rewhitened
from walkfit_core.maths.numerics.bounded import Bounded
from walkfit_core.maths.numerics.compensated import Pair

#: Refinement ends once the step is within this share of every standard error, and the drift is below it too.
_AIM = 1e-6

#: The limit on the drift if the AIC rests on Pearson's χ², whose error counts once for every row.
_FINE_AIM = 1e-11

#: Past this change in the curvature, a Newton step says nothing of the distance.
_MAX_DRIFT = 0.25

#: Past this condition number of H, the next check uses a basis that is whitened afresh.
_MAX_CONDITION = 1e3


@dataclass(frozen=True)
class RefinementStep:
    """The result of one step of iterative refinement."""

    #: The estimates after the step.
    estimates: Estimates
    #: Whether refinement is done, because another step would change no figure that is reported.
    settled: bool


class Refinement:
    """The state of iterative refinement: coefficients that are held exactly, as fractions.

    The caller has the sites check `coefficients` in `basis`, and passes their total to `absorb`, until a step
    is settled.
    """

    def __init__(
        self, criterion: RegressionCriterion, survey: Survey, clusters: Clusters, sites: int
    ) -> None:
        """Start from the end of the survey's Newton step. `sites` counts the sites that have rows."""
        self.basis = basis = criterion.basis
        self._criterion = criterion
        self._clusters, self._sites = clusters, sites
        self._hessian: Matrix = criterion.weight * survey.curvature
        #: The share by which the curvature of the latest check may differ from the optimum's.
        self._drift = math.inf
        self._raw = [Fraction(0)] * basis.size
        self._move(basis.origin)
        self._move(arrays.times(basis.transform, survey.point + survey.step))
        self._rewhiten()

    @property
    def coefficients(self) -> Pair:
        """The coefficients of the centred but unscaled columns, as high and low parts."""
        exact = list(self._raw)
        if self.basis.intercept:
            exact[0] += self._at_centres(exact[1:])
        high = [float(value) for value in exact]
        return np.array(high), np.array([float(v - Fraction(h)) for v, h in zip(exact, high, strict=True)])

    def absorb(self, found: Findings, losses: Vector) -> RefinementStep | None:
        """Take the Newton step that `found` gives. Return None unless it shows that the optimum is near."""
        criterion, basis = self._criterion, self.basis
        estimated = criterion.family.dispersion == "estimated"
        slopes = self.coefficients[0] * basis.per_term(np.ones(len(basis.scales)), 0)
        penalty = criterion.weight * criterion.l2 * slopes
        if found.curvature is not None:
            self._hessian = found.curvature + arrays.as_matrix(criterion.weight * basis.ridge(criterion.l2))
        if not (np.isfinite(self._hessian).all() and np.isfinite(found.score).all()):
            return None
        if not (inverse := InverseHessian.of(basis, self._hessian)).least:
            return None

        def whitened(score: Vector) -> Vector:
            return arrays.times(basis.transform.T, score / basis.per_term(basis.scales, 1)) @ inverse.root

        gradient = whitened((found.score[0] + penalty) + found.score[1])
        decrement = norm(gradient)
        gradient_size = (
            math.sqrt(2 * found.loss) if criterion.quadratic else found.pull / math.sqrt(inverse.least)
        )
        noise = math.sqrt(found.blur) + gradient_size * (
            4 * EPSILON + compensated.PRECISION * basis.transform_norm
        )
        noise += 4 * EPSILON * norm(np.abs(penalty) @ np.abs(inverse.factor))
        drift = 2 * found.bend / inverse.least / math.sqrt(inverse.least) * (decrement + noise)
        if not drift + inverse.relative_error <= _MAX_DRIFT:
            return None
        self._move(arrays.times(basis.transform, -inverse.root @ gradient))
        beyond = noise + 2 * decrement * (inverse.relative_error + drift)
        eta_error = decrement + beyond

        bound = deviance_bound(2 * found.loss, eta_error, noise) + 2 * eta_error * norm(whitened(penalty))
        # The rounding of one huge row can exceed the true residuals of all the others.
        exact = estimated and 2 * found.loss <= bound and decrement <= 2 * noise and not found.misses
        deviance = Bounded(0.0, 0.0) if exact else Bounded(2 * found.loss, bound)
        pearson = deviance if criterion.quadratic or exact else self._pearson(found.pearson, eta_error, drift)
        errors = (
            None if criterion.l2 else self._errors(inverse, found, pearson, eta_error, drift, exact=exact)
        )

        raw, bounds = np.array([float(value) for value in self._raw]), beyond * inverse.unit_errors
        error = beyond * float(np.linalg.norm(criterion.units.scale(inverse.factor))) / criterion.size(raw)
        zero = np.abs(raw) <= bounds
        coefficients = Bounded(np.where(zero, 0.0, raw), (1 + zero) * bounds + EPSILON / 2 * np.abs(raw))
        estimates = Estimates(error + EPSILON, losses * (not exact), eta_error).plus(
            coefficients=coefficients, standard_errors=errors, deviance=deviance, pearson=pearson
        )

        unit = math.sqrt(2 * found.loss / criterion.rows) if estimated else 1.0
        if errors is not None:
            unit = float((errors.value / inverse.unit_errors).min())
        self._drift, aim = drift, _FINE_AIM if estimated else _AIM
        close = decrement <= _AIM * unit and drift <= aim and error <= criterion.tolerance / 4
        self._rewhiten()
        return RefinementStep(estimates, close or decrement <= 2 * noise)

    def dispersion(self, estimates: Estimates) -> float:
        """Return the dispersion at which the last check takes the log-likelihood, or 0 if it need not."""
        family, freedom = self._criterion.family, self._criterion.rows - self.basis.size
        wanted = family.dispersion == "estimated" and family.has_likelihood and freedom > 0
        return estimates.pearson.value / freedom if wanted and estimates.pearson else 0.0

    def complete(self, estimates: Estimates, last: Findings) -> Estimates:
        """Return settled `estimates` with what the `last` check adds, for a family that `needs_last_check`.

        That check's curvature, if any, is the expected information. Its loss is the negative log-likelihood.
        """
        pearson, deviance = estimates.pearson, estimates.deviance
        assert pearson is not None
        if last.curvature is not None:
            inverse = InverseHessian.of(self.basis, last.curvature)
            errors = self._classical(inverse, pearson, self._drift) if inverse.least else None
            estimates = estimates.plus(standard_errors=errors)
        if dispersion := self.dispersion(estimates):
            sensitivity = 2 * self._criterion.rows + deviance.value / dispersion
            bound = 2 * (deviance.bound / dispersion + sensitivity * pearson.bound / pearson.value)
            estimates = estimates.plus(misfit=Bounded(2 * last.loss, bound))
        return estimates

    def _pearson(self, value: float, eta_error: float, drift: float) -> Bounded[float]:
        """Bound Pearson's χ², whose residuals may be off by `eta_error` in norm, and variances by a share."""
        criterion = self._criterion
        if criterion.family.dispersion == "fixed":
            return Bounded(value, (value + 1) * (drift + 2 * eta_error))
        share = drift + eta_error * math.sqrt(criterion.rows / criterion.weight) + 32 * EPSILON
        return Bounded(value, eta_error * (2 * math.sqrt(value) + eta_error) + 2 * share * value)

    def _classical(
        self, inverse: InverseHessian, pearson: Bounded[float], drift: float
    ) -> Bounded[Vector] | None:
        estimated = self._criterion.family.dispersion == "estimated"
        return inverse.classical(
            pearson, self._criterion.rows - self.basis.size if estimated else None, drift
        )

    def _errors(
        self,
        inverse: InverseHessian,
        found: Findings,
        pearson: Bounded[float],
        eta_error: float,
        drift: float,
        *,
        exact: bool,
    ) -> Bounded[Vector] | None:
        """Return the classical, robust (HC0) or site-clustered standard errors, as the job asks."""
        rows, sites = self._criterion.rows, self._sites
        if found.meat is None:
            return self._classical(inverse, pearson, drift)
        if (freedom := rows - self.basis.size) <= 0:
            return None
        errors = inverse.sandwich(found.meat * (not exact), eta_error, drift)
        if self._clusters == "rows":
            return errors
        correction = math.sqrt(sites / (sites - 1) * (rows - 1) / freedom)
        return replace(errors, value=correction * errors.value, bound=correction * errors.bound)

    def _move(self, scaled: Vector) -> None:
        """Add a step in scaled coefficients to the exact raw ones."""
        steps = [Fraction(step) for step in (scaled / self.basis.per_term(self.basis.scales, 1)).tolist()]
        if self.basis.intercept:
            steps[0] -= self._at_centres(steps[1:])
        self._raw = [value + step for value, step in zip(self._raw, steps, strict=True)]

    def _at_centres(self, slopes: list[Fraction]) -> Fraction:
        centres = map(Fraction, self.basis.centres.tolist())
        return sum((slope * centre for slope, centre in zip(slopes, centres, strict=True)), Fraction(0))

    def _rewhiten(self) -> None:
        """Whiten afresh if H is ill conditioned, because the bounds `bend` and `pull` are then loose."""
        if not self._criterion.quadratic and arrays.condition(self._hessian) > _MAX_CONDITION:
            self.basis = rewhitened(self.basis, self._hessian)
