"""How a run ends, and the two faults that can cut one of its steps short."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

Status = Literal["converged", "not-converged", "diverged", "failed"]


@dataclass(frozen=True)
class Ending:
    """How a run ends. `reason` tells the user why, and what to change."""

    status: Status
    reason: str = ""


class Interrupted(Exception):
    """The signal that a plan is void, as its members or their rows have changed. The message is the cause."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)


class Ended(Exception):
    """A fault from which the run cannot go on."""

    def __init__(self, status: Status, reason: str) -> None:
        super().__init__(reason)
        self.ending = Ending(status, reason)


def listed(names: Sequence[str]) -> str:
    """Join names for a message, giving the first eight and a count of the rest."""
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
