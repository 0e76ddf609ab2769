"""Remembering how a column writes its numbers, in case they are codes: 042 and 0042, or 250.1 and 250.10.

A code is a label that looks like a number. A table is read before any job says which columns hold labels, so
every column keeps this record, and it must be cheap. Almost every column pads all its numbers with zeros in
the same way, and two small integers are then enough to rebuild each cell's text. Only the cells that depart
from that padding are recorded one by one.
"""

import re
from array import array
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from walkfit_core.limits import MAX_FEATURES
from walkfit_core.tables.notation import Cell, Notation
from walkfit_core.tables.spelling import code_key, spell, tidy

#: A number with more decimals than this is a measurement, and not a code.
_MAX_DECIMALS = 3

_CODE = re.compile(rf"(\d+)(?:\.(\d{{1,{_MAX_DECIMALS}}}))?|\d+[eE]\d{{1,3}}", re.ASCII)
_MEASUREMENT = re.compile(rf"[-+]?\d*\.\d{{{_MAX_DECIMALS + 1}}}", re.ASCII)


@dataclass(frozen=True, eq=False)
class Numerals:
    """A compact record of how each number in a column was written, such as 042 or 2.50.

    The texts that it gives back have a decimal point and no thousands separators.
    """

    #: Numbers are padded with zeros to this many digits before the point, and after it.
    digits: int = 1
    decimals: int = 0
    #: The distinct texts that depart from that padding, and each cell's index in `others` or -1.
    others: tuple[str, ...] = ()
    codes: NDArray[np.int16] | None = None
    #: Whether the file writes some number as two different codes, such as 042 and 0042. A subset of the rows
    #: keeps this flag.
    are_codes: bool = False

    def padded(self, number: float) -> str:
        if not (match := _CODE.fullmatch(text := spell(number))):
            return text
        return f"{match[1].zfill(self.digits)}.{(match[2] or '').ljust(self.decimals, '0')}".removesuffix(".")

    def texts(self, numbers: NDArray[np.float64]) -> tuple[list[str], NDArray[np.int32]]:
        """Return the distinct texts of the column's `numbers`, and each cell's index among them or -1."""
        positions = np.full(len(numbers), -1, np.int32)
        usual, others = ~np.isnan(numbers), []
        if self.codes is not None:
            unusual = usual & (self.codes >= 0)
            used, positions[unusual] = np.unique(self.codes[unusual], return_inverse=True)
            usual, others = usual & ~unusual, [self.others[code] for code in used]
        values = np.unique(numbers[usual])
        positions[usual] = len(others) + np.searchsorted(values, numbers[usual])
        return [*others, *map(self.padded, values)], positions

    def variants(self, numbers: NDArray[np.float64]) -> NDArray[np.int32] | None:
        """Return for each cell which of its number's spellings it has, counting from 0.

        Return None if no number is written as two different codes.
        """
        if not self.are_codes:
            return None
        texts, positions = self.texts(numbers)
        rank = {code: at for codes in by_number(map(code_key, texts)) for at, code in enumerate(codes)}
        return (
            np.array([*(rank.get(code_key(text), 0) for text in texts), 0], np.int32)[positions]
            if rank
            else None
        )

    def take(self, rows: NDArray[np.intp] | slice) -> Self:
        """Return the record for only these rows, without the texts that they do not use."""
        if self.codes is None:
            return self
        used, codes = np.unique(np.append(self.codes[rows], -1), return_inverse=True)
        others = tuple(self.others[code] for code in used[1:])
        return replace(self, others=others, codes=(codes[:-1] - 1).astype(np.int16) if others else None)


def by_number(texts: Iterable[str]) -> list[list[str]]:
    """Return the groups of two or more texts that have the same numeric value, each group sorted."""
    groups: dict[float, set[str]] = {}
    for text in texts:
        groups.setdefault(float(text), set()).add(text)
    return [sorted(groups[number]) for number in sorted(groups) if len(groups[number]) > 1]


def pooled_numerals(parts: Sequence[tuple[Numerals, NDArray[np.float64]]]) -> Numerals:
    """Return the `Numerals` of a column that is made by joining several files' columns end to end.

    01 in one file and 1 in another count as the same code. Two codes for one number stay distinct only if a
    single file has two for it.
    """
    if all(each.codes is None and not each.are_codes for each, _ in parts):
        return parts[0][0]
    written = [each.texts(numbers) for each, numbers in parts]
    coded = {float(group[0]) for texts, _ in written for group in by_number(map(code_key, texts))}
    first: dict[float, str] = {}
    builder, start = NumeralsBuilder(Notation(".")), 0
    numbers = np.concatenate([own for _, own in parts])
    for texts, positions in written:
        usual = [first.setdefault(float(text), text) for text in texts]
        kept = [
            text if float(text) in coded or code_key(text) == code_key(other) else other
            for text, other in zip(texts, usual, strict=True)
        ]
        builder.add(np.array([*kept, ""], object)[positions].tolist(), numbers[:start])
        start += len(positions)
    return builder.finish(numbers)


class NumeralsBuilder:
    """A builder that collects a column's `Numerals` from successive blocks of cells."""

    def __init__(self, notation: Notation) -> None:
        self._notation = notation
        self._others: dict[str, int] = {}
        self._codes = array("h")
        self.padding = Numerals()
        #: False once the column has shown itself to hold measurements, or too many values for labels.
        self.may_be_codes = True

    def add(self, cells: Sequence[Cell], earlier: NDArray[np.float64]) -> None:
        """Record how `cells` are written. `earlier` holds the numbers of all the column's previous rows."""
        if not self.may_be_codes or self._all_padded_alike(cells, earlier):
            return
        texts = self._code_texts(dict.fromkeys(cells))
        if (
            texts
            and not self._others
            and _may_repad(earlier, self.padding, own := _least_padding(texts.values()))
        ):
            self.padding = own
        found = {
            cell: self._others.setdefault(text, len(self._others))
            for cell, text in texts.items()
            if text != self.padding.padded(float(text))
        }
        if len(self._others) > MAX_FEATURES:
            self._give_up()
        elif found:
            self._pad_to(len(earlier))
            self._codes.extend(found.get(cell, -1) for cell in cells)

    def finish(self, numbers: NDArray[np.float64]) -> Numerals:
        numerals = self.padding
        if not self._others:
            return numerals
        self._pad_to(len(numbers))
        codes = np.frombuffer(self._codes, np.int16)
        # A number can have two spellings only if one of them departs from the padding.
        values = np.array([float(text) for text in self._others])
        usual = values[np.isin(values, numbers[codes < 0])]
        keys = map(code_key, [*self._others, *map(numerals.padded, usual)])
        return replace(numerals, others=tuple(self._others), codes=codes, are_codes=bool(by_number(keys)))

    def _all_padded_alike(self, cells: Sequence[Cell], earlier: NDArray[np.float64]) -> bool:
        """Whether the cells are all words or numbers with one padding, so that none needs recording.

        This is the fast path for the usual block. It may change `self.padding` to fit the cells, if the
        `earlier` numbers allow that.
        """
        try:
            text = "\n".join([*set(cells), ""])  # type: ignore[list-item]  # a typed cell raises TypeError
        except TypeError:
            return False
        mark, digits = self._notation.decimal or ".", self.padding.digits
        if _regular_lines(digits, self.padding.decimals, mark).fullmatch(text):
            return True
        for decimals in () if self._others else range(_MAX_DECIMALS + 1):
            padding = Numerals(digits, decimals)
            if _regular_lines(digits, decimals, mark).fullmatch(text) and _may_repad(
                earlier, self.padding, padding
            ):
                self.padding = padding
                return True
        return False

    def _code_texts(self, cells: Iterable[Cell]) -> dict[Cell, str]:
        texts = {}
        for cell in cells:
            text = self._notation.standard(tidy(cell)) if isinstance(cell, str) else spell(cell)
            if text and _CODE.fullmatch(text):
                texts[cell] = text
            elif text and not self._others and _MEASUREMENT.match(text):
                self._give_up()
                return {}
        return texts

    def _pad_to(self, rows: int) -> None:
        self._codes.extend(array("h", [-1]) * (rows - len(self._codes)))

    def _give_up(self) -> None:
        self.may_be_codes, self.padding, self._others, self._codes = False, Numerals(), {}, array("h")


@cache
def _regular_lines(digits: int, decimals: int, mark: str) -> re.Pattern[str]:
    """Return a pattern for lines that each hold a number with this padding, a negative one, or no number."""
    whole = rf"(?:[1-9][0-9]{{{digits},}}|[0-9]{{{digits}}})"
    least = rf"[{mark}][0-9]{{{decimals}}}" if decimals else ""
    longer = (rf"[{mark}][0-9]{{{places}}}[1-9]" for places in range(decimals, _MAX_DECIMALS))
    number = rf"{whole}(?:{'|'.join([least, *longer])})"
    return re.compile(rf"(?:(?:{number}|[-?]?|(?=[A-Za-z#-]|\d+[-/:]).+)\n)*+")


def _may_repad(earlier: NDArray[np.float64], old: Numerals, new: Numerals) -> bool:
    """Whether both paddings write the `earlier` numbers alike, as neither adds a zero to any of them."""
    numbers = earlier[(earlier >= 0) & (earlier < 2**53)]
    if old.digits != new.digits and (numbers < 10.0 ** min(max(old.digits, new.digits) - 1, 16)).any():
        return False
    places = max(old.decimals, new.decimals) - 1
    return old.decimals == new.decimals or not (np.round(numbers, places) == numbers).any()


def _least_padding(texts: Collection[str]) -> Numerals:
    parts = [match.groups("") for text in texts if (match := _CODE.fullmatch(text)) and match[1]]
    padded = any(len(whole) > 1 and whole[0] == "0" for whole, _ in parts)
    return Numerals(
        digits=min(len(whole) for whole, _ in parts) if padded else 1,
        decimals=min((len(fraction) for _, fraction in parts), default=0),
    )


def may_depart(
    text: NDArray[np.uint8], starts: NDArray[np.intp], ends: NDArray[np.intp], paddings: Sequence[Numerals]
) -> NDArray[np.bool_]:
    """Return for each column of a block whether some number in it may depart from the column's padding.

    This is a quick test on the block's bytes, whose fields are `text[starts[row, column] : ends[row,
    column]]`.
    """
    digits = np.array([min(each.digits, 100) for each in paddings], np.int8)
    decimals = np.array([each.decimals for each in paddings], np.int8)
    width = np.minimum(ends - starts, 127).astype(np.int8)
    if (widest := int(width.max())) <= 1 and digits.max() == 1 and not decimals.any():
        return np.zeros(len(paddings), np.bool_)
    # Row `back` of this view has the character that many places before each position of `text`.
    before = sliding_window_view(np.pad(text, (_MAX_DECIMALS + 1, 0)), len(text))[::-1]
    first, last = text.take(starts), before[1].take(ends)
    places, exponent = np.zeros(width.shape, np.int8), np.zeros(width.shape, np.bool_)
    for back in range(1, min(_MAX_DECIMALS + 1, widest)):
        character = before[back + 1].take(ends) * (width > back)
        places += np.int8(back) * (character == ord("."))
        exponent |= (character | 0x20) == ord("e")
    whole = width - places - (places > 0)
    departs = exponent | (places < decimals) | (whole < digits)
    departs |= ((places > decimals) & (last == ord("0"))) | ((whole > digits) & (first == ord("0")))
    is_code = (first >= ord("0")) & (first <= ord("9"))  # which neither a gap nor a negative number is
    return np.asarray((departs & is_code).any(axis=0))
