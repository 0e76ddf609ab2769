"""Epochs of a synchronous method."""

from __future__ import annotations

from walkfit_coordinator.job.signals import Ending
from walkfit_coordinator.methods.method import Opening
from walkfit_coordinator.methods.plugged import Plugged
from walkfit_coordinator.solver.survey import Survey
from walkfit_core.maths.algorithms.algorithm import parameters_of
from walkfit_core.maths.numerics.arrays import norm
from walkfit_core.maths.topology import Graph
from walkfit_core.wire import coordinator_pb2 as pb

_EXCHANGES_A_LEG = 6

#: A biased method has settled once a leg's move, and all the moves that are still to come, are within these
#: shares of its distance from the optimum.
_SETTLED_MOVE = 1e-3
_SETTLED_REST = 0.02


def _has_settled(*moves: float, distance: float) -> bool:
    """Moves shrink geometrically, which gives the sum of those to come. In a crawl that sum is large."""
    earlier, later = moves
    return later <= _SETTLED_MOVE * distance and later**2 <= _SETTLED_REST * distance * (earlier - later)


class Synchronous(Plugged):
    #: How far each of the last two legs moved the agents' mean.
    _moves: tuple[float, ...] = ()

    def open(self, graph: Graph) -> Opening:
        rounds = self.named(graph)
        leg = _EXCHANGES_A_LEG * (max(0, int(rounds.parameters.get("series_terms", 0))) + 1)
        return Opening(pb.Epoch(point=self.standing.point.tolist(), rounds=rounds), 0, leg)

    def review(self, survey: Survey | None) -> Ending | None:
        before, job = self.standing, self.plan.job
        if ending := super().review(survey):
            return ending
        now = self.standing
        # The last leg may have been cut short by the hop limit, so the two before it decide.
        settled = len(self._moves) == 2 and _has_settled(*self._moves, distance=norm(now.step))
        self._moves = (*self._moves[-1:], norm(now.point - before.point))
        if settled and not now.converged and not self.algorithm.exact:
            closer = "lower --step to get closer, or " * ("step" in parameters_of(self.algorithm))
            return Ending(
                "not-converged",
                f"{job.algorithm} settled at a biased point, {now.error:.2g} from the optimum in relative "
                f"distance; {closer}use an exact method such as extra.",
            )
        return None
