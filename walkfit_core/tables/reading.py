"""From a path to its table. The path is that of a file or a database, or is a pattern for a rotated log."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from walkfit_core.tables.checkpoints import Checkpoints
from walkfit_core.tables.one_file import Writing, file_with_cells, read_file
from walkfit_core.tables.patterns import is_pattern
from walkfit_core.tables.read_options import ReadOptions
from walkfit_core.tables.rotation import RotatedLog, log_with_cells
from walkfit_core.tables.table import Table


def read_table(
    path: Path,
    options: ReadOptions = ReadOptions(),  # noqa: B008
    writing: Writing = Writing.FINISHED,
) -> Table:
    """Read delimited text, JSON lines, Parquet, a workbook, a SQLite database, or a pattern's files."""
    if is_pattern(path := Path(path)):
        return RotatedLog(path, options, writing).read()
    return read_file(path, options, writing, Checkpoints(0))


def read_with_cells(
    path: Path, options: ReadOptions
) -> AbstractContextManager[tuple[Table, Iterator[Sequence[str]]]]:
    """Give a path's table, and its header and rows as text, for writing them out again.

    Cells keep their spelling, so the identifier 007 survives. Only numbers in a local notation change.
    """
    path = Path(path)
    return log_with_cells(path, options) if is_pattern(path) else file_with_cells(path, options)
