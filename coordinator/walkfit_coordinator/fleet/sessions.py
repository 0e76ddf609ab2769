"""The agents that are connected just now: who they are, whether they are alive, and messages to and fro."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import NoReturn

from walkfit_coordinator.fleet.expiries import Expiries
from walkfit_coordinator.job.traffic import Traffic
from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import abilities, convert, timing
from walkfit_core.wire.protocol.abilities import Ability
from walkfit_core.wire.tls.security import check_agent_name

_log = logging.getLogger(__name__)


class NameTakenError(InputError):
    """A live agent already has this name."""


@dataclass(eq=False)
class Session:
    """One connection from one agent. Orders and reports on it arrive in order, or the session ends."""

    name: str
    incarnation: str
    address: str
    abilities: frozenset[str]
    wants_model: bool
    send: Callable[[pb.Order], None]
    #: Ends the connection, so that the agent dials again.
    close: Callable[[], None]
    #: Whether its certificate has been revoked. The answer may change after the session has ended.
    revoked: Callable[[], bool] = lambda: False
    #: When its certificate expires, in seconds since 1970. None without TLS.
    certificate_expires: float | None = None
    #: What it last said of itself. None for a release that says nothing.
    status: pb.AgentStatus | None = None
    #: Tells a restart from a clone. For a release that sends none, it is the host in its address.
    device: str = ""
    live: bool = True
    busy: bool = False
    dialled: bool = False
    heartbeat_ticks: int = timing.HEARTBEAT_TICKS
    #: Since anything came from it, and since anything went to it.
    silent_ticks: int = 0
    idle_ticks: int = 0
    #: When each order that it has yet to answer was sent, by id.
    asked: dict[int, float] = field(default_factory=dict)
    #: How long its last two surveys took to come back. They carry at least as much as a token does.
    round_trips: tuple[float, ...] = ()
    replies: dict[int, asyncio.Future[bool]] = field(default_factory=dict)

    @property
    def round_trip(self) -> float:
        """One slow answer may have met a pause, so the quicker of two counts."""
        return min(self.round_trips, default=0.0)

    @property
    def awake(self) -> bool:
        return self.live and self.silent_ticks <= timing.quiet_ticks(self.heartbeat_ticks)

    def heard(self) -> None:
        """Something has arrived, if only a part of a report."""
        self.silent_ticks = 0


class Listener:
    """Something that hears what happens in a fleet."""

    def on_session(self, session: Session, cause: str) -> None:
        """A session has begun or ended."""

    def on_renewal(self) -> None:
        """The leader has a new certificate."""

    def on_report(self, session: Session, report: pb.Report) -> None:
        """For each report that the fleet does not deal with itself."""

    def on_status(self, session: Session) -> None:
        """An agent has sent its status anew. `on_report` hears of the same report afterwards."""

    def on_tick(self) -> None:
        """Every `timing.TICK_SECONDS`."""


class Fleet:
    """A driver calls `join`, `receive` and `leave`, and keeps `keep_time` running."""

    def __init__(self) -> None:
        self.sessions: dict[str, Session] = {}
        self.listeners: list[Listener] = []
        self.expiries = Expiries(self.sessions)
        #: The latest run, and what is charged to it.
        self.run, self.traffic = "", Traffic()
        #: The pairs of agents that the open epoch links through the coordinator.
        self.relayed_links: Collection[frozenset[str]] = ()
        self._launch = ""
        #: An agent that falls silent while it owes an answer gets twice as long, until it gives one: on a
        #: slow link, a large answer that is sent whole holds up its heartbeats every time.
        self._timeouts: Counter[str] = Counter()
        #: It only grows, so that one agent's coming and going is no news to the others.
        self._heartbeat_ticks = timing.HEARTBEAT_TICKS
        #: By name, the last session if it ended in silence. Its process may only be frozen.
        self._silenced: dict[str, Session] = {}
        #: By name, the process whose name another device has also used.
        self._name_clashes: dict[str, str] = {}
        self._ids = itertools.count(1)
        self._changed = asyncio.Event()

    async def join(
        self, hello: pb.Hello, send: Callable[[pb.Order], None], close: Callable[[], None]
    ) -> Session:
        """Admit an agent, or raise InputError. One that restarts takes its name back once the old is dead."""
        check_agent_name(hello.name)
        if hello.version > convert.PROTOCOL_VERSION:
            raise InputError("The agent is newer than the coordinator; upgrade the coordinator.")
        device = hello.device or hello.address.rpartition(":")[0]
        while (holder := self.sessions.get(hello.name)) is not None:
            if holder.incarnation == hello.incarnation:
                self.leave(holder, "it has dialled again")
            elif await self.ping(holder):
                if holder.device != device:
                    self._name_clashes[holder.name] = holder.incarnation
                raise NameTakenError(
                    f"A running agent is already called {hello.name!r}; choose another --name."
                )
        if len(self.sessions) >= limits.MAX_AGENTS:
            raise InputError(f"The fleet is full, at {limits.MAX_AGENTS:,} agents.")
        session = self.sessions[hello.name] = Session(
            hello.name,
            hello.incarnation,
            hello.address,
            frozenset(hello.abilities),
            hello.wants_model,
            send,
            close,
            status=hello.status if hello.HasField("status") else None,
            device=device,
        )
        former = self._silenced.pop(hello.name, session)
        if former.incarnation != session.incarnation and former.device != device:
            self._name_clashes[session.name] = session.incarnation
            _log.warning("%s", self.name_clash(session), extra={"run": self.run, "agent": session.name})
        self._heartbeat_ticks = max(self._heartbeat_ticks, timing.heartbeat_ticks(len(self.sessions)))
        if Ability.PACE in session.abilities:
            self._send_pace(session)
        self._announce_session(
            session, f"it listens on {hello.address}" if hello.address else "it only dials out"
        )
        self._changed.set()
        return session

    def name_clash(self, session: Session) -> str:
        """Return a warning if another device may still go by this agent's name, and otherwise ""."""
        if self._name_clashes.get(session.name) != session.incarnation:
            return ""
        return (
            f"Two devices have used the name {session.name!r}, so the rows under it may be a clone's. Give "
            "each device a --name of its own; if one has replaced the other, restart it to end this warning."
        )

    def leave(self, session: Session, cause: str = "its connection has closed") -> None:
        if session.live:
            self._hang_up(session)
            self._announce_session(session, cause)

    def close(self) -> None:
        """Hang up on every agent. That is no fault of theirs, so none is said to be away."""
        self.listeners.clear()
        for session in list(self.sessions.values()):
            self._hang_up(session)

    def receive(self, session: Session, report: pb.Report) -> None:
        if not session.live:
            return
        session.heard()
        if (tally := report.tally).run == self.run != "":
            key = f"{session.incarnation} {session.name}"
            self.traffic.tallies[key] = (tally.hops, tally.vectors, tally.bytes)
        if report.HasField("status"):
            session.status = report.status
            for listener in list(self.listeners):
                listener.on_status(session)
        kind = report.WhichOneof("content")
        if kind == "heartbeat":
            session.busy, session.dialled = report.heartbeat.busy, report.heartbeat.dialled
            return
        self.traffic.charge(report)
        if report.id in session.asked:
            self._time_answer(session, report)
        if reply := session.replies.pop(report.id, None):
            if not reply.done():
                reply.set_result(True)
        elif kind == "dial_me":
            if neighbour := self.sessions.get(report.dial_me):
                self.tell(neighbour, pb.Order(dial=session.name))
        else:
            for listener in list(self.listeners):
                listener.on_report(session, report)
            self._changed.set()

    def may_relay(self, one: str, other: str) -> bool:
        return frozenset((one, other)) in self.relayed_links

    def count_relayed(self, size: int) -> None:
        self.traffic.relayed_bytes += size

    async def keep_time(self) -> NoReturn:
        while True:
            await asyncio.sleep(timing.TICK_SECONDS)
            self._tick()
            for listener in list(self.listeners):
                listener.on_tick()
            self._changed.set()

    @contextlib.contextmanager
    def listening(self, listener: Listener) -> Iterator[None]:
        self.listeners.append(listener)
        try:
            yield
        finally:
            if listener in self.listeners:
                self.listeners.remove(listener)

    def announce_launch(self, launch: str) -> None:
        """Tell every agent, now or when it connects, which launch is under way. "" is for none."""
        self._launch = launch
        for session in self.sessions.values():
            if Ability.PACE in session.abilities:
                self._send_pace(session)

    def _tick(self) -> None:
        heartbeat, pulse = self._heartbeat_ticks, timing.pulse_ticks(self._heartbeat_ticks)
        for session in list(self.sessions.values()):
            session.silent_ticks += 1
            session.idle_ticks += 1
            if not session.awake and session.silent_ticks > self._silence_ticks(session):
                self._timeouts[session.name] += bool(session.asked)
                self._silenced[session.name] = session
                self.leave(session, f"nothing has come for {session.silent_ticks * timing.TICK_SECONDS:g} s")
            elif Ability.PACE in session.abilities and (
                session.idle_ticks >= pulse or session.heartbeat_ticks != heartbeat
            ):
                self._send_pace(session)

    async def until(self, condition: Callable[[], bool]) -> None:
        """Wait for `condition`, which is tried after every report, session and tick."""
        while not condition():
            self._changed.clear()
            await self._changed.wait()

    def next_id(self) -> int:
        """For an order that is to be answered. Each is greater than the last."""
        return next(self._ids)

    def tell(self, session: Session, order: pb.Order) -> None:
        if session.live:
            if order.id:
                session.asked[order.id] = asyncio.get_running_loop().time()
            session.idle_ticks = 0
            self.traffic.charge(order)
            session.send(order)

    def ping(self, session: Session) -> asyncio.Future[bool]:
        """True once the agent answers, and False if its session ends first."""
        return self._request(session, pb.Order(id=self.next_id(), ping=pb.Nothing()))

    async def finish_run(self) -> None:
        """End the run at every agent that is connected, and collect the final tallies of those awake."""
        await self._ask_all(pb.Order(id=self.next_id(), finish=pb.Nothing()))

    async def flush(self) -> None:
        """Wait until those awake have had all that they were sent."""
        await self._ask_all(pb.Order(id=self.next_id(), ping=pb.Nothing()))

    async def _ask_all(self, order: pb.Order) -> None:
        replies = {session: self._request(session, order) for session in self.sessions.values()}
        longest = max((session.round_trip for session in replies), default=0.0)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(
                timing.silence_ticks(timing.HEARTBEAT_TICKS, longest) * timing.TICK_SECONDS
            ):
                await asyncio.gather(*(reply for session, reply in replies.items() if session.awake))

    def _request(self, session: Session, order: pb.Order) -> asyncio.Future[bool]:
        reply: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        if session.live:
            session.replies[order.id] = reply
            self.tell(session, order)
        else:
            reply.set_result(False)
        return reply

    def _hang_up(self, session: Session) -> None:
        session.live = False
        del self.sessions[session.name]
        for reply in session.replies.values():
            if not reply.done():
                reply.set_result(False)
        session.close()
        self._changed.set()

    def _announce_session(self, session: Session, cause: str) -> None:
        news = "Connected" if session.live else "Away"
        _log.info("%s: %s.", news, cause, extra={"run": self.run, "agent": session.name})
        for listener in list(self.listeners):
            listener.on_session(session, cause)

    def _send_pace(self, session: Session) -> None:
        """Like heartbeats, this is not charged to the run."""
        session.heartbeat_ticks, session.idle_ticks = self._heartbeat_ticks, 0
        pace = pb.Pace(
            abilities=abilities.ALL,
            launch=self._launch,
            heartbeat_ticks=self._heartbeat_ticks,
            silence_ticks=timing.redial_ticks(self._heartbeat_ticks),
        )
        session.send(pb.Order(pace=pace))

    def _silence_ticks(self, session: Session) -> int:
        usual = timing.silence_ticks(session.heartbeat_ticks, session.round_trip)
        return usual << min(self._timeouts[session.name], 6)

    def _time_answer(self, session: Session, answer: pb.Report) -> None:
        seconds = asyncio.get_running_loop().time() - session.asked.pop(answer.id)
        if not session.asked:
            del self._timeouts[session.name]
        if answer.HasField("reading") or "reading.loss" in answer.masked.fields:
            session.round_trips = (*session.round_trips[-1:], seconds)
