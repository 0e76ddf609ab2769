"""Fitting under one plan: survey, open an epoch, let it run, and survey again."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NoReturn

import numpy as np

from walkfit_coordinator import diagnosis, methods, newton
from walkfit_coordinator.epoch import Epoch
from walkfit_coordinator.fleet import Fleet
from walkfit_coordinator.job import CENTRAL_NEWTON
from walkfit_coordinator.ledger import Ledger
from walkfit_coordinator.methods.method import Method
from walkfit_coordinator.outcome import Answer, answer_from
from walkfit_coordinator.plan import Plan
from walkfit_coordinator.signals import Ended, Interrupted
from walkfit_coordinator.survey import Survey, Surveyor
from walkfit_core.maths.arrays import Vector
from walkfit_core.maths.topology import Graph

#: The hop limit of a job that sets none, for each agent.
DEFAULT_PASSES = 20_000

#: A method may go uphill for a while. This many legs with no fault are progress all the same.
_STEADY_LEGS = 10


class Replan(Interrupted):
    """The members are fine, but need other coordinates: `plan`, or else full curvature."""

    def __init__(self, plan: Plan | None = None) -> None:
        self.plan = plan


class Descent:
    def __init__(self, fleet: Fleet, ledger: Ledger, plan: Plan, surveyor: Surveyor, null: Survey) -> None:
        self.plan = plan
        self.epoch: Epoch | None = None
        self.walks = 0
        #: What the method would answer now. For one that can go uphill, it need not be the best point.
        self.standing = null
        self._fleet = fleet
        self._ledger = ledger
        self._surveyor = surveyor
        self._null = self._best = null

    @classmethod
    async def begin(cls, fleet: Fleet, ledger: Ledger, plan: Plan) -> Descent:
        """Take the first survey of a plan that its members have adopted."""
        ledger.start_clock()
        ledger.journal.planned(plan)
        surveyor = Surveyor(fleet, plan)
        null = await surveyor.survey(plan.null_point)
        if not np.isfinite(null.objective):
            raise Ended(
                "failed", f"The {plan.job.loss} loss is not finite at the start; check the target's values."
            )
        descent = cls(fleet, ledger, plan, surveyor, null)
        if not np.array_equal(plan.start, null.point):
            descent._best = descent.standing = await surveyor.survey(plan.start)
        ledger.journal.surveyed(plan, descent.standing)
        if plan.quadratic and null.certain and plan.dense:
            ledger.journal.optimum(plan, null.point + null.step)
        return descent

    def answer(self) -> Answer:
        return answer_from(self.plan, self.standing, self._null)

    async def consider(self, coefficients: Mapping[str, float]) -> None:
        """Start from these, if they fit the plan's terms and are the best so far."""
        if coefficients.keys() == set(self.plan.terms):
            await self._survey(
                self.plan.basis.point(np.array([coefficients[term] for term in self.plan.terms]))
            )

    async def proceed(self, graph: Graph, after_leg: Callable[[bool], None]) -> NoReturn:
        """Go on from the best point until Ended or Interrupted.

        `after_leg` hears whether the leg counts as progress, and may raise either.
        """
        self.standing, self.epoch = self._best, None
        if self.plan.job.algorithm == CENTRAL_NEWTON:
            await self._step_centrally()
        method = methods.choose(self.plan, self._surveyor, self.standing)
        legs = 0
        while True:
            self._check_done()
            if method.wants_full_curvature() and self.plan.can_turn_dense:
                raise Replan
            if self.epoch is None or method.reopens:
                await self._open(method, graph)
            assert self.epoch is not None
            if self.epoch.exhausted:
                raise self._out_of_hops(method)
            best, legs = self._best, legs + 1
            mean = await self.epoch.run_leg()
            method.review(None if mean is None else await self._survey(method.point(mean)))
            self.standing = method.standing
            after_leg(self._best is not best or legs >= _STEADY_LEGS)

    async def publish_optimum(self) -> None:
        """Give the collector x*, by central Newton from the best point. The run is not charged for it."""
        if not self.plan.dense or not self._ledger.journal.kept:
            return
        traffic, survey = self._fleet.traffic, self._best
        charged = traffic.control_bytes, traffic.control_numbers
        with contextlib.suppress(Interrupted, Ended):
            async for survey in newton.descend(self._surveyor, self._best):  # noqa: B007 (the last one counts)
                pass
        traffic.control_bytes, traffic.control_numbers = charged
        if survey.converged:
            self._ledger.journal.optimum(self.plan, survey.point + survey.step)

    async def _survey(self, point: Vector) -> Survey:
        return self._note(await self._surveyor.survey(point))

    def _note(self, survey: Survey) -> Survey:
        self._ledger.journal.surveyed(self.plan, survey)
        if survey.converged or self._surveyor.gain(self._best, survey) > 0:
            self._best = survey
            raw = self.plan.basis.raw(survey.point)
            self._ledger.state.best = dict(zip(self.plan.terms, raw.tolist(), strict=True))
            if not survey.converged:
                diagnosis.check_bounded(self.plan, self._null, survey)
        return survey

    def _check_done(self) -> None:
        plan, survey = self.plan, self.standing
        if survey.converged:
            raise Ended("converged")
        if self._surveyor.singular and not plan.can_turn_dense:
            raise Ended(
                "failed",
                "Some columns are combinations of others, or separate the classes, so the coefficients "
                "are not determined; add --l2, or use --curvature full to have them named.",
            )
        if not survey.limited_by_rounding(plan.job.tolerance):
            return
        if plan.whitened and not plan.job.l2 and not plan.recentred:
            # With residuals formed about this point in extended precision, rounding starts afresh.
            basis = replace(plan.basis, origin=plan.basis.scaled(survey.point))
            raise Replan(replace(plan, basis=basis, recentred=True))
        raise Ended(
            "not-converged",
            f"Rounding hides errors below {survey.rounding:.1g} on this data; raise --tolerance, "
            "or leave out columns that are nearly combinations of others.",
        )

    async def _open(self, method: Method, graph: Graph) -> None:
        plan, ledger = self.plan, self._ledger
        opening = method.open(graph)
        hops_left = self._hop_limit - self._fleet.traffic.totals()[0]
        if hops_left < (opening.walks or len(graph)):
            raise self._out_of_hops(method)
        order = opening.order
        order.plan, order.number, order.seed = plan.number, ledger.next_epoch(), plan.job.seed
        order.seconds = ledger.age()
        self.epoch = Epoch(self._fleet, plan.members, opening, hops_left)
        self.walks = max(self.walks, opening.walks)
        ledger.journal.opened(order.number, opening.walks, graph)
        await self.epoch.open(graph)

    @property
    def _hop_limit(self) -> int:
        return self.plan.job.max_hops or DEFAULT_PASSES * len(self.plan.members)

    def _out_of_hops(self, method: Method) -> Ended:
        return Ended(
            "not-converged",
            f"The limit of {self._hop_limit:,} hops came before the tolerance; "
            f"raise --max-hops, or {method.remedy()}.",
        )

    async def _step_centrally(self) -> NoReturn:
        self._check_done()
        async for survey in newton.descend(self._surveyor, self.standing):
            self.standing = self._note(survey)
            self._check_done()
        raise Ended("not-converged", "Newton's method has stopped making progress; raise --tolerance.")
