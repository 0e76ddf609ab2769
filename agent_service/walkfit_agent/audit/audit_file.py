"""The file of --audit: JSON lines, which are only ever appended. docs/security.md lists their keys."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

from walkfit_core.errors import InputError
from walkfit_core.files import sync_folder

_HEADER = {"format": "walkfit-audit", "version": 1}

#: How a line of any version begins.
_OPENING = b'{"format": "walkfit-audit"'

_MODE = 0o600

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AuditFile:
    path: Path

    def begin(self, entry: Mapping[str, object]) -> None:
        """Check the path, make the file private, and append `entry`. Raises InputError."""
        try:
            if self.path.exists() and not self._is_audit():
                raise InputError(f"{self.path} is not an audit file; give --audit another path.")
            self.append(entry)
            self._make_private()
        except OSError as error:
            raise InputError(
                f"Cannot keep the audit in {self.path} ({error.strerror}); "
                "give --audit a file of this user's, in a folder that exists."
            ) from None

    def append(self, entry: Mapping[str, object]) -> None:
        """The line is on disk when this returns. Raises OSError.

        The file is opened for each line, so it can be rotated at any time.
        """
        time = datetime.now(UTC).isoformat(timespec="milliseconds")
        line = json.dumps({**_HEADER, "time": time, **entry}).encode() + b"\n"
        with open(self.path, "a+b", opener=lambda path, flags: os.open(path, flags, _MODE)) as file:
            is_new = not file.seek(0, os.SEEK_END)
            file.write(line if is_new or _ends_a_line(file) else b"\n" + line)
            file.flush()
            os.fsync(file.fileno())
        if is_new:
            sync_folder(self.path.resolve().parent)

    def _make_private(self) -> None:
        """FAT and some other mounts have no permissions to set. The file holds no rows, so it will do."""
        if self.path.stat().st_mode & 0o777 == _MODE:  # an append-only file refuses any chmod
            return
        try:
            self.path.chmod(_MODE)
        except OSError as error:
            _log.warning("Other users may be able to read %s (%s).", self.path, error.strerror)

    def _is_audit(self) -> bool:
        """A crash may have cut even the first line short, or left zeros in its place."""
        if not self.path.is_file():
            return False
        with self.path.open("rb") as file:
            return _OPENING.startswith(file.readline(len(_OPENING)).rstrip(b"\0\n"))


def _ends_a_line(file: BinaryIO) -> bool:
    file.seek(-1, os.SEEK_END)
    return file.read(1) == b"\n"
