"""What an agent brings to one run, and its answers to the leader's questions about it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Generic, NoReturn, TypeVar

import numpy as np

from walkfit_agent.runtime.processor import RefusedError
from walkfit_agent.site.rules import Rules
from walkfit_agent.site.snapshot import Snapshots
from walkfit_core import tables
from walkfit_core.maths.admm.rule import Rule, Terms
from walkfit_core.maths.models.local import CachedObjective, LocalObjective
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Metric, Vector
from walkfit_core.tables.census import Census
from walkfit_core.tables.fingerprint import Fingerprint
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert
from walkfit_core.wire.protocol.convert import vector
from walkfit_core.wire.secure_aggregation import cohorts

L = TypeVar("L", bound=LocalObjective, covariant=True)

_NO_TOKENS = (
    "It has --no-tokens, and this job passes vectors between neighbours; "
    "give the job --algorithm central-newton or central-lbfgs, and no flag that only walks use."
)


class Site(ABC, Generic[L]):
    """The base class for an agent's data in one run, with a handler for each question about that data.

    Each kind of problem has a subclass, which describes the data and makes a local objective of it under each
    plan. Every method may take long, so the agent calls them as computations.
    """

    def __init__(self, snapshots: Snapshots, rules: Rules) -> None:
        self._snapshots = rules.applied_to(snapshots)
        self._rules = rules
        self._private = False
        self._plan = 0
        self._objective: L | None = None
        self._surveyed: Vector | None = None
        self._cached: CachedObjective | None = None
        #: ΣP and, in self-tuning walks, this site's part of the curvature in it.
        self._penalty: tuple[Metric, Metric | None] | None = None
        self._rule: Rule | None = None

    @property
    def numbers(self) -> float:
        """About how many numbers a visit or a survey reads. It is infinite for a user's code."""
        return math.inf

    @property
    def question(self) -> tuple[tables.Layout, str] | None:
        """The layout and the name of the loss that the site's answers are about, for the audit."""
        return None

    def describe(self, order: pb.Describe) -> pb.Report:
        if self._rules.private and not order.selection.private:
            self._decline("private", "It answers only private jobs; give the job --private.")
        if self._rules.no_tokens and order.has_epochs:
            self._decline("no-tokens", _NO_TOKENS)
        self._private = order.selection.private
        report = self._describe(order)
        report.min_sites = int(self._rules.min_sites or 0) if self._private else 0
        return report

    def check_members(self, members: int) -> None:
        """Decline a private total of so many members, if that is too few for the site."""
        if reason := cohorts.too_few_members(self._rules.min_sites or 0, members):
            self._decline("min-sites", reason)

    @property
    def takes_epochs(self) -> bool:
        return not self._rules.no_tokens

    def refuse_epoch(self) -> NoReturn:
        """Refuse the epoch of a leader that did not say at the start that there would be any.

        A private job has had totals by now, and cannot drop one member. It fails with this site's reason.
        """
        self.release()
        raise RefusedError(
            pb.Refusal.FAULT if self._private else pb.Refusal.DECLINED, _NO_TOKENS, "no-tokens"
        )

    def census(self) -> Census:
        """Return the counts of the cells in the rows that were last measured in a private run."""
        raise RefusedError(pb.Refusal.FAULT, "It was asked to count cells, in a job that has none.")

    def fingerprint(self, run: str, version: pb.Version) -> Fingerprint | None:
        """Return the fingerprint of the rows that had this version, if the site still has them."""
        return None

    def measure(self, order: pb.Measure) -> pb.Report:
        raise RefusedError(pb.Refusal.FAULT, "It was asked to measure rows, in a job that has none.")

    def histogram(self, order: pb.Histogram) -> pb.Report:
        raise RefusedError(pb.Refusal.FAULT, "It was asked to count rows, in a job that has none.")

    def summarise(self, order: pb.Summarise) -> pb.Report:
        raise RefusedError(pb.Refusal.FAULT, "It was asked to summarise its columns, in a run that is a fit.")

    def prepare(self, order: pb.Prepare) -> pb.Report:
        """Adopt a plan: build the local objective in the coordinates that the leader has chosen."""
        self._forget_plan()
        objective = self._prepare(order)
        self._objective, self._cached, self._plan = objective, CachedObjective(objective), order.plan
        return pb.Report(done=pb.Nothing())

    def survey(self, order: pb.Survey) -> pb.Report:
        """Return the site's loss and gradient at a point, and its curvature if that is asked for."""
        objective = self._cached_objective(order.plan)
        point = vector(order.point)
        reading = pb.Reading(loss=objective.summed_loss(point), gradient=objective.gradient(point).tolist())
        if order.with_curvature:
            reading.curvature = convert.to_bytes(arrays.pack(objective.curvature(point)))
        self._surveyed = point
        return pb.Report(reading=reading)

    def probe(self, order: pb.Probe) -> pb.Report:
        """Return the product of a direction with the site's Hessian at the last survey's point."""
        objective = self.objective(order.plan)
        assert self._surveyed is not None
        product = objective.hessian(self._surveyed)(vector(order.direction))
        return pb.Report(product=pb.Product(value=product.tolist()))

    def check(self, order: pb.Check) -> pb.Report:
        """Answer a Trace. Each subclass adds the checks of its own kind of problem."""
        if not order.HasField("trace"):
            raise RefusedError(
                pb.Refusal.FAULT, "It was asked for a check that it does not know; upgrade it."
            )
        objective, point = self.objective(order.plan), vector(order.trace.point)
        here, steps = objective.gradient(point), convert.from_bytes(order.trace.steps).reshape(-1, len(point))
        rises = [float(step @ (objective.gradient(point + step) - here)) for step in steps]
        return pb.Report(findings=pb.Findings(traced=pb.Traced(rises=rises)))

    def complete(self, order: pb.Epoch) -> None:
        """Fill in the epoch's point from the last survey, if the leader has left it out.

        That survey has been answered already, so any thread may call this.
        """
        if not order.point and self._surveyed is not None:
            order.point.extend(self._surveyed.tolist())

    def rule(self, order: pb.Epoch) -> Rule:
        """Return the ADMM update rule for this epoch, reusing the last one where it can."""
        objective, walks, point = self._cached_objective(order.plan), order.walks, vector(order.point)
        if walks.total_penalty and order.point:
            numbers, size = convert.from_bytes(walks.total_penalty), len(point)
            total = arrays.unpack(numbers, size, dense=len(numbers) > size)
            anchor = vector(walks.anchor) if walks.anchor else point
            self._penalty = (
                np.diag(total) if objective.dense and total.ndim == 1 else total,
                objective.curvature(anchor) if walks.self_tuning else None,
            )
        if self._penalty is None or not order.point:
            raise RefusedError(pb.Refusal.OUT_OF_STEP, "The agent does not hold what this epoch leaves out.")
        total_penalty, own = self._penalty
        terms = Terms(
            agents=walks.agents,
            walks=walks.walks,
            total_penalty=total_penalty,
            damping=walks.damping,
            point=point,
            token=vector(walks.token) if walks.token else point,
            imbalance=vector(walks.imbalance) if walks.imbalance else None,
            self_tuning=walks.self_tuning,
            floor=walks.floor,
            lasso=vector(walks.lasso) if walks.lasso else None,
        )
        if not (self._rule and self._rule.reopen(terms)):
            self._rule = Rule(objective, terms, own)
        return self._rule

    def objective(self, plan: int) -> L:
        if self._objective is None or plan != self._plan:
            raise RefusedError(pb.Refusal.OUT_OF_STEP, "The agent does not hold this plan.")
        return self._objective

    def release(self) -> None:
        """Free what a run held."""
        self._snapshots.discard()
        self._forget_plan()

    def _forget_plan(self) -> None:
        self._objective = self._cached = self._penalty = self._rule = None

    def _cached_objective(self, plan: int) -> LocalObjective:
        objective = self.objective(plan)
        return self._cached or objective

    @abstractmethod
    def _describe(self, order: pb.Describe) -> pb.Report:
        """Return a description of the data with its version, which is then fixed for the run."""

    @abstractmethod
    def _prepare(self, order: pb.Prepare) -> L: ...

    def _decline(self, rule: str, message: str) -> NoReturn:
        self.release()
        raise RefusedError(pb.Refusal.DECLINED, message, rule)
