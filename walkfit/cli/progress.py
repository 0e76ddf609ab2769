"""A run's progress on standard error."""

from __future__ import annotations

import logging
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from walkfit_coordinator.progress import Progress, Watch

_LOG_SECONDS = 2.0

_log = logging.getLogger(__name__)


def describe(progress: Progress) -> str:
    if progress.waiting_for:
        return f"waiting for {progress.waiting_for}, for {progress.waited:.0f} s now"
    if not progress.epoch and not progress.direct_steps:
        return f"{progress.agents:,} agents are reading their data"
    error = f", error {progress.error:.1e}" if math.isfinite(progress.error) else ""
    walked = f", epoch {progress.epoch:,}, {progress.hops:,} hops" if progress.epoch else ""
    stepped = f", direct step {progress.direct_steps:,}" if progress.direct_steps else ""
    return f"{progress.agents:,} agents{walked}{stepped}{error}"


@contextmanager
def showing(*, log: bool = False) -> Iterator[Watch | None]:
    """One live line on a terminal. Elsewhere, with `log`, a new line every few seconds."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("starting") as status:
            yield lambda progress: status.update(Text(describe(progress)))
        return
    last, due = "", 0.0

    def write(progress: Progress) -> None:
        nonlocal last, due
        if progress.waiting_for and logging.getLogger(Progress.__module__).isEnabledFor(logging.INFO):
            return  # the run logs that itself
        if (news := progress.waiting_for or describe(progress)) != last and time.monotonic() >= due:
            last, due = news, time.monotonic() + _LOG_SECONDS
            _log.info("%s", describe(progress))

    yield write if log else None
