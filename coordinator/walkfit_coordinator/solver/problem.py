"""The interface between a run and a kind of problem, which draws up plans and judges surveys.

The run, its epochs and its methods deal only in points and surveys. The kinds of problem are in `problems/`.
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
    """A verdict that the same members need a new plan: `plan`, or one with full curvature if that is None."""

    plan: Plan | None = None


@dataclass(frozen=True)
class Rejected:
    """A verdict that a survey seemed to be at the optimum, but failed a closer check.

    The run goes on unless there is an `ending`.
    """

    ending: Ending | None = None


@dataclass(frozen=True)
class Stall(Ending):
    """The ending of a method that can lower the objective no further."""


#: None if the point must move further.
Verdict: TypeAlias = Ending | Replan | None


class Verifier(ABC, Generic[P]):
    """The judge of one plan's surveys. It decides whether the run has converged, and builds the answer.

    It may ask the members for totals of its own to do so.
    """

    def __init__(self, members: Totals, plan: P, surveyor: Surveyor, first: Survey) -> None:
        self.members, self.plan, self.surveyor = members, plan, surveyor
        #: The plan's first survey, at a point that the problem chose.
        self.first = first
        #: The number of direct steps that it has taken to polish the answer.
        self.direct_steps = 0

    @abstractmethod
    async def conclude(self, survey: Survey) -> Verdict | Rejected:
        """Judge the survey that the method would answer with now. Only this can end a run as converged."""

    @abstractmethod
    async def diagnose(self, best: Survey, surveys: int) -> Verdict:
        """Check whether an unfinished run has no optimum, or would do better in other coordinates."""

    async def explain(self, stall: Stall, survey: Survey) -> Ending:
        """Return the ending of a run that has stalled at `survey`, with its cause if that can be found."""
        return stall

    @abstractmethod
    def answer(self, survey: Survey) -> Answer:
        """Return the answer at `survey`. It is polished if that survey has converged."""

    @property
    @abstractmethod
    def optimum(self) -> Vector | None:
        """x* in the plan's coordinates, if polishing has found it."""


class Problem(ABC, Generic[P]):
    """A kind of optimisation problem, such as a regression. It makes a run's plans and their verifiers."""

    def __init__(self, job: Job) -> None:
        self.job = job

    @property
    @abstractmethod
    def selection(self) -> pb.Selection:
        """The columns and options by which each member is to describe its data."""

    @property
    @abstractmethod
    def needs(self) -> dict[Ability, str]:
        """The abilities that every member must have, each with the flags that require it."""

    @abstractmethod
    def check(self, descriptions: Mapping[str, Description]) -> None:
        """Raise InputError if these members cannot be in one plan. No message is sent to them."""

    @abstractmethod
    async def draw_up(
        self, members: Totals, number: int, descriptions: dict[str, Description], *, force_dense: bool
    ) -> P: ...

    @abstractmethod
    async def begin(self, members: Totals, plan: P) -> Verifier[P]:
        """Take the first survey of a plan that the members have adopted, and return its verifier."""

    def suspect_columns(self, reported: Mapping[str, Sequence[pb.Suspicion]]) -> dict[str, list[str]]:
        """Return warnings about likely missing-value codes and wrong units, each with the sites it concerns.

        They come from what the members have `reported` and from their totals, and are available even if no
        plan could be drawn up.
        """
        return {}

    def explain(self, error: str, reported: Mapping[str, Sequence[pb.Suspicion]]) -> str:
        """Return the message `error`, preceded by warnings about any columns that may be its real cause."""
        return " ".join([*self.suspect_columns(reported), error])

    def other_data_warnings(self, descriptions: Mapping[str, Description]) -> list[str]:
        """Return the plan's other warnings that would fail a strict job, as far as they are known yet."""
        return []
