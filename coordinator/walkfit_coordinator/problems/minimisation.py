"""Minimising the sum of the agents' own objectives."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from walkfit_coordinator.job.outcome import Answer
from walkfit_coordinator.job.signals import Ended, Ending, listed
from walkfit_coordinator.problems import cautions
from walkfit_coordinator.problems.confirmation import Cause, Unconfirmed
from walkfit_coordinator.problems.smooth import SmoothPlan, SmoothVerifier
from walkfit_coordinator.solver.plan import WIDE, is_dense
from walkfit_coordinator.solver.problem import Problem, Rejected, Replan, Verdict
from walkfit_coordinator.solver.survey import Survey, Surveyor, add
from walkfit_coordinator.solver.totals import Question, Totals
from walkfit_core.maths.convergence.smooth_criterion import ObjectiveCriterion, Origin
from walkfit_core.maths.inference.estimates import Estimates
from walkfit_core.maths.models import objective
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Vector, norm
from walkfit_core.maths.numerics.basis import Basis, leading, scaled_basis
from walkfit_core.maths.numerics.bounded import Bounded
from walkfit_core.tables import Description
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.abilities import Ability
from walkfit_core.wire.protocol.convert import vector

#: The unknowns are scaled afresh, up to `_MAX_MOVES` times, once the curvature of one differs from 1 by this
#: factor.
_STALE = 1e6
_MAX_MOVES = 10

#: An algorithm gets new defaults once an unknown's curvature has grown by this factor.
_OUTGROWN = 1.5

#: Distances from the start, in multiples of the problem's scale there. A run has diverged beyond `_LOST`, or
#: beyond `_REMOTE` if no minimum can be confirmed at its point.
_LOST = 1e20
_REMOTE = 1e6

_REASONS = {
    Cause.SADDLE: (
        "The objective curves downwards along {}, so it is not convex, and x is a saddle or a maximum if its "
        "gradient is zero; correct the objective, or start elsewhere."
    ),
    Cause.FLAT: (
        "The objective is flat along {}, as far as rounding can show, so it has no single minimum; remove an "
        "unknown that it does not determine, or add a small quadratic term."
    ),
    Cause.FADING: (
        "The objective keeps falling along {} while its curvature dies away, so it may have no minimum; add "
        "a small quadratic term, or start nearer."
    ),
    Cause.ROUGH: (
        "The gradient is too rough along {} to place the minimum within the tolerance; make the objective "
        "smooth, compute it in doubles if it uses single precision, or raise --tolerance."
    ),
}


@dataclass(frozen=True)
class DerivativeCheck:
    """The total of the members' derivative checks (`Sound` on the wire) at `x`, which also measure scales.

    For each unknown, `gradient_sizes` sums the members' absolute gradients, and `secants` sums their
    curvatures over a step that changes the gradient by about its own size. `concave` names the members whose
    Hessian has negative curvature.
    """

    x: Vector
    gradient_sizes: Vector
    secants: Vector
    concave: list[str]

    @cached_property
    def scales(self) -> Vector:
        """The scales that bring each secant curvature near 1. They are powers of two, so scaling is exact."""
        usable = (self.secants > 0) & (self.secants < math.inf)
        return np.asarray(2 ** np.round(np.log2(np.where(usable, self.secants, 1.0)) / 2))

    @property
    def lengths(self) -> Vector:
        """Each unknown's gradient size over its curvature: about how far the members' own minima are."""
        return self.gradient_sizes / self.scales / self.scales

    @property
    def spans(self) -> Vector:
        """The `lengths`, with a lower limit for an unknown whose gradient happens to be tiny at `x`."""
        nonzero = np.sort(self.gradient_sizes / self.scales)[(self.gradient_sizes == 0).sum() :]
        usual = nonzero[(len(nonzero) - 1) // 2] if len(nonzero) else 1.0
        return np.maximum(self.lengths, np.minimum(usual / self.scales, np.maximum(np.abs(self.x), 1)) / 100)


@dataclass(frozen=True, kw_only=True)
class ObjectivePlan(SmoothPlan):
    """The plan for minimising users' objectives, whose coordinates scale each unknown by its curvature."""

    basis: Basis
    #: The derivative check at the job's start, and the latest one, which the coordinates come from.
    opening: DerivativeCheck
    latest: DerivativeCheck
    #: What is known about x = 0. The plans that replace this one share the same record.
    origin: Origin = field(default_factory=Origin)

    @cached_property
    def terms(self) -> list[str]:
        return objective.names(self.basis.size)

    @property
    def term_units(self) -> Basis:
        return scaled_basis(self.opening.scales)

    @cached_property
    def criterion(self) -> ObjectiveCriterion:
        return ObjectiveCriterion(self.job.tolerance, self.trust_radius, self.basis.scales, self.origin)

    @property
    def start(self) -> Vector:
        return self.basis.point(self.latest.x)

    @property
    def order(self) -> pb.Prepare:
        zeros = [0.0] * self.basis.size
        return pb.Prepare(
            plan=self.number,
            centres=zeros,
            scales=self.basis.scales.tolist(),
            origin=zeros,
            dense=self.dense,
            lengths=self.latest.spans.tolist(),
        )

    def about(self, derivatives: DerivativeCheck) -> ObjectivePlan:
        """Return this plan with the scales of `derivatives`. The paper's rule takes x unscaled."""
        basis = scaled_basis(np.ones(len(derivatives.x)) if self.job.as_printed else derivatives.scales)
        trust_radius = norm(derivatives.lengths * basis.scales) or 1.0
        return replace(
            self,
            basis=basis,
            latest=derivatives,
            trust_radius=trust_radius,
            spread=norm(derivatives.gradient_sizes / derivatives.scales),
        )


class Minimisation(Problem[ObjectivePlan]):
    """The problem of minimising the sum of the objectives that the agents were started with."""

    @property
    def selection(self) -> pb.Selection:
        return pb.Selection(start=self.job.x0, private=self.job.private)

    @property
    def needs(self) -> dict[Ability, str]:
        return {Ability.OBJECTIVE: "--start"}

    def check(self, descriptions: Mapping[str, Description]) -> None:
        """Refuse nothing, as each member has checked its own objective against the start."""

    async def draw_up(
        self, members: Totals, number: int, descriptions: dict[str, Description], *, force_dense: bool
    ) -> ObjectivePlan:
        job, unknowns = self.job, len(self.job.start)
        dense = is_dense(job, unknowns, "unknowns", narrow=unknowns <= WIDE, forced=force_dense)
        derivatives = await _check_derivatives(members, 0, np.array(job.x0))
        return ObjectivePlan(
            number=number,
            job=job,
            counts=dict.fromkeys(descriptions, 0),
            dense=dense,
            basis=scaled_basis(derivatives.scales),
            warnings=tuple(cautions.from_sites(descriptions)),
            opening=derivatives,
            latest=derivatives,
        ).about(derivatives)

    async def begin(self, members: Totals, plan: ObjectivePlan) -> ObjectiveVerifier:
        surveyor = Surveyor(members, plan)
        if (first := await surveyor.survey(plan.start)).objective == math.inf:
            raise Ended("failed", "The sum of the objectives, or its curvature, overflows; start nearer.")
        return ObjectiveVerifier(members, plan, surveyor, first)


class ObjectiveVerifier(SmoothVerifier[ObjectivePlan]):
    """The verifier for users' objectives. It also detects divergence, and scales that have gone stale."""

    #: The members whose objectives were not convex at the latest derivative check.
    _concave: list[str] | None = None

    async def conclude(self, survey: Survey) -> Verdict | Rejected:
        plan, opening = self.plan, self.plan.opening
        if not plan.origin.examined and Origin.may_be_near(
            plan.basis.raw(survey.point), opening.lengths, opening.scales
        ):
            await self._examine_origin()
        return await super().conclude(survey)

    async def diagnose(self, best: Survey, surveys: int) -> Verdict:
        plan = self.plan
        if unbounded := self._unbounded(best, _LOST):
            return unbounded
        if not (self._is_stale(best) if plan.steps_directly else self._outgrows_defaults(best)):
            return None
        if plan.moves >= _MAX_MOVES:
            return await self._give_up(best) if plan.steps_directly else None
        x = plan.basis.raw(best.point)
        moved = plan.about(await _check_derivatives(self.members, plan.number, x))
        return Replan(replace(moved, moves=plan.moves + 1, resume=x))

    def answer(self, survey: Survey) -> Answer:
        (final, error), warnings = self._final(survey), list(self.plan.warnings)
        if self._concave and survey is self._accepted:
            where = "some site" if self.plan.job.private else listed(self._concave)
            warnings.append(
                f"The objective is not convex at {where}, so the minimum may be only a local one."
            )
        x = self.plan.basis.raw(final.point) + 0.0
        if (least := norm(self.plan.origin.least + 0 * x)) > norm(x) and survey is self._accepted:
            warnings.append(
                f"The minimum is at zero or next to it, so its error is relative to a length of {least:.1g}, "
                "and not to x."
            )
        estimates = Estimates(error).plus(
            coefficients=Bounded(x, np.full(len(x), (error or 0) * math.hypot(*x))),
            value=Bounded(final.objective, 0.0),
        )
        return Answer(estimates, warnings=tuple(warnings))

    async def _examine_origin(self) -> None:
        """Find out whether the minimum is next to x = 0, where errors need another scale than x itself."""
        plan, zero = self.plan, np.zeros(self.plan.basis.size)
        plan.origin.examined = True
        there = await self.surveyor.survey(zero) if self.first.point.any() else self.first
        if there.objective < math.inf:
            derivatives = (
                await _check_derivatives(self.members, plan.number, zero)
                if plan.opening.x.any()
                else plan.opening
            )
            slope = there.gradient * plan.basis.scales
            plan.origin.weigh(slope, derivatives.gradient_sizes, derivatives.scales, plan.opening.lengths)

    async def _has_full_hessian(self, survey: Survey) -> bool:
        """Have the members check their derivatives, and return whether the survey has the true Hessian."""
        plan, ahead = self.plan, None
        if not (survey.converged or self._is_level(survey)) and survey.step.any():
            share = min(1.0, 1e-5 / plan.criterion.relative(survey, survey.step))
            ahead = plan.basis.raw(survey.point + share * survey.step)
        self._concave = (
            await _check_derivatives(self.members, plan.number, plan.basis.raw(survey.point), ahead)
        ).concave
        return plan.dense and not self._concave

    async def _ending(self, survey: Survey, unconfirmed: Unconfirmed) -> Ending:
        # Curvature that fades gives no useful units, so those of x are used.
        units = 1 / self.plan.basis.scales if unconfirmed.cause is Cause.FADING else np.sqrt(survey.diagonal)
        reason = _REASONS[unconfirmed.cause].format(self._along(unconfirmed.direction * units))
        return self._unbounded(survey, _REMOTE) or Ending("not-converged", reason)

    def _unbounded(self, survey: Survey, limit: float) -> Ending | None:
        """Return a diverged ending if the point has moved more than `limit` times the problem's scale."""
        opening = self.plan.opening
        moved = (self.plan.basis.raw(survey.point) - opening.x) * opening.scales
        scale = norm(opening.lengths * opening.scales) + norm(opening.x * opening.scales)
        if not norm(moved) > limit * scale > 0:
            return None
        return Ending(
            "diverged",
            f"The objective keeps falling along {self._along(moved)}, with no minimum in sight; add a term "
            "that bounds it, or start nearer.",
        )

    def _is_stale(self, survey: Survey) -> bool:
        """Return whether some unknown's curvature is far from 1, and has changed much since it was scaled."""
        now, then = (arrays.diagonal(each.curvature) for each in (survey, self.first))
        far, changed = (
            np.abs(np.log(now)) > math.log(_STALE),
            np.abs(np.log(now / then)) > math.log(_STALE) / 2,
        )
        return bool((far & changed & (now > 0)).any())

    def _outgrows_defaults(self, survey: Survey) -> bool:
        """Return whether the curvature has outgrown the first survey's, which set the default step size."""
        now, then = (arrays.diagonal(each.curvature) for each in (survey, self.first))
        return not self.plan.job.given and bool((now > _OUTGROWN * then).any())

    def _along(self, direction: Vector) -> str:
        return leading(np.abs(np.nan_to_num(direction)), self.plan.terms, 0.2).replace("'", "")


async def _check_derivatives(
    members: Totals, plan: int, x: Vector, ahead: Vector | None = None
) -> DerivativeCheck:
    """Have the members check their derivatives at `x` and, if it is given, that `ahead` is in the domain."""

    def total(reports: Mapping[str, pb.Report]) -> DerivativeCheck:
        answers = {name: report.findings.sounded for name, report in reports.items()}
        gradient_sizes = add({name: vector(each.pulls) for name, each in answers.items()}, len(x))
        secants = add({name: vector(each.secants) for name, each in answers.items()}, len(x))
        return DerivativeCheck(
            x, gradient_sizes, secants, [name for name, each in answers.items() if each.concave]
        )

    sound = pb.Sound(x=x.tolist(), ahead=None if ahead is None else ahead.tolist())
    return await members.total(Question(pb.Order(check=pb.Check(plan=plan, sound=sound)), total))
