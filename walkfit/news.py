"""Work on the shared loop whose news reaches the caller's thread, where a slow output holds up no agent."""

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
    """As `background.run`. `work` gets a function, whose arguments reach `hear` in order."""
    news: SimpleQueue[N | None] = SimpleQueue()
    background = Background(work(news.put))
    background.future.add_done_callback(lambda future: news.put(None))
    try:
        while (item := _take(news)) is not None:
            hear(item)
        return background.future.result()
    finally:
        background.stop()


def _take(queue: SimpleQueue[T]) -> T:
    """Return `queue.get()`, after a wait that Ctrl-C interrupts on every system."""
    while True:
        with suppress(Empty):
            return queue.get(timeout=POLL_SECONDS)
