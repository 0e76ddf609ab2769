"""Reporting how far a run has come, and which agents it is waiting for."""

from __future__ import annotations

import math

from walkfit_coordinator.fleet.sessions import Fleet
from walkfit_coordinator.job.progress import Awaited, Progress, Watch
from walkfit_coordinator.job.signals import Ending
from walkfit_coordinator.members.members import Members
from walkfit_coordinator.members.roster import Roster
from walkfit_coordinator.records.run_record import RunRecord
from walkfit_coordinator.solver.descent import Descent

#: A member that is awake is reported as awaited only once it has worked on its answer for this long.
_NOTABLE_SECONDS = 2.0


class ProgressReporter:
    """The reporter of a run's progress to its event log and to its watcher, such as the command line."""

    def __init__(self, fleet: Fleet, members: Members, roster: Roster, record: RunRecord) -> None:
        self.watch: Watch | None = None
        self._fleet, self._members, self._roster, self._record = fleet, members, roster, record
        #: The members that the run was waiting for at the latest report, and the same in words.
        self._awaited: list[Awaited] = []
        self._waiting_for = ""

    def report(self, descent: Descent | None) -> None:
        """Report the present state. `descent` is None until the first survey."""
        awaited, unnamed = self._members.awaited()
        awaited = [each for each in awaited if not each.connected or each.seconds >= _NOTABLE_SECONDS]
        self._awaited = awaited
        self._waiting_for = self._roster.shortfall([each.name for each in awaited], unnamed)
        waited = self._members.seconds_in_wait() if unnamed else max((a.seconds for a in awaited), default=0)
        self._record.events.waiting(awaited, unnamed, self._waiting_for, waited)
        if self.watch:
            state = self._record.state
            error, hops = descent.current.error if descent else math.inf, state.traffic.totals()[0]
            connected = len(self._fleet.sessions)
            agents = len(descent.plan.members) if descent else connected
            counts = (agents, connected, state.epochs, state.direct_steps, hops)
            self.watch(Progress(self._waiting_for, waited, *counts, error))

    def report_withheld(self, reason: str, agents: int) -> None:
        """Report that a private refit is put off until more rows have changed."""
        self._record.events.withheld(reason)
        if self.watch:
            self.watch(Progress("more changed rows", 0, agents, agents, 0, 0, 0, math.inf))

    def timeout_ending(self, timeout: float | None, *, surveyed: bool) -> Ending:
        """Return the ending of a run whose --timeout has passed, saying what it was waiting for."""
        reason = f"The --timeout of {timeout:g} s passed "
        if self._waiting_for:
            reason += f"while waiting for {self._waiting_for}; "
            if not self._awaited or not self._awaited[0].connected:
                return Ending("failed", reason + "start the missing agents.")
            reason += "see the log there, or raise it."
        elif surveyed:
            reason += "before the tolerance was met; raise it."
        else:
            reason += "before the agents had read their data; raise it."
        return Ending("not-converged" if surveyed else "failed", reason)
