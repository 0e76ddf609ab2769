"""A log that is spread over several files, which a rotator renames, copies, compresses and deletes.

The table depends only on what the files hold, and never on what an earlier reading saw. Two rules keep each
row in it exactly once. A file that the rotator is still copying from another is left out. A reading counts
only if every file is afterwards still under its name, with at most some rows appended.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path

import numpy as np

from walkfit_core.errors import DataError
from walkfit_core.tables.changes import FileState, FileWatcher
from walkfit_core.tables.checkpoints import Checkpoints
from walkfit_core.tables.compression import HEAD_BYTES, unpacked_name
from walkfit_core.tables.json_lines import without_empty_parents
from walkfit_core.tables.one_file import Writing, file_with_cells, read_file
from walkfit_core.tables.opening import opened
from walkfit_core.tables.patterns import LogFile, matching_files
from walkfit_core.tables.read_options import ReadOptions
from walkfit_core.tables.size import within_memory
from walkfit_core.tables.stacking import aligned, stacked
from walkfit_core.tables.table import Origin, Table

#: A reading that a rotation has spoiled is cheap to repeat, as the files that it parsed are kept.
_READINGS = 20

#: A log's current file grows, and its writer may still add to the file that was rotated last.
_GROWING_FILES = 2

#: How editors, people and unfinished transfers name a copy of a file.
_BACKUP = re.compile(r"(~|\.(bak|backup|orig|tmp|part))$", re.IGNORECASE)

#: A digit that begins a cell or a value. A header seldom has one.
_NUMBER = re.compile(rb"(?<![\w.])\.?\d")


@dataclass(frozen=True)
class _File:
    """One of a log's files, as it was when a reading began."""

    path: Path
    is_rotated: bool
    state: FileState

    @property
    def is_compressed(self) -> bool:
        return unpacked_name(self.path.name) != self.path.name

    @property
    def is_empty(self) -> bool:
        """A compressor that has only just begun has not even written the bytes that tell the format."""
        extent = self.state.extent
        return extent is not None and extent.size < (HEAD_BYTES if self.is_compressed else 1)


@dataclass
class _Part:
    """The table of one file, and what was assumed of that file's writer."""

    table: Table
    writing: Writing
    #: The header and the rows as text, if they were asked for.
    cells: Iterator[Sequence[str]] | None = None


class RotatedLog:
    """The files that match a pattern, read as one table with the oldest rows first.

    Each file's table is kept by its contents, so a file that has only been renamed is not parsed again.
    """

    def __init__(self, pattern: Path, options: ReadOptions, writing: Writing) -> None:
        self._pattern = pattern
        self._options = options
        self._finished = writing is Writing.FINISHED
        self._checkpoints = Checkpoints(0 if self._finished else _GROWING_FILES)
        self._watchers: dict[Path, FileWatcher] = {}
        self._parts: dict[tuple[FileState, ReadOptions], _Part] = {}
        self._held: tuple[list[_File], Table] | None = None

    def read(self) -> Table:
        """Return the log's rows as they are now. While no file changes, that is the very same table."""
        files = self._look()
        if self._held is None or self._held[0] != files:
            self._held = None  # so that the old table and the new are never both in memory
            files, parts, warnings = self._consistent_parts(files)
            self._held = files, self._joined(parts).warned(*warnings)
        return self._held[1]

    def _look(self) -> list[_File]:
        listed = matching_files(self._pattern)
        self._watchers = {
            path: self._watchers.get(path) or FileWatcher(path, finished=self._finished) for path, _ in listed
        }
        # The newest is measured first. Rows that reach it are then never read without the older rows.
        return [_File(*file, self._watchers[file.path].look()) for file in reversed(listed)][::-1]

    def _consistent_parts(self, files: list[_File]) -> tuple[list[_File], list[_Part], list[str]]:
        """Read the files, and begin again if a rotation came in between."""
        for _ in range(_READINGS):
            try:
                originals, warnings = _without_copies(files, self._pattern)
                parts = self._parts_of(originals)
            except DataError:
                if self._have_only_grown(files):
                    raise
            else:
                if self._have_only_grown(files):
                    if not files:
                        raise DataError(f"No file matches {self._pattern}; check the pattern.")
                    return files, parts, warnings
            files = self._look()
        raise DataError(
            f"The files that match {self._pattern} kept changing while they were being read; "
            "try again, or rotate them less often."
        )

    def _have_only_grown(self, files: Sequence[_File]) -> bool:
        listed = [LogFile(file.path, file.is_rotated) for file in files]
        return all(file.state.begins(file.path) for file in files) and (
            matching_files(self._pattern) == listed
        )

    def _parts_of(self, files: Sequence[_File]) -> list[_Part]:
        present = {file.state for file in files}
        self._parts = {key: part for key, part in self._parts.items() if key[0] in present}
        parts: list[_Part] = []
        for file in files:
            # Even a log that is said to be finished may have an old file that ends in half a line.
            is_growing = not self._finished and file is files[-1] and not file.is_compressed
            writing = Writing.GROWING if is_growing else Writing.UNKNOWN
            earlier = next((part.table for part in reversed(parts) if part.table.columns), None)
            parts.append(self._part_after(earlier, file, writing))
        return parts

    def _part_after(self, earlier: Table | None, file: _File, writing: Writing) -> _Part:
        """Read a file under its own header, or else under that of the file before it.

        A logger whose file is truncated by the rotator does not know that, and so writes no new header.
        """
        if earlier is None or self._options.columns:
            return self._part(file, self._options, writing)
        continuing = replace(self._options, columns=earlier.names)
        if (file.state, continuing) in self._parts:
            return self._part(file, continuing, writing)
        try:
            own = self._part(file, self._options, writing)
        except DataError:
            with suppress(DataError):
                return self._part(file, continuing, writing)
            raise
        if not own.table.columns or any(map(earlier.matches, own.table.names)):
            return own
        with suppress(DataError):
            return self._part(file, continuing, writing)
        if not own.table.rows:
            return own
        raise DataError(
            f"{file.path} has none of the columns of {earlier.label}; give a pattern that matches one log."
        )

    def _part(self, file: _File, options: ReadOptions, writing: Writing) -> _Part:
        part = self._parts.get((file.state, options))
        # The writer matters only to a last line with no end, and that always has a warning.
        if part is None or (part.writing is not writing and part.table.warnings):
            part = self._parsed(file, options, writing)
        part = self._parts[file.state, options] = replace(part, table=_renamed(part.table, file.path))
        return part

    def _parsed(self, file: _File, options: ReadOptions, writing: Writing) -> _Part:
        extent = file.state.extent
        return _Part(read_file(file.path, options, writing, self._checkpoints, extent, rotated=True), writing)

    def _joined(self, parts: Sequence[_Part]) -> Table:
        warnings = tuple(warning for part in parts for warning in part.table.warnings)
        if not (filled := _with_rows(parts)):
            return Table((), (Origin(str(self._pattern)),), np.empty(0, np.int64), warnings=warnings)
        # Nothing else may hold the files' tables while they are stacked, not even if that fails.
        kept, self._parts = self._parts, {}
        tables = [part.table for part in filled]
        for part in filled:
            del part.table
        with within_memory(str(self._pattern)):
            table = stacked(tables)
        for part, view in zip(filled, tables, strict=True):
            part.table = view
        self._parts = kept
        return replace(without_empty_parents(table) if len(tables) > 1 else table, warnings=warnings)


class _LogWithCells(RotatedLog):
    """A log whose files stay open once they are read, so that their cells can follow whatever happens."""

    def __init__(self, pattern: Path, options: ReadOptions, open_files: ExitStack) -> None:
        super().__init__(pattern, options, Writing.FINISHED)
        self._open_files = open_files

    def read_with_cells(self) -> tuple[Table, Iterator[Sequence[str]]]:
        _, parts, warnings = self._consistent_parts(self._look())
        return self._joined(parts).warned(*warnings), self._cells(_with_rows(parts))

    def _parsed(self, file: _File, options: ReadOptions, writing: Writing) -> _Part:
        reading = file_with_cells(file.path, options, file.state.extent, rotated=True)
        table, cells = self._open_files.enter_context(reading)
        return _Part(table, writing, cells)

    @staticmethod
    def _cells(parts: Sequence[_Part]) -> Iterator[Sequence[str]]:
        files = [part.cells for part in parts if part.cells]
        names, places = aligned([next(cells) for cells in files])
        yield names
        for cells, own in zip(files, places, strict=True):
            for row in cells:
                yield [row[own[at]] if at in own else "" for at in range(len(names))]


@contextmanager
def log_with_cells(pattern: Path, options: ReadOptions) -> Iterator[tuple[Table, Iterator[Sequence[str]]]]:
    """Give a log's table, and its header and rows as text."""
    with ExitStack() as open_files:
        yield _LogWithCells(pattern, options, open_files).read_with_cells()


def _with_rows(parts: Sequence[_Part]) -> list[_Part]:
    """Return the parts with rows, or else the first with a header. A later header may be half written."""
    return [part for part in parts if part.table.rows] or [part for part in parts if part.table.columns][:1]


def _without_copies(files: Sequence[_File], pattern: Path) -> tuple[list[_File], list[str]]:
    """Return the files that hold rows of their own, and a warning for each copy that might not be one.

    A rotator makes a copy when it compresses a file, and before it truncates the current one. The copy is
    next to its original in the order, and what it holds so far is how the original begins.
    """
    kept: list[_File] = []
    warnings = []
    for file in reversed(files):
        if file.is_empty:
            continue
        if _BACKUP.search(file.path.name) and not _BACKUP.search(pattern.name):
            warnings.append(
                f"{file.path} is named like a backup or a temporary copy, so it was left out; "
                "move it away, or rename it if it holds rows of its own."
            )
            continue
        if not kept:
            kept.append(file)
            continue
        newer = kept[-1]
        if unpacked_name(str(file.path)) == unpacked_name(str(newer.path)):
            if _likeness(file, newer):
                continue
            if _likeness(newer, file):  # it is being unpacked
                kept.pop()
        elif _may_be_copy(file, newer) and (likeness := _likeness(file, newer)):
            if likeness is _Likeness.ROWS:
                warnings.append(
                    f"{file.path} seems to be a copy of {newer.path} that a rotation is still making, so it "
                    "was left out; if that lasts, check the file."
                )
            continue
        kept.append(file)
    return kept[::-1], warnings


def _may_be_copy(file: _File, newer: _File) -> bool:
    """Whether a rotator could make `file` from `newer`. Any other two files may hold the same rows."""
    return file.is_rotated and not newer.is_compressed and (file.is_compressed or not newer.is_rotated)


class _Likeness(Enum):
    """What a file holds, when another file begins with all of that."""

    HEADER = auto()
    ROWS = auto()


def _likeness(copy: _File, original: _File) -> _Likeness | None:
    """Return what `copy` holds if `original` begins with all of it, and otherwise None.

    A compressed file that breaks off is compared as far as it goes, and is taken to hold rows.
    """
    if copy.state.extent is None or original.state.extent is None:
        return None
    # The original is taken as it is now, since it may have grown and been copied after it was measured.
    with opened(copy.path, copy.state.extent) as first, opened(original.path) as second:
        ours, theirs, has_rows = None, second.unpacked(second.size), False
        while True:
            try:
                ours = ours or first.unpacked(first.size)
                block = ours.read(2**13)
            except DataError:
                return _Likeness.ROWS
            if not block:
                return _Likeness.ROWS if has_rows else _Likeness.HEADER
            if theirs.read(len(block)) != block:
                return None
            has_rows = has_rows or block.count(b"\n") > 1 or bool(_NUMBER.search(block))


def _renamed(table: Table, path: Path) -> Table:
    """Return a file's table as it would be if it were read under the name that the file has now."""
    [origin] = table.origins
    if origin.name == str(path):
        return table
    old_name = re.compile(rf"(?<!\S){re.escape(origin.name)}(?=[ ,:])")

    def reworded(message: str) -> str:
        return old_name.sub(lambda _: str(path), message, count=1)

    return replace(
        table,
        columns=tuple(replace(column, problem=reworded(column.problem)) for column in table.columns),
        origins=(replace(origin, name=str(path)),),
        warnings=tuple(map(reworded, table.warnings)),
    )
