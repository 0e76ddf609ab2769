"""Reading a column as numbers or as labels, and refusing one that is neither."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from walkfit_core.errors import DataError
from walkfit_core.tables.column import Codes, Column, Floats, Mask
from walkfit_core.tables.matching import answer, spellings_of_one_answer
from walkfit_core.tables.notation import marks
from walkfit_core.tables.numerals import by_number
from walkfit_core.tables.quantities import is_date_or_time, is_month, may_be_amount, unit_of
from walkfit_core.tables.spelling import TRUTH, code_key, is_placeholder, label_key
from walkfit_core.tables.table import Table

# Short labels whose case is only ever a matter of typing.
_CASELESS = frozenset({"y", "n", "no", "m", "f", "t", "ok", "on"})

# A column with fewer different values than this shows too little to tell amounts from labels.
_FEW_LABELS = 10


@dataclass(frozen=True)
class Labels:
    """A column that has been read as a category."""

    #: The commonest spelling of each distinct label.
    spellings: list[str]
    #: Each cell's position among them, or -1 where it is missing.
    codes: Codes

    def among(self, rows: Mask) -> list[str]:
        """The labels that occur in `rows`, none of which may be missing."""
        return [self.spellings[code] for code in np.flatnonzero(np.bincount(self.codes[rows]))]


def holds_numbers(column: Column) -> bool:
    """Whether the column is meant as numbers. True and false count as 1 and 0."""
    words = [word for word in column.words if not is_placeholder(word)]
    return column.has_numbers or (bool(words) and all(word.lower() in TRUTH for word in words))


def as_numbers(table: Table, column: Column, *, may_be_labels: bool = True) -> Floats:
    """The column's finite values, with NaN for missing ones. The result may be the column's own array."""
    values = column.numbers
    if column.codes is not None:
        is_flag = np.isin(values[~np.isnan(values)], (0, 1)).all()
        meanings = [TRUTH.get(word.lower()) if is_flag else None for word in column.words]
        if not column.has_numbers:  # a model that was fitted to true and false takes yes and no
            meanings = [
                None if (meaning := answer(word)) is None else float(meaning) for word in column.words
            ]
        stray = [
            meaning is None and not is_placeholder(word)
            for word, meaning in zip(column.words, meanings, strict=True)
        ]
        if any(stray):
            raise _not_a_number(table, column, column.where(stray), may_be_labels)
        values = np.where(column.codes < 0, values, np.array(meanings, np.float64)[column.codes])
    if (infinite := np.isinf(values)).any():
        raise DataError(
            f"{table.place(column, infinite)}: the number is infinite; "
            "correct it, or empty the cell to drop the row."
        )
    return values


def as_labels(table: Table, column: Column) -> Labels:
    """The column's cells as labels. Spellings that differ only in case or spacing are one label.

    A number keeps its zeros, as in 042, since another site may have both that code and 0042.
    """
    if (inexact := np.isfinite(column.numbers) & (np.abs(column.numbers) >= 2**53)).any():
        raise DataError(
            f"{table.place(column, inexact)}: the number is too large to serve as a label; "
            "use shorter codes, or begin each with a letter."
        )
    numerals, positions = column.numerals.texts(column.numbers)
    cells = np.full(table.rows, -1, np.int32) if column.codes is None else column.codes.copy()
    cells[positions >= 0] = len(column.words) + positions[positions >= 0]
    written = [*column.words, *map(code_key, numerals)]
    key_of = code_key if column.numerals.are_codes else label_key

    counts = np.bincount(cells[cells >= 0], minlength=len(written))
    known: dict[str, int] = {}
    spellings: list[str] = []
    merged = np.full(len(written) + 1, -1, np.int32)
    for code in sorted(range(len(written)), key=lambda code: (-counts[code], written[code])):
        key = key_of(written[code])
        if key not in known:
            known[key] = len(spellings)
            spellings.append(written[code])
        elif len(key) <= 2 and key.isalpha() and key not in _CASELESS:
            raise DataError(
                f"{table.place(column, cells == code)}: a short label differs from another only in case, "
                "as AA and Aa do; spell them alike if they are one label, or rename one if they are two."
            )
        merged[code] = known[key]
    return Labels(spellings, merged[cells])


def as_classes(table: Table, column: Column) -> Labels:
    """A binary target's labels. Among numbers, a placeholder such as "None" is missing, not a class."""
    labels = as_labels(table, column)
    if not holds_numbers(column):
        return labels
    placeholders = column.where([is_placeholder(word) for word in column.words])
    return Labels(labels.spellings, np.where(placeholders, np.int32(-1), labels.codes))


def numeral_warnings(table: Table, column: Column, rows: Mask, counted_as: str | None) -> list[str]:
    """Sentences that quote the labels in `rows` that are one number written in several ways.

    `counted_as` says what different codes become, such as "sites". With None they count as one.
    """
    if column.numerals.codes is None:
        return []
    groups = by_number(column.numerals.take(np.flatnonzero(rows)).texts(column.numbers[rows])[0])
    apart = [group for group in groups if counted_as and len(set(map(code_key, group))) > 1]
    together = [group for group in groups if group not in apart]
    outcomes = (
        (
            apart,
            f"different {counted_as}; spell them alike if they are one, or else begin each with a letter",
        ),
        (together, "one label; spell them alike if they are, or else begin each with a letter"),
    )
    warnings = []
    for (first, *others), outcome in ((found, outcome) for found, outcome in outcomes if found):
        more = f", and {len(others):,} more in several ways" if others else ""
        warnings.append(
            f"{table.label}: column {column.name!r} writes one number as "
            f"{' and as '.join(map(repr, first[:3]))}{more}. They count as {outcome}."
        )
    return warnings


def label_warnings(table: Table, column: Column, labels: Sequence[str], *, declared: bool) -> list[str]:
    """Sentences about a column's `labels` that may not be meant as so many labels. They quote no cell."""
    subject = f"{table.label}: column {column.name!r}"
    warnings = []
    if spellings_of_one_answer(labels):
        warnings.append(
            f"{subject} seems to write yes or no in more than one way. The spellings count as different "
            "labels; if they mean the same, spell them alike."
        )
    for looks_so, what in () if declared else ((is_month, "months"), (may_be_amount, "amounts of money")):
        if len(labels) > 1 and _most(looks_so, labels):
            warnings.append(
                f"{subject} may hold {what}, and each one counts as a label; turn them into numbers, "
                "or name the column in --categorical if they are labels."
            )
    return warnings


def _most(test: Callable[[str], object], words: Sequence[str]) -> bool:
    return 2 * sum(bool(test(word)) for word in words) > len(words)


def check_words_are_labels(table: Table, column: Column) -> None:
    """Refuse a text column that holds dates, or numbers in a form that could not be read."""
    words = [word for word in column.words[:1000] if not is_placeholder(word)]
    first = column.where([not is_placeholder(word) for word in column.words])
    if _most(is_date_or_time, words):
        raise DataError(
            f"{table.place(column, first)}: the column holds dates or times; turn them into numbers, "
            "as hour(), weekday() and month() do in --formula, leave it out with --exclude, or make each "
            "one a level with --categorical."
        )
    if _most(marks, words):
        raise _not_a_number(table, column, column.where([bool(marks(word)) for word in column.words]))
    # COP26 and RON 95 are labels, unless there are many such values and they hardly recur.
    recur = len(words) < _FEW_LABELS or 2 * len(words) <= np.count_nonzero(first)
    # 5 kg and 7 kg share a unit, whereas 1st and 2nd, or 1A and 2B, do not.
    units = Counter(filter(None, (unit_of(word) for word in words if not (recur and may_be_amount(word)))))
    if (shared := max(units.values(), default=0)) > 1 and 2 * shared > len(words):
        raise DataError(
            f"{table.place(column, first)}: the numbers carry a unit, such as % or a currency; "
            "remove it, or name the column in --categorical if they are labels."
        )


def _not_a_number(table: Table, column: Column, stray: Mask, may_be_labels: bool = True) -> DataError:
    assert column.codes is not None
    place = table.place(column, stray)
    readings = marks(word := column.words[column.codes[stray.argmax()]])
    if (word[0] + word[-1] == "()" and marks(word[1:-1])) or (word[-1] == "-" and marks(word[:-1])):
        return DataError(
            f"{place}: this number has brackets around it or a minus sign after it; "
            "write a negative number with the sign in front."
        )
    if len(readings) == 2:
        return DataError(
            f"{place}: the mark in this number could be a decimal mark or a thousands separator; "
            "say which is the decimal mark with --decimal . or --decimal ,"
        )
    if readings:
        return DataError(
            f"{place}: this number has another decimal mark than the rest of the file; "
            "correct it, or give --decimal."
        )
    if not may_be_labels:
        return DataError(
            f"{place}: text stands where a number should be; correct it, or empty the cell to drop the row."
        )
    numbers = ~np.isnan(column.numbers)
    if 0 < np.count_nonzero(numbers) < np.count_nonzero(stray):
        return DataError(
            f"{table.place(column, numbers)}: a number stands in a column of text; "
            "name the column in --categorical if all its values are labels, or leave it out with --exclude."
        )
    return DataError(
        f"{place}: text stands where a number should be; correct it, empty the cell to drop the row, "
        "or name the column in --categorical if its values are labels."
    )
