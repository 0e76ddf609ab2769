"""An asyncio event loop that jumps to its next timer instead of waiting for it."""

from __future__ import annotations

import asyncio
import contextlib
import heapq
import itertools
import math
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar, cast

T = TypeVar("T")


class _StuckError(RuntimeError):
    """The error for a deadlock: no task can go on, and no timer is set."""


class VirtualLoop(asyncio.BaseEventLoop):
    """An event loop in virtual time, with an agenda of timed actions beside asyncio's own timers.

    The loop is its own selector. Where a real loop would wait for sockets, this one runs the next actions.
    """

    def __init__(self) -> None:
        super().__init__()
        self._selector = self
        self._now = 0.0
        self._agenda: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._order = itertools.count()
        self._woken = False

    def time(self) -> float:
        return self._now

    def at(self, when: float, action: Callable[..., object], *arguments: Any) -> None:
        """Schedule `action`, far more cheaply than `call_at`. Actions with equal times run in order."""
        heapq.heappush(self._agenda, (when, next(self._order), action, arguments))

    def after(self, seconds: float, action: Callable[..., object], *arguments: Any) -> None:
        self.at(self._now + seconds, action, *arguments)

    def fall_silent(self) -> None:
        self._agenda.clear()

    def select(self, timeout: float | None) -> list[Any]:
        """Run actions from the agenda until a task is ready, or until `timeout` seconds have passed."""
        if timeout is None and not self._agenda:
            raise _StuckError("The simulation is waiting for something that can never happen.")
        until = math.inf if timeout is None else self._now + timeout
        self._woken = timeout == 0
        while self._agenda and not self._woken and self._agenda[0][0] <= until:
            self._now, _, action, arguments = heapq.heappop(self._agenda)
            action(*arguments)
        if not self._woken and timeout is not None:
            self._now = until
        return []

    def _call_soon(self, *arguments: Any) -> Any:
        self._woken = True
        return super()._call_soon(*arguments)  # type: ignore[misc]

    def _process_events(self, events: list[Any]) -> None:
        """There are no sockets."""

    def _write_to_self(self) -> None:
        """The loop never sleeps, so it needs no waking."""


def running_loop() -> VirtualLoop:
    loop = asyncio.get_running_loop()
    assert isinstance(loop, VirtualLoop)
    return loop


def run_virtually(main: Coroutine[Any, Any, T]) -> T:
    """Run `main` from time zero. An exception from an action on the agenda ends it."""
    runner = asyncio.Runner(loop_factory=VirtualLoop)
    try:
        return runner.run(main)
    finally:
        cast(VirtualLoop, runner.get_loop()).fall_silent()
        with contextlib.suppress(_StuckError):  # a signal can strike between a future and its waiter
            runner.close()
