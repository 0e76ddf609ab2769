"""The agents that are connected: who they are, questions to them, and what they have sent."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from walkfit_coordinator.signals import Ended, Interrupted
from walkfit_coordinator.totals import Question, T
from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.wire import abilities, convert, timing
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.abilities import Ability
from walkfit_core.wire.security import check_agent_name

#: An agent that is alive but takes longer than this over one computation fails the run.
WORK_LIMIT_SECONDS = 3600.0


class NameTakenError(InputError):
    """A live agent already has this name."""


@dataclass(eq=False)
class Session:
    """One connection from one agent. Orders and reports on it arrive in order, or the session ends."""

    name: str
    incarnation: str
    address: str
    send: Callable[[pb.Order], None]
    #: Ends the connection, so that the agent dials again.
    close: Callable[[], None]
    abilities: frozenset[str] = frozenset()
    live: bool = True
    busy: bool = False
    dialled: bool = False
    silent_ticks: int = 0
    replies: dict[int, asyncio.Future[pb.Report | None]] = field(default_factory=dict)

    def heard(self) -> None:
        """Something has arrived, if only a part of a report."""
        self.silent_ticks = 0


@dataclass
class Traffic:
    """What a run has cost so far."""

    #: Each incarnation's hops, vectors and bytes. What one did in its last second before a crash is missing.
    tallies: dict[str, tuple[int, int, int]] = field(default_factory=dict)
    control_bytes: int = 0
    control_numbers: int = 0
    relayed_bytes: int = 0

    def totals(self) -> tuple[int, int, int]:
        hops, vectors, size = map(sum, zip((0, 0, 0), *self.tallies.values(), strict=True))
        return hops, vectors, size


class Fleet:
    def __init__(self, run: str, traffic: Traffic) -> None:
        self.sessions: dict[str, Session] = {}
        self.traffic = traffic
        self.relayed_links: set[frozenset[str]] = set()
        #: Hears of each session that begins or ends.
        self.on_session: Callable[[Session], None] = lambda session: None
        #: Hears of each report that answers no order.
        self.on_notice: Callable[[Session, pb.Report], None] = lambda session, report: None
        self._run = run
        #: An agent that was dropped for silence and came back gets twice as long: on a slow link, a large
        #: answer holds up its heartbeats every time.
        self._lapses: Counter[str] = Counter()
        self._ids = itertools.count(1)
        self._changed = asyncio.Event()

    async def join(
        self, hello: pb.Hello, send: Callable[[pb.Order], None], close: Callable[[], None]
    ) -> Session:
        """Admit an agent, or raise InputError. One that restarts takes its name back once the old is dead."""
        check_agent_name(hello.name)
        if hello.version > convert.PROTOCOL_VERSION:
            raise InputError("The agent is newer than the coordinator; upgrade the coordinator.")
        while (holder := self.sessions.get(hello.name)) is not None:
            if holder.incarnation == hello.incarnation:
                self.leave(holder)
            elif await self._request(holder, pb.Order(id=next(self._ids), ping=pb.Nothing())) is not None:
                raise NameTakenError(
                    f"A running agent is already called {hello.name!r}; choose another --name."
                )
        if len(self.sessions) >= limits.MAX_AGENTS:
            raise InputError(f"The fleet is full, at {limits.MAX_AGENTS:,} agents.")
        session = self.sessions[hello.name] = Session(
            hello.name, hello.incarnation, hello.address, send, close, frozenset(hello.abilities)
        )
        self.on_session(session)
        self._changed.set()
        if Ability.PACE in session.abilities:
            send(pb.Order(pace=pb.Pace(abilities=abilities.ALL, heartbeat_ticks=timing.HEARTBEAT_TICKS)))
        return session

    def may_relay(self, one: str, other: str) -> bool:
        """Whether the open epoch has a relayed link between these two."""
        return frozenset((one, other)) in self.relayed_links

    def count_relayed(self, size: int) -> None:
        self.traffic.relayed_bytes += size

    def leave(self, session: Session) -> None:
        if not session.live:
            return
        session.live = False
        del self.sessions[session.name]
        for reply in session.replies.values():
            if not reply.done():
                reply.set_result(None)
        session.close()
        self.on_session(session)
        self._changed.set()

    def close(self) -> None:
        """Hang up on every agent, which is no fault of theirs."""
        self.on_session = lambda session: None
        for session in list(self.sessions.values()):
            self.leave(session)

    def receive(self, session: Session, report: pb.Report) -> None:
        if not session.live:
            return
        session.silent_ticks = 0
        if (tally := report.tally).run == self._run:
            self.traffic.tallies[f"{session.incarnation} {session.name}"] = (
                tally.hops,
                tally.vectors,
                tally.bytes,
            )
        kind = report.WhichOneof("content")
        if kind == "heartbeat":
            session.busy, session.dialled = report.heartbeat.busy, report.heartbeat.dialled
            return
        self._charge(report)
        if report.id:
            if (reply := session.replies.pop(report.id, None)) and not reply.done():
                reply.set_result(report)
        elif kind == "dial_me":
            if neighbour := self.sessions.get(report.dial_me):
                self.tell(neighbour, pb.Order(dial=session.name))
        else:
            self.on_notice(session, report)
            self._changed.set()

    def tick(self) -> None:
        for session in list(self.sessions.values()):
            session.silent_ticks += 1
            if session.silent_ticks > timing.SILENCE_TICKS << min(self._lapses[session.incarnation], 6):
                self._lapses[session.incarnation] += 1
                self.leave(session)
        self._changed.set()

    async def until(self, condition: Callable[[], bool]) -> None:
        """Wait for `condition`, which is tried after every notice, session and tick. One waiter at a time."""
        while not condition():
            self._changed.clear()
            await self._changed.wait()

    def tell(self, session: Session, order: pb.Order) -> None:
        if session.live:
            self._charge(order)
            session.send(order)

    async def ask(
        self, sessions: Sequence[Session], orders: pb.Order | Sequence[pb.Order]
    ) -> list[pb.Report]:
        """Each session's answer to one order for all, or to its own.

        A refusal raises, unless it only declines the run.
        """
        each = [orders] * len(sessions) if isinstance(orders, pb.Order) else orders
        number = next(self._ids)
        for order in each:
            order.id = number
        waiting = [self._request(session, order) for session, order in zip(sessions, each, strict=True)]
        reports = []
        try:
            async with asyncio.timeout(WORK_LIMIT_SECONDS):
                for session, reply in zip(sessions, waiting, strict=True):
                    if (report := await reply) is None:
                        raise Interrupted
                    declined = report.refusal.cause == pb.Refusal.DECLINED and each[0].HasField("describe")
                    if report.HasField("refusal") and not declined:
                        raise objection(session, report.refusal)
                    reports.append(report)
        except TimeoutError:
            raise overdue(sessions[len(reports)].name) from None
        return reports

    async def dismiss(self) -> None:
        """End the run at every agent that can be reached, and collect the final tallies."""
        order = pb.Order(id=next(self._ids), finish=pb.Nothing())
        waiting = [self._request(session, order) for session in self.sessions.values()]
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timing.SILENCE_TICKS * timing.TICK_SECONDS):
                await asyncio.gather(*waiting)

    def _request(self, session: Session, order: pb.Order) -> asyncio.Future[pb.Report | None]:
        """The answer, or None once the session has ended."""
        reply: asyncio.Future[pb.Report | None] = asyncio.get_running_loop().create_future()
        if session.live:
            session.replies[order.id] = reply
            self.tell(session, order)
        else:
            reply.set_result(None)
        return reply

    def _charge(self, message: pb.Order | pb.Report) -> None:
        self.traffic.control_bytes += message.ByteSize()
        self.traffic.control_numbers += convert.count_numbers(message)


class Members:
    def __init__(self, fleet: Fleet, sessions: list[Session]) -> None:
        self.fleet, self.sessions = fleet, sessions

    async def total(self, question: Question[T]) -> T:
        reports = await self.fleet.ask(self.sessions, question.order)
        return question.add({s.name: report for s, report in zip(self.sessions, reports, strict=True)})

    def tell(self, order: pb.Order) -> None:
        for session in self.sessions:
            self.fleet.tell(session, order)

    def lacking(self, ability: Ability) -> list[str]:
        return [session.name for session in self.sessions if ability not in session.abilities]


def objection(session: Session, refusal: pb.Refusal) -> Exception:
    """What an agent's refusal means for the run."""
    message = f"Site {session.name}: {refusal.message}"
    if refusal.cause == pb.Refusal.BAD_INPUT:
        return InputError(message)
    if refusal.cause == pb.Refusal.OUT_OF_STEP:
        session.close()  # it returns as a new session, and the plan is drawn again
        return Interrupted()
    return Ended("failed", message)


def overdue(name: str) -> Ended:
    return Ended(
        "failed", f"Site {name} spent over {WORK_LIMIT_SECONDS:.0f} s on one computation; see its log."
    )
