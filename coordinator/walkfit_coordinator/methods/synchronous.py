"""Epochs of the paper's synchronous baselines."""

from __future__ import annotations

import networkx as nx
import numpy as np

from walkfit_coordinator.methods.method import Method, Opening
from walkfit_coordinator.signals import Ending
from walkfit_coordinator.survey import Survey
from walkfit_core.errors import InputError
from walkfit_core.maths.algorithm import Conditions
from walkfit_core.maths.arrays import norm
from walkfit_core.maths.baselines import BASELINES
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


class Synchronous(Method):
    #: How far each of the last two legs moved the agents' mean.
    _moves: tuple[float, ...] = ()

    def open(self, graph: Graph) -> Opening:
        job = self.plan.job
        if len(graph) < 2:
            raise InputError(f"{job.algorithm} needs at least two agents; use ipw-admm for one.")
        parameters = {**BASELINES[job.algorithm].defaults(self._conditions(graph)), **job.parameters}
        # Scaling these has the same effect as scaling every f_i to the paper's.
        if job.step is not None:
            parameters["step"] *= self.plan.paper_scale
        if job.rho is not None:
            parameters["rho"] /= self.plan.paper_scale
        rounds = pb.Rounds(algorithm=job.algorithm, parameters=parameters, tangent=job.as_printed)
        leg = _EXCHANGES_A_LEG * (int(parameters.get("series_terms", 0)) + 1)
        return Opening(pb.Epoch(point=self.standing.point.tolist(), rounds=rounds), 0, leg)

    def review(self, survey: Survey | None) -> Ending | None:
        before, job = self.standing, self.plan.job
        if ending := super().review(survey):
            return ending
        now = self.standing
        # The last leg may have been cut short by the hop limit, so the two before it decide.
        settled = len(self._moves) == 2 and _has_settled(*self._moves, distance=norm(now.step))
        self._moves = (*self._moves[-1:], norm(now.point - before.point))
        if settled and not now.converged and not BASELINES[job.algorithm].exact:
            return Ending(
                "not-converged",
                f"{job.algorithm} settled at a biased point, {now.error:.2g} from the optimum in relative "
                "distance; lower --step to get closer, or use an exact method such as extra.",
            )
        return None

    def remedy(self) -> str:
        if not self.plan.job.as_printed:
            return super().remedy()
        given = BASELINES[self.plan.job.algorithm].parameters[0]
        return f"leave out --{given} to get a default that suits the data"

    def _conditions(self, graph: Graph) -> Conditions:
        adjacency = nx.to_numpy_array(graph)
        degrees = adjacency.sum(axis=1)
        weights = adjacency / (1 + np.maximum.outer(degrees, degrees))
        mean_curvatures = np.linalg.eigvalsh(self.standing.curvature) / len(graph)
        return Conditions(
            agents=len(graph),
            walks=0,
            steepest=self.surveyor.steepest,
            flattest_mean=max(float(mean_curvatures[0]), 1e-12 * float(mean_curvatures[-1])),
            steepest_mean=float(mean_curvatures[-1]),
            connectivity=float(np.linalg.eigvalsh(np.diag(degrees) - adjacency)[1]),
            degree=float(degrees.mean()),
            least_mixing=float(np.linalg.eigvalsh(weights + np.diag(1 - weights.sum(axis=1)))[0]),
            distance=norm(self.standing.step),
        )
