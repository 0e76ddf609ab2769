"""Emulation of --link and --sleep in a real agent.

Every connection of a fleet is dialled by an agent. So each agent emulates both directions of the connections
that it dials, and the leader needs no emulation. The bytes pass through a proxy on loopback, below gRPC and
TLS, so their overhead is counted too.
"""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import math
import os
import re
import socket
from collections.abc import Awaitable, Callable, Coroutine
from functools import cache, partial
from typing import Any, TypeAlias

import grpc

from walkfit_core.emulation import PACKET_BYTES, Emulation, Line
from walkfit_core.wire import addresses
from walkfit_core.wire.streams import method_kind, race, spawn

#: The most packets in flight in each direction of a connection. It is about what Linux lets a socket hold.
_WINDOW = 4096
_READ_BYTES = 64 * PACKET_BYTES


#: A queue of packets, each with the time of its arrival. An empty packet marks the end of the stream.
_Packets: TypeAlias = "asyncio.Queue[tuple[float, bytes]]"
_Wait: TypeAlias = Callable[[], Awaitable[None]]


class Emulator(grpc.aio.ServerInterceptor):
    """One agent's emulation state: its sleep schedule, and its lines to other services.

    It is also a gRPC server interceptor, which holds up incoming calls while the agent sleeps.
    """

    def __init__(self, name: str, emulation: Emulation) -> None:
        self.name = name
        self.sleeps = emulation.sleep is not None
        #: When the agent last woke, by the loop's clock. Infinite while it sleeps.
        self.woke_at = -math.inf
        #: Returns the line from one name to another. All connections between the same two names share it.
        self.line = cache(emulation.line)
        self._loop = asyncio.get_running_loop()
        self._awake = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()
        if self.sleeps:
            self.spawn(self._follow_sleep_schedule(emulation))
        else:
            self._awake.set()

    async def awake(self) -> None:
        await self._awake.wait()

    def spawn(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run `job` in the background, until `close` at the latest."""
        return spawn(job, self._tasks)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Any]], handler_call_details: grpc.HandlerCallDetails
    ) -> Any:
        handler = await continuation(handler_call_details)
        # Health checks are answered even during sleep, or the container would be restarted.
        if handler is None or not self.sleeps or not handler_call_details.method.startswith("/walkfit."):
            return handler
        kind = method_kind(handler)
        method = getattr(handler, kind)
        assert not inspect.isasyncgenfunction(method)

        async def serve(request: Any, context: Any) -> Any:
            await self.awake()
            return await method(request, _SleepingContext(context, self))

        return handler._replace(**{kind: serve})

    async def _follow_sleep_schedule(self, emulation: Emulation) -> None:
        began = self._loop.time()
        for awake, until in emulation.sleep_schedule(self.name):
            self.woke_at = self._loop.time() if awake else math.inf
            (self._awake.set if awake else self._awake.clear)()
            await asyncio.sleep(began + until - self._loop.time())


class _SleepingContext:
    """A server's context, through which no message passes while the agent sleeps."""

    def __init__(self, context: Any, emulator: Emulator) -> None:
        self._context, self._emulator = context, emulator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    async def read(self) -> Any:
        message = await self._context.read()
        await self._emulator.awake()
        return message

    async def write(self, message: Any) -> None:
        await self._emulator.awake()
        await self._context.write(message)


class Proxy:
    """A TCP proxy on loopback that forwards connections over the emulated link to `peer` at `target`."""

    def __init__(self, emulator: Emulator, peer: str, target: str) -> None:
        self._emulator, self._target = emulator, addresses.split(target)
        self._out, self._back = emulator.line(emulator.name, peer), emulator.line(peer, emulator.name)
        self._loop = asyncio.get_running_loop()
        listener = socket.create_server(("127.0.0.1", 0))
        listener.setblocking(False)
        self.address = addresses.join(*listener.getsockname())
        #: Why the last dial failed, if it did. All that gRPC sees is that the proxy hung up.
        self.failure = ""
        self._accepting = emulator.spawn(self._accept(listener))
        self._accepting.add_done_callback(lambda task: listener.close())

    def close(self) -> None:
        """Stop accepting connections. Data that is already in flight still arrives."""
        self._accepting.cancel()

    async def _accept(self, listener: socket.socket) -> None:
        while True:
            near, _ = await self._loop.sock_accept(listener)
            self._emulator.spawn(self._connect(near))

    async def _connect(self, accepted: socket.socket) -> None:
        """Forward one accepted connection, until one end has closed it and that has reached the other end."""
        accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        from_near, to_near = await asyncio.open_connection(sock=accepted)
        with contextlib.closing(to_near):
            await self._emulator.awake()
            for line in (self._out, self._back):  # TCP's handshake
                await self._until(line.carry(self._loop.time(), 0))
            try:
                from_far, to_far = await asyncio.open_connection(*self._target)
            except (OSError, UnicodeError) as error:
                self.failure = _cause(error)
                return
            self.failure = ""
            out: _Packets = asyncio.Queue(_WINDOW)
            back: _Packets = asyncio.Queue(_WINDOW)
            # The far end would not speak before the handshake's last packet had reached it.
            opened = self._out.carry(self._loop.time(), 0)
            with contextlib.closing(to_far):
                await race(
                    self._enqueue(from_near, self._out, out, self._emulator.awake),
                    self._deliver(out, to_far, _at_once),
                    self._enqueue(from_far, self._back, back, partial(self._until, opened)),
                    self._deliver(back, to_near, self._emulator.awake),
                )

    async def _enqueue(
        self, reader: asyncio.StreamReader, line: Line, packets: _Packets, ready: _Wait
    ) -> None:
        """Queue what is read as packets with their arrival times, and then the end marker.

        This never returns, so that the connection lasts until `_deliver` has delivered the marker.
        """
        with contextlib.suppress(OSError):
            while data := await reader.read(_READ_BYTES):
                await ready()
                for start in range(0, len(data), PACKET_BYTES):
                    packet = data[start : start + PACKET_BYTES]
                    await packets.put((line.carry(self._loop.time(), len(packet)), packet))
        await ready()
        await packets.put((line.carry(self._loop.time(), 0), b""))
        await asyncio.Future()

    async def _deliver(self, packets: _Packets, writer: asyncio.StreamWriter, ready: _Wait) -> None:
        """Write each packet at its arrival time, and return at the end marker.

        Packets for a closed writer are dropped without returning, as its last data may still be in flight the
        other way.
        """
        while True:
            arrival, packet = await packets.get()
            await self._until(arrival)
            await ready()
            if not packet:
                return
            if not writer.is_closing():
                writer.write(packet)
                with contextlib.suppress(OSError):
                    await writer.drain()

    async def _until(self, time: float) -> None:
        if (seconds := time - self._loop.time()) > 0:
            await asyncio.sleep(seconds)


async def _at_once() -> None:
    """Do not wait. If the far end sleeps, its own emulator holds up the data."""


def _cause(error: OSError | UnicodeError) -> str:
    """Describe a failed connection in the words that gRPC would have used."""
    if isinstance(error, socket.gaierror | UnicodeError):
        return "DNS resolution failed"
    # With several addresses for one name, asyncio gives only the text of their errors.
    number = error.errno or next(map(int, re.findall(r"Errno (\d+)", str(error))), 0)
    return os.strerror(number) if number else str(error)
