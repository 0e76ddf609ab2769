"""Detecting how a file writes its numbers, as 1,234.5 or as 1.234,5, and parsing them.

A file has one decimal mark, which is inferred from the cells that can be read in only one way. A cell that
does not follow that notation is kept as text, and is reported if the job uses its column.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from walkfit_core.tables.spelling import tidy

#: One cell of a table: text as the file spells it, or a number if the file's format has types.
Cell = str | float


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    # Indian notation groups the higher digits in twos: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}([{thousands} '’]\d{{3}})+|[1-9]\d?([{thousands}]\d\d)+[{thousands}]\d{{3}}"
    digits = rf"(\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(({digits})(e[+-]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_PLAIN = {mark: re.compile(rf"[0-9eE+\- {mark or ''}]*") for mark in (".", ",", None)}


def marks(word: str) -> list[str]:
    """Return the decimal marks with which `word` is a number: both for 12 and 1.234, and none for text."""
    return [mark for mark, grammar in _GRAMMAR.items() if grammar.fullmatch(word)]


def looks_numeric(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_GRAMMAR["."].fullmatch(cell) or marks(tidy(cell)))


@dataclass(frozen=True)
class Notation:
    """The way in which one file writes numbers: its decimal mark, and whether it groups thousands."""

    #: "." or ",". It is None if no cell has shown the mark, and then only numbers without one are read.
    decimal: str | None
    #: Whether the other mark is known to group thousands, so that 1,234 needs no further evidence.
    groups: bool = False

    def parse(self, word: str) -> float | None:
        """Return the correctly rounded value of `word`, or None if it is not certainly a number.

        The word must have been through `tidy`.
        """
        return None if (text := self.standard(word)) is None else float(text)

    def standard(self, word: str) -> str | None:
        """Rewrite a tidied `word` with a decimal point and no thousands separators.

        Return None if it is not certainly a number.
        """
        mark = self.decimal or "."
        if not _GRAMMAR[mark].fullmatch(word):
            return None
        other = "," if mark == "." else "."
        if self.decimal is None and (mark in word or other in word):
            return None
        if not self.groups and other in word and _GRAMMAR[other].fullmatch(word):
            return None
        return word.translate(_TO_PYTHON[mark])

    def parse_plain(self, cells: Sequence[Cell]) -> NDArray[np.float64] | None:
        """Parse all the `cells` quickly if each is a number without thousands separators, or return None."""
        try:
            text = "".join(cells)  # type: ignore[arg-type]  # a typed cell raises TypeError
            # float() alone would also accept 1_000.
            if not _PLAIN[self.decimal].fullmatch(text):
                return None
            if self.decimal == ",":
                cells = [str(cell).replace(",", ".") for cell in cells]
            return np.fromiter(map(float, cells), np.float64, len(cells))
        except (TypeError, ValueError):
            return None


def detect_notation(
    columns: Iterable[Iterable[Cell]], *, decimal: str | None = None, point_is_usual: bool = False
) -> Notation:
    """Return the notation with the user's `decimal` mark, or else the one that the cells show most.

    `point_is_usual` is for sources, such as comma-separated files, where the point in 1.234 is a decimal
    point unless other cells show otherwise.
    """
    if decimal:
        return Notation(decimal, groups=True)
    votes = sum(map(_vote, columns), Counter[str]())
    if not votes:
        return Notation("." if point_is_usual else None)
    if votes[","] <= votes["."] or (point_is_usual and votes["."]):
        return Notation(".", groups=not votes[","])
    return Notation(",", groups=not votes["."] and not point_is_usual)


def _vote(cells: Iterable[Cell], enough: int = 9) -> Counter[str]:
    """Return the decimal mark that a column's unambiguous cells show most, with its count up to `enough`.

    Only the commoner mark is returned, so that a typo in the column is not counted as evidence.
    """
    shown: Counter[str] = Counter()
    for cell in cells:
        if isinstance(cell, str) and not cell.isdigit() and len(fits := marks(tidy(cell))) == 1:
            shown[fits[0]] += 1
            if shown[fits[0]] == enough:
                break
    return Counter(dict(shown.most_common(1)))
