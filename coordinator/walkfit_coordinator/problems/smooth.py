"""The verifier for problems whose minimum needs a `Confirmation`: when to try one, and when to give up.

A *move* is one survey that the method offers as its answer, and an *attempt* is one try at confirmation.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import TypeVar

from walkfit_coordinator.job.signals import Ending
from walkfit_coordinator.problems.confirmation import Cause, Confirmation, Confirmed, Unconfirmed
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.problem import Rejected, Stall, Verdict, Verifier
from walkfit_coordinator.solver.survey import Survey, Surveyor
from walkfit_coordinator.solver.totals import Totals
from walkfit_core.maths.convergence.criterion import MARGIN
from walkfit_core.maths.convergence.smooth_criterion import SmoothCriterion
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.maths.numerics.basis import EPSILON

#: Where the Hessian is singular, no survey claims convergence. Confirmation is attempted all the same once
#: the diagonal Newton step is below `_LEVEL`, or after `_MAX_IDLE` moves without progress.
_LEVEL = 1e-9
_MAX_IDLE = 40

#: With a full Hessian and an error below `_CLOSE`, fewer idle moves show that rounding is in the way.
_CLOSE = 1e-4
_MAX_IDLE_WHEN_CLOSE = 4

#: After a failed attempt, the next waits until the diagonal step is ten times shorter, or for `_PAUSE` moves.
_PAUSE = 10
_MAX_FAILURES = 6


@dataclass(frozen=True, kw_only=True)
class SmoothPlan(Plan):
    """A plan whose criterion can only claim convergence, so that its minimum must be confirmed."""

    @property
    @abstractmethod
    def criterion(self) -> SmoothCriterion: ...


S = TypeVar("S", bound=SmoothPlan)


class SmoothVerifier(Verifier[S]):
    """A verifier that ends a run as converged only once a `Confirmation` has shown a minimum."""

    def __init__(self, members: Totals, plan: S, surveyor: Surveyor, first: Survey) -> None:
        super().__init__(members, plan, surveyor, first)
        self._confirmation = Confirmation(
            members, plan.number, surveyor, plan.criterion, self._has_full_hessian
        )
        self._confirmed: Confirmed | None = None
        #: The survey that has converged.
        self._accepted: Survey | None = None
        self._failures = self._moves = 0
        #: The latest move at which an attempt found the gradient too rough.
        self._rough_at = -1
        #: The move and the diagonal error at the latest attempt. `_progress` has the latest move that made
        #: progress, with the least diagonal error and objective until then.
        self._attempted = 0, math.inf
        self._progress = 0, math.inf, first.objective

    @property
    def optimum(self) -> Vector | None:
        return self._confirmed.survey.point if self._confirmed else None

    async def conclude(self, survey: Survey) -> Verdict | Rejected:
        ending = None
        if self._confirmed is None and self._is_due(survey):
            ending = await self._attempt(survey, last=self._failures + 1 >= _MAX_FAILURES)
        ending = ending or await self._accept(survey)
        return Rejected(ending) if survey.converged and survey is not self._accepted else ending

    async def explain(self, stall: Stall, survey: Survey) -> Ending:
        return await self._give_up(survey) or stall

    @abstractmethod
    async def _ending(self, survey: Survey, unconfirmed: Unconfirmed) -> Ending:
        """Return the ending of a run whose minimum could not be confirmed at `survey`."""

    async def _has_full_hessian(self, survey: Survey) -> bool:
        """Return whether the survey's curvature is the true, full Hessian."""
        return self.plan.dense

    async def _on_acceptance(self, confirmed: Confirmed) -> None:
        """Take any further totals that the answer needs."""

    async def _give_up(self, survey: Survey) -> Ending | None:
        """Make a last attempt. Return None only if it confirms a minimum that the method has yet to reach."""
        return await self._attempt(survey, last=True) or await self._accept(survey)

    def _diagonal_error(self, survey: Survey) -> float:
        """Return the relative length of the Newton step that the Hessian's diagonal alone would give."""
        return self.plan.criterion.relative(survey, survey.gradient / survey.diagonal)

    def _is_level(self, survey: Survey) -> bool:
        """Return whether the gradient is all but zero."""
        return self._diagonal_error(survey) <= min(self.plan.job.tolerance, 1e-6)

    def _final(self, survey: Survey) -> tuple[Survey, float | None]:
        """Return the survey to answer with, which may be the polished one, and its error if that is known."""
        if survey is not self._accepted or (confirmed := self._confirmed) is None:
            return survey, survey.error if survey.certain and not self._failures else None
        final = confirmed.survey if self.plan.steps_directly else survey
        return final, self._distance(final, confirmed)

    def _is_due(self, survey: Survey) -> bool:
        """Count a move, and return whether to attempt confirmation: when near a minimum, or when stalled."""
        move = self._moves = self._moves + 1
        error, (_, least_error, least) = self._diagonal_error(survey), self._progress
        if error < least_error / 2 or survey.objective < least - 1e-9 * abs(least):
            self._progress = move, min(error, least_error), min(survey.objective, least)
        near = survey.converged or error <= _LEVEL or (self.surveyor.singular and self._is_level(survey))
        patience = _MAX_IDLE_WHEN_CLOSE if self.plan.dense and survey.error <= _CLOSE else _MAX_IDLE
        idle = self.plan.steps_directly and move - self._progress[0] >= patience
        if due := (near or idle) and (error < self._attempted[1] / 10 or move - self._attempted[0] >= _PAUSE):
            self._attempted = move, error
        return due

    async def _attempt(self, survey: Survey, *, last: bool) -> Ending | None:
        """Attempt confirmation. Return an ending if it fails, and is the `last` or a retry would not help."""
        if isinstance(found := await self._confirmation.confirm(survey), Confirmed):
            self._confirmed = found
            return None
        self._failures += 1
        settled = found.cause in (Cause.SADDLE, Cause.FLAT) and self._is_level(survey)
        # A run that has come no nearer since the gradient was last too rough has reached its rounding.
        stuck = (
            found.cause is Cause.ROUGH and self.plan.steps_directly and self._rough_at >= self._progress[0]
        )
        if found.cause is Cause.ROUGH:
            self._rough_at = self._moves
        return await self._ending(survey, found) if last or settled or stuck else None

    async def _accept(self, survey: Survey) -> Ending | None:
        """Return the converged ending if a minimum is confirmed and the answer is within tolerance of it.

        A method that takes no direct steps must come that near by itself.
        """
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
        """Bound the relative error of `survey`, by way of the confirmed point."""
        away = self.plan.criterion.relative(confirmed.survey, survey.point - confirmed.survey.point)
        return away + confirmed.error + EPSILON
