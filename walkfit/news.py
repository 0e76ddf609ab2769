"""Work on the shared loop whose news reaches the caller's thread, where a slow output holds up no agent."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from queue import SimpleQueue
from typing import Any, TypeVar

from walkfit.background import Background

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
        while (item := news.get()) is not None:
            hear(item)
        return background.future.result()
    finally:
        background.stop()
