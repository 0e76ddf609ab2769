"""Emulates --link in the simulator, with the framing and handshakes that gRPC would add."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TypeAlias

from google.protobuf.message import Message

from walkfit.simulator.clock import running_loop
from walkfit_core.emulation import Emulation, Line
from walkfit_core.wire.streams import PIECE_BYTES
from walkfit_core.wire.tls.security import COORDINATOR

Then: TypeAlias = Callable[[], object]

#: The overhead of each message: gRPC's prefix with HTTP/2's frame header, and a TLS record's.
_FRAMING_BYTES = 5 + 9
_RECORD_BYTES = 22

#: The bytes that go out and back in turn before a new connection carries messages: TCP's handshake, TLS's,
#: HTTP/2's settings, and the headers of a call.
_TCP = (0, 0)
_TLS = (300, 1100)
_SETTINGS = (80, 50)
_CERTIFICATE_BYTES = 900
_CALL = (300, 100)


class Wires:
    """The emulated lines between all services, which delay each message by its size and the link's rate.

    Without --link, every method calls its callback at once.
    """

    def __init__(self, emulation: Emulation, *, tls: bool) -> None:
        #: The rate of each of the coordinator's links is divided by this, as if that many agents shared one.
        self.sharers = 1
        self._emulation = emulation
        self._emulated = emulation.link is not None
        self._line = cache(self._new_line)
        self._overhead = _FRAMING_BYTES + tls * _RECORD_BYTES
        settings = (_SETTINGS[0] + tls * _CERTIFICATE_BYTES, _SETTINGS[1])
        self._connecting = (*_TCP, *(_TLS if tls else ()), *settings)
        #: For each pair of agents with a connection: the sends that wait for it to open, or None once it is
        #: open.
        self._waiting: dict[frozenset[str], list[Then] | None] = {}

    def carry(
        self, sender: str, recipient: str, message: Message | None, arrive: Then, heard: Then | None = None
    ) -> None:
        """Send `message`, or the end of the stream if it is None, and call `arrive` on its arrival.

        If `heard` is given, a large message goes in parts, and `heard` is called for each but the last.
        """
        if not self._emulated:
            arrive()
            return
        size = message.ByteSize() if message else 0
        while heard and size > PIECE_BYTES:
            self._send(sender, recipient, PIECE_BYTES + self._overhead, heard)
            size -= PIECE_BYTES
        self._send(sender, recipient, size + self._overhead, arrive)

    def link(self, sender: str, recipient: str, message: Message, arrive: Then) -> None:
        """Carry a message between two agents. The first one opens their connection, and waits for that."""
        if not self._emulated:
            arrive()
            return
        pair, send = frozenset((sender, recipient)), partial(self.carry, sender, recipient, message, arrive)
        if pair not in self._waiting:
            first = self._waiting[pair] = []
            self._exchange(sender, recipient, (*self._connecting, *_CALL), partial(self._opened, pair, first))
        if (waiting := self._waiting[pair]) is None:
            send()
        else:
            waiting.append(send)

    def hang_up(self, one: str, other: str) -> None:
        if self._waiting.get(pair := frozenset((one, other)), []) is None:
            del self._waiting[pair]

    def poll(self, caller: str, neighbours: Sequence[str], then: Then) -> None:
        """Make one small call to each neighbour over an open connection, and call `then` after the last."""
        left = len(neighbours) if self._emulated else 0

        def answered() -> None:
            nonlocal left
            if not (left := left - 1):
                then()

        if not left:
            then()
            return
        for neighbour in neighbours:
            self._exchange(caller, neighbour, (3 * self._overhead, 4 * self._overhead), answered)

    async def call(self, caller: str, server: str, first: Message) -> None:
        """Connect, and return when the call's first message has arrived."""
        if self._emulated:
            arrived = asyncio.Event()
            self._exchange(caller, server, (*self._connecting, _CALL[0] + first.ByteSize()), arrived.set)
            await arrived.wait()

    def _opened(self, pair: frozenset[str], waiting: list[Then]) -> None:
        self._waiting[pair] = None
        for send in waiting:
            send()

    def _exchange(self, one: str, other: str, sizes: Sequence[int], then: Then) -> None:
        if sizes:
            self._send(one, other, sizes[0], partial(self._exchange, other, one, sizes[1:], then))
        else:
            then()

    def _send(self, sender: str, recipient: str, size: int, arrive: Then) -> None:
        loop = running_loop()
        loop.at(self._line(sender, recipient).carry(loop.time(), size), arrive)

    def _new_line(self, sender: str, recipient: str) -> Line:
        emulation = self._emulation
        if (link := emulation.link) and COORDINATOR in (sender, recipient):
            emulation = replace(emulation, link=replace(link, rate=link.rate / self.sharers))
        return emulation.line(sender, recipient)
