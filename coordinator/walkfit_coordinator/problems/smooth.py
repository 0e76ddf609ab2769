"""Judging a problem whose minimum only a `Confirmation` can show: when to try one, and when to give up."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import TypeVar

from walkfit_coordinator.job.signals import Ending
from walkfit_coordinator.problems.confirmation import Confirmation, Confirmed, Flaw, Unconfirmed
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.problem import Rejected, Stall, Verdict, Verifier
from walkfit_coordinator.solver.survey import Survey, Surveyor
from walkfit_coordinator.solver.totals import Totals
from walkfit_core.maths.convergence.criterion import MARGIN
from walkfit_core.maths.convergence.smooth_criterion import SmoothCriterion
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.maths.numerics.basis import EPSILON

#: Where the curvature is singular, no survey claims convergence. A point is looked at all the same once the
#: step by the diagonal alone is this short, or so many moves have gained nothing.
_LEVEL = 1e-9
_MAX_IDLE = 40

#: With full curvature and a step this short, it takes only so many to show that rounding is in the way.
_CLOSE = 1e-4
_MAX_IDLE_WHEN_CLOSE = 4

#: After a doubt, the next look waits for a tenth of that step, or for so many moves.
_PAUSE = 10
_MAX_DOUBTS = 6


@dataclass(frozen=True, kw_only=True)
class SmoothPlan(Plan):
    @property
    @abstractmethod
    def criterion(self) -> SmoothCriterion: ...


S = TypeVar("S", bound=SmoothPlan)


class SmoothVerifier(Verifier[S]):
    def __init__(self, members: Totals, plan: S, surveyor: Surveyor, first: Survey) -> None:
        super().__init__(members, plan, surveyor, first)
        self._confirmation = Confirmation(members, plan.number, surveyor, plan.criterion, self._is_whole)
        self._confirmed: Confirmed | None = None
        #: The survey that has converged.
        self._accepted: Survey | None = None
        self._doubts = self._moves = 0
        #: The latest move at which a look found the gradient too rough.
        self._rough_at = -1
        #: The move and the pull at the last look, and at the last progress, which has its objective too.
        self._looked = 0, math.inf
        self._progress = 0, math.inf, first.objective

    @property
    def optimum(self) -> Vector | None:
        return self._confirmed.survey.point if self._confirmed else None

    async def conclude(self, survey: Survey) -> Verdict | Rejected:
        ending = None
        if self._confirmed is None and self._is_due(survey):
            ending = await self._look(survey, last=self._doubts + 1 >= _MAX_DOUBTS)
        ending = ending or await self._accept(survey)
        return Rejected(ending) if survey.converged and survey is not self._accepted else ending

    async def explain(self, stall: Stall, survey: Survey) -> Ending:
        return await self._give_up(survey) or stall

    @abstractmethod
    async def _ending(self, survey: Survey, unconfirmed: Unconfirmed) -> Ending: ...

    async def _is_whole(self, survey: Survey) -> bool:
        return self.plan.dense

    async def _on_acceptance(self, confirmed: Confirmed) -> None:
        """Take any further totals that the answer needs."""

    async def _give_up(self, survey: Survey) -> Ending | None:
        return await self._look(survey, last=True) or await self._accept(survey)

    def _pull(self, survey: Survey) -> float:
        """The error, if the unknowns had no bearing on one another."""
        return self.plan.criterion.relative(survey, survey.gradient / survey.own)

    def _is_level(self, survey: Survey) -> bool:
        return self._pull(survey) <= min(self.plan.job.tolerance, 1e-6)

    def _final(self, survey: Survey) -> tuple[Survey, float | None]:
        """The survey to answer with in place of the standing one, and its error if that is known."""
        if survey is not self._accepted or (confirmed := self._confirmed) is None:
            return survey, survey.error if survey.certain and not self._doubts else None
        final = confirmed.survey if self.plan.steps_directly else survey
        return final, self._distance(final, confirmed)

    def _is_due(self, survey: Survey) -> bool:
        move = self._moves = self._moves + 1
        pull, (_, least_pull, least) = self._pull(survey), self._progress
        if pull < least_pull / 2 or survey.objective < least - 1e-9 * abs(least):
            self._progress = move, min(pull, least_pull), min(survey.objective, least)
        near = survey.converged or pull <= _LEVEL or (self.surveyor.singular and self._is_level(survey))
        patience = _MAX_IDLE_WHEN_CLOSE if self.plan.dense and survey.error <= _CLOSE else _MAX_IDLE
        idle = self.plan.steps_directly and move - self._progress[0] >= patience
        if due := (near or idle) and (pull < self._looked[1] / 10 or move - self._looked[0] >= _PAUSE):
            self._looked = move, pull
        return due

    async def _look(self, survey: Survey, *, last: bool) -> Ending | None:
        if isinstance(found := await self._confirmation.confirm(survey), Confirmed):
            self._confirmed = found
            return None
        self._doubts += 1
        settled = found.flaw in (Flaw.SADDLE, Flaw.FLAT) and self._is_level(survey)
        # A run that has come no nearer since the gradient was last too rough has reached its rounding.
        stuck = found.flaw is Flaw.ROUGH and self.plan.steps_directly and self._rough_at >= self._progress[0]
        if found.flaw is Flaw.ROUGH:
            self._rough_at = self._moves
        return await self._ending(survey, found) if last or settled or stuck else None

    async def _accept(self, survey: Survey) -> Ending | None:
        """A method that takes no direct steps must come within the tolerance of the minimum by itself."""
        if (confirmed := self._confirmed) is None:
            return None
        if self.plan.steps_directly:
            self.direct_steps = confirmed.direct_steps
        elif not self._distance(survey, confirmed) <= MARGIN * self.plan.job.tolerance:
            return None
        await self._on_acceptance(confirmed)
        self._accepted = survey
        return Ending("converged")

    def _distance(self, survey: Survey, confirmed: Confirmed) -> float:
        away = self.plan.criterion.relative(confirmed.survey, survey.point - confirmed.survey.point)
        return away + confirmed.error + EPSILON
