"""A run's progress on standard error."""

from __future__ import annotations

import logging
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from walkfit_coordinator.job.progress import Progress

if TYPE_CHECKING:
    from rich.status import Status

_LOG_SECONDS = 2.0

_log = logging.getLogger(__name__)


def describe(progress: Progress) -> str:
    if progress.waiting_for:
        return f"waiting for {progress.waiting_for}" + f" ({progress.waited:.0f} s)" * bool(progress.waited)
    error = f", error {progress.error:.1e}" if math.isfinite(progress.error) else ""
    walked = f", epoch {progress.epoch:,}, {progress.hops:,} hops" if progress.epoch else ""
    stepped = f", direct step {progress.direct_steps:,}" if progress.direct_steps else ""
    return f"{progress.agents:,} agents" + (walked + stepped + error or " are reading their data")


class Display:
    """A progress display, which can be passed as a run's `Watch` callback.

    On a terminal it is one line that updates in place. Elsewhere, if `log` is set, it logs a line every few
    seconds.
    """

    def __init__(self, *, log: bool) -> None:
        self._log = log
        self._last, self._due = "", 0.0
        self._live: Status | None = None
        if sys.stderr is not None and sys.stderr.isatty():
            from rich.console import Console

            self._live = Console(stderr=True).status("starting")
            self._live.start()

    def __call__(self, progress: Progress) -> None:
        if self._live:
            from rich.text import Text

            self._live.update(Text(describe(progress)))
            self._live.start()
        elif self._log:
            self._write(progress)

    def _write(self, progress: Progress) -> None:
        if progress.waiting_for and logging.getLogger(Progress.__module__).isEnabledFor(logging.INFO):
            return  # the run logs that itself
        if (
            state := progress.waiting_for or describe(progress)
        ) != self._last and time.monotonic() >= self._due:
            self._last, self._due = state, time.monotonic() + _LOG_SECONDS
            _log.info("%s", describe(progress))

    def clear(self) -> None:
        """Remove the live line until there is more progress. While the line shows, it captures all output."""
        if self._live:
            self._live.stop()


@contextmanager
def showing(*, log: bool = False) -> Iterator[Display]:
    display = Display(log=log)
    try:
        yield display
    finally:
        display.clear()
