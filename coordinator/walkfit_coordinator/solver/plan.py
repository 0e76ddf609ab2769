"""What the members of a run agree before anything is surveyed."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from walkfit_coordinator.job.job import Job
from walkfit_core.errors import InputError
from walkfit_core.maths.algorithms.registry import CENTRAL_LBFGS
from walkfit_core.maths.convergence.criterion import Criterion
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.maths.numerics.basis import Basis, Coordinates
from walkfit_core.wire import coordinator_pb2 as pb

#: With more features than this, walks start with diagonal curvature on columns that are not whitened.
WIDE = 128


@dataclass(frozen=True, kw_only=True)
class Plan(ABC):
    """The members of a run, and the coordinates that they agreed. Each kind of problem adds its own terms.

    It holds until a member leaves for good, a new one joins, or what one brings to the run changes.
    """

    number: int
    job: Job
    #: The rows that each member owns to, in the order of their names, and those of the whole fleet.
    counts: dict[str, int]
    rows: int = 0
    rows_dropped: int = 0
    dense: bool
    basis: Coordinates
    #: The root of a change in the objective that counts as large.
    spread: float = 1.0
    #: How far the first epoch may go, where the curvature at one point may say little of the next.
    reach: float = math.inf
    warnings: tuple[str, ...] = ()
    #: How many times the coordinates have been moved to suit the best point, and its raw numbers then.
    moves: int = 0
    resume: Vector | None = None

    @property
    @abstractmethod
    def terms(self) -> list[str]:
        """The names of the raw numbers that a point stands for."""

    @property
    @abstractmethod
    def term_units(self) -> Basis:
        """Those in which the collector compares raw numbers."""

    @property
    @abstractmethod
    def criterion(self) -> Criterion: ...

    @property
    @abstractmethod
    def start(self) -> Vector: ...

    @property
    @abstractmethod
    def order(self) -> pb.Prepare:
        """What has a member adopt it."""

    def terms_for(self, features: Sequence[str]) -> list[str]:
        """The `terms` of an estimate that an agent recalls, which names only its features."""
        return self.terms

    @property
    def members(self) -> list[str]:
        return list(self.counts)

    @property
    def algorithm(self) -> str:
        """The name of the algorithm that runs under this plan."""
        return self.job.algorithm_for(dense=self.dense)

    @property
    def quadratic(self) -> bool:
        return False

    @property
    def paper_scale(self) -> float:
        """The paper's f_i over ours."""
        return 1.0

    @property
    def width(self) -> int:
        """What the limit on full curvature applies to."""
        return self.basis.size

    @property
    def steps_directly(self) -> bool:
        """Whether the method may take direct steps. The paper's rule and the baselines never do."""
        return self.job.self_tuning or self.job.is_central

    @property
    def can_turn_dense(self) -> bool:
        job = self.job
        allowed = job.self_tuning and job.curvature == "auto" and self.width <= job.max_dense_features
        return allowed and not self.dense

    @property
    def can_whiten(self) -> bool:
        """Whether its columns are not yet whitened, and could be."""
        return False

    def thinned(self) -> Plan:
        """A plan with full curvature as one with a diagonal, if it is whitened well enough for that."""
        return self

    @property
    def way_to_dense(self) -> str:
        """For a remedy: the flag that gives this job full curvature."""
        return "--algorithm central-newton" if self.job.algorithm == CENTRAL_LBFGS else "--curvature full"

    @property
    def lasso(self) -> Vector | None:
        return self.criterion.lasso


def is_dense(job: Job, width: int, noun: str, *, narrow: bool, forced: bool) -> bool:
    """Whether a plan has full curvature. `noun` is what `width` counts."""
    if job.algorithm == CENTRAL_LBFGS:
        return False
    adapts = job.self_tuning or not job.algorithm
    dense = forced or not adapts or job.curvature == "full" or job.errors != "classical"
    if dense and width > job.max_dense_features:
        raise InputError(
            f"Full curvature is limited to {job.max_dense_features:,} {noun}, and this model has "
            f"{width:,}; use the default algorithm, with the default --curvature and --errors."
        )
    # Walks can turn to full curvature later. Central steps cannot, so they take it wherever it is allowed.
    preferred = narrow or job.is_central
    return dense or (job.curvature == "auto" and preferred and width <= job.max_dense_features)
