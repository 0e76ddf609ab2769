"""Running work on the shared loop while the caller's thread handles its updates.

A slow output, such as a blocked pipe, then holds up no agent.
"""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from walkfit.background import POLL_SECONDS, Background

N = TypeVar("N")
T = TypeVar("T")


def run_telling(
    work: Callable[[Callable[[N], None]], Coroutine[Any, Any, T]], hear: Callable[[N], None]
) -> T:
    """Run a coroutine as `background.run` does, and pass its updates to `hear` on this thread, in order.

    `work` makes the coroutine. It is given the function to call with each update.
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
        with suppress(Empty):
            return queue.get(timeout=POLL_SECONDS)
