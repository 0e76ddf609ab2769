"""Regression with a loss of one linear predictor. Its answer is checked against the sites' raw rows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.outcome import Answer
from walkfit_coordinator.job.signals import Ended, Ending, listed
from walkfit_coordinator.problems.answer import answer_from, falls_short
from walkfit_coordinator.problems.constant import constant_coefficients, needs_factor
from walkfit_coordinator.problems.polish import polish
from walkfit_coordinator.problems.regression_plan import RegressionPlan, RegressionSurveyor
from walkfit_coordinator.problems.separation_detector import SeparationDetector, needs_new_coordinates
from walkfit_coordinator.problems.table import TableProblem
from walkfit_coordinator.solver.plan import WIDE, is_dense
from walkfit_coordinator.solver.problem import Rejected, Replan, Verdict, Verifier
from walkfit_coordinator.solver.survey import Survey
from walkfit_coordinator.solver.totals import Totals
from walkfit_core import tables
from walkfit_core.errors import InputError
from walkfit_core.maths.inference import figures
from walkfit_core.maths.inference.estimates import Estimates
from walkfit_core.maths.models import losses
from walkfit_core.maths.models.families.family import Family
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.maths.numerics.basis import (
    EPSILON,
    Basis,
    constant_columns,
    decompose,
    rewhitened,
)
from walkfit_core.maths.numerics.bounded import Bounded
from walkfit_core.maths.numerics.moments import Moments
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.abilities import Ability

#: How many surveys may meet the tolerance, only for the raw rows to reject them.
_MAX_REJECTIONS = 100

#: A survey whose relative rounding error is above this has not reached the limit of precision: its point is
#: still far from the optimum.
_COARSE = 0.03


class Regression(TableProblem[RegressionPlan]):
    """The problem of fitting a generalised linear model, or a user's loss, to the members' tables."""

    async def draw_up(
        self, members: Totals, number: int, descriptions: dict[str, tables.Description], *, force_dense: bool
    ) -> RegressionPlan:
        job, layout = self.job, self._agree(members, descriptions)
        features, family = len(layout.terms), losses.find(job.loss)
        if layout.grouped:
            family = losses.for_grouped_data(family)
            # Only the sites' descriptions show proportions, so the job's `needs` cannot cover them.
            if released := members.lacking(Ability.LEVEL_3):
                raise InputError(
                    f"The target {layout.target!r} holds proportions, which need a later release of walkfit "
                    f"on {listed(released)}; upgrade, or leave those agents out with --without."
                )
        dense = is_dense(job, features, "features", narrow=features <= WIDE, forced=force_dense)
        pooled = await self._pool(members, descriptions, layout, dense=dense)
        if needs_factor(job, pooled):
            pooled = await self._pool(members, descriptions, layout, dense=True)
        whole, answers = pooled.moments, list(pooled.answers.values())

        offset = sum(site.offset for site in answers) / whole.weight
        mean, constant = float(whole.means[-1]), constant_coefficients(job, pooled)
        level = 0.0
        if not (job.intercept or family.built_in):
            constant = None
        try:
            level = level if constant is None else family.link(mean) - offset
        except InputError:
            if job.intercept:
                raise
            constant = None  # the level then serves only the null deviance, and is no cause for refusal
        basis, units = self._bases(pooled, level, dense=dense)
        variance = whole.squares[-1] / whole.weight + (0 if job.intercept else mean**2)
        dependence = _dependence(job, units, whole, layout.terms)
        return RegressionPlan(
            number=number,
            job=job,
            counts=pooled.counts,
            rows=whole.rows,
            rows_dropped=pooled.rows_dropped,
            dense=dense,
            basis=basis,
            spread=float(np.sqrt(variance)) if family.quadratic and variance else 1.0,
            warnings=self._warnings(pooled, dependence),
            pooled=pooled,
            units=units,
            saturated=_saturated(family, answers),
            family=family,
            trust_radius=family.trust_radius,
            checkable=not members.lacking(Ability.CHECK) and family.dispersion is not None,
            dependent=bool(dependence),
            constant=constant,
            level=level,
        )

    async def begin(self, members: Totals, plan: RegressionPlan) -> RegressionVerifier:
        surveyor = RegressionSurveyor(members, plan)
        null = await surveyor.survey(plan.null_point)
        if not np.isfinite(null.objective):
            raise Ended(
                "failed", f"The {plan.job.loss} loss is not finite at the start; check the target's values."
            )
        await surveyor.measure_constant(null)
        return RegressionVerifier(members, plan, surveyor, null)


class RegressionVerifier(Verifier[RegressionPlan]):
    """The verifier of a regression, which polishes a converged survey and watches for separation.

    Its first survey is of the null model.
    """

    surveyor: RegressionSurveyor

    def __init__(
        self, members: Totals, plan: RegressionPlan, surveyor: RegressionSurveyor, first: Survey
    ) -> None:
        super().__init__(members, plan, surveyor, first)
        self._detector = SeparationDetector(members, plan, first)
        self._rejected = 0
        #: The survey that was polished, and the estimates that polishing gave.
        self._polished: tuple[Survey, Estimates] | None = None

    @property
    def optimum(self) -> Vector | None:
        if self._polished and self.plan.steps_directly:
            return self.plan.basis.point(self._polished[1].coefficients.value)
        return None

    def answer(self, survey: Survey) -> Answer:
        plan = self.plan
        if self._polished and self._polished[0] is survey:
            found = self._polished[1]
        else:
            found = figures.unconverged(plan.basis.raw(survey.point), survey.losses)
            found = replace(found, error=survey.error if survey.certain else None)
        warnings = []
        if survey.tied and not plan.dependent:
            names = listed([repr(plan.terms[index]) for index in survey.tied])
            warnings.append(f"The lasso's optimum is not unique: weight can move among {names}. Add --l2.")
        return answer_from(plan, found, self._bounded(self._null_deviance()), warnings)

    async def conclude(self, survey: Survey) -> Verdict | Rejected:
        plan = self.plan
        refined = plan.refinable and plan.steps_directly
        if not survey.converged:
            if not survey.limited_by_rounding(plan.job.tolerance):
                return None
            if not refined:
                return self._at_the_limit(survey) if survey.rounding < _COARSE else None
        polished = await polish(self.members, plan, self.surveyor, survey)
        if polished is None:
            return self._reject()
        await self.surveyor.finish_search(survey.point)
        self.direct_steps += polished.direct_steps
        found = polished.estimates
        if refined and falls_short(plan, found):
            return _too_rounded(
                "Rounding leaves the coefficients or their standard errors in doubt on this data;"
            )
        if not survey.converged and found.error is not None and found.error > plan.job.tolerance:
            return _below_rounding(found.error)
        self._polished = survey, found
        return Ending("converged")

    async def diagnose(self, best: Survey, surveys: int) -> Verdict:
        plan = self.plan
        if ending := await self._detector.separation(best, surveys):
            return ending
        if self.surveyor.singular and not plan.can_turn_dense:
            gain = "get one of the optima" if plan.job.l1 else "have them named"
            return Ending(
                "failed",
                "Some columns are combinations of others, or separate the classes, so the coefficients "
                f"are not determined; add --l2, or use {plan.way_to_dense} to {gain}. A far outlier can look "
                "the same.",
            )
        if plan.refinable and not plan.quadratic and needs_new_coordinates(plan, best.curvature):
            return self._move(rewhitened(plan.basis, best.curvature), best)
        return None

    def _at_the_limit(self, survey: Survey) -> Ending | Replan:
        """Return a more precise plan for a survey that rounding limits, or an ending if there is none."""
        plan = self.plan
        if plan.whitened and not plan.dense:
            return Replan()
        if plan.whitened and not plan.job.l2 and not plan.moves:
            # Moving the origin here has residuals formed in extended precision, which removes most rounding.
            return self._move(replace(plan.basis, origin=plan.basis.scaled(survey.point)), survey)
        return _below_rounding(survey.rounding)

    def _reject(self) -> Rejected:
        """Reject a survey that the raw rows do not bear out, and end the run if going on cannot help.

        An outlier can add so much curvature that the Newton step is short even far from the optimum.
        """
        self._rejected += 1
        if self.plan.quadratic or self._rejected > _MAX_REJECTIONS:
            return Rejected(
                _too_rounded("The sites' rows do not bear out an optimum, to the digits that doubles have;")
            )
        return Rejected()

    def _move(self, basis: Basis, survey: Survey) -> Replan:
        """Return the verdict that the run is to resume from the survey's point, in a new `basis`."""
        plan = self.plan
        return Replan(replace(plan, basis=basis, moves=plan.moves + 1, resume=plan.basis.raw(survey.point)))

    def _bounded(self, null_deviance: float | None) -> Bounded[float] | None:
        """Bound the null deviance by the rounding in η. That matters only for a target that hardly varies."""
        if null_deviance is None:
            return None
        plan = self.plan
        noise = 0.0 if plan.quadratic else 16 * EPSILON * (abs(plan.level) + 32) * math.sqrt(plan.weight)
        return Bounded(null_deviance, figures.deviance_bound(null_deviance, noise, noise))

    def _null_deviance(self) -> float | None:
        if search := self.surveyor.search:
            return None if search.least is None else 2 * search.least
        plan, null = self.plan, self.surveyor.at_constant or self.first
        if plan.quadratic and plan.constant is not None and not plan.job.intercept:
            return float(plan.pooled.moments.squares[-1])
        deviance = 2 * float(null.losses.sum())
        if plan.quadratic and plan.job.intercept:  # the null point has the target's mean only as a double
            deviance -= plan.weight * float(null.gradient[0] ** 2 / null.diagonal[0])
        return max(deviance, 0.0)


def _dependence(job: Job, units: Basis, pooled: Moments, names: tuple[str, ...]) -> str:
    """Return a warning if collinear columns may leave a lasso's optimum not unique, and otherwise ""."""
    if not job.l1 or job.l2 or pooled.factor is None or not 0 < len(names) < pooled.rows - 1:
        return ""
    svd = decompose(units, pooled, 0)
    # A constant column is dependent too, but the penalty holds it at zero.
    svd = replace(svd, directions=svd.directions * ~constant_columns(pooled, intercept=job.intercept))
    if not np.abs(svd.directions[svd.dependent]).max(initial=0) > 1e-4:
        return ""
    return (
        f"The columns {svd.dependent_names(names)} are duplicates or combinations of one another, so the "
        "lasso's optimum is in general not unique, though its predictions are. Leave one out, or add --l2."
    )


def _saturated(family: Family, measured: list[pb.Moments]) -> float | None:
    """Add up the sites' parts of the saturated log-likelihood, or return None if it is not known.

    An agent that sends no part cannot take weights either, so its part is 0 if the family
    `saturates_at_zero`.
    """
    complete = family.saturates_at_zero or all(site.HasField("saturated") for site in measured)
    if not (family.has_likelihood and complete):
        return None
    return sum(site.saturated for site in measured)


def _below_rounding(rounding: float) -> Ending:
    return _too_rounded(f"Rounding hides errors below {rounding:.1g} on this data; raise --tolerance, or")


def _too_rounded(cause: str) -> Ending:
    return Ending(
        "not-converged",
        f"{cause} leave out far outliers, and columns that are nearly combinations of others.",
    )
