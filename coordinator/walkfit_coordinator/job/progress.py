"""How far a run has come, for whoever watches it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Awaited:
    """A member that the run is waiting for, and how many seconds it has waited."""

    name: str
    seconds: float
    #: Whether the member is awake, and so is still working on its answer.
    connected: bool


@dataclass(frozen=True)
class Progress:
    """A snapshot of how far a run has come, for a progress line or a job's status."""

    #: Whom the run is waiting for, or empty, and for how many seconds it has waited.
    waiting_for: str
    waited: float
    #: The number of members or, before the first survey, of connected agents.
    agents: int
    connected: int
    epoch: int
    direct_steps: int
    hops: int
    #: The error of the current point, as its survey estimates it. It is infinite before the first survey.
    error: float


Watch: TypeAlias = Callable[[Progress], None]
