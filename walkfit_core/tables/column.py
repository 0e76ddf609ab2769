"""One column, in which each cell is a number, a word or missing."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np
from numpy.typing import NDArray

from walkfit_core.tables.notation import Cell, Notation
from walkfit_core.tables.numerals import Numerals, NumeralsBuilder
from walkfit_core.tables.spelling import DASHES, MISSING, tidy

Floats = NDArray[np.float64]
Codes = NDArray[np.int32]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    #: NaN where the cell is not a number.
    numbers: Floats
    #: The distinct words, and each cell's position among them or -1. No codes are kept without words.
    words: tuple[str, ...] = ()
    codes: Codes | None = None
    #: Whether the source itself typed the column as a category.
    categorical: bool = False
    #: The labels of an ordered category, in that order.
    order: tuple[str, ...] = ()
    #: Why the column cannot be used. It is raised only if a job tries to.
    problem: str = ""
    #: How its numbers were written, in case they are codes.
    numerals: Numerals = Numerals()  # noqa: RUF009  # it is frozen

    @property
    def has_numbers(self) -> bool:
        return not (np.isnan(self.numbers[:1]).all() and np.isnan(self.numbers).all())

    @property
    def is_empty(self) -> bool:
        return not self.words and not self.has_numbers

    def where(self, chosen_words: Sequence[bool]) -> Mask:
        """The cells that hold one of the chosen words."""
        if self.codes is None:
            return np.zeros(len(self.numbers), np.bool_)
        return np.array([*chosen_words, False])[self.codes]

    def take(self, rows: Indices | slice) -> Self:
        """Some of the cells. Words that they do not use stay behind."""
        taken = replace(self, numbers=self.numbers[rows], numerals=self.numerals.take(rows))
        if self.codes is None:
            return taken
        used, codes = np.unique(np.append(self.codes[rows], -1), return_inverse=True)
        words = tuple(self.words[code] for code in used[1:])
        renumbered = (codes[:-1] - 1).astype(np.int32) if words else None
        return replace(taken, words=words, codes=renumbered)


class ColumnBuilder:
    """Collects a column block by block.

    The buffers grow in place. Joining a list of blocks at the end would hold the table twice.

    `checkpoints` relies on this builder and its `NumeralsBuilder` only appending to an array or a dictionary,
    or else replacing it.
    """

    def __init__(self, notation: Notation) -> None:
        self._notation = notation
        self._numbers = array("d")
        self._codes = array("i")
        self._words: dict[str, int] = {}
        #: Whether each cell that came as text has been a plain number or missing, and how those were spelled.
        self.is_plain = True
        self.gaps: set[str] = set()
        self.numerals = NumeralsBuilder(notation)

    def add_numbers(self, numbers: Floats) -> None:
        self._numbers.frombytes(np.ascontiguousarray(numbers).view(np.uint8).data)

    def add_cells(self, cells: Sequence[Cell]) -> None:
        self.numerals.add(cells, np.frombuffer(self._numbers, np.float64))
        if (numbers := self._notation.parse_plain(cells)) is not None:
            self.add_numbers(numbers)
            return
        if self.is_plain and (numbers := self._with_gaps(cells)) is not None:
            self.gaps |= MISSING.intersection(cells)
            self.add_numbers(numbers)
            return
        self.is_plain = False
        distinct = {cell: position for position, cell in enumerate(dict.fromkeys(cells))}
        self.add_coded(list(distinct), np.fromiter(map(distinct.__getitem__, cells), np.int32, len(cells)))

    def add_coded(self, distinct: Sequence[Cell], positions: Codes) -> None:
        """Add the cells `distinct[positions]`, reading each distinct one only once."""
        numbers = np.full(len(distinct), np.nan)
        codes = np.full(len(distinct), -1, np.int32)
        for position, cell in enumerate(distinct):
            if not isinstance(cell, str):
                numbers[position] = cell
            elif (word := tidy(cell)) in MISSING:
                continue
            elif (number := self._notation.parse(word)) is not None:
                numbers[position] = number
            else:
                codes[position] = self._code(word)
        self._add(numbers[positions], codes[positions])

    def add_column(self, column: Column) -> None:
        if column.codes is None:
            self.add_numbers(column.numbers)
        else:
            self._add(column.numbers, np.array([*map(self._code, column.words), -1], np.int32)[column.codes])

    def finish(self, name: str) -> Column:
        numbers = np.frombuffer(self._numbers, np.float64)
        numerals = self.numerals.finish(numbers)
        if not self._words:
            return Column(name, numbers, numerals=numerals)
        self._pad_codes()
        codes = np.frombuffer(self._codes, np.int32)
        column = Column(name, numbers, tuple(self._words), codes, numerals=numerals)
        # A column of nothing but dashes does not show what they mean, so the fleet is left to decide.
        shows_meaning = column.has_numbers or not DASHES.issuperset(self._words)
        if shows_meaning and "+" not in self._words and not DASHES.isdisjoint(self._words):
            dashes = column.where([word in DASHES for word in column.words])
            return replace(column, codes=np.where(dashes, np.int32(-1), codes)).take(slice(None))
        return column

    def _with_gaps(self, cells: Sequence[Cell]) -> Floats | None:
        """The cells, if each is a plain number or missing."""
        present = ~np.fromiter(map(MISSING.__contains__, cells), np.bool_, len(cells))
        if (values := self._notation.parse_plain(list(compress(cells, present.tolist())))) is None:
            return None
        numbers = np.full(len(cells), np.nan)
        numbers[present] = values
        return numbers

    def _code(self, word: str) -> int:
        return self._words.setdefault(word, len(self._words))

    def _add(self, numbers: Floats, codes: Codes) -> None:
        if self._words:
            self._pad_codes()
            self._codes.frombytes(codes.tobytes())
        self.add_numbers(numbers)

    def _pad_codes(self) -> None:
        self._codes.extend(array("i", [-1]) * (len(self._numbers) - len(self._codes)))
