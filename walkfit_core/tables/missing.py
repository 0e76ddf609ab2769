"""The codes that a job declares for missing values, as a sensor writes -200 when it has no reading."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from walkfit_core.errors import DataError, InputError
from walkfit_core.tables.column import Column, Mask
from walkfit_core.tables.notation import Notation
from walkfit_core.tables.spelling import tidy
from walkfit_core.tables.table import Table


@dataclass(frozen=True)
class MissingCode:
    """A number or a word that stands for a missing value, in one column or, with no name, in all."""

    column: str
    code: str

    @classmethod
    def parse(cls, text: str) -> "MissingCode":
        """Read CODE or COLUMN=CODE."""
        column, equals, code = map(tidy, text.rpartition("="))
        if not code or (equals and not column):
            raise InputError(
                f"--missing cannot take {text!r}; give codes like -200,9999, or COL=CODE for one column."
            )
        return cls(column, code)

    def cells(self, column: Column) -> Mask:
        """Return the cells that hold the code. A word matches in any case, and a number in any spelling."""
        found = column.where([word.casefold() == self.code.casefold() for word in column.words])
        if (number := Notation(".").parse(self.code)) is not None:
            found |= column.numbers == number
            with np.errstate(over="ignore"):
                single = float(np.float32(number))
            # A source in single precision holds -999.9 as -999.9000244. Whole numbers may be identifiers.
            if single and np.isfinite(single) and not (number.is_integer() and abs(number) < 2**53):
                found |= column.numbers == single
        return found


class RareCodeError(DataError):
    """A code stands in so few rows that fits with and without it would give those rows away."""


def columns_named(codes: Iterable[str]) -> list[str]:
    """Return the names of the columns that have a code of their own."""
    return [name for text in codes if (name := MissingCode.parse(text).column)]


def without_codes(table: Table, codes: Sequence[str]) -> Table:
    """Return the table with each cell that holds one of the `codes` emptied."""
    if not codes:
        return table
    columns = []
    for column in table.columns:
        if matches := list(_matches(table, column, codes)):
            found = np.logical_or.reduce(matches)
            words = None if column.codes is None else np.where(found, np.int32(-1), column.codes)
            emptied = replace(column, numbers=np.where(found, np.nan, column.numbers), codes=words)
            columns.append(emptied.take(slice(None)))  # which drops the words that no cell holds now
        else:
            columns.append(column)
    return replace(table, columns=tuple(columns))


def check_codes_are_common(table: Table, names: Iterable[str], codes: Sequence[str], least: int) -> None:
    """Raise RareCodeError if a code stands in some, but fewer than `least`, cells of a named column."""
    for column in (column for name in names for column in table.matches(name)) if least > 1 else ():
        if any(np.count_nonzero(found) < least for found in _matches(table, column, codes)):
            raise RareCodeError(
                f"Its --min-cell is {least}, and a code of --missing stands in fewer rows of {column.name!r} "
                "than that; have the site empty those cells itself."
            )


def _matches(table: Table, column: Column, codes: Sequence[str]) -> Iterator[Mask]:
    """Yield the cells of each code that applies to the column and occurs in it."""
    for code in map(MissingCode.parse, codes):
        if (not code.column or column in table.matches(code.column)) and (found := code.cells(column)).any():
            yield found
