"""One column of a table, in which each cell is a number, a word (any other text) or missing."""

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
    """A named column of a table, whose cells may be a mixture of numbers, words and missing values.

    A cell is missing if it has neither a number in `numbers` nor a word in `codes`. Whether the column is
    numeric or categorical is decided later, when a job uses it.
    """

    name: str
    #: Each cell's number, or NaN where the cell is not a number.
    numbers: Floats
    #: The distinct words, and each cell's index in `words` or -1. `codes` is None if there are no words.
    words: tuple[str, ...] = ()
    codes: Codes | None = None
    #: Whether the source itself typed the column as a category.
    categorical: bool = False
    #: The labels of an ordered category, in that order.
    order: tuple[str, ...] = ()
    #: The reason why the column cannot be used, if any. It is raised as an error only if a job uses it.
    problem: str = ""
    #: How the numbers were written, which matters if they turn out to be labels such as 042.
    numerals: Numerals = Numerals()  # noqa: RUF009  # it is frozen

    @property
    def has_numbers(self) -> bool:
        return not (np.isnan(self.numbers[:1]).all() and np.isnan(self.numbers).all())

    @property
    def is_empty(self) -> bool:
        return not self.words and not self.has_numbers

    def where(self, chosen_words: Sequence[bool]) -> Mask:
        """Return a mask of the cells that hold a chosen word. `chosen_words` has one flag per word."""
        if self.codes is None:
            return np.zeros(len(self.numbers), np.bool_)
        return np.array([*chosen_words, False])[self.codes]

    def emptied(self, cells: Mask) -> Self:
        """Return the column with these cells missing."""
        codes = None if self.codes is None else np.where(cells, np.int32(-1), self.codes)
        column = replace(self, numbers=np.where(cells, np.nan, self.numbers), codes=codes)
        return column.take(slice(None))  # which drops the words that no cell holds now

    def take(self, rows: Indices | slice) -> Self:
        """Return a column with only these rows, and with only the words that they use."""
        taken = replace(self, numbers=self.numbers[rows], numerals=self.numerals.take(rows))
        if self.codes is None:
            return taken
        used, codes = np.unique(np.append(self.codes[rows], -1), return_inverse=True)
        words = tuple(self.words[code] for code in used[1:])
        renumbered = (codes[:-1] - 1).astype(np.int32) if words else None
        return replace(taken, words=words, codes=renumbered)


class ColumnBuilder:
    """A builder that collects one `Column` from successive blocks of cells.

    Its buffers grow in place, because joining a list of blocks at the end would hold the table in memory
    twice.

    The module `checkpoints` relies on this builder and its `NumeralsBuilder` changing an array or a
    dictionary only by appending to it or by replacing it.
    """

    def __init__(self, notation: Notation) -> None:
        self._notation = notation
        self._numbers = array("d")
        self._codes = array("i")
        self._words: dict[str, int] = {}
        #: `is_plain` says whether every cell that came as text has been missing or a number without thousands
        #: separators. `gaps` holds the spellings of those missing cells, such as "NA".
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
        # Dashes count as missing, unless the column also has "+". If it has nothing but dashes, they are kept
        # as words, and their meaning is decided when the sites' columns are compared.
        shows_meaning = column.has_numbers or not DASHES.issuperset(self._words)
        if shows_meaning and "+" not in self._words and not DASHES.isdisjoint(self._words):
            dashes = column.where([word in DASHES for word in column.words])
            return replace(column, codes=np.where(dashes, np.int32(-1), codes)).take(slice(None))
        return column

    def _with_gaps(self, cells: Sequence[Cell]) -> Floats | None:
        """Parse `cells` with NaN for the missing ones. Return None if any other is not a plain number."""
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
