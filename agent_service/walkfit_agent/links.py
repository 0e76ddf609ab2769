"""gRPC links to neighbours.

A link is opened when there is first something to send, and either end may open it. An agent that cannot
reach a neighbour asks it, through the coordinator, to dial instead.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from typing import TYPE_CHECKING, Any

import grpc

from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.wire import transport
from walkfit_core.wire.agent_pb2 import Frame, Greeting, VisitCount, VisitCountRequest
from walkfit_core.wire.agent_pb2_grpc import AgentStub
from walkfit_core.wire.coordinator_pb2 import Neighbour
from walkfit_core.wire.security import Security
from walkfit_core.wire.streams import ENDED, Ends, Stream

if TYPE_CHECKING:
    from walkfit_core.wire.agent_pb2_grpc import AgentAsyncStub

#: A firewall gives no answer, so after this long the neighbour is asked to dial as well.
_CALL_BACK_SECONDS = 0.5

GREETING_SECONDS = 5.0
_POLL_SECONDS = 2.0

#: A neighbour that did not answer a poll is not asked again for this long.
_POLL_PAUSE_SECONDS = 30.0


class Peer:
    """One neighbour, and the streams to it. There are two when both ends dialled at once."""

    def __init__(self, links: Links, name: str, address: str) -> None:
        self.name = name
        self.address = address
        self._links = links
        self._streams: list[Stream[Frame]] = []
        self._unsent: deque[Frame] = deque(maxlen=limits.MAX_QUEUE)
        self._channel: grpc.aio.Channel | None = None
        self._dialling: asyncio.Task[None] | None = None
        self._asking: asyncio.TimerHandle | None = None
        self._poll_after = 0.0

    def send(self, frame: Frame) -> None:
        if self._streams:
            self._streams[-1].send(frame)
            return
        self._unsent.append(frame)
        self.dial()
        if self._asking is None:
            wait = _CALL_BACK_SECONDS if self.address else 0
            self._asking = asyncio.get_running_loop().call_later(wait, self._ask_to_be_dialled)

    def dial(self) -> None:
        if self.address and (self._dialling is None or self._dialling.done()):
            self._dialling = self._links.spawn(self._dial())

    async def carry(self, ends: Ends) -> None:
        """Use a stream on which both ends have greeted, until it ends."""
        stream: Stream[Frame] = Stream()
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
            count: VisitCount = await self._stub().GetVisitCount(VisitCountRequest(), timeout=_POLL_SECONDS)
        except (*ENDED, InputError):
            self._poll_after = now + _POLL_PAUSE_SECONDS
            return None
        return count

    def hang_up(self) -> None:
        for stream in self._streams:
            stream.close()
        if self._dialling:
            self._dialling.cancel()
        self._drop_channel()

    def _ask_to_be_dialled(self) -> None:
        self._asking = None
        if not self._streams and self._unsent:
            self._links.ask_to_be_dialled(self.name)

    async def _dial(self) -> None:
        with contextlib.suppress(*ENDED, TimeoutError, InputError):
            call = self._stub().Link()
            try:
                async with asyncio.timeout(GREETING_SECONDS):
                    await call.write(Frame(greeting=Greeting(sender=self._links.name, recipient=self.name)))
                    answer = await call.read()
                if isinstance(answer, Frame) and answer.greeting.sender == self.name:
                    await self.carry(call)
            finally:
                call.cancel()
        self._drop_channel()

    def _stub(self) -> AgentAsyncStub:
        self._channel = self._channel or transport.open_channel(
            self.address, self.name, self._links.security, max_message=limits.MAX_PEER_MESSAGE_BYTES
        )
        return AgentStub(self._channel)

    def _drop_channel(self) -> None:
        if self._channel:
            self._links.spawn(self._channel.close())
            self._channel = None


class Links:
    def __init__(
        self,
        name: str,
        security: Security,
        receive: Callable[[str, Frame], None],
        ask_to_be_dialled: Callable[[str], object],
    ) -> None:
        self.name = name
        self.security = security
        self.receive = receive
        self.ask_to_be_dialled = ask_to_be_dialled
        self.peers: dict[str, Peer] = {}
        #: Whether any neighbour has managed to dial this agent.
        self.dialled = False
        self._tasks: set[asyncio.Task[None]] = set()

    def meet(self, neighbours: Sequence[Neighbour]) -> None:
        """Keep the links to neighbours that have not moved, and close the rest."""
        former, self.peers = self.peers, {}
        for neighbour in neighbours:
            kept = neighbour.name in former and former[neighbour.name].address == neighbour.address
            self.peers[neighbour.name] = (
                former.pop(neighbour.name) if kept else Peer(self, neighbour.name, neighbour.address)
            )
        for peer in former.values():
            peer.hang_up()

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
        task = asyncio.create_task(job)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def close(self) -> None:
        self.meet([])
        await asyncio.gather(*self._tasks, return_exceptions=True)
