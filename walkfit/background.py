"""One event loop, on a thread of its own, for all of a process's gRPC.

Callers stay synchronous, so the same code serves a command, a script and a notebook that already runs a loop.
"""

from __future__ import annotations

import asyncio
import contextlib
import os
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from functools import cache
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from walkfit_core.errors import InputError

N = TypeVar("N")
T = TypeVar("T")

#: The longest that a caller's thread blocks at a time. On Windows, Ctrl-C does not interrupt a wait for a
#: lock, on which futures and queues are built: Python raises KeyboardInterrupt only once the wait has ended.
POLL_SECONDS = 0.2

_starting = threading.Lock()

#: The process whose thread runs the loop.
_owner: int | None = None


def _refuse_if_forked() -> None:
    """Raise InputError in a forked child.

    The child has its parent's loop and gRPC state but none of their threads, so it would wait for ever.
    """
    global _owner
    _owner = _owner or os.getpid()
    if _owner != os.getpid():
        raise InputError(
            "This process was forked from one that had already used walkfit, and gRPC does not survive a "
            'fork; start it with multiprocessing.get_context("spawn").'
        )


@cache
def _loop() -> asyncio.AbstractEventLoop:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # gRPC's core would print every refused handshake
    _allow_many_sockets()
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="walkfit-loop", daemon=True).start()
    return loop


def _allow_many_sockets() -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 2**16 if hard == resource.RLIM_INFINITY else min(hard, 2**16)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def wait_for_any(*futures: Future[Any]) -> None:
    """Block until one of the futures is done. Ctrl-C interrupts the wait on every system."""
    while not any(future.done() for future in futures):
        wait(futures, POLL_SECONDS, FIRST_COMPLETED)


def wait_for(future: Future[T]) -> T:
    """Return `future.result()`, after a wait that Ctrl-C interrupts on every system."""
    wait_for_any(future)
    return future.result()


class Background(Generic[T]):
    """A coroutine that is running on the shared loop."""

    def __init__(self, coroutine: Coroutine[Any, Any, T]) -> None:
        try:
            _refuse_if_forked()
        except InputError:
            coroutine.close()
            raise
        self.future: Future[T] = Future()
        with _starting:
            self._loop = _loop()

        def start() -> None:
            self._task = self._loop.create_task(coroutine)
            self._task.add_done_callback(self._finish)

        self._loop.call_soon_threadsafe(start)

    def stop(self) -> None:
        """Cancel the coroutine, and wait until it has cleaned up."""
        _refuse_if_forked()
        self._loop.call_soon_threadsafe(lambda: self._task.cancel())
        wait_for_any(self.future)

    def _finish(self, task: asyncio.Task[T]) -> None:
        if task.cancelled():
            self.future.set_exception(CancelledError())
        elif error := task.exception():
            self.future.set_exception(error)
        else:
            self.future.set_result(task.result())


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run `coroutine` on the shared loop, and return its result.

    If the wait is interrupted, the coroutine is cancelled and cleans up first.
    """
    background = Background(coroutine)
    try:
        return wait_for(background.future)
    finally:
        background.stop()


def run_with_updates(
    work: Callable[[Callable[[N], None]], Coroutine[Any, Any, T]], hear: Callable[[N], None]
) -> T:
    """Run a coroutine as `run` does, and pass its updates to `hear` on this thread, in order.

    A slow output, such as a blocked pipe, then holds up no agent. `work` makes the coroutine. It is
    given the function to call with each update.
    """
    updates: SimpleQueue[N | None] = SimpleQueue()
    background = Background(work(updates.put))
    background.future.add_done_callback(lambda future: updates.put(None))
    try:
        while (item := _take(updates)) is not None:
            hear(item)
        return background.future.result()
    finally:
        background.stop()


def _take(queue: SimpleQueue[T]) -> T:
    """Return `queue.get()`, after a wait that Ctrl-C interrupts on every system."""
    while True:
        with contextlib.suppress(Empty):
            return queue.get(timeout=POLL_SECONDS)
