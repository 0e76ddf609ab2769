"""The ways in which a step of a run can end other than by returning."""

from dataclasses import dataclass
from typing import Literal

Status = Literal["converged", "not-converged", "diverged", "failed"]


@dataclass(frozen=True)
class Ending:
    """How a run ends. `reason` tells the user why, and what to change."""

    status: Status
    reason: str = ""


class Interrupted(Exception):
    """The fleet or the plan has changed. The run takes stock, surveys, and opens the next epoch."""


class LinkDown(Interrupted):
    """An agent cannot get a message to a neighbour."""


class Stalled(Interrupted):
    """Something was lost, though no agent or link is known to have failed."""


class Ended(Exception):
    """The run is over. `reason` tells the user why, and what to change."""

    def __init__(self, status: Status, reason: str = "") -> None:
        super().__init__(reason)
        self.status: Status = status
        self.reason = reason


def listed(names: list[str]) -> str:
    """Names for a message."""
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
