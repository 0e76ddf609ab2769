"""An agent inside a device's own program."""

from __future__ import annotations

import contextlib
import os
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from pathlib import Path
from typing import Any, NoReturn, Self

from walkfit.background import Background
from walkfit.sources import source_of
from walkfit_agent.service import Settings, serve
from walkfit_agent.sources import Source
from walkfit_core.tables import ReadOptions
from walkfit_core.wire.security import Security


class RunningAgent:
    """An agent on a background thread. Leaving a `with` block stops it."""

    def __init__(self, settings: Settings, source: Source) -> None:
        listening: Future[str] = Future()
        self._serving: Background[NoReturn] = Background(serve(settings, source, listening.set_result))
        either: list[Future[Any]] = [listening, self._serving.future]
        wait(either, return_when=FIRST_COMPLETED)
        if not listening.done():
            self.wait()
        #: The HOST:PORT that it listens on. Empty if it only dials out.
        self.address = listening.result()

    def wait(self) -> None:
        """Block until it is stopped. Raises InputError if the coordinator refuses it."""
        with contextlib.suppress(CancelledError):
            self._serving.future.result()

    def stop(self) -> None:
        self._serving.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()


def start_agent(
    name: str,
    data: Any,
    *,
    coordinator: str,
    listen: str | None = Settings.listen,
    advertise: str | None = None,
    collector: str | None = None,
    min_rows: int = 0,
    reading: ReadOptions | None = None,
    tls: str | os.PathLike[str] | None = None,
    insecure: bool = False,
    state: str | os.PathLike[str] | None = None,
) -> RunningAgent:
    """Start an agent, as `walkfit agent` does. With `listen=None` it only dials out.

    `data` is a path, a DataFrame, a mapping of columns or a pair `(X, y)`, whose target is then called "y".
    It may also be a function that returns one of those. That is called at the start of each run, on another
    thread.
    """
    options = reading or ReadOptions()
    security = Security.load(Path(tls) if tls else None, name, insecure=insecure)
    settings = Settings(
        name, coordinator, listen, advertise, collector, min_rows, security, Path(state) if state else None
    )
    if callable(data):
        return RunningAgent(settings, lambda: source_of(data(), options)())
    source = source_of(data, options)
    source()  # a file that cannot be read is reported now, and not first in a run
    return RunningAgent(settings, source)
