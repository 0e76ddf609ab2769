"""The leader's side of an `Algorithm`, whether a built-in baseline or a user's own."""

from __future__ import annotations

import logging
import math
from numbers import Real

import numpy as np

from walkfit_coordinator.job.signals import Ending
from walkfit_coordinator.methods.method import Method, Opening
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.survey import Survey, Surveyor
from walkfit_core.errors import InputError
from walkfit_core.maths import topology
from walkfit_core.maths.algorithms import registry
from walkfit_core.maths.algorithms.algorithm import Algorithm, Conditions, is_whole, parameters_of
from walkfit_core.maths.numerics.arrays import norm
from walkfit_core.maths.topology import Graph
from walkfit_core.wire import coordinator_pb2 as pb

_EXCHANGES_PER_LEG = 6

#: A biased method has settled once its last move, and the sum of the moves still to come, are within these
#: shares of its distance from the optimum.
_SETTLED_MOVE = 1e-3
_SETTLED_REST = 0.02

_log = logging.getLogger(__name__)


class Plugged(Method):
    """A method that runs an `Algorithm`. It chooses the parameters, and sends them with the name."""

    def __init__(self, plan: Plan, surveyor: Surveyor, start: Survey, algorithm: Algorithm) -> None:
        super().__init__(plan, surveyor, start)
        self.algorithm = algorithm
        self._built_in = plan.job.algorithm in registry.BUILT_IN

    def named(self, graph: Graph, walks: int = 0) -> pb.Rounds:
        """Return the message that tells agents which algorithm to run on `graph`, with which parameters."""
        job = self.plan.job
        if len(graph) < 2:
            raise InputError(f"{job.algorithm} needs at least two agents; use ipw-admm for one.")
        named = pb.Rounds(algorithm=job.algorithm, tangent=job.as_printed)
        if not self._built_in:
            named.agents, named.vectors = len(graph), self.algorithm.vectors
            named.scale = self.plan.paper_scale if job.as_printed else 1
        named.parameters.update(self._parameters(self._conditions(graph, walks, named.scale or 1)))
        # An agent of the first release cannot scale f_i. For a baseline, scaling these has the same effect.
        if self._built_in and job.step is not None:
            named.parameters["step"] *= self.plan.paper_scale
        if self._built_in and job.rho is not None:
            named.parameters["rho"] /= self.plan.paper_scale
        return named

    def remedy(self) -> str:
        job = self.plan.job
        if not self._built_in:
            names = ", ".join(parameters_of(self.algorithm))
            return f"check the code of {job.algorithm}" + f" and its parameters ({names})" * bool(names)
        if not job.as_printed:
            return super().remedy()
        return f"leave out --{'step' if job.rho is None else 'rho'} to get a default that suits the data"

    def _parameters(self, conditions: Conditions) -> dict[str, float]:
        name, declared = self.plan.job.algorithm, parameters_of(self.algorithm)
        try:
            defaults = dict(self.algorithm.defaults(conditions))
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            _log.exception("The defaults of %s failed", name)
            raise InputError(
                f"Choosing the defaults of {name} raised {type(error).__name__}; see the coordinator's log."
            ) from error
        if unknown := [key for key in defaults if key not in declared]:
            raise InputError(f"{name} has a default for {unknown[0]!r}, but no such parameter; remove it.")
        values = {key: each.default for key, each in declared.items()} | defaults | self.plan.job.given
        for key, value in values.items():
            whole = is_whole(declared[key])
            if not (isinstance(value, Real) and math.isfinite(value)) or (whole and value % 1):
                kind = "whole" if whole else "finite"
                raise InputError(f"{name} needs a {kind} number for {key}; give --parameters {key}=VALUE.")
        return {key: float(value) for key, value in values.items()}

    def _conditions(self, graph: Graph, walks: int, scale: float) -> Conditions:
        adjacency = topology.adjacency(graph)
        degrees = adjacency.sum(axis=1)
        weights = adjacency / (1 + np.maximum.outer(degrees, degrees))
        mean_curvatures = scale * np.linalg.eigvalsh(self.current.curvature) / len(graph)
        return Conditions(
            agents=len(graph),
            walks=walks,
            steepest=scale * self.surveyor.steepest,
            flattest_mean=max(float(mean_curvatures[0]), 1e-12 * float(mean_curvatures[-1])),
            steepest_mean=float(mean_curvatures[-1]),
            connectivity=float(np.linalg.eigvalsh(np.diag(degrees) - adjacency)[1]),
            degree=float(degrees.mean()),
            least_mixing=float(np.linalg.eigvalsh(weights + np.diag(1 - weights.sum(axis=1)))[0]),
            distance=norm(self.current.step),
        )


class Synchronous(Plugged):
    """A method in which all agents exchange messages with their neighbours in rounds, such as EXTRA."""

    #: How far each of the last two legs moved the agents' mean.
    _moves: tuple[float, ...] = ()

    def open(self, graph: Graph) -> Opening:
        rounds = self.named(graph)
        leg = _EXCHANGES_PER_LEG * (max(0, int(rounds.parameters.get("series_terms", 0))) + 1)
        return Opening(pb.Epoch(point=self.current.point.tolist(), rounds=rounds), 0, leg)

    def review(self, survey: Survey | None) -> Ending | None:
        before, job = self.current, self.plan.job
        if ending := super().review(survey):
            return ending
        now = self.current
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


def _has_settled(*moves: float, distance: float) -> bool:
    """Extrapolate the last two moves as a geometric series, and test whether little movement is left.

    A method that is merely slow has small moves too, but their sum is large.
    """
    earlier, later = moves
    return later <= _SETTLED_MOVE * distance and later**2 <= _SETTLED_REST * distance * (earlier - later)
