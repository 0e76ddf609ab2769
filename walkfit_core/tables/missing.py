"""Applying --missing: the codes that stand for missing values, such as a sensor's -200 for no reading."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from walkfit_core.errors import DataError, InputError
from walkfit_core.maths.diagnostics.screening import looks_like_code
from walkfit_core.tables.column import Column, Mask
from walkfit_core.tables.notation import Notation
from walkfit_core.tables.spelling import tidy
from walkfit_core.tables.table import Table


@dataclass(frozen=True)
class MissingCode:
    """A number or a word that stands for a missing value in `column`, or in all columns if that is empty."""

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

    @property
    def number(self) -> float | None:
        return Notation(".").parse(self.code)

    def could_be_a_value(self, column: Column) -> bool:
        """Whether the code could be a real value of the column, which would let a job test a guess."""
        return not column.has_numbers if self.number is None else not looks_like_code(self.number)

    def cells(self, column: Column) -> Mask:
        """Return the cells that hold the code. A word matches in any case, and a number in any spelling."""
        found = column.where([word.casefold() == self.code.casefold() for word in column.words])
        if (number := self.number) is not None:
            found |= column.numbers == number
            with np.errstate(over="ignore"):
                single = float(np.float32(number))
            # A source in single precision holds -999.9 as -999.9000244. Whole numbers may be identifiers.
            if single and np.isfinite(single) and not (number.is_integer() and abs(number) < 2**53):
                found |= column.numbers == single
        return found


class RareCodeError(DataError):
    """The error for a missing-value code that could single out a few of a site's rows.

    Comparing a fit that uses the code with one that does not would reveal those rows.
    """


def columns_named(codes: Iterable[str]) -> list[str]:
    """Return the names of the columns that have a code of their own."""
    return [name for text in codes if (name := MissingCode.parse(text).column)]


def without_codes(table: Table, codes: Sequence[str], least: int = 0) -> Table:
    """Return the table with each cell that holds one of the `codes` emptied.

    A code that could be a true value is ignored in a column where it stands in fewer than `least` cells.
    """
    if not codes:
        return table
    columns = []
    for column in table.columns:
        matches = [
            found
            for code, found in _matches(table, column, codes)
            if np.count_nonzero(found) >= least or not code.could_be_a_value(column)
        ]
        columns.append(column.emptied(np.logical_or.reduce(matches)) if matches else column)
    return replace(table, columns=tuple(columns))


def check_codes_are_common(table: Table, names: Iterable[str], codes: Sequence[str], least: int) -> None:
    """Raise RareCodeError if a site whose --min-cell is `least` must not apply the codes to these columns.

    The refusal itself must not confirm a guess at a real value. So a number that does not look like a code is
    refused whether or not it occurs. A rare label is not refused here: `without_codes` ignores it, and the
    check on small cells deals with its rows.
    """
    if least <= 1:
        return
    if any(
        code.number is not None and not looks_like_code(code.number) for code in map(MissingCode.parse, codes)
    ):
        raise RareCodeError(
            "Under its --min-cell it takes only numbers that look like codes, such as -200 or 9999, for "
            "--missing; have the site empty those cells itself."
        )
    for column in (column for name in names for column in table.matches(name)):
        for code, found in _matches(table, column, codes):
            if np.count_nonzero(found) < least and not code.could_be_a_value(column):
                raise RareCodeError(
                    f"Its --min-cell is {least}, and a code of --missing stands in fewer rows of "
                    f"{column.name!r} than that; have the site empty those cells itself."
                )


def _matches(table: Table, column: Column, codes: Sequence[str]) -> Iterator[tuple[MissingCode, Mask]]:
    """Yield each code that applies to the column and occurs in it, with its cells."""
    for code in map(MissingCode.parse, codes):
        if (not code.column or column in table.matches(code.column)) and (found := code.cells(column)).any():
            yield code, found
