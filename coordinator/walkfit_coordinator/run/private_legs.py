"""The end of a leg in a private run. The members keep its checkpoints, and give only their total."""

from __future__ import annotations

import numpy as np

from walkfit_coordinator.fleet.sessions import Fleet
from walkfit_coordinator.run.epoch import Epoch, Leg
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.totals import Question, Totals
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.convert import vector
from walkfit_core.wire.secure_aggregation.cohorts import LEAST


class PrivateLeg:
    """Make it just before the leg begins."""

    def __init__(self, fleet: Fleet, totals: Totals, plan: Plan, epoch: Epoch) -> None:
        self._fleet = fleet
        self._totals = totals
        self._plan = plan
        self._epoch = epoch
        self._before = dict(fleet.traffic.tallies)

    async def end(self, leg: Leg) -> Leg:
        """The leg with its mean, unless that might be the work of only one or two sites."""
        if leg.mean is not None:  # a checkpoint has overflowed
            return leg
        if len(leg.checkpoints) < self._epoch.walkers:  # so the visits that were counted may be in none
            return leg
        if self._visited() < LEAST:
            await self._fleet.flush()  # which brings the tallies up to date
        if self._visited() < LEAST:
            return self._in_vain(f"its walks met fewer than {LEAST} members")
        places = {name: place for place, name in enumerate(self._plan.members)}
        gather = pb.Gather(epoch=self._epoch.number, size=self._plan.basis.size)
        for holder, checkpoint in leg.checkpoints:
            gather.holders.append(places[holder])
            gather.walks.append(checkpoint.walk)
            gather.hops.append(checkpoint.hop)
        (summed,) = await self._totals.total(Question(pb.Order(gather=gather), lambda r: list(r.values())))
        if np.isnan(total := vector(summed.gathered.sum)).any():
            return self._in_vain("a member has lost its checkpoint")
        return Leg(total / len(leg.checkpoints), leg.trouble)

    def _visited(self) -> int:
        tallies = self._fleet.traffic.tallies.items()
        return len({key.partition(" ")[2] for key, now in tallies if now[0] > self._before.get(key, (0,))[0]})

    def _in_vain(self, cause: str) -> Leg:
        self._epoch.on_trouble(cause)
        return Leg(None, self._epoch.broken)
