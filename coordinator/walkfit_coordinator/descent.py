"""What the surveys under one plan have shown: the best point yet, and whether it is the answer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from walkfit_coordinator import newton
from walkfit_coordinator.answer import answer_from, falls_short
from walkfit_coordinator.diagnosis import Diagnosis
from walkfit_coordinator.outcome import Answer
from walkfit_coordinator.plan import Plan
from walkfit_coordinator.polish import polish
from walkfit_coordinator.signals import Ended, Ending
from walkfit_coordinator.survey import Survey, Surveyor
from walkfit_coordinator.totals import Totals
from walkfit_core.maths import arrays, figures
from walkfit_core.maths.arrays import Vector
from walkfit_core.maths.basis import Basis, reframed

#: Past this condition number of the curvature, the walks get coordinates that suit it.
_MAX_CONDITION = 1e8
_MAX_MOVES = 20

#: How many surveys may meet the tolerance, only for the raw rows to gainsay them.
_MAX_GAINSAID = 100

#: Rounding above this is no limit that a survey has come down to: the point is still far off.
_COARSE = 0.03


@dataclass(frozen=True)
class Replan:
    """The members are fine, but need other coordinates: `plan`, or else full curvature."""

    plan: Plan | None = None


class Descent:
    """The surveys of one plan. It moves the point only by direct steps; the epochs are `moves.py`'s."""

    def __init__(
        self,
        members: Totals,
        plan: Plan,
        surveyor: Surveyor,
        null: Survey,
        on_survey: Callable[[Survey], None],
    ) -> None:
        self.plan = plan
        self.surveyor = surveyor
        #: What the method would answer now. For one that can go uphill, it need not be the best point.
        self.standing = self.best = null
        #: Under this plan alone.
        self.direct_steps = 0
        self._members = members
        self._null = null
        self._on_survey = on_survey
        self._diagnosis = Diagnosis(members, plan, null)
        self._surveys = self._gainsaid = 0
        #: The latest verdict, and the latest polish, each with the survey that it is of.
        self._judged: tuple[Survey, Ending | Replan | None] | None = None
        self._polished: tuple[Survey, figures.Figures] | None = None

    @classmethod
    async def begin(cls, members: Totals, plan: Plan, on_survey: Callable[[Survey], None]) -> Descent:
        """Take the first survey of a plan that its members have been told."""
        surveyor = Surveyor(members, plan)
        null = await surveyor.survey(plan.null_point)
        if not np.isfinite(null.objective):
            raise Ended(
                "failed", f"The {plan.job.loss} loss is not finite at the start; check the target's values."
            )
        descent = cls(members, plan, surveyor, null, on_survey)
        start = plan.start if plan.resume is None else plan.basis.point(plan.resume)
        if not np.array_equal(start, null.point):
            descent.best = descent.standing = await surveyor.survey(start)
        on_survey(descent.standing)
        return descent

    def answer(self) -> Answer:
        survey = self.standing
        if self._polished and self._polished[0] is survey:
            found = self._polished[1]
        else:
            found = figures.unfinished(self.plan.yardstick, survey)
        return answer_from(self.plan, found, survey, self._null_deviance())

    def best_coefficients(self) -> dict[str, float]:
        return dict(zip(self.plan.terms, self.plan.basis.raw(self.best.point).tolist(), strict=True))

    async def consider(self, coefficients: Mapping[str, float]) -> None:
        """Start from these, if they fit the plan's terms and are the best so far."""
        if coefficients.keys() == set(self.plan.terms):
            await self.survey(
                self.plan.basis.point(np.array([coefficients[term] for term in self.plan.terms]))
            )

    async def survey(self, point: Vector) -> Survey:
        return self._note(await self.surveyor.survey(point))

    async def step_directly(self) -> bool:
        """Take the standing survey's own Newton step, shortened until it helps. False if none does."""
        async for survey in newton.descend(self.surveyor, self.standing):
            self.standing = self._note(survey)
            self.direct_steps += 1
            return True
        return False

    async def optimum(self) -> Vector | None:
        """x*, by central Newton from the best point, for the collector's accuracy curves."""
        survey = self.best
        if not self.plan.dense:
            return None
        if self._polished and self.plan.steps_directly:
            return self.plan.basis.point(self._polished[1].coefficients.value)
        async for survey in newton.descend(self.surveyor, self.best):  # noqa: B007 (the last one counts)
            pass
        return survey.point + survey.step if survey.converged else None

    async def verdict(self) -> Ending | Replan | None:
        """What follows from the standing survey. None if the point must move further.

        It may take totals, to polish the answer or to prove separation, but only once for each survey.
        """
        if self._judged is None or self._judged[0] is not self.standing:
            verdict = await self._conclude() or await self._diagnose()
            self._judged = self.standing, verdict
        return self._judged[1]

    async def _conclude(self) -> Ending | Replan | None:
        """The verdict on a survey that is as near the optimum as surveys can show."""
        plan, survey = self.plan, self.standing
        refined = plan.refinable and plan.steps_directly
        if not survey.converged:
            if not survey.limited_by_rounding(plan.job.tolerance):
                return None
            if not refined:
                return self._at_the_limit(survey) if survey.rounding < _COARSE else None
        polished = await polish(self._members, plan, self.surveyor, survey)
        if polished is None:
            return self._gainsay(survey)
        await self.surveyor.finish_search(survey.point)
        self.direct_steps += polished.direct_steps
        found = polished.figures
        if refined and falls_short(plan, found):
            return _too_rounded(
                "Rounding leaves the coefficients or their standard errors in doubt on this data;"
            )
        if not survey.converged and found.error is not None and found.error > plan.job.tolerance:
            return _below_rounding(found.error)
        self._polished = survey, found
        return Ending("converged")

    def _at_the_limit(self, survey: Survey) -> Ending | Replan:
        plan = self.plan
        if plan.whitened and not plan.job.l2 and not plan.moves:
            # With residuals formed about this point in extended precision, rounding starts afresh.
            return self._move(replace(plan.basis, origin=plan.basis.scaled(survey.point)), survey)
        return _below_rounding(survey.rounding)

    def _gainsay(self, survey: Survey) -> Ending | None:
        """An outlier can stiffen the curvature so that the Newton step is short, far from the optimum."""
        self.standing = replace(survey, converged=False, certain=False)
        if self.best is survey:
            self.best = self.standing
        self._gainsaid += 1
        if self.plan.quadratic or self._gainsaid > _MAX_GAINSAID:
            return _too_rounded(
                "The sites' rows do not bear out an optimum, to the digits that doubles have;"
            )
        return None

    async def _diagnose(self) -> Ending | Replan | None:
        """The verdict on a survey that is not near the optimum."""
        plan, best = self.plan, self.best
        if ending := await self._diagnosis.separation(best, self._surveys):
            return ending
        if self.surveyor.singular and not plan.can_turn_dense:
            gain = "get one of the optima" if plan.job.l1 else "have them named"
            return Ending(
                "failed",
                "Some columns are combinations of others, or separate the classes, so the coefficients "
                f"are not determined; add --l2, or use --curvature full to {gain}.",
            )
        movable = plan.checkable and plan.whitened and not plan.quadratic and plan.moves < _MAX_MOVES
        if movable and plan.steps_directly and arrays.condition(best.curvature) > _MAX_CONDITION:
            return self._move(reframed(plan.basis, best.curvature), best)
        return None

    def _move(self, basis: Basis, survey: Survey) -> Replan:
        plan = self.plan
        return Replan(replace(plan, basis=basis, moves=plan.moves + 1, resume=plan.basis.raw(survey.point)))

    def _null_deviance(self) -> float | None:
        if search := self.surveyor.search:
            return None if search.least is None else 2 * search.least
        plan, null = self.plan, self._null
        deviance = 2 * float(null.losses.sum())
        if plan.quadratic and plan.job.intercept:  # the null point has the target's mean only as a double
            deviance -= plan.weight * float(null.gradient[0] ** 2 / null.own[0])
        return max(deviance, 0.0)

    def _note(self, survey: Survey) -> Survey:
        self._on_survey(survey)
        self._surveys += 1
        if survey.converged or self.surveyor.gain(self.best, survey) > 0:
            self.best = survey
        return survey


def _below_rounding(rounding: float) -> Ending:
    return _too_rounded(f"Rounding hides errors below {rounding:.1g} on this data; raise --tolerance, or")


def _too_rounded(cause: str) -> Ending:
    return Ending(
        "not-converged",
        f"{cause} leave out far outliers, and columns that are nearly combinations of others.",
    )
