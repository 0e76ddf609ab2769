"""A site's data in memory, with the origin of each row for error messages."""

import difflib
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from walkfit_core.errors import DataError
from walkfit_core.tables.column import Codes, Column, Indices, Mask
from walkfit_core.tables.notation import looks_numeric
from walkfit_core.tables.spelling import NameIndex, listing


@dataclass(frozen=True)
class Formulas:
    """Counts of the formulas in one column of a workbook: all, those saved as 0, and those with no value."""

    column: str
    count: int = 0
    zeros: int = 0
    unsaved: int = 0
    #: The row of the first formula that has no saved value, or 0 if there is none.
    first_unsaved: int = 0


@dataclass(frozen=True)
class Origin:
    """The source of some of a table's rows: a file, or data in memory. Messages use it to name a place."""

    name: str
    #: The word for a position in this source, such as "line" or "row". Positions count from 1.
    unit: str = "line"
    #: Whether its text was taken for Western European because it is not Unicode.
    encoding_guessed: bool = False
    formulas: tuple[Formulas, ...] = ()

    def at(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line}"

    @property
    def warnings(self) -> tuple[str, ...]:
        """A warning if a workbook's formulas seem never to have been calculated.

        A program that writes formulas without calculating them saves either no values or zeros.
        """
        remedy = "open the workbook in a spreadsheet, recalculate it and save it."
        if unsaved := sum(each.unsaved for each in self.formulas):
            first = min(each.first_unsaved for each in self.formulas if each.unsaved)
            return (
                f"{self.at(first)}: formulas with no saved value ({unsaved:,} in all) "
                f"count as missing; {remedy}",
            )
        if sum(each.zeros for each in self.formulas) == sum(each.count for each in self.formulas) > 1:
            return (f"Every formula in {self.name} is saved as 0, as if never worked out; {remedy}",)
        return ()


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A site's data in memory: named columns of equal length, and the file and line of each row."""

    columns: tuple[Column, ...]
    origins: tuple[Origin, ...]
    #: For each row, its line in its origin, and which origin that is (None when there is only one).
    lines: NDArray[np.int64]
    origin_codes: Codes | None = None
    #: The number of rows that belonged to no site when the data was split. They count as dropped.
    rows_unplaced: int = 0
    #: Warnings about things that did not stop the reading but need a look. They hold no cell value.
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Table from {self.label}: {self.rows:,} rows, {len(self.columns):,} columns>"

    @property
    def rows(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def label(self) -> str:
        first, *others = self.origins
        return f"{first.name} (with {len(others)} more)" if others else first.name

    @property
    def encoding_guessed(self) -> bool:
        return any(origin.encoding_guessed for origin in self.origins)

    @property
    def all_warnings(self) -> tuple[str, ...]:
        """The table's warnings, and one more if it has no rows."""
        if self.rows:
            return self.warnings
        if self.columns:
            return (*self.warnings, f"There are no rows from {self.label}, so it adds nothing to the fit.")
        return (
            *self.warnings,
            f"There is nothing in {self.label}, so it adds nothing to the fit; "
            "if it was being rewritten, fit again.",
        )

    @cached_property
    def _index(self) -> NameIndex:
        return NameIndex(self.names)

    def matches(self, name: str) -> list[Column]:
        """Return every column that `name` could mean, by the rules of `NameIndex`."""
        return [self.columns[position] for position in self._index.find(name)]

    def column(self, name: str) -> Column:
        """Return the column called `name`. Raise DataError if it is absent, ambiguous or unusable."""
        found = self.matches(name)
        if not found:
            raise DataError(f"{self.label} has no column {name!r}; {self._advice(name)}.")
        if len(found) > 1:
            raise DataError(
                f"{self.label} has {len(found)} columns named {name!r}; rename them, or use --exclude."
            )
        if found[0].problem:
            raise DataError(found[0].problem)
        return found[0]

    def select(self, names: Sequence[str]) -> list[Column]:
        """Return the column for each name. Raise DataError if two names mean the same column."""
        chosen: dict[Column, str] = {}
        for name in names:
            column = self.column(name)
            if column in chosen:
                raise DataError(
                    f"{self.label} has one column for both {chosen[column]!r} and {name!r}; "
                    "a column can be used only once, as the target or as a feature."
                )
            chosen[column] = name
        return list(chosen)

    def place(self, column: Column, cells: Mask) -> str:
        """Return the file, line and column of the first cell in the mask `cells`, to begin a message."""
        row = int(cells.argmax())
        origin = self.origins[0 if self.origin_codes is None else self.origin_codes[row]]
        return f"{origin.at(self.lines[row])}, column {column.name!r}"

    def warned(self, *warnings: str) -> Self:
        return replace(self, warnings=(*self.warnings, *warnings))

    def take(self, rows: Indices | slice) -> Self:
        columns = tuple(column.take(rows) for column in self.columns)
        taken = replace(self, columns=columns, lines=self.lines[rows], rows_unplaced=0, warnings=())
        if self.origin_codes is None or not taken.rows:
            return replace(taken, origin_codes=None)
        used, origin_codes = np.unique(self.origin_codes[rows], return_inverse=True)
        return replace(
            taken, origins=tuple(self.origins[i] for i in used), origin_codes=origin_codes.astype(np.int32)
        )

    def only(self, chosen: Container[Column]) -> Self:
        """Return the table with only the `chosen` columns, and no warning about the others' formulas."""
        columns = tuple(column for column in self.columns if column in chosen)
        names = {column.name for column in columns}
        accents = any(not text.isascii() for column in columns for text in (column.name, *column.words))
        origins = tuple(
            replace(
                origin,
                encoding_guessed=origin.encoding_guessed and accents,
                formulas=tuple(each for each in origin.formulas if each.column in names),
            )
            for origin in self.origins
        )
        outdated = {warning for origin in self.origins for warning in origin.warnings}
        kept = tuple(warning for warning in self.warnings if warning not in outdated)
        narrow = replace(self, columns=columns, origins=origins, warnings=kept)
        return narrow.warned(*(warning for origin in origins for warning in origin.warnings))

    def _advice(self, name: str) -> str:
        if self.encoding_guessed and not name.isascii():
            return "the file is not Unicode, so name its code page with --encoding"
        if close := difflib.get_close_matches(name, self.names, n=1, cutoff=0.75):
            return f"check the spelling, as it has {close[0]!r}"
        if any(column.has_numbers for column in self.columns) and not any(map(looks_numeric, self.names)):
            return f"its columns are {listing(self.names)}"
        # Otherwise the names may be a row of data, which must not leave the device.
        return "check its header, or give --separator or --columns"
