"""What a run asks of an algorithm."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from walkfit_coordinator.job.signals import Ending
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.survey import Survey, Surveyor
from walkfit_core.maths.numerics.arrays import Metric, Vector
from walkfit_core.maths.topology import Graph
from walkfit_core.wire import coordinator_pb2 as pb

#: An objective this many times its starting value has blown up.
_BLOWN_UP = 1e8


@dataclass(frozen=True)
class Opening:
    """The part of an epoch that the method decides."""

    #: With its point and method set.
    order: pb.Epoch
    #: How many tokens there are. With none, every agent reports a checkpoint instead.
    walks: int
    #: The length of a leg, in passes of N hops.
    passes: float
    #: ΣP for the built-in walks, and where the curvature in it is from, if not from the epoch's point.
    total_penalty: Metric | None = None
    anchor: Vector | None = None


class Method(ABC):
    #: Whether each leg gets a new epoch. If not, one epoch lasts until a fault.
    reopens = False

    def __init__(self, plan: Plan, surveyor: Surveyor, start: Survey) -> None:
        self.plan = plan
        self.surveyor = surveyor
        self.start = start
        #: The survey that the next epoch opens from, and the answer if the run ends now.
        self.standing = start

    @abstractmethod
    def open(self, graph: Graph) -> Opening: ...

    def point(self, mean: Vector) -> Vector:
        """The point to survey, given the mean of a leg's checkpoints."""
        return mean

    def review(self, survey: Survey | None) -> Ending | None:
        """Learn from a leg's survey, or from None if its checkpoints overflowed. It may end the run."""
        if survey is None or not survey.objective <= _BLOWN_UP * max(
            abs(self.start.objective), self.plan.spread**2
        ):
            return Ending("diverged", f"The iterates grew without limit; {self.remedy()}.")
        self.standing = survey
        return None

    def remedy(self) -> str:
        """What to change when the method diverges or is slow."""
        return "use the default algorithm"

    def wants_full_curvature(self) -> bool:
        return False
