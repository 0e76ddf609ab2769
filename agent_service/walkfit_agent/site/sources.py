"""Where an agent's table, or its objective, comes from."""

from __future__ import annotations

import hashlib
import stat
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import NamedTuple, TypeAlias

from walkfit_core import tables
from walkfit_core.errors import DataError
from walkfit_core.maths.models.objective import Objective

#: A function that returns the device's present data. It is called once per run, and between the runs of a
#: followed job.
Source: TypeAlias = Callable[[], tables.Table | Objective]

_READINGS = 3

#: FAT's timestamps, which are the coarsest in use, advance every 2 seconds. The rest is a margin.
_TIMESTAMP_TICK_SECONDS = 3.0


class _Stamp(NamedTuple):
    """The part of a file's status that a write changes."""

    inode: int
    size: int
    modified: int
    changed: int


def stamp_of(path: Path) -> _Stamp | None:
    """Return the file's stamp, or None if it is not a regular file or cannot be reached."""
    try:
        status = path.stat()
    except OSError:
        return None
    if not stat.S_ISREG(status.st_mode):
        return None
    return _Stamp(status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


class _Fingerprint:
    """A record of what a file holds, which tells later whether the file has changed.

    Two writes within one tick of the file system's clock leave the same timestamps, so an unchanged stamp
    does not prove unchanged contents. Git calls such a file "racily clean". The contents are therefore
    compared by their hash, until they have matched a whole tick after the stamp was first seen. Any later
    write must change the stamp, and from then on a check costs one `stat`.

    The tick is measured on the monotonic clock. The time of day is of no use here, since it may be hours
    away from the file's timestamps.
    """

    def __init__(self, path: Path, *, finished: bool) -> None:
        """`finished` says that nothing is writing to the file, so that it need not be hashed."""
        self._path = path
        self.stamp = stamp_of(path)
        self._stamp_seen = monotonic()
        self._stamp_suffices = finished
        self._hash = self._hash_now() if self.stamp and not finished else None

    def has_changed(self) -> bool:
        stamp, now = stamp_of(self._path), monotonic()
        if stamp is None or self.stamp is None:  # a pipe can be read only once
            return stamp != self.stamp
        if stamp == self.stamp and self._stamp_suffices:
            return False
        if stamp.size != self.stamp.size or self._hash_now() != self._hash:
            return True
        if stamp != self.stamp:  # the same bytes were written again
            self.stamp, self._stamp_seen = stamp, now
        self._stamp_suffices = now - self._stamp_seen > _TIMESTAMP_TICK_SECONDS
        return False

    def _hash_now(self) -> bytes | None:
        with suppress(OSError), self._path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
        return None


@dataclass
class FileSource:
    """A source that reads a file again only when it has changed, and learns whether it is growing."""

    path: Path
    options: tables.ReadOptions
    writing: tables.Writing = tables.Writing.UNKNOWN
    _held: tuple[_Fingerprint, tables.Table] | None = None
    _extent: tables.Extent | None = None

    def __call__(self) -> tables.Table:
        if (held := self._held) is not None and not held[0].has_changed():
            return held[1]
        # A writer that was at work during a reading may be the cause of its error or its warning.
        for retries in reversed(range(_READINGS)):
            self._held = held = None  # so that the old table and the new are never both in memory
            before = _Fingerprint(self.path, finished=self.writing is tables.Writing.FINISHED)
            if before.stamp:
                self._watch()
            try:
                self._held = held = (before, tables.read_table(self.path, self.options, self.writing))
            except DataError:
                if not retries or not before.has_changed():
                    raise
            else:
                # A file that is known to grow would end in half a line at the next reading too.
                in_doubt = held[1].warnings and self.writing is not tables.Writing.GROWING
                if not (in_doubt and before.has_changed()):
                    break
        assert held is not None
        return held[1]

    def _watch(self) -> None:
        """Mark the file as growing once it has been appended to, until it is seen to be rewritten."""
        if self.writing is tables.Writing.FINISHED:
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
    """Whether the source holds code that no other process could import, so its agent must run here."""
    return isinstance(source, HeldSource) and source.local
