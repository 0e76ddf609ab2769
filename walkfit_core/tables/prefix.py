"""Reading a fixed part of a file that another program may be writing.

A file is read in several passes, and each must see the same bytes: those that it had when it was opened.
"""

import io
import os
import zlib
from dataclasses import dataclass
from typing import IO, Any, Self

from walkfit_core import limits
from walkfit_core.errors import DataError
from walkfit_core.tables.decoding import bytewise_encoding

_EDGE_BYTES = 2**16


@dataclass(frozen=True)
class Extent:
    """A file's length and a checksum of its two ends, which later show whether it has been rewritten."""

    size: int
    checksum: int

    @classmethod
    def of(cls, file: IO[bytes]) -> Self:
        size = file.seek(0, os.SEEK_END)
        return cls(size, _checksum(file, size))

    def begins(self, file: IO[bytes]) -> bool:
        """Whether `file` still begins with the content that was measured, judging by the checksum."""
        return _checksum(file, self.size) == self.checksum


class Prefix(io.RawIOBase):
    """A read-only stream of the first `size` bytes of a file, which ignores anything appended later."""

    def __init__(self, file: IO[bytes], size: int, name: str) -> None:
        self._file = file
        self._size = size
        self._name = name
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = self._file.seek(offset + (0, self._position, self._size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        if (wanted := min(len(buffer), self._size - self._position)) <= 0:
            return 0
        self._file.seek(self._position)
        if not (data := self._file.read(wanted)):
            raise rewritten(self._name)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def rewritten(name: str) -> DataError:
    return DataError(
        f"{name} was rewritten while it was being read; "
        "try again, and have its writer fill another file and then rename that."
    )


def whole_lines(file: IO[bytes], size: int) -> int:
    """Return the length of a text file's first `size` bytes, without a last line that has no newline."""
    file.seek(0)
    encoding = bytewise_encoding(file.read(min(size, 4096)))
    ends = [end.encode(encoding) for end in "\n\r"]
    unit = len(ends[0])
    for reach in (_EDGE_BYTES, limits.MAX_LINE_BYTES + unit):
        start = max(0, size - reach) // unit * unit
        file.seek(start)
        tail = file.read(size - start)
        cut = max(_after_last(tail, end) for end in ends)
        if cut or not start:
            # Old Windows programs end a file with Ctrl-Z.
            return start + cut if tail[cut:].decode(encoding, "replace").strip(" \t\x1a\ufeff") else size
    return size


def _after_last(data: bytes, character: bytes) -> int:
    """Return the offset after the last `character`, or 0. A match across two characters does not count."""
    at = data.rfind(character)
    while at > 0 and at % len(character):
        at = data.rfind(character, 0, at + len(character) - 1)
    return 0 if at < 0 else at + len(character)


def _checksum(file: IO[bytes], size: int) -> int:
    checksum, length = 0, min(size, _EDGE_BYTES)
    for start in (0, size - length):
        file.seek(start)
        checksum = zlib.crc32(file.read(length), checksum)
    return checksum
