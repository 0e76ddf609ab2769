"""The file of --audit: JSON lines, only ever appended. docs/reference/privacy.md lists their keys."""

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

#: Every line begins with these bytes, whatever the version of its format.
_OPENING = b'{"format": "walkfit-audit"'

_MODE = 0o600

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AuditFile:
    """An append-only file on the device, with one JSON line for each thing that the agent discloses."""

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
        """Append one line, and return only when it is on disk. Raises OSError.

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
        """Let only the owner read the file, or warn if that fails, as it does on FAT. It holds no rows."""
        if self.path.stat().st_mode & 0o777 == _MODE:  # an append-only file refuses any chmod
            return
        try:
            self.path.chmod(_MODE)
        except OSError as error:
            _log.warning("Other users may be able to read %s (%s).", self.path, error.strerror)

    def _is_audit(self) -> bool:
        """Whether the file is an audit file, even if a crash has cut or zeroed its first line."""
        if not self.path.is_file():
            return False
        with self.path.open("rb") as file:
            return _OPENING.startswith(file.readline(len(_OPENING)).rstrip(b"\0\n"))


def _ends_a_line(file: BinaryIO) -> bool:
    file.seek(-1, os.SEEK_END)
    return file.read(1) == b"\n"
