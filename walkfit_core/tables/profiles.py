"""Profiles of a site's columns for `walkfit describe`, in figures that reveal no single row.

Unlike a fit, profiling refuses no column. It reports the column's kind, and whatever figures it can.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from walkfit_core.errors import DataError
from walkfit_core.maths.numerics import moments
from walkfit_core.tables.cells import has_rare_value
from walkfit_core.tables.column import Column, Floats
from walkfit_core.tables.description import EMPTY, MAX_CLASSES, NUMBER, TEXT, is_identifier
from walkfit_core.tables.quantities import is_date_or_time
from walkfit_core.tables.spelling import is_placeholder
from walkfit_core.tables.table import Table
from walkfit_core.tables.values import as_labels, as_numbers, check_words_are_labels, holds_numbers

#: The kinds that only a profile has. MIXED is numbers among which some cells are not, and IDENTIFIER includes
#: free text. WITHHELD is numbers that are too few to be described, and UNREADABLE is all that is left.
MIXED, DATE, IDENTIFIER, WITHHELD, UNREADABLE = "mixed", "date", "identifier", "withheld", "unreadable"

#: A column with more labels than this is taken for an identifier, unless it is declared a category.
_MAX_LABELS = 50


@dataclass(frozen=True)
class Profile:
    """A summary of one column at one site: its kind, and its mean and spread or its labels' counts."""

    kind: str
    missing: int = 0
    #: How many values the figures below cover.
    count: int = 0
    mean: float = 0.0
    #: The sum of squared deviations from the mean.
    squares: float = 0.0
    labels: Mapping[str, int] = field(default_factory=dict)
    #: Why a fit could not use the column. It holds no cell value.
    problem: str = ""


def profile(table: Table, name: str, *, declared: bool, least_values: int, least_cell: int) -> Profile:
    """Return the profile of the column `name`. `declared` says that the job declares it categorical.

    The figures of a numeric column are withheld if it has fewer than `least_values` values, or has just two
    distinct values of which one is in fewer than `least_cell` rows. Rare labels are not removed, so pass the
    labels through `common_labels` before they leave the site.
    """
    try:
        column = table.column(name)
    except DataError as error:
        return Profile(UNREADABLE, problem=str(error))
    declared = declared or column.categorical
    missing = int(np.count_nonzero(np.isnan(column.numbers) & ~column.where([True] * len(column.words))))
    if column.is_empty:
        return Profile(EMPTY, missing)
    try:
        if not declared and holds_numbers(column):
            return _of_numbers(as_numbers(table, column), least_values, least_cell)
        return _of_labels(table, column, missing, declared=declared)
    except DataError as error:
        numbers = np.where(np.isfinite(column.numbers), column.numbers, np.nan)
        if declared or 2 * np.count_nonzero(~np.isnan(numbers)) <= table.rows - missing:
            return Profile(UNREADABLE, missing, problem=str(error))
        found = _of_numbers(numbers, least_values, least_cell)
        return replace(found, kind=MIXED if found.count else WITHHELD, problem=str(error))


def common_labels(counts: Mapping[str, int], least: int, total: int) -> dict[str, int]:
    """Return the counts of the labels that may be shown, which are those in at least `least` rows.

    The other labels form one remainder of the `total` rows. A remainder of fewer than `least` rows would
    reveal the count of a rare label, so the next rarest label is then hidden too. This is called
    complementary suppression.
    """
    shown = {label: count for label, count in counts.items() if count >= least}
    if shown and 0 < total - sum(shown.values()) < least:
        del shown[min(shown, key=shown.__getitem__)]
    return shown


def merged(lists: Iterable[Sequence[str]], key: Callable[[str], str]) -> list[str]:
    """Return the names in several sites' lists, each once.

    Names with the same `key` count as one name, unless a single site has more than one of them.
    """
    found: dict[str, list[str]] = {}
    for names in lists:
        own: dict[str, list[str]] = {}
        for name in names:
            own.setdefault(key(name), []).append(name)
        for same, spellings in own.items():
            known = found.setdefault(same, spellings)
            if len(spellings) > 1 or len(known) > 1:
                found[same] = list(dict.fromkeys(known + spellings))
    return [name for spellings in found.values() for name in spellings]


def matched(own: Iterable[str], fleets: Sequence[str], key: Callable[[str], str]) -> dict[str, str]:
    """Map each name in `fleets`, a result of `merged`, to the site's `own` spelling of it, if it has one."""
    exact, by_key = set(fleets), {key(name): name for name in reversed(fleets)}
    own = sorted(own, key=exact.__contains__)  # an exact spelling comes last, and so wins
    return {name if name in exact else by_key[key(name)]: name for name in own if key(name) in by_key}


def _of_numbers(numbers: Floats, least_values: int, least_cell: int) -> Profile:
    values = numbers[~np.isnan(numbers)]
    missing = len(numbers) - len(values)
    if len(values) < least_values or has_rare_value(values, least_cell):
        return Profile(WITHHELD, missing)
    measured = moments.measure(np.empty((len(values), 0)), values, with_factor=False)
    return Profile(NUMBER, missing, len(values), float(measured.means[0]), float(measured.squares[0]))


def _of_labels(table: Table, column: Column, missing: int, *, declared: bool) -> Profile:
    if not declared:
        words = [word for word in column.words[:1000] if not is_placeholder(word)]
        if 2 * sum(map(is_date_or_time, words)) > len(words):
            return Profile(DATE, missing)
        check_words_are_labels(table, column)
    labels, rows = as_labels(table, column), table.rows - missing
    distinct = len(labels.spellings)
    if distinct > (MAX_CLASSES if declared else _MAX_LABELS) or is_identifier(distinct, rows):
        return Profile(IDENTIFIER, missing)
    counts = np.bincount(labels.codes[labels.codes >= 0], minlength=distinct).tolist()
    found = dict(zip(labels.spellings, counts, strict=True))
    if not declared and _is_free_text(found):
        return Profile(IDENTIFIER, missing)
    return Profile(TEXT, missing, rows, labels=found)


def _is_free_text(counts: Mapping[str, int]) -> bool:
    """Whether most of the labels are phrases that hardly recur. A few stock phrases may be among them."""
    return 2 * sum(count < 3 and len(label.split()) > 3 for label, count in counts.items()) >= len(counts)
