"""Multinomial regression. walkfit_core/maths/models/multinomial.py has its coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from walkfit_coordinator.job.outcome import Answer
from walkfit_coordinator.job.signals import Ending
from walkfit_coordinator.problems.answer import answer_from
from walkfit_coordinator.problems.confirmation import Confirmed, Unconfirmed
from walkfit_coordinator.problems.constant import constant_coefficients, needs_factor
from walkfit_coordinator.problems.separation import separated
from walkfit_coordinator.problems.separation_detector import (
    SeparationSchedule,
    needs_new_coordinates,
    recession_direction,
)
from walkfit_coordinator.problems.smooth import SmoothPlan, SmoothVerifier
from walkfit_coordinator.problems.table import TablePlan, TableProblem
from walkfit_coordinator.solver.plan import WIDE, is_dense
from walkfit_coordinator.solver.problem import Rejected, Replan, Verdict
from walkfit_coordinator.solver.survey import Survey, Surveyor, add
from walkfit_coordinator.solver.totals import Question, Totals
from walkfit_core import limits, tables
from walkfit_core.errors import InputError
from walkfit_core.maths.convergence.smooth_criterion import MultinomialCriterion
from walkfit_core.maths.inference import figures
from walkfit_core.maths.models.multinomial import Contrasts
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Matrix, Vector
from walkfit_core.maths.numerics.basis import Basis, rewhitened, scaled_basis
from walkfit_core.maths.numerics.bounded import Bounded
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert
from walkfit_core.wire.protocol.abilities import Ability


@dataclass(frozen=True, kw_only=True)
class MultinomialPlan(TablePlan, SmoothPlan):
    """The plan of a multinomial regression, whose coordinates are contrasts between the classes."""

    basis: Contrasts

    def terms_for(self, features: Sequence[str]) -> list[str]:
        labels, terms = self.layout.classes[int(self.basis.reference) :], super().terms_for(features)
        return [tables.class_term(label, term) for label in labels for term in terms]

    @property
    def term_units(self) -> Basis:
        scales = self.units.per_term(self.units.scales, 1)
        return scaled_basis(np.tile(scales, self.basis.classes - self.basis.reference))

    @cached_property
    def criterion(self) -> MultinomialCriterion:
        job, basis = self.job, self.basis.basis
        ridge = basis.ridge(job.l2) if job.l2 else np.zeros(basis.size)
        return MultinomialCriterion(
            job.tolerance, self.trust_radius, self.basis, self.units, self.weight, ridge, bool(self.moves)
        )

    @property
    def start(self) -> Vector:
        return np.zeros(self.basis.size)

    @property
    def order(self) -> pb.Prepare:
        order = self._order(self.basis.basis)
        order.classes = self.basis.classes
        return order


class Multinomial(TableProblem[MultinomialPlan]):
    """The problem of fitting a multinomial (softmax) regression to the members' tables."""

    @property
    def needs(self) -> dict[Ability, str]:
        return {Ability.MULTINOMIAL: "--loss multinomial"}

    async def draw_up(
        self, members: Totals, number: int, descriptions: dict[str, tables.Description], *, force_dense: bool
    ) -> MultinomialPlan:
        job, layout = self.job, self._agree(members, descriptions)
        classes, features = len(layout.classes), len(layout.terms)
        if (size := (classes - 1) * (features + job.intercept)) > limits.MAX_FEATURES:
            raise InputError(
                f"{classes} classes and {features:,} terms make {size:,} coefficients, and the limit is "
                f"{limits.MAX_FEATURES:,}; merge classes, or leave columns out with --exclude."
            )
        dense = is_dense(job, size, "coefficients", narrow=features <= WIDE, forced=force_dense)
        pooled = await self._pool(members, descriptions, layout, dense=dense)
        if needs_factor(job, pooled):
            pooled = await self._pool(members, descriptions, layout, dense=True)
        basis, units = self._bases(pooled, 0.0, dense=dense)
        plan = MultinomialPlan(
            number=number,
            job=job,
            counts=pooled.counts,
            rows=pooled.moments.rows,
            rows_dropped=pooled.rows_dropped,
            dense=dense,
            basis=Contrasts(basis, classes, reference=not job.l2),
            trust_radius=float(classes),  # at the start the curvature is 1/K, and the gradient under 1
            warnings=self._warnings(pooled),
            family=job.family,
            pooled=pooled,
            units=units,
        )
        if len(set(plan.terms)) < len(plan.terms):
            raise InputError("Two coefficients would have the same name; rename a class or a column.")
        return plan

    async def begin(self, members: Totals, plan: MultinomialPlan) -> MultinomialVerifier:
        surveyor = Surveyor(members, plan)
        return MultinomialVerifier(members, plan, surveyor, await surveyor.survey(plan.start))


class MultinomialVerifier(SmoothVerifier[MultinomialPlan]):
    """The verifier of a multinomial regression. It also tests for separation. Its first survey is at zero."""

    def __init__(self, members: Totals, plan: MultinomialPlan, surveyor: Surveyor, first: Survey) -> None:
        super().__init__(members, plan, surveyor, first)
        self._schedule = SeparationSchedule()
        self._meat: Matrix | None = None

    async def conclude(self, survey: Survey) -> Verdict | Rejected:
        """Judge `survey`, unless an outlier has distorted the coordinates too much to confirm a minimum."""
        if moved := self._moved(survey):
            return await self._separation(survey) or moved
        return await super().conclude(survey)

    async def diagnose(self, best: Survey, surveys: int) -> Verdict:
        return await self._separation(best, surveys)

    def answer(self, survey: Survey) -> Answer:
        plan, (final, error) = self.plan, self._final(survey)
        if survey is self._accepted and (confirmed := self._confirmed) and confirmed.beyond:
            found = figures.from_confirmation(
                plan.criterion,
                final,
                confirmed.survey,
                confirmed.step,
                confirmed.beyond,
                plan.rows,
                self._meat,
            )
        else:
            found = figures.unconverged(plan.basis.raw(final.point), final.losses)
        return answer_from(plan, replace(found, error=error), Bounded(self._null_deviance(), 0.0))

    async def _on_acceptance(self, confirmed: Confirmed) -> None:
        """Collect the meat of the sandwich estimator, if the job asks for robust or clustered errors."""
        plan, size = self.plan, self.plan.basis.size
        if plan.job.errors == "classical":
            return
        by_site, sites = plan.job.errors == "site", plan.sites_with_rows
        clusters = pb.Examine.SITES if by_site else pb.Examine.ROWS
        examine = pb.Examine(high=confirmed.survey.point.tolist(), clusters=clusters)
        order = pb.Order(check=pb.Check(plan=plan.number, examine=examine))
        parts = await self.members.total(
            Question(
                order,
                lambda reports: {n: convert.from_bytes(r.findings.examined.meat) for n, r in reports.items()},
            )
        )
        correction = sites / (sites - 1) * (plan.rows - 1) / max(plan.rows - size, 1) if by_site else 1.0
        self._meat = correction * arrays.unpack(add(parts, size * (size + 1) // 2), size, dense=True)

    async def _ending(self, survey: Survey, unconfirmed: Unconfirmed) -> Ending:
        return await self._separation(survey) or Ending(
            "not-converged",
            "No single optimum can be confirmed, as some columns are all but combinations of others, "
            "separate the classes, or have far outliers; leave those out, or raise --l2 or --tolerance.",
        )

    async def _separation(self, survey: Survey, surveys: int | None = None) -> Ending | None:
        """Return the ending if the classes are separated. Given a count of `surveys`, test only when due."""
        plan, coordinates = self.plan, self.plan.basis
        if plan.job.l2:
            return None
        # One misclassified row would cost at least log 2.
        if not plan.layout.weights and survey.losses.sum() < math.log(2):
            return separated(plan, coordinates.raw(survey.point), proved=True)
        if not (coordinates.whitened and plan.dense):
            return None
        start = 1 / coordinates.classes
        flatness = float(np.linalg.eigvalsh(survey.curvature)[0]) / start
        if surveys is not None and not self._schedule.is_due(flatness, surveys):
            return None
        direction = await recession_direction(self.surveyor, survey, start, coordinates.transform_norm)
        return None if direction is None else separated(plan, coordinates.raw(direction), proved=False)

    def _moved(self, survey: Survey) -> Replan | None:
        """Return a plan whose coordinates suit the curvature of `survey`, or None if the present ones do."""
        plan, coordinates = self.plan, self.plan.basis
        if not plan.dense or survey.objective == math.inf:
            return None
        if not needs_new_coordinates(plan, curvature := coordinates.term_curvature(survey.curvature)):
            return None
        moved = replace(coordinates, basis=rewhitened(coordinates.basis, curvature))
        return Replan(replace(plan, basis=moved, moves=plan.moves + 1, resume=coordinates.raw(survey.point)))

    def _null_deviance(self) -> float:
        """Return the deviance of the model that predicts each class's share of the rows.

        The first survey gives those shares: at zero, the gradient along a class's constant is 1/K less its
        share. If the columns span no constant, every share counts as 1/K.
        """
        plan, classes = self.plan, self.plan.basis.classes
        shares = np.full(classes, 1 / classes)
        if (constant := constant_coefficients(plan.job, plan.pooled)) is not None:
            slopes = self.first.gradient.reshape(classes - 1, -1) @ plan.basis.basis.point(constant)
            shares -= plan.basis.matrix @ slopes
        return -2 * plan.weight * float(shares[shares > 0] @ np.log(shares[shares > 0]))
