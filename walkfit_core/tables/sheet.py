"""The interface that every file format provides, and the steps from a file's cells to its table."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from types import NoneType
from typing import Any, Protocol, TypeAlias

import numpy as np

from walkfit_core.errors import DataError
from walkfit_core.tables.column import Column, ColumnBuilder, Floats
from walkfit_core.tables.decoding import looks_western
from walkfit_core.tables.frames import as_cell
from walkfit_core.tables.header import SAMPLE_ROWS, Record
from walkfit_core.tables.notation import Notation, detect_notation
from walkfit_core.tables.size import check_shape
from walkfit_core.tables.spelling import tidy
from walkfit_core.tables.table import Origin, Table

#: The path of a column of JSON values: the names of the objects that enclose it, and then its own name.
Key: TypeAlias = tuple[str, ...]

# The names that pandas makes up for an index that has none.
_MADE_UP_NAME = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__")

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|totale|totaal|итого|合计|合計):?", re.IGNORECASE)


class Sheet(Protocol):
    """The interface for reading the table in an open file. Both methods read the file from its start."""

    def read(self) -> Table:
        """Return a table with every field of the file as a column, under the name that the file gives it."""

    def records(self) -> Iterator[Record]:
        """Yield the same rows that `read` has returned, with their cells as the file spells them."""


class TableBuilder:
    """A builder that collects a `Table` from a file's rows, block by block."""

    def __init__(self, names: Sequence[str], origin: Origin, notation: Notation) -> None:
        self._names = list(names)
        self._notation = notation
        self.origin = origin
        #: The keys of the columns that `add_key` has made, in order.
        self.keys: dict[Key, None] = {}
        self._lines = array("q")
        self.columns = [ColumnBuilder(notation) for _ in names]

    def add_records(self, records: Iterable[Record]) -> None:
        records = iter(records)
        while block := list(islice(records, 2048)):
            lines, rows = zip(*block, strict=True)
            self._lines.extend(lines)
            for column, cells in zip(self.columns, zip(*rows, strict=True), strict=True):
                column.add_cells(cells)

    def add_lines(self, first: int, count: int) -> None:
        """Record the lines of `count` consecutive rows whose cells were added directly to `columns`."""
        self._lines.frombytes(np.arange(first, first + count, dtype=np.int64).tobytes())

    def add_values(self, lines: Sequence[int], fields: Iterable[Sequence[object]]) -> None:
        """Add rows of Python values, given as one sequence for each column. None is a missing value."""
        self._lines.extend(lines)
        check_shape(self.origin.name, len(self._lines), len(self.columns))
        for column, values in zip(self.columns, fields, strict=True):
            _add_values(column, values)

    def add_key(self, key: Key) -> None:
        """Add a column that is missing in the rows so far. Its name is the key's parts, joined by dots."""
        check_shape(self.origin.name, len(self._lines), len(self.columns) + 1)
        self.keys[key] = None
        self._names.append(tidy(".".join(key)))
        self.columns.append(ColumnBuilder(self._notation))
        self.columns[-1].add_numbers(np.full(len(self._lines), np.nan))

    def finish(self) -> Table:
        columns = tuple(column.finish(name) for column, name in zip(self.columns, self._names, strict=True))
        return Table(columns, (self.origin,), np.frombuffer(self._lines, np.int64))


def _add_values(column: ColumnBuilder, values: Sequence[Any]) -> None:
    kinds = set(map(type, values))
    if kinds <= {float, int, NoneType}:
        with suppress(OverflowError):  # a whole number of over 308 digits
            column.add_numbers(np.array(values, np.float64))
            return
    column.add_cells(values if kinds == {str} else list(map(as_cell, values)))


def notation_of(fields: Iterable[Sequence[object]], decimal: str | None) -> Notation:
    """Return the notation of the numbers that are stored as text among some columns of Python values."""
    texts = ([value for value in values[:SAMPLE_ROWS] if isinstance(value, str)] for values in fields)
    return detect_notation(texts, decimal=decimal, point_is_usual=True)


def data_only(table: Table) -> Table:
    """Return a file's table without the parts that are not data: row names, empty margins and totals.

    A column that has values but no name, or text in an unknown code page, is marked as unusable.
    """
    table = _without_totals(table)
    columns: list[Column] = []
    for position, column in enumerate(table.columns):
        if not column.name or _MADE_UP_NAME.fullmatch(column.name):
            if column.is_empty or column.name or (not columns and _could_name_rows(column)):
                continue
            name = f"column {position + 1}"
            problem = f"{table.label}: {name} has values but no name; name it, or give --exclude '{name}'."
            column = replace(column, name=name, problem=problem)
        elif table.encoding_guessed:
            column = _checked_for_code_page(table, column)
        columns.append(column)
    return replace(table, columns=tuple(columns))


def _could_name_rows(column: Column) -> bool:
    """Whether the column holds only words or whole numbers, as row names do and measurements seldom do."""
    return bool(np.array_equal(column.numbers, np.round(column.numbers), equal_nan=True))


def _checked_for_code_page(table: Table, column: Column) -> Column:
    foreign = [not looks_western(word) for word in column.words]
    if any(foreign):
        place = table.place(column, column.where(foreign))
    elif not looks_western(column.name):
        place = f"{table.label}, header"
    else:
        return column
    return replace(
        column,
        problem=f"{place}: the text is neither Unicode nor Western European; "
        "name its code page with --encoding (such as cp1251 or gbk), or save the file as UTF-8.",
    )


def _without_totals(table: Table) -> Table:
    """Drop the last row if it is labelled as a total and is the sum of the rows above in some column.

    Raise DataError if the row is labelled but does not add up, or if it has no label but clearly adds up.
    """
    if table.rows < 3:
        return table
    labelled = any(map(_ends_with_total, table.columns))
    totals = [column.numbers for column in table.columns if np.isfinite(column.numbers[-1])]
    if labelled and any(map(_adds_up, totals)):
        return table.take(slice(-1)).warned(*table.warnings)
    if labelled or (all(map(_adds_up, totals)) and sum(map(_has_many_parts, totals)) > 1):
        raise DataError(
            f"{table.origins[0].at(table.lines[-1])} looks like a row of totals; "
            "delete it, or move it up if it is data."
        )
    return table


def _adds_up(cells: Floats) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.isclose(np.nansum(cells[:-1]), cells[-1], rtol=1e-4, atol=0))


def _has_many_parts(cells: Floats) -> bool:
    """Whether the last cell is made up of enough parts that its being their sum is unlikely to be chance.

    A column that is short, sparse, centred or dominated by one value can add up by chance.
    """
    parts = np.abs(cells[:-1])
    return bool(np.count_nonzero(parts > 0) >= 5 and np.nanmax(parts) < 0.9 * abs(cells[-1]))


def _ends_with_total(column: Column) -> bool:
    if column.codes is None or (code := column.codes[-1]) < 0:
        return False
    return bool(_TOTAL.fullmatch(column.words[code]) and np.count_nonzero(column.codes == code) == 1)
