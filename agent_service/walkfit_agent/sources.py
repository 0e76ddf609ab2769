"""Where an agent's table comes from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from walkfit_core import tables

#: Gives the device's table as it is now. It is called once a run.
Source: TypeAlias = Callable[[], tables.Table]


@dataclass
class FileSource:
    """A file, which is read again only when it has changed."""

    path: Path
    options: tables.ReadOptions
    _held: tuple[object, tables.Table] | None = None

    def __call__(self) -> tables.Table:
        try:
            status = self.path.stat()
            stamp: object = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        except OSError:
            stamp = object()  # reading it will say what is wrong
        if self._held is None or self._held[0] != stamp:
            self._held = None  # so that the old table and the new are never both in memory
            self._held = (stamp, tables.read_table(self.path, self.options))
        return self._held[1]


@dataclass(frozen=True)
class HeldSource:
    """A table that is already in memory."""

    table: tables.Table

    def __call__(self) -> tables.Table:
        return self.table
