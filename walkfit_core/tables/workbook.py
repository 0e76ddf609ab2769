"""Excel workbooks."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any

from walkfit_core.errors import DataError
from walkfit_core.tables.frames import as_cell
from walkfit_core.tables.header import SAMPLE_ROWS, Record, find_header, is_blank, number_columns
from walkfit_core.tables.notation import detect_notation
from walkfit_core.tables.options import ReadOptions
from walkfit_core.tables.sheet import TableBuilder
from walkfit_core.tables.spelling import listing
from walkfit_core.tables.table import Origin, Table


class WorkbookSheet:
    """The one sheet of a workbook that holds a table."""

    def __init__(self, file: IO[bytes], name: str, options: ReadOptions) -> None:
        try:
            import openpyxl
        except ImportError:
            raise DataError(
                f"{name} is a workbook, which needs openpyxl; install walkfit[xlsx], or save it as CSV."
            ) from None
        self._origin = Origin(name, "row")
        self._decimal = options.decimal
        with self._parsing():
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            samples = {sheet: _sample(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
            self._sheet = self._choose(samples)
        self._sample = samples[self._sheet]
        self._header = find_header(self._sample, self._origin, options.columns)

    def records(self) -> Iterator[Record]:
        with self._parsing():
            rows = list(_records(self._sheet, len(self._header.names)))
        return self._header.conform(rows, self._origin)

    def read(self) -> Table:
        records = list(self.records())
        # Only numbers stored as text have a notation.
        columns = zip(*(cells for _, cells in records), strict=True)
        notation = detect_notation(columns, decimal=self._decimal)
        builder = TableBuilder(self._header.names, self._origin, notation)
        builder.add_records(records)
        return builder.finish()

    def _choose(self, samples: dict[Any, list[Record]]) -> Any:
        """Sheets of notes are passed over, but nothing says which of two tables is meant."""
        filled = [sheet for sheet, sample in samples.items() if sample]
        tables = [sheet for sheet in filled if number_columns(samples[sheet])] or filled
        if len(tables) > 1:
            raise DataError(
                f"{self._origin.name} has a table on each of the sheets "
                f"{listing([sheet.title for sheet in tables])}; hide the others, or save one as its own file."
            )
        return (tables or list(samples))[0]

    @contextmanager
    def _parsing(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):  # about styles and other things we do not read
                yield
        except (DataError, MemoryError):
            raise
        except Exception:  # openpyxl passes on whatever its zip and XML parsers raise
            raise DataError(
                f"{self._origin.name} is an archive or a damaged workbook; unpack it, or export it as CSV."
            ) from None


def _sample(sheet: Any) -> list[Record]:
    sheet.reset_dimensions()  # some programs declare a smaller sheet than they write
    sample = list(islice(_records(sheet, 0), SAMPLE_ROWS))
    width = max((len(cells) for _, cells in sample), default=0)
    return [Record(line, [*cells, *[""] * (width - len(cells))]) for line, cells in sample]


def _records(sheet: Any, width: int) -> Iterator[Record]:
    """The rows that are not blank. A workbook omits empty cells at the end, so they are filled in."""
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = [as_cell(value) for value in values]
        if not is_blank(cells):
            yield Record(line, cells + [""] * (width - len(cells)))
