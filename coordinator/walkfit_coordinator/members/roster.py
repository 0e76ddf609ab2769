"""Who takes part in a run, who is out and why, and how long to wait for whom."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable

from walkfit_coordinator.fleet.expiries import Expiries
from walkfit_coordinator.fleet.sessions import Session
from walkfit_coordinator.job.job import Quorum
from walkfit_coordinator.job.signals import Ended, listed
from walkfit_coordinator.members.member import Member
from walkfit_coordinator.records.event_log import EventLog
from walkfit_core.wire.tls import expiry

#: An agent that is alive but takes longer than this over one answer fails the run.
WORK_LIMIT_SECONDS = 3600.0

#: Each entry and exit costs everyone a new plan, so an agent that was put out this often stays out.
_MAX_EXITS = 3

_MISSING = "It went missing and did not come back."
_REVOKED = "Its certificate has been revoked."
_UNWANTED = "It is left out on request."
_RESTLESS = "It keeps restarting or losing its connection."


class Roster:
    """The list of a run's members and of the agents left out, with the rules for giving up on one."""

    def __init__(
        self,
        quorum: Quorum,
        events: EventLog,
        earlier: Iterable[str],
        absent: dict[str, str],
        expiries: Expiries,
    ) -> None:
        """`earlier` names the members of a run that is being resumed, and `absent` is kept up to date."""
        self.patience, self.expected = quorum.patience, quorum.expect
        #: Everyone who is in the run, or has been asked to describe their rows for it.
        self.members: dict[str, Member] = {}
        #: The agents that are out, each with the reason.
        self.absent = absent
        self.expiries = expiries
        #: The members of the latest plan, or of the first while it is drawn up. Nobody stands in for one.
        self.planned = set(earlier)
        self._quorum = quorum
        self._events = events
        #: The agents that the job leaves out on request.
        self.without: set[str] = set()
        #: The members that the run began with, and whether its first gathering is over.
        self._earlier, self._gathered = set(self.planned), False
        #: The process that was refused, by name. One that restarts gets another chance.
        self._refused: dict[str, str] = {}
        self._exits: Counter[str] = Counter()

    @property
    def _wanted(self) -> int:
        """How many agents must turn up before the first plan."""
        if self._gathered:
            return 0
        return len(self._earlier - self.without) or max(self.expected - len(self.without), 1)

    def leave_out(self, names: Collection[str]) -> None:
        """Keep these agents out of the run, in place of those that were named before."""
        for name in self.without.difference(names):
            self.absent[name] = _MISSING  # until it describes its rows
        self.without = set(names)
        for name in names:
            self.members.pop(name, None)
            self._refused.pop(name, None)
            self.planned.discard(name)
            self.absent[name] = _UNWANTED

    def can_spare_one(self) -> bool:
        """Whether --min-agents could still be met if one more member were put out."""
        possible = max(self._wanted - len(self._refused), len(self.members))
        return self._quorum.min_agents is not None and possible > self._quorum.min_agents

    def open(self, now: float) -> None:
        known = [*self.planned, *self.expiries.missing(self.expected)]
        awaited = {name: Member(name, away_since=now) for name in known if name not in self.without}
        self.members = awaited | self.members

    def admit(self, session: Session, now: float) -> Member | None:
        """Return the member that this session reaches, or None for an agent that is to stay out."""
        name = session.name
        self._events.found(session)
        if name in self.without:
            return None
        if name not in self.members:
            if self._refused.get(name) == session.incarnation or self._exits[name] >= _MAX_EXITS:
                return None
            self._refused.pop(name, None)
            self.members[name] = Member(name, away_since=now)
        return self.members[name]

    def put_out(self, member: Member, reason: str, *, refused: bool) -> None:
        """Remove a member. Unless it is `refused`, it is admitted again when it next connects."""
        del self.members[member.name]
        self.planned.discard(member.name)
        self.absent[member.name] = reason
        self._exits[member.name] += 1
        if refused:
            self._refused[member.name] = member.incarnation
        self._events.left_out(member.name, reason)

    def present(self) -> list[str]:
        return sorted(
            name for name, member in self.members.items() if member.session and name not in self.absent
        )

    def described(self) -> list[Member]:
        return [member for _, member in sorted(self.members.items()) if member.description]

    def newcomers(self) -> list[str]:
        """Return the agents outside the plan that have described their rows, or are connected."""
        outside = (self.members[name] for name in sorted(self.members.keys() - self.planned))
        return [member.name for member in outside if member.description or member.session]

    def unnamed(self) -> int:
        """Return how many of the expected agents have never connected."""
        return max(self._wanted - len(self.members) - len(self._refused), 0)

    def undescribed(self) -> list[Member]:
        """Return the members whose descriptions the next plan waits for."""
        pending = [member for member in self.members.values() if member.description is None]
        if len(self.members) - len(pending) + len(self._refused) < self._wanted:
            return pending
        return [member for member in pending if member.session or member.name in self.planned]

    def close(self) -> None:
        """End a gathering. From now on, nobody is expected but those who have come."""
        self._gathered = True
        self.planned = self.planned or {member.name for member in self.described()}
        for member in self.described():
            self.absent.pop(member.name, None)
        if (count := len(self.described())) < (self._quorum.min_agents or 1):
            few = f"Too few agents can take part: {count}." if count else "No agent can take part."
            raise Ended("failed", f"{few} {self.reasons()}")

    def reasons(self) -> str:
        """Return the first few reasons for which agents are out, each with the agents' names."""
        names: dict[str, list[str]] = {}
        for name, reason in sorted(self.absent.items()):
            names.setdefault(reason, []).append(name)
        return " ".join(f"{listed(names[reason])}: {reason}" for reason in list(names)[:3])

    def excuse(self, member: Member, now: float, *, reading: bool) -> str | None:
        """Return the reason to give up on a member that owes an answer, or None to go on waiting.

        A member that is still `reading` its data is given up after --patience only if the run can do without
        it. Otherwise it gets as long as any computation does.
        """
        if (away := member.seconds_away(now)) is not None:
            if expired := self.expiries.reason(member.name):  # no patience would bring it back
                return expired
            if away < self.patience:
                return None
            if member.revoked():
                return _REVOKED
            return _RESTLESS if member.restless else _MISSING
        if (seconds := now - member.asked_at) > WORK_LIMIT_SECONDS:
            work = "reading its data" if reading else "one computation"
            return f"It spent over {WORK_LIMIT_SECONDS:.0f} s on {work}."
        if reading and seconds > max(self.patience, 1) and self._may_go_on_without([member.name], 0):
            return f"It was still reading its data after {self.patience:g} s."
        return None

    def give_up(
        self, excuses: dict[str, str], remedy: str = "", unnamed: int = 0, *, refused: bool = False
    ) -> None:
        """Go on without these members and `unnamed` more, or raise Ended if that is not allowed."""
        for name in excuses:
            if self.members[name].session is None:
                self._events.lost(name)
        if not self._may_go_on_without(excuses, unnamed):
            self.absent.update(excuses)
            least = self._quorum.min_agents
            fewer = (
                f"lower --min-agents from {least}" if least else "allow a fit with fewer through --min-agents"
            )
            raise Ended("failed", f"{self._complaint(excuses, unnamed, remedy)}, or {fewer}.")
        for name, reason in excuses.items():
            self.put_out(self.members[name], reason, refused=refused)

    def others(self, included: Collection[str]) -> dict[str, str]:
        """Return every known agent besides those `included`, with the reason that it is out."""
        reasons = {
            name: self.expiries.reason(name)
            or ("It arrived too late." if member.session or name not in self.planned else _MISSING)
            for name, member in self.members.items()
        }
        reasons |= self.absent
        return {name: reasons[name] for name in sorted(reasons.keys() - set(included))}

    def shortfall(self, names: Collection[str], unnamed: int) -> str:
        """Return words that say which agents the run is waiting for."""
        parts = [listed(sorted(names))] if names else []
        return " and ".join(parts + [f"{unnamed} of {self._wanted} agents"] * bool(unnamed))

    def _may_go_on_without(self, names: Collection[str], unnamed: int) -> bool:
        left = [name for name, member in self.members.items() if member.description and name not in names]
        spare = not unnamed and self.planned.isdisjoint(names)
        if spare and len(left) + len(self._refused) >= self._wanted:
            return True
        return self._quorum.min_agents is not None and len(left) >= self._quorum.min_agents

    def _complaint(self, excuses: dict[str, str], unnamed: int, remedy: str) -> str:
        reason = next((reason for reason in excuses.values() if reason != _MISSING), None)
        if reason is None:
            missing = f"Still missing after {self.patience:g} s: {self.shortfall(excuses, unnamed)}"
            return f"{missing}; start the missing agents, raise --patience"
        names = sorted(name for name in excuses if excuses[name] == reason)
        if reason == _REVOKED:
            remedy = "start it with a new one"
        elif reason == self.expiries.reason(names[0]):
            remedy = expiry.RENEW
        return f"Site {listed(names)}: {reason.removesuffix('.')}; {remedy or 'see its log'}"
