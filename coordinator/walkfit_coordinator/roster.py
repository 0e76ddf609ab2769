"""Who takes part in a run: waiting for agents, giving up on them, and setting them aside."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable

from walkfit_coordinator.fleet import Fleet, Session
from walkfit_coordinator.job import Attendance
from walkfit_coordinator.signals import Ended, listed

_MISSING = "It went missing and did not come back."


class Roster:
    def __init__(
        self, fleet: Fleet, attendance: Attendance, awaited: Iterable[str], absent: dict[str, str]
    ) -> None:
        self._fleet = fleet
        self._attendance = attendance
        #: Every agent that has been in the run and is not given up on. A newcomer does not replace one.
        self.awaited = set(awaited)
        #: The agents that are out, each with the reason.
        self.absent = absent
        self._wanted = len(self.awaited) or attendance.expect
        #: A session is set aside, not a name, so that an agent that restarts gets another chance.
        self._aside: set[Session] = set()

    def present(self) -> list[Session]:
        sessions = self._fleet.sessions
        return [sessions[name] for name in sorted(sessions) if sessions[name] not in self._aside]

    def shortfall(self) -> str:
        """Whom the run is waiting for, or nothing."""
        sessions = self._fleet.sessions
        if missing := self.awaited - sessions.keys():
            return listed(sorted(missing))
        if len(sessions) < self._wanted:
            return f"{self._wanted - len(sessions)} of {self._wanted} agents"
        return ""

    async def muster(self) -> list[Session]:
        """The members of the next epoch, once all are here or patience has run out."""
        try:
            async with asyncio.timeout(self._attendance.patience):
                await self._fleet.until(lambda: not self.shortfall())
        except TimeoutError:
            self._give_up()
        members = self.present()
        names = {session.name for session in members}
        self.awaited, self._wanted = names, len(names)
        for name in names:
            self.absent.pop(name, None)
        if len(members) < (self._attendance.min_agents or 1):
            reasons = " ".join(f"{name}: {reason}" for name, reason in sorted(self.absent.items())[:3])
            raise Ended("failed", f"Only {len(members)} agents can take part, which is too few. {reasons}")
        return members

    def set_aside(self, session: Session, reason: str) -> None:
        self._aside.add(session)
        self.awaited.discard(session.name)
        self._wanted = len(self.awaited)
        self.absent[session.name] = reason

    def others(self, included: list[str]) -> dict[str, str]:
        """Every agent that the run knows of besides those `included`, with the reason that it is out."""
        reasons = dict.fromkeys(self.awaited, _MISSING) | self.absent
        reasons |= {session.name: "It arrived too late." for session in self.present()}
        return {name: reasons[name] for name in sorted(reasons.keys() - set(included))}

    def may_go_on_with(self, count: int) -> bool:
        return self._attendance.min_agents is not None and count >= self._attendance.min_agents

    def _give_up(self) -> None:
        for name in self.awaited - self._fleet.sessions.keys():
            self.absent[name] = _MISSING
        if self.shortfall() and not self.may_go_on_with(len(self.present())):
            raise Ended(
                "failed",
                f"Still missing after {self._attendance.patience:g} s: {self.shortfall()}; start the missing "
                "agents, raise --patience, or allow a fit with fewer through --min-agents.",
            )
