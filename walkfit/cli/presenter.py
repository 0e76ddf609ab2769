"""The outputs of a job that goes on after its first result, and the exit status that they add up to."""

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
    def __init__(self, output: Output, display: Display, attempts: Attempts, *, lasting: bool) -> None:
        """A command that is `lasting` logs a failed output at once, and tries again with the next fit."""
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
        """As `fit` does."""
        self._attempts.check()
        raise typer.Exit(0 if self.has_model else 1)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """One request to stop waits for the block's end, so that the outputs agree. A second does not."""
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
