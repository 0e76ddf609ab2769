"""What the file system says of a file, without opening it."""

import stat
from pathlib import Path
from typing import NamedTuple


class Stamp(NamedTuple):
    """The part of a file's status that a write changes."""

    inode: int
    size: int
    modified: int
    changed: int


def stamp_of(path: Path) -> Stamp | None:
    """Return a file's stamp, or None for a pipe and for a path that reading will complain of."""
    try:
        status = path.stat()
    except OSError:
        return None
    if not stat.S_ISREG(status.st_mode):
        return None
    return Stamp(status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
