"""Telling whether a file has changed, at little cost while it has not."""

import hashlib
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from walkfit_core.errors import DataError
from walkfit_core.tables.database import database_stamps, is_database
from walkfit_core.tables.prefix import Extent, Prefix
from walkfit_core.tables.stamps import Stamp, stamp_of

#: FAT's timestamps, which are the coarsest in use, advance every 2 seconds. The rest is a margin.
_TIMESTAMP_TICK_SECONDS = 3.0


@dataclass(frozen=True)
class FileState:
    """A record of what a file held at one moment. Two are equal only if the contents were the same."""

    identity: Hashable
    #: None for a database, a pipe, and a file that could not be opened.
    extent: Extent | None = None
    #: What tells such a file from another that has taken its name.
    inode: int | None = None

    def begins(self, path: Path) -> bool:
        """Whether the file at `path` still has those contents, apart from what has been added."""
        if self.extent is None:
            stamp = stamp_of(path)
            return self.inode == (stamp.inode if stamp else None)
        with suppress(OSError), path.open("rb") as file:
            return self.extent.begins(file)
        return False


class FileWatcher:
    """An observer of one path, which gives the state of the file there.

    Two writes within one tick of the file system's clock leave the same timestamps, so an unchanged stamp
    does not prove unchanged contents. Git calls such a file "racily clean". The contents are therefore
    hashed at each look, until a whole tick after the stamp was first seen. Any later write must change the
    stamp, and from then on a look opens nothing. A database must not be opened to hash it, so until then it
    counts as changed.

    The tick is measured on the monotonic clock. The time of day is of no use here, since it may be hours
    away from the file's timestamps.
    """

    def __init__(self, path: Path, *, finished: bool) -> None:
        """`finished` says that nothing is writing to the file, so that its stamp is enough."""
        self._path = path
        self._finished = finished
        self._stamps: Hashable = None
        self._first_seen = 0.0
        self._settled: FileState | None = None

    def look(self) -> FileState:
        stamps, now = database_stamps(self._path), monotonic()
        if (stamp := stamps[0]) is None:  # a pipe can be read only once
            return FileState(None)
        if stamps != self._stamps:
            self._stamps, self._first_seen, self._settled = stamps, now, None
        state = self._settled or self._state(stamp)
        if self._finished or now - self._first_seen > _TIMESTAMP_TICK_SECONDS:
            self._settled = state
        return state

    def _state(self, stamp: Stamp) -> FileState:
        if not is_database(self._path):
            with suppress(OSError, DataError), self._path.open("rb", buffering=0) as file:
                extent = Extent.of(file)
                if self._finished:
                    return FileState((stamp, self._path), extent)
                contents, digest = Prefix(file, extent.size, str(self._path)), hashlib.sha256()
                while block := contents.read(2**18):
                    digest.update(block)
                return FileState(digest.digest(), extent)
        return FileState(object(), inode=stamp.inode)
