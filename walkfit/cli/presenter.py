"""Writing the results of a job that may be fitted many times, and choosing the command's exit status."""

from __future__ import annotations

import logging
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

import typer

from walkfit.cli.output import Output
from walkfit.cli.progress import Display
from walkfit.outputs import Attempts
from walkfit.result import Result

if TYPE_CHECKING:
    from walkfit_collector.store import Store

_STOPS = (signal.SIGINT, signal.SIGTERM)

_log = logging.getLogger(__name__)


class Presenter:
    """A writer of a job's successive results, which remembers enough to choose the exit status."""

    def __init__(self, output: Output, display: Display, attempts: Attempts, *, lasting: bool) -> None:
        """With `lasting`, a failed output is logged at once and is tried again with the next fit."""
        self.fits = 0
        #: Whether any fit has converged.
        self.has_model = False
        self._output, self._display, self._attempts, self._lasting = output, display, attempts, lasting

    def show(self, result: Result, run: str, store: Store | None = None) -> None:
        with _uninterrupted():
            self._display.clear()
            self.fits += 1
            self.has_model |= result.converged
            if self._lasting:
                self._attempts = Attempts()
            self._output.write(result, run, self._attempts, store)
            for failure in self._attempts.failures if self._lasting else ():
                _log.error("%s", failure, extra={"run": run})

    def exit(self) -> NoReturn:
        """Exit with 0 if any fit converged, or else with 1. Raise InputError if an output failed."""
        self._attempts.check()
        raise typer.Exit(0 if self.has_model else 1)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Delay one SIGINT or SIGTERM until the block ends, so that the outputs agree.

    A second one interrupts it.
    """
    asked = False

    def note(number: int, frame: object) -> None:
        nonlocal asked
        if asked:
            raise KeyboardInterrupt
        asked = True

    handlers = {number: signal.signal(number, note) for number in _STOPS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if asked:
        raise KeyboardInterrupt
