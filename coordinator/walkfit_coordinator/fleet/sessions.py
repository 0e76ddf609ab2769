"""The agents that are connected just now: their sessions, failure detection, and sending and receiving."""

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
    """The error for an agent that joins under the name of another that is still running."""


@dataclass(eq=False)
class Session:
    """One connection from one agent. Orders and reports on it arrive in order, or the session ends."""

    name: str
    #: Identifies the agent's process, so it changes at each restart.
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
    #: The status that the agent last sent. It is None for a release that sends none.
    status: pb.AgentStatus | None = None
    #: Identifies the device, to tell a restart from a clone. For a release that sends no such id, it is the
    #: host in the agent's address.
    device: str = ""
    live: bool = True
    #: From its latest heartbeat: whether it is computing, and whether a neighbour has managed to dial it.
    busy: bool = False
    dialled: bool = False
    heartbeat_ticks: int = timing.HEARTBEAT_TICKS
    #: The ticks since anything came from the agent, and since anything was sent to it.
    silent_ticks: int = 0
    idle_ticks: int = 0
    #: When each order that it has yet to answer was sent, by id.
    asked: dict[int, float] = field(default_factory=dict)
    #: How long its last two surveys took to come back. They carry at least as much as a token does.
    round_trips: tuple[float, ...] = ()
    replies: dict[int, asyncio.Future[bool]] = field(default_factory=dict)

    @property
    def round_trip(self) -> float:
        """The quicker of the last two surveys' round trips, as a single slow answer may be chance."""
        return min(self.round_trips, default=0.0)

    @property
    def awake(self) -> bool:
        """Whether the agent is connected, and has been heard from recently."""
        return self.live and self.silent_ticks <= timing.quiet_ticks(self.heartbeat_ticks)

    def heard(self) -> None:
        """Note that something has arrived from the agent, if only a part of a report."""
        self.silent_ticks = 0


class Listener:
    """An observer of a fleet's events. A subclass overrides the methods that it needs."""

    def on_session(self, session: Session, cause: str) -> None:
        """Called when a session has begun or ended. `session.live` says which."""

    def on_renewal(self) -> None:
        """Called when the leader has a new certificate."""

    def on_report(self, session: Session, report: pb.Report) -> None:
        """Called for each report that the fleet does not deal with itself."""

    def on_status(self, session: Session) -> None:
        """Called when an agent has sent a new status, before the rest of its report is handled."""

    def on_tick(self) -> None:
        """Called every `timing.TICK_SECONDS`."""


class Fleet:
    """The agents that are connected to one leader, with a `Session` for each.

    It does no network I/O. The gRPC server or the simulator calls `join`, `receive` and `leave`, and keeps
    `run_ticks` running. The fleet ends sessions that fall silent, and tells its listeners what happens.
    """

    def __init__(self) -> None:
        self.sessions: dict[str, Session] = {}
        self.listeners: list[Listener] = []
        self.expiries = Expiries(self.sessions)
        #: The id of the latest run, and the traffic that is counted for it.
        self.run, self.traffic = "", Traffic()
        #: The pairs of agents that the open epoch links through the coordinator.
        self.relayed_links: Collection[frozenset[str]] = ()
        self._launch = ""
        #: By agent, how often it has fallen silent while it owed an answer. Each time doubles its timeout,
        #: until it answers. On a slow link, a large answer that is sent whole would otherwise hold up its
        #: heartbeats for too long every time.
        self._timeouts: Counter[str] = Counter()
        #: The heartbeat interval. It only grows, so the others need not be told when one agent comes and
        #: goes.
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
        """Admit an agent and return its session, or raise InputError.

        An agent that restarts gets its name back once its old session has ended without answering a ping.
        """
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
        """End every session without telling the listeners, so that no agent is reported as away."""
        self.listeners.clear()
        for session in list(self.sessions.values()):
            self._hang_up(session)

    def receive(self, session: Session, report: pb.Report) -> None:
        """Handle an agent's report, or pass it on to the listeners if the fleet has no use for it."""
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

    async def run_ticks(self) -> NoReturn:
        """Tick until cancelled, to detect silent agents and to drive the listeners' timers."""
        while True:
            await asyncio.sleep(timing.TICK_SECONDS)
            self._tick()
            for listener in list(self.listeners):
                listener.on_tick()
            self._changed.set()

    @contextlib.contextmanager
    def listening(self, listener: Listener) -> Iterator[None]:
        """Make `listener` one of the fleet's listeners for the length of the block."""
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
        """Return the id for an order that is to be answered. Each id is greater than the last."""
        return next(self._ids)

    def tell(self, session: Session, order: pb.Order) -> None:
        if session.live:
            if order.id:
                session.asked[order.id] = asyncio.get_running_loop().time()
            session.idle_ticks = 0
            self.traffic.charge(order)
            session.send(order)

    def ping(self, session: Session) -> asyncio.Future[bool]:
        """Return a future that is True once the agent answers a ping, or False if its session ends first."""
        return self._request(session, pb.Order(id=self.next_id(), ping=pb.Nothing()))

    async def finish_run(self) -> None:
        """End the run at every agent that is connected, and collect the final tallies of those awake."""
        await self._ask_all(pb.Order(id=self.next_id(), finish=pb.Nothing()))

    async def flush(self) -> None:
        """Wait until the agents that are awake have received all the orders that were sent to them."""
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
        """Send the heartbeat interval and the launch. Like heartbeats, this is not counted as traffic."""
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
