"""What a run asks of a kind of problem: a plan, and then a verdict on each survey under that plan.

The run, its epochs and its methods meet only points and surveys. `problems/` has the kinds.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.outcome import Answer
from walkfit_coordinator.job.signals import Ending
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.survey import Survey, Surveyor
from walkfit_coordinator.solver.totals import Totals
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.tables import Description
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.abilities import Ability

P = TypeVar("P", bound=Plan)


@dataclass(frozen=True)
class Replan:
    """The members are fine, but need other coordinates: `plan`, or else full curvature."""

    plan: Plan | None = None


@dataclass(frozen=True)
class Rejected:
    """A survey seemed as near the optimum as any can be, and a closer look did not bear that out."""

    ending: Ending | None = None


@dataclass(frozen=True)
class Stall(Ending):
    """The ending of a method that can lower the objective no further."""


#: None if the point must move further.
Verdict: TypeAlias = Ending | Replan | None


class Verifier(ABC, Generic[P]):
    """Says what follows from the surveys of one plan. It may take totals of its own to do so."""

    def __init__(self, members: Totals, plan: P, surveyor: Surveyor, first: Survey) -> None:
        self.members, self.plan, self.surveyor = members, plan, surveyor
        #: The plan's first survey, at a point that the problem chose.
        self.first = first
        #: How many it has taken to polish the answer.
        self.direct_steps = 0

    @abstractmethod
    async def conclude(self, survey: Survey) -> Verdict | Rejected:
        """On the survey that a method would answer with now. Nothing else may end a run as converged."""

    @abstractmethod
    async def diagnose(self, best: Survey, surveys: int) -> Verdict:
        """On a run that goes on: whether there is no optimum, or other coordinates would serve better."""

    async def explain(self, stall: Stall, survey: Survey) -> Ending:
        """The last word on a run that has stalled at `survey`."""
        return stall

    @abstractmethod
    def answer(self, survey: Survey) -> Answer:
        """Polished, if `survey` is the one that has converged."""

    @property
    @abstractmethod
    def optimum(self) -> Vector | None:
        """x* as a point, if a polish has found it."""


class Problem(ABC, Generic[P]):
    def __init__(self, job: Job) -> None:
        self.job = job

    @property
    @abstractmethod
    def selection(self) -> pb.Selection:
        """What the members are to describe."""

    @property
    @abstractmethod
    def needs(self) -> dict[Ability, str]:
        """The abilities that it calls for, each with the flags that do."""

    @abstractmethod
    def check(self, descriptions: Mapping[str, Description]) -> None:
        """Raises InputError if these members cannot be in one plan. It asks them nothing."""

    @abstractmethod
    async def draw_up(
        self, members: Totals, number: int, descriptions: dict[str, Description], *, force_dense: bool
    ) -> P: ...

    @abstractmethod
    async def begin(self, members: Totals, plan: P) -> Verifier[P]:
        """Take the first survey of a plan that its members have been told."""

    def suspect_columns(self, reported: Mapping[str, Sequence[pb.Suspicion]]) -> dict[str, list[str]]:
        """The warnings of codes and units, from what the members have `reported` and from their totals.

        Each has the sites that it is about. They are known even if no plan could be drawn up.
        """
        return {}

    def explain(self, error: str, reported: Mapping[str, Sequence[pb.Suspicion]]) -> str:
        """The message of an InputError, after any suspect columns, which may be its real cause."""
        return " ".join([*self.suspect_columns(reported), error])

    def other_data_warnings(self, descriptions: Mapping[str, Description]) -> list[str]:
        """Those of a plan's own warnings that fail a strict job, as far as they are known yet."""
        return []
