"""gRPC links to neighbours.

A link is opened when there is first something to send, and either end may open it. An agent that cannot
reach a neighbour asks it, through the leader, to dial instead. For a relayed link both ends dial the leader.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, Protocol

import grpc

from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.wire import causes
from walkfit_core.wire.agent_pb2 import Frame, Greeting, VisitCount, VisitCountRequest
from walkfit_core.wire.agent_pb2_grpc import AgentStub
from walkfit_core.wire.coordinator_pb2 import Neighbour
from walkfit_core.wire.relay_pb2 import Packet, Route
from walkfit_core.wire.relay_pb2_grpc import RelayStub
from walkfit_core.wire.streams import ENDED, GREETING_SECONDS, Ends, Stream, StreamError, ending, spawn
from walkfit_core.wire.tls.security import Security
from walkfit_core.wire.transport import endpoints
from walkfit_core.wire.transport.channel import Channel
from walkfit_core.wire.transport.emulator import Emulator
from walkfit_core.wire.transport.tunnel import Tunnel

#: A firewall gives no answer, so after this long the neighbour is asked to dial as well.
_CALL_BACK_SECONDS = 0.5

_POLL_SECONDS = 2.0

#: A neighbour that did not answer a poll is not asked again for this long.
_POLL_PAUSE_SECONDS = 30.0

_log = logging.getLogger(__name__)


class Switchboard(Protocol):
    """The part of the connection to the leader that links need, for relaying and for call-backs."""

    @property
    def channel(self) -> Channel | None:
        """The channel to the leader, or None while there is no leader."""

    @property
    def context(self) -> dict[str, str]:
        """The run and the agent, for the log."""

    def ask_to_be_dialled(self, neighbour: str) -> None: ...


class Peer:
    """One neighbour, and the streams to it. There are two when both ends dialled at once."""

    def __init__(self, links: Links, neighbour: Neighbour) -> None:
        self.name = neighbour.name
        self.relayed = neighbour.relayed
        #: The neighbour's address. It is empty if the neighbour is not to be dialled directly.
        self.address = "" if neighbour.relayed else neighbour.address
        self._links = links
        self._streams: list[Stream[Frame]] = []
        self._unsent: deque[Frame] = deque(maxlen=limits.MAX_QUEUE)
        self._channel: Channel | None = None
        self._dialling: asyncio.Task[None] | None = None
        self._asking: asyncio.TimerHandle | None = None
        self._poll_after = 0.0
        #: Whether the neighbour turned the last dial down. Two agents never change epochs at the same
        #: instant, so that is a fault only if it lasts until `hang_up`.
        self._disowned = False

    def send(self, frame: Frame) -> None:
        if self._streams:
            self._streams[-1].send(frame)
            return
        if not any(frame is waiting for waiting in self._unsent):
            self._unsent.append(frame)
        self.dial()
        if self._asking is None:
            wait = _CALL_BACK_SECONDS if self.address else 0
            self._asking = asyncio.get_running_loop().call_later(wait, self._ask_to_be_dialled)

    def dial(self) -> None:
        if (self.address or self.relayed) and self._dialling is None:
            self._dialling = self._links.spawn(self._dial())

    async def carry(self, ends: Ends) -> None:
        """Use a stream on which both ends have greeted, until it ends."""
        stream: Stream[Frame] = Stream()
        self._disowned = False
        for superseded in self._streams[:-1]:
            superseded.close()
        self._streams.append(stream)
        while self._unsent:
            stream.send(self._unsent.popleft())
        try:
            await stream.pump(ends, lambda frame: self._links.receive(self.name, frame))
        finally:
            self._streams.remove(stream)

    async def visit_count(self) -> VisitCount | None:
        now = asyncio.get_running_loop().time()
        if not self.address or now < self._poll_after:
            return None
        try:
            stub = AgentStub(self._open_channel())
            count: VisitCount = await stub.GetVisitCount(VisitCountRequest(), timeout=_POLL_SECONDS)
        except (*ENDED, InputError):
            self._poll_after = now + _POLL_PAUSE_SECONDS
            return None
        return count

    def hang_up(self) -> None:
        """End the streams. A dial that is under way goes on: on a slow link the next would be no quicker."""
        if self._streams:
            self._complain("it has stopped acknowledging")
        elif self._disowned:
            self._complain(causes.NOT_A_NEIGHBOUR)
        elif not self._links.has_complained(self.name):
            self._complain(causes.NO_ANSWER if self.address else "it has not dialled, though it was asked to")
        for stream in self._streams:
            stream.close()

    def close(self) -> None:
        self._unsent.clear()
        for stream in self._streams:
            stream.close()
        if self._dialling:
            self._dialling.cancel()
        self._drop_channel()

    def _ask_to_be_dialled(self) -> None:
        self._asking = None
        if not self._streams and self._unsent:
            self._links.switchboard.ask_to_be_dialled(self.name)

    async def _dial(self) -> None:
        try:
            if not self.relayed:
                direct = self._open_channel()
                async with direct.guarded():
                    await self._use(AgentStub(direct).Link(), self._greet, direct.explain)
            elif channel := self._links.switchboard.channel:
                await self._use(RelayStub(channel).Join(), self._open_tunnel, channel.explain)
        except (TimeoutError, StreamError, InputError) as error:
            cause = str(error).rstrip(".") or causes.NO_ANSWER
            self._disowned = cause == causes.NOT_A_NEIGHBOUR
            if not (self._disowned or self._streams):  # a stream is one that the neighbour has dialled
                self._complain(cause)
        finally:
            # A cancelled task holds its call, and a call its socket, until nothing refers to the task.
            self._dialling = None
            self._drop_channel()

    async def _use(
        self,
        call: Any,
        open_link: Callable[[Ends], Coroutine[Any, Any, Ends | None]],
        explain: Callable[[str], str],
    ) -> None:
        """Open a link on `call`, and carry it until it ends. Raises if it does not open."""
        security = self._links.security
        try:
            ends = None
            with contextlib.suppress(*ENDED):
                async with asyncio.timeout(GREETING_SECONDS):
                    ends = await open_link(call)
            if ends is None:
                _, details = await ending(call)
                raise StreamError(explain(details))
            # The relay may not know of a revocation, or not care.
            async with security.revocations.unless(
                lambda: isinstance(ends, Tunnel) and security.is_revoked(ends.certificate)
            ):
                await self.carry(ends)
        finally:
            call.cancel()

    async def _greet(self, call: Ends) -> Ends | None:
        await call.write(Frame(greeting=Greeting(sender=self._links.name, recipient=self.name)))
        answer = await call.read()
        return call if isinstance(answer, Frame) and answer.greeting.sender == self.name else None

    async def _open_tunnel(self, call: Ends) -> Ends | None:
        await call.write(Packet(route=Route(sender=self._links.name, recipient=self.name)))
        if await call.read() is grpc.aio.EOF:
            return None
        tunnel = Tunnel(call, self._links.name, self.name, self._links.security.current)
        await tunnel.open()
        return tunnel

    def _complain(self, cause: str) -> None:
        way = " through the relay" if self.relayed else f" at {self.address}" if self.address else ""
        self._links.complain(self.name, f"The link to {self.name}{way} failed: {cause}.")

    def _open_channel(self) -> Channel:
        self._channel = self._channel or endpoints.open_channel(
            self.address,
            self.name,
            self._links.security,
            max_message=limits.MAX_PEER_MESSAGE_BYTES,
            emulator=self._links.emulator,
        )
        return self._channel

    def _drop_channel(self) -> None:
        if self._channel:
            self._links.spawn(self._channel.close())
            self._channel = None


class Links:
    """The set of an agent's links to its present neighbours, with their background tasks."""

    def __init__(
        self,
        name: str,
        security: Security,
        receive: Callable[[str, Frame], None],
        switchboard: Switchboard,
        emulator: Emulator | None = None,
    ) -> None:
        self.name = name
        self.security = security
        self.receive = receive
        self.switchboard = switchboard
        self.emulator = emulator
        self.peers: dict[str, Peer] = {}
        #: Whether any neighbour has managed to dial this agent.
        self.dialled = False
        self._tasks: set[asyncio.Task[None]] = set()
        #: By neighbour, what has been logged since the agent last had no neighbours, as between runs.
        self._complaints: dict[str, set[str]] = {}

    def meet(self, neighbours: Sequence[Neighbour]) -> None:
        """Keep the links to neighbours that are reached as before, and close the rest."""
        former, self.peers = self.peers, {}
        for neighbour in neighbours:
            peer, held = Peer(self, neighbour), former.get(neighbour.name)
            kept = held is not None and (held.address, held.relayed) == (peer.address, peer.relayed)
            self.peers[peer.name] = former.pop(peer.name) if kept else peer
        for peer in former.values():
            peer.close()
        if not neighbours:
            self._complaints.clear()

    def complain(self, neighbour: str, sentence: str) -> None:
        if sentence not in (said := self._complaints.setdefault(neighbour, set())):
            said.add(sentence)
            expected = self.emulator and self.emulator.sleeps
            _log.log(
                logging.INFO if expected else logging.WARNING, "%s", sentence, extra=self.switchboard.context
            )

    def has_complained(self, neighbour: str) -> bool:
        return neighbour in self._complaints

    async def poll(self) -> dict[str, VisitCount]:
        peers = list(self.peers.values())
        counts = await asyncio.gather(*(peer.visit_count() for peer in peers), return_exceptions=True)
        return {
            peer.name: count
            for peer, count in zip(peers, counts, strict=True)
            if isinstance(count, VisitCount)
        }

    def spawn(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run `job` in the background, until `close` at the latest."""
        return spawn(job, self._tasks)

    async def close(self) -> None:
        self.meet([])
        await asyncio.gather(*self._tasks, return_exceptions=True)
