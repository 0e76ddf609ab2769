"""What the surveys under one plan have shown: the best point yet, and whether it is the answer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from walkfit_coordinator import diagnosis, newton
from walkfit_coordinator.outcome import Answer, answer_from
from walkfit_coordinator.plan import Plan
from walkfit_coordinator.signals import Ended, Ending
from walkfit_coordinator.survey import Survey, Surveyor
from walkfit_coordinator.totals import Totals
from walkfit_core.maths.arrays import Vector


@dataclass(frozen=True)
class Replan:
    """The members are fine, but need other coordinates: `plan`, or else full curvature."""

    plan: Plan | None = None


class Descent:
    """The surveys of one plan. It moves the point only by direct steps; the epochs are `moves.py`'s."""

    def __init__(
        self, plan: Plan, surveyor: Surveyor, null: Survey, on_survey: Callable[[Survey], None]
    ) -> None:
        self.plan = plan
        self.surveyor = surveyor
        #: What the method would answer now. For one that can go uphill, it need not be the best point.
        self.standing = self.best = null
        self.direct_steps = 0
        self._null = null
        self._on_survey = on_survey

    @classmethod
    async def begin(cls, members: Totals, plan: Plan, on_survey: Callable[[Survey], None]) -> Descent:
        """Take the first survey of a plan that its members have been told."""
        surveyor = Surveyor(members, plan)
        null = await surveyor.survey(plan.null_point)
        if not np.isfinite(null.objective):
            raise Ended(
                "failed", f"The {plan.job.loss} loss is not finite at the start; check the target's values."
            )
        descent = cls(plan, surveyor, null, on_survey)
        if not np.array_equal(plan.start, null.point):
            descent.best = descent.standing = await surveyor.survey(plan.start)
        on_survey(descent.standing)
        return descent

    def answer(self) -> Answer:
        return answer_from(self.plan, self.standing, self._null)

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
        async for survey in newton.descend(self.surveyor, self.best):  # noqa: B007 (the last one counts)
            pass
        return survey.point + survey.step if survey.converged else None

    async def verdict(self) -> Ending | Replan | None:
        """What follows from the standing survey. None if the point must move further."""
        plan, survey = self.plan, self.standing
        if survey.converged:
            return Ending("converged")
        if self.surveyor.singular and not plan.can_turn_dense:
            return Ending(
                "failed",
                "Some columns are combinations of others, or separate the classes, so the coefficients "
                "are not determined; add --l2, or use --curvature full to have them named.",
            )
        if not survey.limited_by_rounding(plan.job.tolerance):
            return None
        if plan.whitened and not plan.job.l2 and not plan.recentred:
            # With residuals formed about this point in extended precision, rounding starts afresh.
            basis = replace(plan.basis, origin=plan.basis.scaled(survey.point))
            return Replan(replace(plan, basis=basis, recentred=True))
        return Ending(
            "not-converged",
            f"Rounding hides errors below {survey.rounding:.1g} on this data; raise --tolerance, "
            "or leave out columns that are nearly combinations of others.",
        )

    def _note(self, survey: Survey) -> Survey:
        self._on_survey(survey)
        if survey.converged or self.surveyor.gain(self.best, survey) > 0:
            self.best = survey
            if not survey.converged:
                diagnosis.check_bounded(self.plan, self._null, survey)
        return survey
