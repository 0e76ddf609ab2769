"""Where an agent's table, or its objective, comes from."""

from __future__ import annotations

import stat
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from walkfit_core import tables
from walkfit_core.errors import DataError
from walkfit_core.maths.objective import Objective

#: Gives what the device has just now. It is called once a run, and between those of a followed job.
Source: TypeAlias = Callable[[], tables.Table | Objective]

_READINGS = 3


@dataclass
class FileSource:
    """A file, which is read again only when it has changed. It learns whether the file is growing."""

    path: Path
    options: tables.ReadOptions
    writing: tables.Writing = tables.Writing.UNKNOWN
    _held: tuple[object, tables.Table] | None = None
    _extent: tables.Extent | None = None

    def __call__(self) -> tables.Table:
        if (held := self._held) is not None and held[0] == self._stamp():
            return held[1]
        # A writer that was at work during a reading may be the cause of its error or its warning.
        for retries in reversed(range(_READINGS)):
            self._held = held = None  # so that the old table and the new are never both in memory
            stamp = self._stamp()
            self._watch()
            try:
                self._held = held = (stamp, tables.read_table(self.path, self.options, self.writing))
            except DataError:
                if not retries or not self._is_being_written(stamp):
                    raise
            else:
                # A file that is known to grow would end in half a line at the next reading too.
                in_doubt = held[1].warnings and self.writing is not tables.Writing.GROWING
                if not (in_doubt and self._is_being_written(stamp)):
                    break
        assert held is not None
        return held[1]

    def _stamp(self) -> object:
        """Changes whenever the file does. None for a pipe, and for a path that reading will complain of."""
        try:
            status = self.path.stat()
        except OSError:
            return None
        if not stat.S_ISREG(status.st_mode):
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def _is_being_written(self, stamp: object) -> bool:
        return stamp is not None and self._stamp() != stamp

    def _watch(self) -> None:
        """A file is growing from when it is seen to be appended to, until it is seen to be rewritten."""
        if self.writing is tables.Writing.FINISHED or self._stamp() is None:
            return
        with suppress(OSError), self.path.open("rb") as file:
            before, self._extent = self._extent, tables.Extent.of(file)
            # A file that was empty may have been caught in the middle of being rewritten.
            if before is None or not before.size or not before.begins(file):
                self.writing = tables.Writing.UNKNOWN
            elif self._extent.size > before.size:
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
    """Whether its agent must run in this process."""
    return isinstance(source, HeldSource) and source.local
