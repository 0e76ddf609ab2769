"""Choosing the circle of each private plan, so that no two totals of a launch differ by one or two sites."""

from __future__ import annotations

from collections.abc import Iterable

from walkfit_coordinator.members import Members
from walkfit_coordinator.private_totals import PrivateTotals
from walkfit_coordinator.roster import Roster
from walkfit_coordinator.run_record import RunRecord
from walkfit_coordinator.signals import Ended, Interrupted, listed
from walkfit_core import limits
from walkfit_core.wire import circles
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.circles import LEAST, Circle

_WHY = f"private totals may differ only by {LEAST} sites or more"


class Enclosure:
    def __init__(self, members: Members, roster: Roster, record: RunRecord, min_agents: int | None) -> None:
        self._members = members
        self._roster = roster
        self._record = record
        self._min_agents = min_agents
        #: The members that have been asked to go back to earlier rows, and to which.
        self._put_back: set[tuple[str, str]] = set()

    def check(self, names: Iterable[str]) -> None:
        """Raises Interrupted if these members cannot be a circle, having changed them or their rows.

        Raises Ended if no change would do.
        """
        circle = self._circle(names)
        if not LEAST <= len(circle) <= limits.MAX_PRIVATE_AGENTS:
            reasons = self._roster.reasons()
            allowed = f"from {LEAST} to {limits.MAX_PRIVATE_AGENTS:,}"
            raise Ended(
                "failed", f"A private job needs {allowed} agents, and has {len(circle):,}. {reasons}".strip()
            )
        known = [*self._members.refused_circles, *self._record.state.circles]
        if (earlier := circles.too_close(circle, known)) is None:
            return
        if newcomers := sorted(circle.keys() - earlier.keys()):
            for name in newcomers:
                self._members.refuse(name, f"It joined late, and {_WHY}.")
            raise Interrupted(f"{listed(newcomers)} could not be included")
        changed = [name for name in circle if circle[name].used != earlier[name].used]
        if untried := [name for name in changed if (name, earlier[name].digest) not in self._put_back]:
            for name in untried:
                self._put_back.add((name, earlier[name].digest))
                self._members.describe_again(name, pb.Version(**earlier[name]._asdict()))
            raise Interrupted(f"{listed(untried)} must keep to earlier rows, as {_WHY}")
        self._thin(circle, earlier)

    def open(self, names: Iterable[str]) -> PrivateTotals:
        """Tell the members of a new plan their circle."""
        circle, state = self._circle(names), self._record.state

        def remember() -> None:
            state.circles = circles.remembering(state.circles, circle)
            self._record.save()

        self._members.tell(pb.Order(circle=circles.to_message(circle)))
        return PrivateTotals(self._members, remember)

    def _thin(self, circle: Circle, earlier: Circle) -> None:
        """Leave out enough others, if the job allows a smaller fleet. A refit waits for more news instead."""
        differing = circles.differing(circle, earlier)
        others = sorted(circle.keys() - differing)[-(LEAST - len(differing)) :]
        gone = listed(sorted(differing))
        left = len(circle) - len(others)
        possible = left >= LEAST and not self._record.state.refits
        if not possible or self._min_agents is None or left < self._min_agents:
            fewer = f"allow a fit on {left} agents through --min-agents, " * possible
            raise Ended(
                "failed",
                f"Only {gone} left, or came with other rows or a new key, and {_WHY}; bring back what was "
                f"there, {fewer}or start another job, which shows the difference to whoever saw both.",
            )
        for name in others:
            self._members.refuse(name, f"It is left out to hide the change at {gone}, as {_WHY}.")
        raise Interrupted(f"the run goes on without {listed(others)}")

    def _circle(self, names: Iterable[str]) -> Circle:
        return {name: circles.rows_of(self._roster.members[name].version) for name in sorted(names)}
