"""Gets an answer from every member of a run, although they are never all awake at once.

The run has *standing orders*: describe the rows, measure them, adopt the plan, answer the open question.
Whenever a member is connected, it is sent those that its process has not obeyed. Its answers come back in
order, so it has shown that it has the same rows before any other answer counts. An answer then outlasts its
connection, and so no total needs two members awake at the same moment.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Collection, Iterable

from walkfit_coordinator.fleet.sessions import Fleet, Session
from walkfit_coordinator.job.progress import Awaited
from walkfit_coordinator.job.signals import Ended, Interrupted, listed
from walkfit_coordinator.members.member import Member
from walkfit_coordinator.members.roster import Roster
from walkfit_coordinator.members.standing_orders import StandingOrders
from walkfit_coordinator.solver.totals import Question, T
from walkfit_core import tables
from walkfit_core.errors import InputError
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import timing
from walkfit_core.wire.protocol.abilities import Ability
from walkfit_core.wire.secure_aggregation import cohorts

#: Each change of a member's rows costs everyone a new plan.
_MAX_CHANGES = 4


class Members:
    """The leader's link to the members of a run, which asks them questions and waits for their answers.

    It implements `Totals`. Each wait raises Interrupted if a new plan is needed, and Ended if the run is
    over.
    """

    def __init__(self, fleet: Fleet, roster: Roster, needs: dict[Ability, str]) -> None:
        """`needs` maps each ability that the job calls for to the flags that call for it."""
        #: The members of the plan that is held or being drawn up, in order. Empty once it is void.
        self.names: list[str] = []
        #: How long totals have been held up by nobody but sleepers.
        self.seconds_waited = 0.0
        self.standing = StandingOrders(fleet.next_id)
        #: Every member whose description a gathering has returned. Some may have been left out since.
        self._described: dict[str, Member] = {}
        self._fleet = fleet
        self._roster = roster
        self._needs = needs
        self._question: pb.Order | None = None
        self._answers: dict[str, pb.Report] = {}
        #: The members that the present wait is for, and when it began.
        self._awaited: set[str] = set()
        self._since = 0.0
        self._gathering = False
        self._fault: Exception | None = None

    # Gathering.

    def begin_run(self, describe: pb.Describe, *, recall: bool) -> None:
        """Begin the run. With `recall`, each agent is first asked where its walks have got to."""
        self._roster.open(_now())
        if recall:
            self.standing.add(pb.Order(recall=pb.Nothing()))
        self.standing.add(pb.Order(describe=describe))
        for session in list(self._fleet.sessions.values()):
            self.on_session(session)

    async def gather(self) -> dict[str, tables.Description]:
        """Return the descriptions for the next plan, once all are in or patience has run out."""
        roster = self._roster

        def complete() -> bool:
            if self._awaited or roster.unnamed():
                return False
            self._awaited = {member.name for member in roster.undescribed()}
            return not self._awaited

        self._fault = None if isinstance(self._fault, Interrupted) else self._fault
        self._gathering = True
        try:
            await self.until(lambda: not self._gathering or complete())
        finally:
            self._gathering = False
        roster.close()
        self._described |= {member.name: member for member in roster.described()}
        return {member.name: member.description for member in roster.described() if member.description}

    def select(self, names: Collection[str]) -> None:
        """Make these the members of a new plan, to whom later questions go."""
        self._raise_fault()
        self._drop_plan()
        self.names = sorted(names)
        for member in self._described.values():
            member.forget_plan()

    def suspicions(self, names: Iterable[str]) -> dict[str, list[pb.Suspicion]]:
        """Return what each of these gathered members has found in its own columns so far."""
        return {name: self._described[name].suspicions for name in names}

    def describe_again(self, name: str, version: pb.Version) -> None:
        """Have a member go back to these rows, if it still has them. The next gathering waits for it."""
        member = self._roster.members[name]
        version.taken = member.version.taken  # so that the model still outranks the device's earlier ones
        member.description, member.version, member.obeyed, member.sent = None, version, 0, 0
        self._drop_plan()
        self._catch_up(member)

    # The Totals protocol.

    async def total(self, question: Question[T]) -> T:
        self._raise_fault()
        self._question, self._answers = self.standing.add(question.order), {}
        try:
            self._awaited = set(self.names)
            self._catch_all_up()
            await self.until(lambda: not self._awaited)
            return question.add({name: self._answers[name] for name in self.names})
        finally:
            self._question, self._answers = None, {}

    def tell(self, order: pb.Order) -> None:
        self.standing.add(order)
        self._catch_all_up()

    def lacking(self, ability: Ability) -> list[str]:
        return [name for name in self.names if ability not in self._roster.members[name].abilities]

    # For epochs.

    def awake(self) -> list[Session]:
        """Return the sessions of the members that are awake and hold the plan."""
        self._raise_fault()
        members = (self._roster.members[name] for name in self.names)
        return [member.session for member in members if member.session and self._ready(member)]

    async def wake(self, count: int, seconds: float) -> bool:
        """Wait until `count` members are awake at once. False if `seconds` pass first."""
        deadline = _now() + seconds

        def enough() -> bool:
            self._awaited = set(self.names) - {session.name for session in self.awake()}
            return len(self.names) - len(self._awaited) >= count or _now() > deadline

        await self.until(enough)
        return len(self.awake()) >= count

    async def until(self, condition: Callable[[], bool]) -> None:
        """Wait until `condition` holds, as `Fleet.until` does, or raise the fault that comes first."""
        self._since = _now()
        try:
            await self._fleet.until(lambda: self._fault is not None or condition())
        finally:
            self._awaited = set()
        self._raise_fault()

    def give_up(self, excuses: dict[str, str], remedy: str = "", *, refused: bool = False) -> Interrupted:
        """Go on without these members, and so with a new plan. Raises Ended if that is not allowed."""
        self._roster.give_up(excuses, remedy, refused=refused)
        self._drop_plan()
        return Interrupted(f"the run goes on without {listed(sorted(excuses))}")

    @property
    def patience(self) -> float:
        return self._roster.patience

    def seconds_in_wait(self) -> float:
        return _now() - self._since

    def awaited(self) -> tuple[list[Awaited], int]:
        """Return the members that the run is waiting for, and how many more have never connected."""
        now, roster = _now(), self._roster
        members = roster.undescribed() if self._gathering else self._awaited_members()
        since = {member: member.asked_at if member.session else member.away_since for member in members}
        named = [Awaited(each.name, now - max(at, self._since), each.awake) for each, at in since.items()]
        named.sort(key=lambda each: (each.connected, -each.seconds, each.name))
        return named, roster.unnamed() if self._gathering else 0

    # From the fleet.

    def on_session(self, session: Session) -> None:
        if session.live and (member := self._roster.admit(session, _now())):
            member.arrive(session)
            self._catch_up(member)
        elif (member := self._roster.members.get(session.name)) and member.session is session:
            member.leave(_now(), awaited=member.description is None or member.name in self._awaited)
            if self._gathering:
                self._awaited.discard(member.name)

    def on_report(self, session: Session, report: pb.Report) -> None:
        """Take an answer to a standing order, and ignore any other report."""
        member = self._roster.members.get(session.name)
        kind = self.standing.answered_by(report)
        if member is None or member.session is not session:
            return
        if kind is None:
            if report.id == member.sent:  # its plan is void, but the member is no longer at work on it
                member.obeyed = member.sent
        elif report.HasField("refusal"):
            self.on_refusal(session, report.refusal, reading=kind == "describe")
        elif kind != "recall" and report.tally.run != self.standing["describe"].describe.run:
            self.on_refusal(session, pb.Refusal(cause=pb.Refusal.OUT_OF_STEP))
        else:
            self._take(member, kind, report)

    def on_refusal(self, session: Session, refusal: pb.Refusal, *, reading: bool = False) -> None:
        """Handle a refusal: leave the member out if the job allows that, and otherwise end the run.

        Bad input concerns only that member, and so does any fault while it is `reading` its data.
        """
        roster, message = self._roster, refusal.message
        if (member := roster.members.get(session.name)) is None:
            return
        own_trouble = reading or refusal.cause == pb.Refusal.BAD_INPUT
        is_newcomer = bool(roster.planned) and member.name not in roster.planned
        if refusal.cause == pb.Refusal.OUT_OF_STEP:
            member.obeyed = 0
            self._fleet.leave(session, "it does not hold the plan")
        elif refusal.HasField("earlier"):
            self.standing.refused_circles.append(cohorts.from_message(refusal.earlier))
            self._void(f"{member.name} has answered in a circle that is too like this one")
        elif refusal.cause == pb.Refusal.DECLINED or is_newcomer or (own_trouble and roster.can_spare_one()):
            self.refuse(member.name, message)
        else:
            if own_trouble:
                roster.absent[member.name] = message
            complaint = f"Site {member.name}: {message}"
            bad_input = refusal.cause == pb.Refusal.BAD_INPUT
            self._fail(InputError(complaint) if bad_input else Ended("failed", complaint))

    def refuse(self, name: str, reason: str) -> None:
        """Leave out an agent that will not or cannot take part, and tell it why."""
        member = self._roster.members[name]
        self._roster.put_out(member, reason, refused=True)
        if member.session and Ability.LEVEL_3 in member.session.abilities:
            self._fleet.tell(member.session, pb.Order(left_out=reason))
        self._go_on_without(name)

    def leave_out(self, names: Collection[str]) -> None:
        """Keep these agents out from now on, and take back those that were kept out before."""
        taken_back = sorted(self._roster.without.difference(names) & self._fleet.sessions.keys())
        self._roster.leave_out(names)
        for name in names:
            self._go_on_without(name)
        for name in taken_back if self.standing else ():
            self.on_session(self._fleet.sessions[name])

    def _go_on_without(self, name: str) -> None:
        self._awaited.discard(name)
        if name in self.names:
            self._void(f"{name} is left out")

    def tick(self) -> None:
        try:
            if self._gathering:
                self._limit_gathering()
            elif members := self._awaited_members():
                if self._question and not any(member.awake for member in members):
                    self.seconds_waited += timing.TICK_SECONDS
                if excuses := self._excuses(members):
                    self._fail(self.give_up(excuses))
        except Ended as ending:
            self._fail(ending)

    def _take(self, member: Member, kind: str, report: pb.Report) -> None:
        member.obeyed, member.asked_at = report.id, _now()
        member.note_suspicions(kind, report)
        if kind == "recall":
            member.estimate = report.estimate
        elif kind == "describe":
            if self._gathering:
                self._awaited.discard(member.name)
            member.min_sites = report.min_sites
            same_key = member.shows_same_key(report.card)
            if not member.describes_same_rows(report):
                self._on_change(member)
            elif not same_key and member.name in self.names:
                self._void(f"{member.name} has come back with another mask key")
        elif kind == "measure" and not member.measures_same_rows(report):
            self._on_change(member)
        elif self._question and report.id == self._question.id and member.name in self._awaited:
            self._awaited.remove(member.name)
            self._answers[member.name] = report
            member.answered()

    def _on_change(self, member: Member) -> None:
        if member.name not in self.names:
            return
        member.changes += 1
        if member.changes <= _MAX_CHANGES:
            self._void(f"{member.name} has come back with other rows")
            return
        remedy = "give it --state DIR, a folder of its own"
        remedy = remedy if member.version.digest else f"upgrade it and {remedy}"
        try:
            self._fail(
                self.give_up({member.name: "Its rows change each time that it starts."}, remedy, refused=True)
            )
        except Ended as ending:
            self._fail(ending)

    def _limit_gathering(self) -> None:
        roster = self._roster
        pending, unnamed = roster.undescribed(), roster.unnamed()
        excuses, self._awaited = self._excuses(pending), {member.name for member in pending}
        if unnamed and _now() - self._since < roster.patience:
            return
        if (pending or unnamed) and len(excuses) == len(pending):
            roster.give_up(excuses, unnamed=unnamed)
            self._gathering, self._awaited = False, set()

    def _excuses(self, members: list[Member]) -> dict[str, str]:
        now, describe = _now(), self.standing["describe"].id
        each = ((m.name, self._roster.excuse(m, now, reading=m.obeyed < describe)) for m in members)
        return {name: excuse for name, excuse in each if excuse}

    def _awaited_members(self) -> list[Member]:
        return [self._roster.members[name] for name in sorted(self._awaited)]

    def _ready(self, member: Member) -> bool:
        return member.awake and member.obeyed >= self.standing["prepare"].id

    def _catch_all_up(self) -> None:
        for name in self.names:
            self._catch_up(self._roster.members[name], planned=True)

    def _catch_up(self, member: Member, *, planned: bool = False) -> None:
        if (session := member.session) is None:
            return
        if lacks := [flags for ability, flags in self._needs.items() if ability not in session.abilities]:
            message = f"Its release of walkfit cannot take {' or '.join(lacks)}; upgrade it."
            self.on_refusal(session, pb.Refusal(cause=pb.Refusal.BAD_INPUT, message=message))
            return
        planned = planned or member.name in self.names
        owes = self._question is not None and member.name in self._awaited
        for order in self.standing.unsent(member, planned=planned, owes_answer=owes):
            if member.sent == member.obeyed:
                member.asked_at = _now()
            member.sent = order.id
            self._fleet.tell(session, self.standing.addressed(order, member, self._roster.members))

    def _drop_plan(self) -> None:
        """Withdraw the plan's orders, so that any late answers to them are ignored."""
        self.names, self._awaited = [], set()
        self.standing.drop_plan()

    def _void(self, cause: str) -> None:
        self._drop_plan()
        if not self._gathering:
            self._fail(Interrupted(cause))

    def _fail(self, fault: Exception) -> None:
        """Have the present wait raise `fault`, or else the next wait. Ended outranks Interrupted."""
        if self._fault is None or (
            isinstance(self._fault, Interrupted) and not isinstance(fault, Interrupted)
        ):
            self._fault = fault

    def _raise_fault(self) -> None:
        if self._fault:
            raise self._fault


def _now() -> float:
    return asyncio.get_running_loop().time()
