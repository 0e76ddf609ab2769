"""The relay: it pairs the streams of two agents that cannot dial each other, and passes their bytes on."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field

import grpc

from walkfit_core.wire.relay_pb2 import Packet
from walkfit_core.wire.relay_pb2_grpc import RelayServicer
from walkfit_core.wire.streams import ENDED, GREETING_SECONDS, PIECE_BYTES, first_message, race
from walkfit_core.wire.tls.security import Context, Security


@dataclass
class _Pair:
    """The streams of one link, by sender."""

    ends: dict[str, Context] = field(default_factory=dict)
    complete: asyncio.Event = field(default_factory=asyncio.Event)
    over: asyncio.Event = field(default_factory=asyncio.Event)


class Relay(RelayServicer):
    """The gRPC servicer that forwards packets between two neighbours that cannot dial each other."""

    def __init__(
        self, security: Security, allowed: Callable[[str, str], bool], count: Callable[[int], None]
    ) -> None:
        """`allowed` says whether two agents may have a link. `count` is given the size of each packet."""
        self._security = security
        self._allowed = allowed
        self._count = count
        self._pairs: dict[frozenset[str], _Pair] = {}

    async def Join(self, request_iterator: AsyncIterator[Packet], context: Context) -> None:  # type: ignore[override]
        first = await first_message(context)
        if first is None or not first.HasField("route"):
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "The first packet must be a route.")
        sender, recipient = first.route.sender, first.route.recipient
        if not self._security.identify(context, sender):
            await context.abort(
                grpc.StatusCode.PERMISSION_DENIED, "The sender is not the certificate's name."
            )
        if not self._allowed(sender, recipient):
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, "The open epoch has no such relayed link.")
        link = frozenset((sender, recipient))
        pair = self._enter(link, sender, context)
        try:
            await race(self._forward(pair, context, recipient), pair.over.wait())
        finally:
            pair.over.set()
            if self._pairs.get(link) is pair:
                del self._pairs[link]

    def close(self) -> None:
        for pair in self._pairs.values():
            pair.over.set()

    def _enter(self, link: frozenset[str], sender: str, context: Context) -> _Pair:
        """Add the sender's stream to the pair of its link, and return that pair.

        An agent that calls again has given up on its earlier stream, even if that looks alive here, so the
        earlier pair is ended.
        """
        pair = self._pairs.get(link)
        if pair is None or sender in pair.ends:
            if pair:
                pair.over.set()
            pair = self._pairs[link] = _Pair()
        pair.ends[sender] = context
        if len(pair.ends) == 2:
            pair.complete.set()
        return pair

    async def _forward(self, pair: _Pair, source: Context, recipient: str) -> None:
        """Forward one direction of a link, a packet at a time, so that a slow reader slows the writer."""
        with contextlib.suppress(*ENDED, TimeoutError):
            async with asyncio.timeout(2 * GREETING_SECONDS):  # the caller gives up first, and logs why
                await pair.complete.wait()
            target = pair.ends[recipient]
            await target.write(Packet())
            while isinstance(packet := await source.read(), Packet) and len(packet.data) <= PIECE_BYTES:
                self._count(len(packet.data))
                await target.write(Packet(data=packet.data))
