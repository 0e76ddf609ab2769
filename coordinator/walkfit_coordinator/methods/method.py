"""The interface between a run and the leader's side of an algorithm.

An epoch is a stretch of the algorithm on one graph, from one starting point. It has one or more legs. After
each leg the agents report checkpoints, and the leader takes a survey: the total loss and gradient at a point.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from walkfit_coordinator.job.signals import Ending
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.survey import Survey, Surveyor
from walkfit_core.maths.numerics.arrays import Metric, Vector
from walkfit_core.maths.topology import Graph
from walkfit_core.wire import coordinator_pb2 as pb

#: The run has diverged once the objective is this many times its starting value.
_BLOWN_UP = 1e8


@dataclass(frozen=True)
class Opening:
    """The settings of a new epoch that the method chooses. The run adds the graph."""

    #: The order that opens the epoch, with only its point and its algorithm's settings filled in.
    order: pb.Epoch
    #: The number of tokens. If it is 0, the checkpoints are the agents' estimates instead.
    walks: int
    #: The length of a leg, in passes of N hops.
    passes: float
    #: For the built-in walks: ΣP, the sum of the agents' penalties, and the point at which its curvature was
    #: measured, if that is not the epoch's starting point.
    total_penalty: Metric | None = None
    anchor: Vector | None = None


class Method(ABC):
    """The leader's side of one algorithm under one plan. It opens epochs, and reviews each leg's survey."""

    #: Whether each leg gets a new epoch. If not, one epoch lasts until a fault.
    reopens = False

    def __init__(self, plan: Plan, surveyor: Surveyor, start: Survey) -> None:
        self.plan = plan
        self.surveyor = surveyor
        self.start = start
        #: The survey that the next epoch starts from. Its point is the answer if the run ends now.
        self.current = start

    @abstractmethod
    def open(self, graph: Graph) -> Opening:
        """Return the settings of a new epoch on `graph`, which starts from the `current` survey."""

    def point(self, mean: Vector) -> Vector:
        """Return the point to survey, given the mean of a leg's checkpoints."""
        return mean

    def review(self, survey: Survey | None) -> Ending | None:
        """Learn from a leg's survey, and return an `Ending` if the run should stop.

        `survey` is None if the leg's checkpoints overflowed.
        """
        if survey is None or not survey.objective <= _BLOWN_UP * max(
            abs(self.start.objective), self.plan.spread**2
        ):
            return Ending("diverged", f"The iterates grew without limit; {self.remedy()}.")
        self.current = survey
        return None

    def remedy(self) -> str:
        """Return advice for the user on what to change when the method diverges or is slow."""
        return "use the default algorithm"

    def wants_full_curvature(self) -> bool:
        return False
