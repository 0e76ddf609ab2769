"""How far a run has come, for whoever watches it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Awaited:
    """A member that the run cannot go on without just now."""

    name: str
    seconds: float
    #: It is awake, and still at work on its answer.
    connected: bool


@dataclass(frozen=True)
class Progress:
    #: Whom the run is waiting for, or empty, and for how many seconds it has waited.
    waiting_for: str
    waited: float
    #: The members or, before the first survey, those connected.
    agents: int
    connected: int
    epoch: int
    direct_steps: int
    hops: int
    #: Infinite before the first survey.
    error: float


Watch: TypeAlias = Callable[[Progress], None]
