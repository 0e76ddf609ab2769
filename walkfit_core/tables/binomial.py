"""Grouped binomial data, in which a row stands for several trials and its target for their successes."""

from collections.abc import Iterable

import numpy as np

from walkfit_core.errors import DataError
from walkfit_core.tables.cells import SmallCellError, any_small, has_rare_value
from walkfit_core.tables.column import Codes, Column, Floats, Mask
from walkfit_core.tables.roles import check_counts
from walkfit_core.tables.spelling import label_key
from walkfit_core.tables.table import Table
from walkfit_core.tables.values import as_numbers

#: The two ways to fit such data, for a message.
REMEDY = (
    "name the column with each row's number of trials in --weights, or give the count of successes as "
    "--target and that column as --trials"
)


def are_proportions(values: Floats) -> bool:
    """Whether all of `values` are from 0 to 1, and some are strictly between."""
    return bool(((values >= 0) & (values <= 1)).all() and (values % 1).any())


def spell_proportions(labels: Iterable[str]) -> bool:
    """As `are_proportions`, for the labels that sites have shared."""
    try:
        return are_proportions(np.array([float(label_key(label)) for label in labels]))
    except ValueError:
        return False


def read_proportions(table: Table, target: Column, trials: Floats | None, rows: Mask) -> Floats:
    """Return each row's share of successes. With no `trials` that is the target, checked in `rows`."""
    values = as_numbers(table, target)
    if trials is None:
        if (outside := rows & ((values < 0) | (values > 1))).any():
            raise DataError(
                f"{table.place(target, outside)}: the proportion is not from 0 to 1; correct it, or empty "
                "the cell to drop the row."
            )
        return values
    remedy = "if the column holds proportions, give --weights in place of --trials; otherwise correct it"
    check_counts(table, target, values, "number of successes", remedy)
    if (excess := values > trials).any():
        raise DataError(
            f"{table.place(target, excess)}: there are more successes than trials; correct the row, or check "
            "that --trials counts the successes and the failures together."
        )
    return values / np.where(trials > 0, trials, np.nan)


def typo_warnings(table: Table, target: Column, rows: Mask) -> list[str]:
    """Warn of a target that counts as proportions only because of one or two cells, among many 0s and 1s."""
    fractions = rows & (target.numbers % 1 > 0)
    if np.count_nonzero(fractions) > 2 or np.count_nonzero(rows) < 20:
        return []
    return [
        f"{table.place(target, fractions)}: the target is a fraction here and is 0 or 1 in nearly every "
        "other row, so it was read as proportions; correct the cell if the target has two classes."
    ]


def checked_outcomes(target: Column, proportions: Floats, least: int) -> tuple[Codes, ...]:
    """Group the rows by whether they have a success, and by whether they have a failure.

    The rows with a success are a cell, as the positive class is, because the sums would give their features
    away if they were few. So are those with a failure, and those with one of only two proportions. Raises
    SmallCellError for a cell of under `least` rows.
    """
    groupings = tuple(some.astype(np.int32) for some in (proportions > 0, proportions < 1) if least > 1)
    if has_rare_value(proportions, least) or any(any_small(cells[cells > 0], least) for cells in groupings):
        raise SmallCellError(target.name, least)
    return groupings
