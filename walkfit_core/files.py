"""Writing a file so that a crash leaves the old version or the new one, never a part."""

import errno
import os
import secrets
import stat
from contextlib import suppress
from functools import partial
from pathlib import Path


def write_atomically(path: Path, text: str, *, mode: int = 0o666) -> None:
    """Replace `path` with `text`, in UTF-8. The new file is on disk when this returns.

    It has the owner, group and permissions of the file that it replaces, as far as the system allows. A
    file that replaces none has `mode`, less the umask.
    """
    if path.exists() and not path.is_file():
        # A rename would replace /dev/stdout or a pipe with an ordinary file.
        path.write_text(text, encoding="utf-8")
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name[:48]}.{secrets.token_hex(4)}.tmp")
    try:
        old = path.stat()
    except FileNotFoundError:
        old = None
    # The draft starts with the old permissions, so a private file stays private even if chmod is refused.
    opener = partial(os.open, mode=stat.S_IMODE(old.st_mode) if old else mode)
    try:
        with open(draft, "x", encoding="utf-8", newline="", opener=opener) as file:
            if old:
                _copy_access(old, file.fileno())
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def _copy_access(old: os.stat_result, descriptor: int) -> None:
    """Give an open file the group, permissions and owner of `old`, skipping each that the system refuses.

    FAT and many network mounts refuse all three. A user other than root may choose only among their own
    groups, and cannot give a file away. The owner comes last, since the other two are the owner's to change.
    """
    if os.name != "posix":
        return
    with suppress(OSError):
        os.fchown(descriptor, -1, old.st_gid)
    with suppress(OSError):
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
    with suppress(OSError):
        os.fchown(descriptor, old.st_uid, -1)


def sync_folder(folder: Path) -> None:
    """Make a rename, or a new file, durable. Windows cannot open a folder, and journals the rename itself."""
    if os.name != "posix":
        return
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # The file is already in place. A write-only folder cannot be opened, and some network file systems
        # cannot sync a folder.
        if error.errno not in (errno.EACCES, errno.EINVAL, errno.ENOTSUP):
            raise
