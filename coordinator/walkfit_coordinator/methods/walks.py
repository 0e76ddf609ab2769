"""The leader's side of methods that pass tokens: the paper's walks, and a user's own token method."""

from __future__ import annotations

import numpy as np

from walkfit_coordinator.methods.method import Method, Opening
from walkfit_coordinator.methods.plugged import Plugged
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.survey import Survey, Surveyor
from walkfit_core.maths.admm import rule
from walkfit_core.maths.algorithms.registry import WALKS
from walkfit_core.maths.models import lasso
from walkfit_core.maths.numerics.arrays import Metric, Vector
from walkfit_core.maths.topology import Graph
from walkfit_core.wire import coordinator_pb2 as pb


def default_walks(agents: int) -> int:
    """Return the default number of tokens. More than this would cost hops, and save little time."""
    return max(1, round(agents / 3))


def _watched_passes(agents: int) -> float:
    """Return the length of a leg, in passes, for a method that surveys monitor but do not tune."""
    return max(5, 100 / agents)


class Walks(Method):
    """The base of the built-in random walk ADMM methods. It builds the order that opens their epochs."""

    def __init__(self, plan: Plan, surveyor: Surveyor, start: Survey) -> None:
        super().__init__(plan, surveyor, start)
        job, agents = plan.job, len(plan.members)
        self.walks = 1 if job.algorithm == "w-admm" else min(job.walks or default_walks(agents), agents)
        self._total_penalty: Metric | None = None

    def opening(self, total_penalty: Metric, passes: float, *, damping: float, floor: float = 0.0) -> Opening:
        job, survey, weights = self.plan.job, self.current, self.plan.lasso
        walks = pb.Walks(
            agents=len(self.plan.members),
            walks=self.walks,
            routing=WALKS[job.algorithm][job.as_printed],
            self_tuning=job.self_tuning,
            damping=damping,
            floor=floor,
            lasso=None if weights is None else weights.tolist(),
        )
        self._total_penalty = total_penalty
        if job.self_tuning or survey.point.any():  # the paper starts with everything at zero
            token, imbalance = rule.opening(total_penalty, survey.point, survey.gradient, weights)
            walks.imbalance.extend(imbalance.tolist())
            if weights is not None:
                walks.token.extend(token.tolist())
        order = pb.Epoch(point=survey.point.tolist(), walks=walks)
        return Opening(order, self.walks, passes, total_penalty, survey.anchor)

    def point(self, mean: Vector) -> Vector:
        assert self._total_penalty is not None
        weights = self.plan.lasso
        return (
            mean if weights is None else lasso.shrink(weights, self._total_penalty, mean, self.current.point)
        )


class PaperWalks(Walks):
    """Random walk ADMM as the paper prints it, with the user's ρ and τ. Surveys only monitor it."""

    def open(self, graph: Graph) -> Opening:
        job, agents = self.plan.job, len(graph)
        assert job.rho is not None
        # Dividing ρ and τ gives the same x and z as multiplying every f_i.
        total_penalty = agents * job.rho / self.plan.paper_scale * np.eye(self.plan.basis.size)
        return self.opening(total_penalty, _watched_passes(agents), damping=(job.tau or 0) / job.rho)

    def remedy(self) -> str:
        tuning = "leave out --rho and --tau so that the walks tune themselves"
        return (
            f"raise --tau, use fewer --walks, or {tuning}" if self.walks > 1 else f"raise --rho, or {tuning}"
        )


class UsersWalks(Plugged):
    """A user's token method. It has one token unless the job asks for more, as few methods allow several."""

    def open(self, graph: Graph) -> Opening:
        agents = len(graph)
        count = min(self.plan.job.walks or 1, agents)
        walks = pb.Walks(
            agents=agents, walks=count, routing=self.algorithm.routing, rule=self.named(graph, count)
        )
        return Opening(
            pb.Epoch(point=self.current.point.tolist(), walks=walks), count, _watched_passes(agents)
        )
