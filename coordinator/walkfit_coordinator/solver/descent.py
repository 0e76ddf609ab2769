"""Tracks the surveys of one plan, and takes the steps that the leader computes itself (direct steps)."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from walkfit_coordinator.job.outcome import Answer
from walkfit_coordinator.job.signals import Ending
from walkfit_coordinator.solver.lbfgs import Lbfgs
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.problem import Rejected, Stall, Verdict, Verifier
from walkfit_coordinator.solver.survey import Survey, Surveyor
from walkfit_core.maths.algorithms.registry import CENTRAL_LBFGS
from walkfit_core.maths.numerics.arrays import Vector

#: The most direct steps under one plan. Each method needs far fewer wherever it works at all.
_MAX_NEWTON_STEPS = 100
_MAX_LBFGS_STEPS = 10_000

_MAX_HALVINGS = 30


class Descent:
    """The progress of an optimisation under one plan: its best point, and whether that is the answer.

    It moves the point only by direct steps, of Newton's method or L-BFGS. run/walk_driver.py runs the epochs.
    """

    def __init__(self, verifier: Verifier[Any], on_survey: Callable[[Survey], None]) -> None:
        self.plan: Plan = verifier.plan
        self.surveyor = verifier.surveyor
        #: `current` is the survey whose point the method would answer with now. If the method can go uphill,
        #: it may be worse than `best`.
        self.current = self.best = verifier.first
        self._verifier = verifier
        self._on_survey = on_survey
        self._surveys = self._steps = 0
        quasi_newton = self.plan.algorithm == CENTRAL_LBFGS
        self._lbfgs = Lbfgs(self.plan, self.surveyor, on_survey) if quasi_newton else None
        #: The survey that was judged last, and its verdict.
        self._judged: tuple[Survey, Verdict] | None = None

    @classmethod
    async def begin(cls, verifier: Verifier[Any], on_survey: Callable[[Survey], None]) -> Descent:
        descent = cls(verifier, on_survey)
        plan = descent.plan
        start = plan.start if plan.resume is None else plan.basis.point(plan.resume)
        if not np.array_equal(start, verifier.first.point):
            descent.best = descent.current = await verifier.surveyor.survey(start)
        on_survey(descent.current)
        return descent

    @property
    def direct_steps(self) -> int:
        """The number of direct steps under this plan, including those that polished the answer."""
        return self._steps + self._verifier.direct_steps

    def answer(self) -> Answer:
        return self._verifier.answer(self.current)

    def best_coefficients(self) -> dict[str, float]:
        return dict(zip(self.plan.terms, self.plan.basis.raw(self.best.point).tolist(), strict=True))

    async def consider(self, coefficients: Mapping[str, float]) -> None:
        """Survey these coefficients if they have the plan's terms. They become the best point if better."""
        if coefficients.keys() == set(self.plan.terms):
            await self.survey(
                self.plan.basis.point(np.array([coefficients[term] for term in self.plan.terms]))
            )

    async def survey(self, point: Vector) -> Survey:
        return self._note(await self.surveyor.survey(point))

    async def survey_onward(self, point: Vector) -> Survey:
        """Survey `point`, reusing the current survey's curvature if that is still accurate enough."""
        return self._note(await self.surveyor.onward(self.current, point))

    async def step_directly(self) -> bool:
        """Take one damped Newton step or a stretch of L-BFGS steps. Return False if no step helps."""
        if self.direct_steps >= (_MAX_LBFGS_STEPS if self._lbfgs else _MAX_NEWTON_STEPS):
            return False
        if self._lbfgs:
            survey = await self._lbfgs.advance(self.current)
            self._steps = self._lbfgs.steps
        else:
            survey = await anext(_newton_steps(self.surveyor, self.current), None)
            self._steps += survey is not None
        if survey is not None:
            self.current = self._note(survey)
        return survey is not None

    async def optimum(self) -> Vector | None:
        """Return x* for the collector's accuracy curves, or None if Newton's method cannot find it."""
        survey = self.best
        if not self.plan.dense:
            return None
        if (polished := self._verifier.optimum) is not None:
            return polished
        async for survey in _newton_steps(self.surveyor, self.best):  # noqa: B007 (the last one counts)
            pass
        return survey.point + survey.step if survey.converged else None

    async def verdict(self) -> Verdict:
        """Judge the current survey, and return None if the point must move further.

        This may ask the agents for totals, to polish the answer or to prove that none exists. The verdict is
        cached, so they are asked only once per survey.
        """
        if self._judged is None or self._judged[0] is not self.current:
            verdict = await self._conclude() or await self._verifier.diagnose(self.best, self._surveys)
            self._judged = self.current, verdict
        return self._judged[1]

    async def explain(self, ending: Ending) -> Ending:
        """Return `ending`, or for a stall the problem's own explanation of its cause."""
        return await self._verifier.explain(ending, self.current) if isinstance(ending, Stall) else ending

    async def _conclude(self) -> Verdict:
        survey = self.current
        if not isinstance(verdict := await self._verifier.conclude(survey), Rejected):
            return verdict
        self.current = replace(survey, converged=False, certain=False)
        if self.best is survey:
            self.best = self.current
        return verdict.ending

    def _note(self, survey: Survey) -> Survey:
        self._on_survey(survey)
        self._surveys += 1
        if survey.converged or self.surveyor.gain(self.best, survey) > 0:
            self.best = survey
        return survey


async def _newton_steps(surveyor: Surveyor, survey: Survey) -> AsyncIterator[Survey]:
    """Yield the survey after each damped Newton step, until one has converged or no step helps.

    The leader takes the steps, and the agents only answer surveys. Central Newton is this alone.
    """
    for _ in range(_MAX_NEWTON_STEPS):
        if survey.converged or not survey.step.any():
            return
        for halvings in range(_MAX_HALVINGS):
            trial = await surveyor.survey(survey.point + 0.5**halvings * survey.step)
            if trial.converged or surveyor.gain(survey, trial) > 0:
                break
        else:
            return
        yield (survey := trial)
