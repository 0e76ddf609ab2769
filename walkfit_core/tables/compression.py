"""Decompressing gzip, bzip2, xz and zip files as they are read, with a limit on their unpacked size."""

import importlib
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import IO, Any

from walkfit_core import limits
from walkfit_core.errors import DataError
from walkfit_core.tables.size import check_expansion
from walkfit_core.tables.spelling import listing

ZIP = b"PK\x03\x04"

#: This many bytes at the start of a file are enough to identify its format.
HEAD_BYTES = 16

#: By format: its first bytes, and the standard module that opens it. Python can be built without those
#: modules, so each is imported only when a file needs it.
_STREAMS = {
    "gzip": (re.compile(rb"\x1f\x8b"), "gzip"),
    "bzip2": (re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"), "bz2"),
    "xz": (re.compile(rb"\xfd7zXZ"), "lzma"),
}


def unpacked_name(name: str) -> str:
    """Return a file's name without the suffix that compressing it has added."""
    return re.sub(r"\.(gz|bz2|xz|zip)$", "", name, flags=re.IGNORECASE)


def head_of(file: IO[bytes]) -> bytes:
    """Enough of a file's first bytes to tell its format."""
    file.seek(0)
    head = file.read(HEAD_BYTES)
    file.seek(0)
    return head


def is_compressed(head: bytes) -> bool:
    return head.startswith(ZIP) or any(signature.match(head) for signature, _ in _STREAMS.values())


def unpacked(file: IO[bytes], size: int, name: str) -> IO[bytes]:
    """The content of a gzip, bzip2, xz or zip file of `size` bytes. Any other file is returned as it is."""
    head = head_of(file)
    for kind, (signature, module) in _STREAMS.items():
        if signature.match(head):
            with _unpacking(name, kind):
                return io.BufferedReader(
                    _Limited(importlib.import_module(module).open(file), size, name, kind)
                )
    if head.startswith(ZIP) and (member := _zipped_table(file, size, name)):
        return io.BufferedReader(_Limited(member, size, name, "zip"))
    return file


def _zipped_table(file: IO[bytes], size: int, name: str) -> IO[bytes] | None:
    """The one table in a zip archive, or None if the archive is a workbook."""
    try:
        archive = zipfile.ZipFile(file)
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        raise DataError(f"{name} is a damaged zip file or a damaged workbook; copy it again.") from None
    if "[Content_Types].xml" in archive.namelist():
        return None
    if "mimetype" in archive.namelist():
        raise DataError(f"{name} is an OpenDocument file; save it as xlsx or CSV.")
    # macOS adds hidden files to the archives that it makes.
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    tables = [member for member in members if not _is_note(member.filename)] or members
    if len(tables) != 1:
        held = listing([member.filename for member in tables]) or "no file"
        raise DataError(f"{name} is a zip archive that holds {held}; give each table as a file of its own.")
    if tables[0].flag_bits & 1:
        raise DataError(f"{name} is a zip archive with a password; unpack it first.")
    check_expansion(name, size, tables[0].file_size, limits.MAX_UNPACKED_BYTES)
    with _unpacking(name, "zip"):
        return archive.open(tables[0])


def _is_note(filename: str) -> bool:
    path = PurePosixPath(filename.lower())
    return path.stem in ("readme", "license", "licence") or path.suffix in (".md", ".pdf", ".html", ".names")


class _Limited(io.RawIOBase):
    """A decompressing stream that refuses to unpack past the limit, and reports damage as a DataError."""

    def __init__(self, stream: IO[bytes], packed: int, name: str, kind: str) -> None:
        self._stream = stream
        self._packed = packed
        self._name = name
        self._kind = kind

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _unpacking(self._name, self._kind):
            data = self._stream.read(len(buffer))
        check_expansion(self._name, self._packed, self._stream.tell(), limits.MAX_UNPACKED_BYTES)
        buffer[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:  # which would otherwise unpack it all, unchecked
            while self.read(2**18):
                pass
        with _unpacking(self._name, self._kind):
            return self._stream.seek(offset, whence)


@contextmanager
def _unpacking(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (DataError, MemoryError):
        raise
    except (ImportError, NotImplementedError):
        raise DataError(f"{name} is compressed in a way that this Python cannot read; unpack it.") from None
    except Exception:  # each decompressor has errors of its own
        raise DataError(f"{name} is a damaged or incomplete {kind} file; copy it again.") from None
