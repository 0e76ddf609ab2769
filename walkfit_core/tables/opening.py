"""From a path to the sheet in it. The first bytes decide the format, as extensions are often wrong."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from walkfit_core import limits
from walkfit_core.errors import DataError
from walkfit_core.installs import needing_full_install
from walkfit_core.tables.checkpoints import Checkpoints
from walkfit_core.tables.compression import ZIP, head_of, is_compressed, unpacked
from walkfit_core.tables.database import SQLITE
from walkfit_core.tables.delimited import DelimitedSheet
from walkfit_core.tables.json_lines import JsonLinesSheet, is_json_lines
from walkfit_core.tables.prefix import Extent, Prefix, rewritten, whole_lines
from walkfit_core.tables.read_options import ReadOptions
from walkfit_core.tables.sheet import Sheet
from walkfit_core.tables.size import within_memory
from walkfit_core.tables.workbook import WorkbookSheet

_PARQUET = b"PAR1\x15"

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"7z\xbc\xaf\x27\x1c": "a 7-Zip archive; unpack it, or use zip",
    SQLITE: "a SQLite database in an archive or a pipe; save it as an ordinary file",
}


@dataclass(frozen=True)
class OpenFile:
    """An open file, of which only the bytes that it had at the opening are read."""

    name: str
    file: IO[bytes]
    size: int
    #: The size without a last line that has no end. Only delimited text on disk can have one.
    whole_size: int

    def first(self, size: int) -> IO[bytes]:
        return io.BufferedReader(Prefix(self.file, size, self.name), 2**16)

    def unpacked(self, size: int) -> IO[bytes]:
        """Return the content of the first `size` bytes, unpacked if they are compressed."""
        return unpacked(self.first(size), size, self.name)

    def sheet(self, options: ReadOptions, size: int, checkpoints: Checkpoints, *, rotated: bool) -> Sheet:
        """Return the sheet in the first `size` bytes. `rotated` says that the file is one of a log's."""
        file = self.unpacked(size)
        head = head_of(file)
        for signature, cause in _UNSUPPORTED.items():
            if head.startswith(signature):
                raise DataError(f"{self.name} is {cause}.")
        # An owner may count on a query to keep rows on the device, so it is never ignored.
        if options.query and head:
            raise DataError(f"{self.name} is not a SQLite database; leave out --query.")
        if head.startswith(_PARQUET):
            with needing_full_install(f"The Parquet file {self.name}", DataError):
                from walkfit_core.tables.parquet import ParquetSheet

            return ParquetSheet(file, size, self.name, options)
        if head.startswith(ZIP):
            return WorkbookSheet(file, size, self.name, options)
        if is_json_lines(file):
            return JsonLinesSheet(file, self.name, options, checkpoints)
        return DelimitedSheet(file, self.name, options, checkpoints, rotated=rotated)

    def as_before_compression(self) -> "OpenFile":
        """Return the text in a compressed file if its last line has no end, and otherwise this file."""
        if not is_compressed(head_of(self.file)) or not _is_delimited(text := self.unpacked(self.size)):
            return self
        text.seek(0)
        size, last = 0, b""
        while block := text.read(2**18):
            size, last = size + len(block), block
        return self if last.endswith(b"\n") else OpenFile(self.name, text, size, whole_lines(text, size))


@contextmanager
def opened(path: Path, extent: Extent | None = None) -> Iterator[OpenFile]:
    """Open a file, up to an `extent` that it had earlier or else as it is now.

    Whatever goes wrong with the file while it is in use is raised as a DataError.
    """
    name = str(path)
    with _open(path) as file, within_memory(name):
        if not file.seekable():
            held = _drained(file, name)
            yield OpenFile(name, held, held.tell(), held.tell())
            return
        extent = extent or Extent.of(file)
        whole_size = whole_lines(file, extent.size) if _is_delimited(file) else extent.size
        yield OpenFile(name, file, extent.size, whole_size)
        if not extent.begins(file):
            raise rewritten(name)


def _is_delimited(file: IO[bytes]) -> bool:
    head = head_of(file)
    return not (is_compressed(head) or head.startswith((_PARQUET, *_UNSUPPORTED)) or is_json_lines(file))


def _open(path: Path) -> IO[bytes]:
    try:
        # A buffer would hide that the file has been rewritten.
        return Path(path).open("rb", buffering=0)
    except FileNotFoundError:
        raise DataError(f"{path} does not exist; check the path.") from None
    except IsADirectoryError:
        raise DataError(f"{path} is a folder; name the files in it.") from None
    except OSError as error:
        raise DataError(f"{path} cannot be opened ({error.strerror}); check its permissions.") from None


def _drained(pipe: IO[bytes], name: str) -> IO[bytes]:
    held = io.BytesIO()
    while held.write(pipe.read(2**18)):
        if held.tell() > limits.MAX_UNPACKED_BYTES:
            raise DataError(
                f"{name} is over the limit of {limits.MAX_UNPACKED_BYTES / 2**20:,.0f} MiB for a pipe; "
                "save it as a file."
            )
    return held
