"""Keeps long computations off the event loop, so that heartbeats and acknowledgements go on meanwhile."""

from __future__ import annotations

import asyncio
import contextlib
import threading
from collections.abc import Callable, Iterator
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from walkfit_agent.runtime.host import AtLeast

T = TypeVar("T")
_Job = tuple[Callable[[], Any], Callable[[Any], None]]

_IDLE_SECONDS = 1.0

#: Work on fewer numbers than this takes about as long as handing it to a thread would.
_SMALL = 500_000

#: Agents that share a process take turns, or their threads together would starve its event loop.
_turn = threading.Semaphore(2)

#: If no turn has ended for this long, the threads that hold one may be stuck, so the next goes ahead without
#: a turn.
_TURN_SECONDS = 2.0
_turns_ended = 0


@contextlib.contextmanager
def _taking_turns() -> Iterator[None]:
    global _turns_ended
    seen = _turns_ended
    while not (held := _turn.acquire(timeout=_TURN_SECONDS)) and seen != _turns_ended:
        seen = _turns_ended
    try:
        yield
    finally:
        _turns_ended += 1
        if held:
            _turn.release()


class ComputeThread:
    """A worker thread that runs one piece of work at a time, in order. Small work runs inline instead.

    The thread ends when it has been idle for a while, and is a daemon, so that no solve can delay an exit.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._jobs: SimpleQueue[_Job] = SimpleQueue()
        self._unfinished = 0
        self._closed = self._running = False
        self._starting = threading.Lock()

    def compute(self, work: Callable[[], T], then: Callable[[T], None], numbers: float) -> None:
        if numbers < _SMALL and not self._unfinished and not isinstance(numbers, AtLeast):
            then(work())
            return
        self._unfinished += 1
        with self._starting:
            self._jobs.put((work, then))
            if not self._running:
                self._running = True
                threading.Thread(target=self._work, name="walkfit-compute", daemon=True).start()

    def close(self) -> None:
        self._closed = True

    def _work(self) -> None:
        while (job := self._next()) and not self._closed:
            with _taking_turns():
                result = job[0]()
            with contextlib.suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._finish, job[1], result)
            del job, result

    def _next(self) -> _Job | None:
        with contextlib.suppress(Empty):
            return self._jobs.get(timeout=_IDLE_SECONDS)
        with self._starting:
            self._running = not self._jobs.empty()
            return self._jobs.get() if self._running else None

    def _finish(self, then: Callable[[T], None], result: T) -> None:
        self._unfinished -= 1
        if not self._closed:
            then(result)
