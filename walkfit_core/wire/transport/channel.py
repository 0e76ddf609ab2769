"""The client's side of certificate revocation: it calls no revoked server, and shares its list."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any, Self

import grpc

from walkfit_core.wire import causes
from walkfit_core.wire.revocations_pb2_grpc import RevocationsStub
from walkfit_core.wire.streams import GREETING_SECONDS, ending, race
from walkfit_core.wire.tls.revocations import RevokedError
from walkfit_core.wire.tls.security import Security

#: A server of the first release cannot share lists. It is asked again at this interval, as it may be
#: upgraded.
_UNSHARED_SECONDS = 60.0

#: When a channel's `async with` block ends, it waits at most this long for the server to take the list.
_CLOSING_SECONDS = 2.0


class Channel(grpc.aio.Channel):
    """A gRPC channel that refuses revoked servers, and exchanges revocation lists with its server.

    gRPC does not show a client the server's certificate, so the channel reconnects whenever the server's name
    is revoked. A call that is already open then runs until its deadline, so make any call with a long
    deadline, or none, inside `guarded`. The channel also reconnects for new calls once its own certificate is
    renewed.
    """

    def __init__(self, dial: Callable[[str], grpc.aio.Channel], peer: str, security: Security) -> None:
        """`dial` opens a channel that accepts only a certificate with the given DNS name."""
        self._dial, self._peer, self._revocations = dial, peer, security.revocations
        self._tls = security.identity is not None
        self._security = security
        security.refresh()
        self._required, self._identity = self._revocations.held.required(peer), security.current
        #: Every underlying channel opened so far. The last one is in use.
        self._channels = [dial(self._required)]
        self._sharing: asyncio.Task[None] | None = None
        #: Set once the current Share stream has given both ends the same list, or has ended.
        self._synced = asyncio.Event()
        self._closed = False

    async def sync_revocations(self) -> None:
        """Try to connect and exchange revocation lists, so that later calls are made under the newer one."""
        await self._await_sync(GREETING_SECONDS)

    async def share(self) -> None:
        """Connect, and keep both ends' revocation lists the same until the connection ends."""
        self._begin_sharing()
        if self._sharing:
            await self._sharing

    def guarded(self) -> contextlib.AbstractAsyncContextManager[None]:
        """Return a context whose block raises RevokedError as soon as the server's name is revoked."""
        required = self._revocations.held.required(self._peer)
        return self._revocations.unless(lambda: self._revocations.held.required(self._peer) != required)

    def explain(self, details: str) -> str:
        """Explain why a call failed.

        To TLS, a revoked certificate looks like one that is for another name.
        """
        cause = causes.explain(details, tls=self._tls)
        revoked = cause == causes.ANOTHER_NAME and self._required != self._peer
        return causes.REVOKED_OR_ANOTHER if revoked else cause

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *error: Any) -> None:
        try:
            if kind is None and self._sharing and not self._sharing.done() and self._revocations.held.number:
                await self._await_sync(_CLOSING_SECONDS)
        finally:
            await self.close()

    async def close(self, grace: float | None = None) -> None:
        self._closed = True
        if self._sharing:
            self._sharing.cancel()
        for channel in self._channels:
            await channel.close(grace)

    def get_state(self, try_to_connect: bool = False) -> grpc.ChannelConnectivity:
        return self._current_channel().get_state(try_to_connect)

    async def wait_for_state_change(self, last_observed_state: grpc.ChannelConnectivity) -> None:
        await self._current_channel().wait_for_state_change(last_observed_state)

    async def channel_ready(self) -> None:
        await self._current_channel().channel_ready()

    def unary_unary(self, *method: Any, **options: Any) -> Any:
        return self._caller(lambda channel: channel.unary_unary(*method, **options))

    def unary_stream(self, *method: Any, **options: Any) -> Any:
        return self._caller(lambda channel: channel.unary_stream(*method, **options))

    def stream_unary(self, *method: Any, **options: Any) -> Any:
        return self._caller(lambda channel: channel.stream_unary(*method, **options))

    def stream_stream(self, *method: Any, **options: Any) -> Any:
        return self._caller(lambda channel: channel.stream_stream(*method, **options))

    def _caller(self, method_of: Callable[[grpc.aio.Channel], Any]) -> Callable[..., Any]:
        """Wrap an RPC method so that each call uses the current channel.

        The wrapper returns gRPC's own call object, so it adds no cost to the messages of a stream.
        """

        def call(*arguments: Any, **options: Any) -> Any:
            self._begin_sharing()
            return method_of(self._current_channel())(*arguments, **options)

        return call

    def _current_channel(self) -> grpc.aio.Channel:
        required, identity = self._revocations.held.required(self._peer), self._security.current
        if (required, identity) != (self._required, self._identity) and not self._closed:
            self._required, self._identity = required, identity
            self._channels.append(self._dial(required))
        return self._channels[-1]

    def _begin_sharing(self) -> None:
        """Start a Share stream if none is open.

        Only a new call restarts the stream, so an idle channel does not keep dialling a server that has gone.
        """
        if self._tls and not self._closed and (self._sharing is None or self._sharing.done()):
            self._synced.clear()
            self._sharing = asyncio.create_task(self._share())

    async def _share(self) -> None:
        try:
            while (code := await self._share_once()) is None:
                pass
        finally:
            self._synced.set()
        if code == grpc.StatusCode.UNIMPLEMENTED:
            await asyncio.sleep(_UNSHARED_SECONDS)

    async def _share_once(self) -> grpc.StatusCode | None:
        """Run one Share stream, and return its status code, or None if the server's name was revoked."""
        call = RevocationsStub(self._current_channel()).Share()
        try:
            async with self.guarded():
                await self._revocations.share(call, self._peer, self._synced.set)
            return (await ending(call))[0]
        except RevokedError:
            return None
        finally:
            call.cancel()

    async def _await_sync(self, seconds: float) -> None:
        self._begin_sharing()
        if self._sharing:
            await race(self._synced.wait(), asyncio.sleep(seconds))
