"""The plan of a run: its members, and the coordinates that they agree before the first survey."""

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
    """The members of a run, and the coordinates that they agreed. Each kind of problem has a subclass.

    A plan holds until a member leaves for good, a new one joins, or a member's data change.
    """

    number: int
    job: Job
    #: The number of rows that each member reports, in the order of their names. `rows` is the whole fleet's.
    counts: dict[str, int]
    rows: int = 0
    rows_dropped: int = 0
    dense: bool
    basis: Coordinates
    #: The square root of a change in the objective that counts as large.
    spread: float = 1.0
    #: How far the first epoch may go. It is finite if the curvature can change quickly from point to point.
    trust_radius: float = math.inf
    warnings: tuple[str, ...] = ()
    #: How many times the coordinates have been chosen again around the best point, and that point's raw
    #: coefficients, from which the run resumes.
    moves: int = 0
    resume: Vector | None = None

    @property
    @abstractmethod
    def terms(self) -> list[str]:
        """The names of the raw coefficients that a point stands for."""

    @property
    @abstractmethod
    def term_units(self) -> Basis:
        """The units in which the collector compares raw coefficients."""

    @property
    @abstractmethod
    def criterion(self) -> Criterion: ...

    @property
    @abstractmethod
    def start(self) -> Vector: ...

    @property
    @abstractmethod
    def order(self) -> pb.Prepare:
        """The order that tells a member to adopt this plan."""

    def terms_for(self, features: Sequence[str]) -> list[str]:
        """Return the `terms` of an estimate that an agent has kept, which names only its features."""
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
        """The ratio of the paper's local objective f_i to ours."""
        return 1.0

    @property
    def width(self) -> int:
        """The model's size, as the limit on full curvature counts it."""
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
        """Return this plan with diagonal curvature if whitening has made that enough, or else itself."""
        return self

    @property
    def way_to_dense(self) -> str:
        """The flag that would give this job full curvature, for use in advice to the user."""
        return "--algorithm central-newton" if self.job.algorithm == CENTRAL_LBFGS else "--curvature full"

    @property
    def lasso(self) -> Vector | None:
        return self.criterion.lasso


def is_dense(job: Job, width: int, noun: str, *, narrow: bool, forced: bool) -> bool:
    """Return whether a plan has full curvature, or raise InputError if it must and is too wide.

    `noun` says what `width` counts, for the error's message.
    """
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
