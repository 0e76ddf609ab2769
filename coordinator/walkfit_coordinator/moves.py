"""Moving the point under one plan: open an epoch, let it run a leg, and survey."""

from __future__ import annotations

from collections.abc import Callable

from walkfit_coordinator import methods
from walkfit_coordinator.descent import Descent, Replan
from walkfit_coordinator.epoch import Epoch
from walkfit_coordinator.fleet import Members
from walkfit_coordinator.job import CENTRAL_NEWTON
from walkfit_coordinator.ledger import Ledger
from walkfit_coordinator.methods.method import Method
from walkfit_coordinator.signals import Ended, Ending
from walkfit_core.maths.topology import Graph

#: The hop limit of a job that sets none, for each agent.
DEFAULT_PASSES = 20_000

#: A method may go uphill for a while. This many legs with no fault are progress all the same.
_STEADY_LEGS = 10


class Moves:
    def __init__(self, members: Members, ledger: Ledger, descent: Descent) -> None:
        self.members, self.descent, self.plan = members, descent, descent.plan
        self.epoch: Epoch | None = None
        self.walks = 0
        self._ledger = ledger

    async def proceed(self, graph: Graph, after_leg: Callable[[bool], None]) -> Ending | Replan:
        descent = self.descent
        descent.standing, self.epoch = descent.best, None
        if self.plan.job.algorithm == CENTRAL_NEWTON:
            while (verdict := await descent.verdict()) is None:
                if not await descent.step_directly():
                    return Ending(
                        "not-converged", "Newton's method has stopped making progress; raise --tolerance."
                    )
            return verdict
        method = methods.choose(self.plan, descent.surveyor, descent.standing)
        legs = 0
        while (verdict := await descent.verdict()) is None:
            method.standing = descent.standing
            if method.wants_full_curvature() and self.plan.can_turn_dense:
                return Replan()
            if self.epoch is None or method.reopens:
                await self._open(method, graph)
            assert self.epoch is not None
            if self.epoch.exhausted:
                raise self._out_of_hops(method)
            best, legs = descent.best, legs + 1
            mean = await self.epoch.run_leg()
            method.review(None if mean is None else await descent.survey(method.point(mean)))
            descent.standing = method.standing
            self._ledger.state.best = descent.best_coefficients()
            after_leg(descent.best is not best or legs >= _STEADY_LEGS)
        return verdict

    async def _open(self, method: Method, graph: Graph) -> None:
        plan, ledger, fleet = self.plan, self._ledger, self.members.fleet
        opening = method.open(graph)
        hops_left = self._hop_limit - fleet.traffic.totals()[0]
        if hops_left < (opening.walks or len(graph)):
            raise self._out_of_hops(method)
        order = opening.order
        order.plan, order.number, order.seed = plan.number, ledger.next_epoch(), plan.job.seed
        order.seconds = ledger.age()
        self.epoch = Epoch(fleet, self.members.sessions, opening, hops_left)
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
