"""How far a run has come, for whoever watches it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Progress:
    #: Whom the run is waiting for, or empty.
    waiting_for: str
    agents: int
    epoch: int
    hops: int
    #: Infinite before the first survey.
    error: float


Watch: TypeAlias = Callable[[Progress], None]
