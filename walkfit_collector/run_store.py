"""The telemetry store for a command that runs one fit, and must not lose that fit to a failing disk."""

import sqlite3
from collections.abc import Callable, Iterable
from pathlib import Path

from walkfit_collector import database
from walkfit_collector.store import Store
from walkfit_core.wire import collector_pb2 as pb


class RunStore(Store):
    """A store that writes to the file `path`, if given, and keeps a copy in memory if it is to be `readable`.

    A path that cannot hold a database is refused at once. Any other failure of the file is reported once to
    `on_failure`, and the file is then no longer written.
    """

    def __init__(self, path: Path | None, *, readable: bool, on_failure: Callable[[str], None]) -> None:
        self._path, self._readable, self._on_failure = path, readable, on_failure
        self._file: Store | None = None
        self._failed = False
        try:
            self._file = Store(path) if path else None
        except database.DiskError as error:
            on_failure(str(error))
        super().__init__(None)

    def record(self, batches: Iterable[pb.AgentBatch | pb.RunBatch]) -> None:
        batches = list(batches)
        if self._readable:
            super().record(batches)
        if self._file and not self._failed:
            try:
                self._file.record(batches)
            except sqlite3.Error as error:
                self._failed = True
                self._on_failure(database.unwritable(self._path, error))

    def close(self) -> None:
        super().close()
        if self._file:
            self._file.close()
