"""Where an agent's table, or its objective, comes from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from walkfit_core import tables
from walkfit_core.errors import DataError
from walkfit_core.maths.models.objective import Objective
from walkfit_core.tables.changes import FileState, FileWatcher
from walkfit_core.tables.checkpoints import Checkpoints
from walkfit_core.tables.one_file import read_file
from walkfit_core.tables.patterns import is_pattern
from walkfit_core.tables.rotation import RotatedLog

#: A function that returns the device's present data. It is called once per run, and between the runs of a
#: followed job.
Source: TypeAlias = Callable[[], tables.Table | Objective]

_READINGS = 3


class FileSource:
    """A source that reads a file, a database or a rotated log again only when it has changed.

    Of a text that has grown it parses only the end. It learns whether a single file is growing.
    """

    def __init__(
        self, path: Path, options: tables.ReadOptions, writing: tables.Writing = tables.Writing.UNKNOWN
    ) -> None:
        self.path = path
        self.options = options
        self.writing = writing
        finished = writing is tables.Writing.FINISHED
        # This is decided once, so a file named a[1].csv does not turn into a pattern while it is replaced.
        self._log = RotatedLog(path, options, writing) if is_pattern(path) else None
        self._watcher = FileWatcher(path, finished=finished)
        self._checkpoints = Checkpoints(0 if finished else 1)
        self._held: tuple[FileState, tables.Table] | None = None
        #: What the file held before its latest reading.
        self._earlier: FileState | None = None

    def __call__(self) -> tables.Table:
        if self._log:
            return self._log.read()
        now = self._watcher.look()
        # A writer that was at work during a reading may be the cause of its error or its warning.
        for retries in reversed(range(_READINGS)):
            if self._held and self._held[0] == now:
                break
            self._held = None  # so that the old table and the new are never both in memory
            self._learn_of_growth(before := now)
            try:
                self._held = before, read_file(self.path, self.options, self.writing, self._checkpoints)
            except DataError:
                if not retries or (now := self._watcher.look()) == before:
                    raise
            else:
                # A file that is known to grow would end in half a line at the next reading too.
                if self._held[1].warnings and self.writing is not tables.Writing.GROWING:
                    now = self._watcher.look()
        assert self._held is not None
        return self._held[1]

    def _learn_of_growth(self, now: FileState) -> None:
        """Mark the file as growing once it has been appended to, until it is seen to be rewritten."""
        if self.writing is tables.Writing.FINISHED or now.extent is None:
            return
        before, self._earlier = self._earlier, now
        # A file that was empty may have been caught in the middle of being rewritten.
        if not (before and before.extent and before.extent.size and before.begins(self.path)):
            self.writing = tables.Writing.UNKNOWN
        elif now.extent.size > before.extent.size:
            self.writing = tables.Writing.GROWING


@dataclass(frozen=True)
class HeldSource:
    """A table or an objective that is already in memory."""

    held: tables.Table | Objective
    #: Whether it holds code that another process could not import.
    local: bool = False

    def __call__(self) -> tables.Table | Objective:
        return self.held


def table_of(source: Source) -> tables.Table:
    if isinstance(held := source(), Objective):
        raise DataError(
            "It serves an objective, and has no table; give the job --start in place of --target."
        )
    return held


def is_local(source: Source) -> bool:
    """Whether the source holds code that no other process could import, so its agent must run here."""
    return isinstance(source, HeldSource) and source.local
