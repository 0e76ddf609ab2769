"""From one file to its table, allowing for a last line that its writer has not finished."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from enum import Enum, auto
from pathlib import Path

import numpy as np

from walkfit_core.errors import DataError
from walkfit_core.tables.checkpoints import Checkpoints
from walkfit_core.tables.database import is_database, read_database
from walkfit_core.tables.decoding import is_utf8
from walkfit_core.tables.header import Record, text_of
from walkfit_core.tables.opening import OpenFile, opened
from walkfit_core.tables.prefix import Extent
from walkfit_core.tables.read_options import ReadOptions
from walkfit_core.tables.sheet import data_only
from walkfit_core.tables.spelling import is_placeholder, spell
from walkfit_core.tables.table import Table


class Writing(Enum):
    """What is known of a file's writer. It decides the fate of a last line that has no end."""

    #: The line is a row like any other.
    FINISHED = auto()
    #: The line is a row if it reads as one, and there is a warning.
    UNKNOWN = auto()
    #: The line is held back, and there is a warning, as its newline may never come.
    GROWING = auto()


def read_file(
    path: Path,
    options: ReadOptions,
    writing: Writing,
    checkpoints: Checkpoints,
    extent: Extent | None = None,
    *,
    rotated: bool = False,
) -> Table:
    """Read a file of any format, up to an `extent` that it had earlier or else as it is now.

    `rotated` says that the file is one of a log's. It may then repeat its header, and may have been
    compressed with half a last line.
    """
    if is_database(path):
        return data_only(read_database(path, options))
    with opened(path, extent) as on_disk:
        file = on_disk.as_before_compression() if rotated else on_disk

        def read(size: int) -> Table:
            return data_only(file.sheet(options, size, checkpoints, rotated=rotated).read())

        if file.whole_size == file.size or writing is Writing.FINISHED:
            return read(file.size)
        if writing is Writing.UNKNOWN:
            return _read_in_doubt(file, read)
        return read(file.whole_size).warned(
            f"The last line of {file.name} has no newline and the file has been growing, so that line was "
            "left out; if it is a whole row, have the file's writer end it."
        )


@contextmanager
def file_with_cells(
    path: Path, options: ReadOptions, extent: Extent | None = None, *, rotated: bool = False
) -> Iterator[tuple[Table, Iterator[Sequence[str]]]]:
    """Give a file's table, and its header and rows as text."""
    if is_database(path):
        records: list[Record] = []  # they are kept, as a query need not give the same rows twice
        fields = read_database(path, options, records)
        table = data_only(fields)
        yield table, _spelled(fields, iter(records), table.rows)
        return
    with opened(path, extent) as file:
        sheet = file.sheet(options, file.size, Checkpoints(0), rotated=rotated)
        fields = sheet.read()
        table = data_only(fields)
        yield table, _spelled(fields, sheet.records(), table.rows)


def _read_in_doubt(file: OpenFile, read: Callable[[int], Table]) -> Table:
    """Many finished files have no final newline, so the last line is left out only if it spoils the table."""
    with suppress(DataError):  # a fault that is not in the last line is met again below
        table = read(file.size)
        # Half a character makes all of a UTF-8 file look like a code page.
        is_cut = table.encoding_guessed and is_utf8(file.first(file.size), may_be_cut=True)
        if not is_cut and not _ends_in_half_a_number(table):
            return table.warned(
                f"The last line of {file.name} has no newline, so its last value may be cut short; "
                "end the line if the file is finished, or else fit again."
            )
        del table
    return read(file.whole_size).warned(
        f"The last line of {file.name} has no newline and is not a whole row, so it was left out; "
        "complete it, unless the file is still being written."
    )


def _ends_in_half_a_number(table: Table) -> bool:
    """Whether the last cell is the only text in a column of numbers, as 1.5e- would be."""
    return any(
        column.has_numbers
        and np.flatnonzero(column.where([not is_placeholder(word) for word in column.words])).tolist()
        == [table.rows - 1]
        for column in table.columns[-1:]
    )


def _spelled(fields: Table, records: Iterator[Record], rows: int) -> Iterator[Sequence[str]]:
    kept = [(at, column) for at, column in enumerate(fields.columns) if column.name or not column.is_empty]
    yield [column.name for _, column in kept]
    for row, (_, cells) in zip(range(rows), records, strict=False):
        yield [_standard(text_of(cells[at]).strip(), column.numbers.item(row)) for at, column in kept]


def _standard(text: str, number: float) -> str:
    if number != number:
        return text
    try:
        return text if float(text) == number else spell(number)
    except ValueError:
        return spell(number)
