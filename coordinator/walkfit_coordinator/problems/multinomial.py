"""Multinomial regression. walkfit_core/maths/multinomial.py has its coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from walkfit_coordinator.outcome import Answer
from walkfit_coordinator.plan import WIDE, is_dense
from walkfit_coordinator.problem import Verdict
from walkfit_coordinator.problems.answer import answer_from
from walkfit_coordinator.problems.confirmation import Confirmed, Doubt
from walkfit_coordinator.problems.smooth import SmoothJudge, SmoothPlan
from walkfit_coordinator.problems.table import TablePlan, TableProblem, separated
from walkfit_coordinator.signals import Ending
from walkfit_coordinator.survey import Survey, Surveyor, add
from walkfit_coordinator.totals import Question, Totals
from walkfit_core import limits, tables
from walkfit_core.errors import InputError
from walkfit_core.maths import arrays, multinomial_figures
from walkfit_core.maths.arrays import Matrix, Vector
from walkfit_core.maths.basis import Basis, scaled_basis
from walkfit_core.maths.figures import unvouched
from walkfit_core.maths.multinomial import Contrasts
from walkfit_core.maths.smooth_judging import MultinomialYardstick
from walkfit_core.wire import convert
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.abilities import Ability

#: A direction with the first share of its starting curvature has none left. One with the second is taken
#: for separation only once no minimum could be confirmed.
_FLAT = 1e-10
_SUSPECT = 1e-5


@dataclass(frozen=True, kw_only=True)
class MultinomialPlan(TablePlan, SmoothPlan):
    basis: Contrasts

    def terms_for(self, features: Sequence[str]) -> list[str]:
        labels, terms = self.layout.classes[int(self.basis.reference) :], super().terms_for(features)
        return [tables.class_term(label, term) for label in labels for term in terms]

    @property
    def term_units(self) -> Basis:
        scales = self.units.per_term(self.units.scales, 1)
        return scaled_basis(np.tile(scales, self.basis.classes - self.basis.reference))

    @cached_property
    def yardstick(self) -> MultinomialYardstick:
        job, basis = self.job, self.basis.basis
        ridge = basis.ridge(job.l2) if job.l2 else np.zeros(basis.size)
        return MultinomialYardstick(job.tolerance, self.reach, self.basis, self.units, self.weight, ridge)

    @property
    def start(self) -> Vector:
        return np.zeros(self.basis.size)

    @property
    def order(self) -> pb.Prepare:
        order = self._order(self.basis.basis)
        order.classes = self.basis.classes
        return order


class Multinomial(TableProblem[MultinomialPlan]):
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
        basis, units = self._bases(pooled, 0.0, dense=dense)
        plan = MultinomialPlan(
            number=number,
            job=job,
            counts=pooled.counts,
            rows=pooled.moments.rows,
            rows_dropped=pooled.rows_dropped,
            dense=dense,
            basis=Contrasts(basis, classes, reference=not job.l2),
            reach=float(classes),  # at the start the curvature is 1/K, and the gradient under 1
            warnings=self._warnings(pooled),
            pooled=pooled,
            units=units,
        )
        if len(set(plan.terms)) < len(plan.terms):
            raise InputError("Two coefficients would have the same name; rename a class or a column.")
        return plan

    async def begin(self, members: Totals, plan: MultinomialPlan) -> MultinomialJudge:
        surveyor = Surveyor(members, plan)
        return MultinomialJudge(members, plan, surveyor, await surveyor.survey(plan.start))


class MultinomialJudge(SmoothJudge[MultinomialPlan]):
    _meat: Matrix | None = None

    async def diagnose(self, best: Survey, surveys: int) -> Verdict:
        return self._separation(best, _FLAT)

    def answer(self, survey: Survey) -> Answer:
        plan, (final, error) = self.plan, self._final(survey)
        if survey is self._accepted and (confirmed := self._confirmed):
            found = multinomial_figures.vouched(
                plan.yardstick, final, confirmed.survey, confirmed.step, plan.rows, self._meat
            )
        else:
            found = unvouched(plan.basis.raw(final.point), final.losses)
        return answer_from(plan, replace(found, error=error), self._null_deviance())

    async def _on_acceptance(self, confirmed: Confirmed) -> None:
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

    def _ending(self, survey: Survey, doubt: Doubt) -> Ending:
        return self._separation(survey, _SUSPECT) or Ending(
            "not-converged",
            "No single optimum can be confirmed, as some columns are all but combinations of others, "
            "separate the classes, or have far outliers; leave those out, or raise --l2 or --tolerance.",
        )

    def _separation(self, survey: Survey, flat: float) -> Ending | None:
        plan = self.plan
        if plan.job.l2:
            return None
        # One misclassified row would cost at least log 2.
        if not plan.layout.weights and survey.losses.sum() < math.log(2):
            return self._separated(survey.point, proved=True)
        if not (plan.basis.whitened and plan.dense):
            return None
        curvatures, directions = np.linalg.eigh(survey.curvature * plan.basis.classes)
        # A point that has overshot is flat too, but there the gradient pulls back.
        if curvatures[0] < flat and abs(survey.gradient @ directions[:, 0]) < 100 * flat:
            return self._separated(directions[:, 0], proved=False)
        return None

    def _separated(self, direction: Vector, *, proved: bool) -> Ending:
        slopes = self.plan.yardstick.standardised(direction)[int(self.plan.job.intercept) :]
        return separated(self.plan, np.linalg.norm(slopes, axis=1), proved=proved)

    def _null_deviance(self) -> float:
        """At the start, an intercept's gradient is 1/K less its class's share of the rows."""
        plan, classes = self.plan, self.plan.basis.classes
        shares = np.full(classes, 1 / classes)
        if plan.job.intercept:
            shares -= plan.basis.matrix @ self.first.gradient.reshape(classes - 1, -1)[:, 0]
        return -2 * plan.weight * float(shares[shares > 0] @ np.log(shares[shares > 0]))
