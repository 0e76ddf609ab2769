"""Reading a table from an Excel workbook, with openpyxl."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import IO, Any

from walkfit_core import limits
from walkfit_core.errors import DataError
from walkfit_core.tables.frames import as_cell
from walkfit_core.tables.header import SAMPLE_ROWS, Record, find_header, is_blank, number_columns
from walkfit_core.tables.notation import detect_notation
from walkfit_core.tables.read_options import ReadOptions
from walkfit_core.tables.sheet import TableBuilder
from walkfit_core.tables.size import check_expansion
from walkfit_core.tables.spelling import listing
from walkfit_core.tables.table import Formulas, Origin, Table

_FORMULA = re.compile(rb"[<:]f[ />]")


class WorkbookSheet:
    """The `Sheet` for an Excel workbook, which reads the one visible worksheet that holds a table."""

    def __init__(self, file: IO[bytes], size: int, name: str, options: ReadOptions) -> None:
        try:
            import openpyxl
        except ImportError:
            raise DataError(
                f"{name} is a workbook, which needs the extra walkfit[xlsx]; "
                "run `pip install openpyxl`, or save it as CSV."
            ) from None
        self._origin = Origin(name, "row")
        self._decimal = options.decimal
        with self._parsing():
            archive = zipfile.ZipFile(file)
            unpacked = sum(member.file_size for member in archive.infolist())
            check_expansion(name, size, unpacked, limits.MAX_WORKBOOK_UNPACKED_BYTES)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            self._formulas = openpyxl.load_workbook(file, read_only=True) if _has_formulas(archive) else None
            samples = {
                sheet: self._sample_of(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"
            }
            self._sheet = self._choose(samples)
        self._sample = samples[self._sheet]
        self._header = find_header(self._sample, self._origin, options.columns)

    def records(self) -> Iterator[Record]:
        with self._parsing():
            rows = list(self._records(self._sheet, len(self._header.names)))
        return self._header.conform(rows, self._origin)

    def read(self) -> Table:
        records = list(self.records())
        # Only numbers stored as text have a notation.
        columns = zip(*(cells for _, cells in records), strict=True)
        notation = detect_notation(columns, decimal=self._decimal)
        with self._parsing():
            origin = replace(self._origin, formulas=self._count_formulas())
        builder = TableBuilder(self._header.names, origin, notation)
        builder.add_records(records)
        return builder.finish().warned(*self._header.warnings, *origin.warnings)

    def _count_formulas(self) -> tuple[Formulas, ...]:
        if self._formulas is None:
            return ()
        written = self._formulas[self._sheet.title]
        written.reset_dimensions()
        names = dict(enumerate(self._header.names))
        counts: dict[int, Formulas] = {}
        for line, (values, cells) in enumerate(zip(self._sheet.rows, written.rows, strict=True), start=1):
            for position, (saved, cell) in enumerate(zip(values, cells, strict=True)):
                if cell.data_type == "f":
                    # A formula that gave empty text has no value either, but it has a type.
                    unsaved = saved.value is None and saved.data_type == "n"
                    before = counts.get(position) or Formulas(names.get(position, ""))
                    counts[position] = Formulas(
                        before.column,
                        before.count + 1,
                        before.zeros + (saved.value == 0),
                        before.unsaved + unsaved,
                        before.first_unsaved or line * unsaved,
                    )
        return tuple(counts.values())

    def _sample_of(self, sheet: Any) -> list[Record]:
        sheet.reset_dimensions()  # some programs declare a smaller sheet than they write
        sample = list(islice(self._records(sheet, 0), SAMPLE_ROWS))
        width = max((len(cells) for _, cells in sample), default=0)
        return [Record(line, [*cells, *[""] * (width - len(cells))]) for line, cells in sample]

    def _records(self, sheet: Any, width: int) -> Iterator[Record]:
        """Yield the rows that are not blank, padded to `width`, as a workbook omits trailing empty cells."""
        spanned = 0
        for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            spanned += max(len(values), width) if values else 0
            if line > limits.MAX_WORKBOOK_ROWS or spanned > limits.MAX_WORKBOOK_CELLS:
                raise DataError(
                    f"{self._origin.name} is over a workbook's limit of {limits.MAX_WORKBOOK_ROWS:,} rows or "
                    f"{limits.MAX_WORKBOOK_CELLS:,} cells, empty ones included; export the table as CSV."
                )
            if values.count(None) == len(values):
                continue
            cells = ["" if value is None else as_cell(value) for value in values]
            if not is_blank(cells):
                yield Record(line, cells + [""] * (width - len(cells)))

    def _choose(self, samples: dict[Any, list[Record]]) -> Any:
        """Return the worksheet that holds the table. Raise DataError if several could be meant.

        A worksheet with no column of numbers is taken for notes and skipped, if another has such a column.
        """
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
                f"{self._origin.name} is a damaged workbook, or another kind of document; export it as CSV."
            ) from None


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    """Whether any worksheet may have a formula. Searching its XML is far quicker than parsing it again."""
    for name in archive.namelist():
        if "worksheets/" in name:
            with archive.open(name) as xml:
                block = b""
                while more := xml.read(2**18):
                    if _FORMULA.search(block := block[-2:] + more):
                        return True
    return False
