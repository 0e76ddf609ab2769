"""One run's accuracy against its cost, and when a run stops."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

#: The accuracy that every method is asked for.
TARGET = 1e-6

#: A run has diverged once its agents are this many times further from x* than they began.
BLOWN_UP = 1e4

#: Points are kept at this ratio of cost, which is even on a logarithmic axis.
_SPACING = 1.03


class Point(NamedTuple):
    """A run's cost so far, and its accuracy at that moment."""

    hops: int
    #: The vectors sent, including the coordinator's traffic if the method has any.
    vectors: int
    seconds: float
    accuracy: float


@dataclass(frozen=True)
class Trace:
    """The record of one run: how it ended, its accuracy over time, and its traffic."""

    #: "reached" (the target accuracy, measured against x*), "converged" (certified by a survey), "diverged"
    #: or "not-converged".
    status: str
    points: list[Point]
    #: All serialised bytes, as `walkfit fit` counts them, including polls and control traffic.
    bytes: int
    polls: int = 0
    poll_bytes: int = 0
    control_vectors: int = 0

    @property
    def end(self) -> Point:
        return self.points[-1]

    @property
    def arrived(self) -> bool:
        return self.status in ("reached", "converged")


@dataclass(frozen=True)
class Budget:
    """The limits on a run's cost, and the accuracy at which it stops."""

    #: A pass is N hops, or one synchronous exchange.
    passes: float
    vectors: float = float("inf")
    target: float = TARGET

    def verdict(self, point: Point, agents: int) -> str | None:
        """Return the status that ends a run at this point, or None if it goes on."""
        if point.accuracy <= self.target:
            return "reached"
        if not point.accuracy < BLOWN_UP:
            return "diverged"
        if point.hops >= self.passes * agents or point.vectors >= self.vectors:
            return "not-converged"
        return None


def thinned(points: list[Point]) -> list[Point]:
    """Return enough of `points` to draw the curve, always including the last."""
    kept: list[Point] = []
    for point in points[:-1]:
        if not kept or point.hops >= _SPACING * kept[-1].hops:
            kept.append(point)
    return [*kept, points[-1]]
