"""Two-way gRPC streams that can be written to without waiting."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from typing import Any, Generic, Protocol, TypeVar

import grpc

from walkfit_core import limits

T = TypeVar("T")

#: What grpc.aio raises, on one side or the other, when a stream has ended.
ENDED = (grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError)

#: The time allowed for connecting, the TLS handshake and a first message. It is enough for a slow, shared
#: link or a busy machine.
GREETING_SECONDS = 30.0

#: The size of the pieces that large messages are split into. A link of 64 kbit/s carries one per second.
PIECE_BYTES = 8 * 2**10


class StreamError(Exception):
    """An error for a peer that cannot be trusted or understood. The message calls the peer "it"."""


class Ends(Protocol):
    """One side of a two-way stream, which can be read and written: a client's call or a server's context."""

    def read(self) -> Awaitable[Any]: ...

    def write(self, message: Any, /) -> Awaitable[None]: ...


class Stream(Generic[T]):
    """A two-way stream with a bounded queue of outgoing messages, so that sending never blocks."""

    def __init__(self) -> None:
        self._outbox: asyncio.Queue[T] = asyncio.Queue(limits.MAX_QUEUE)
        self._closed = asyncio.Event()

    def send(self, message: T) -> None:
        """Queue a message.

        If the queue is full, close the stream, so that a slow peer cannot exhaust memory.
        """
        try:
            self._outbox.put_nowait(message)
        except asyncio.QueueFull:
            self.close()

    def close(self) -> None:
        self._closed.set()

    async def pump(self, ends: Ends, receive: Callable[[Any], None]) -> None:
        """Carry messages both ways until the stream breaks or either end closes it."""

        async def read() -> None:
            with contextlib.suppress(*ENDED):
                while (message := await ends.read()) is not grpc.aio.EOF:
                    receive(message)

        async def write() -> None:
            with contextlib.suppress(*ENDED):
                while True:
                    await ends.write(await self._outbox.get())

        await race(read(), write(), self._closed.wait())


def method_kind(handler: Any) -> str:
    """Return the name of the field that holds a gRPC method handler's function, such as "unary_stream"."""
    sides = (handler.request_streaming, handler.response_streaming)
    return "_".join("stream" if streaming else "unary" for streaming in sides)


def spawn(job: Coroutine[Any, Any, None], tasks: set[asyncio.Task[None]]) -> asyncio.Task[None]:
    """Run `job` in the background.

    It is kept in `tasks` until it ends, as the loop holds only a weak reference.
    """
    task = asyncio.create_task(job)
    tasks.add(task)
    task.add_done_callback(tasks.discard)
    return task


async def race(*jobs: Coroutine[Any, Any, object]) -> None:
    """Run `jobs` until one of them ends, cancel the others, and raise any exception that it raised."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
    for error in [task.exception() for task in done if not task.cancelled()]:
        if error:
            raise error


async def first_message(ends: Ends) -> Any:
    """Return the first message that a caller sends, or None if it sends nothing in time."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(GREETING_SECONDS):
            if (message := await ends.read()) is not grpc.aio.EOF:
                return message
    return None


async def ending(call: grpc.aio.Call) -> tuple[grpc.StatusCode, str]:
    """End a call if it has not ended, and return its status code and details."""
    # The status follows the last message closely, but does not come at all if this end hung up.
    timer = asyncio.get_running_loop().call_later(0.1, call.cancel)
    try:
        return await call.code(), await call.details() or ""
    finally:
        timer.cancel()


def pieces(data: bytes) -> Iterator[bytes]:
    return (data[start : start + PIECE_BYTES] for start in range(0, len(data), PIECE_BYTES))
