"""The columns that are neither target nor feature: weights, offset, exposure and trials."""

from dataclasses import dataclass

import numpy as np

from walkfit_core.errors import DataError
from walkfit_core.tables.column import Column, Floats
from walkfit_core.tables.table import Table
from walkfit_core.tables.values import as_numbers

#: Each role is a field of `Selection` and of `Layout`, and that field holds the name of a column.
ROLES = ("weights", "offset", "exposure", "trials")


@dataclass(frozen=True, kw_only=True)
class Roles:
    """The names of a job's columns of weights, offset, exposure and trials. An empty name means none."""

    #: A row's variance is inversely proportional to its weight, as with statsmodels' var_weights.
    weights: str = ""
    #: The offset is added to the linear predictor.
    offset: str = ""
    #: The logarithm of the exposure is added to the linear predictor.
    exposure: str = ""
    #: The number of trials, of which the target counts the successes.
    trials: str = ""

    @property
    def roles(self) -> dict[str, str]:
        """The column's name for each role that is in use."""
        return {role: name for role in ROLES if (name := getattr(self, role))}


def read_role(table: Table, role: str, name: str) -> Floats:
    """The values of the column that has `role`, with NaN for missing ones."""
    column = table.column(name)
    values = as_numbers(table, column, may_be_labels=False)
    if role == "weights" and (negative := values < 0).any():
        raise DataError(
            f"{table.place(column, negative)}: the weight is negative; "
            "correct it, or empty the cell to drop the row."
        )
    if role == "exposure" and (unexposed := values <= 0).any():
        raise DataError(
            f"{table.place(column, unexposed)}: the exposure is not above 0, so it has no logarithm; "
            "correct it, or empty the cell to drop the row."
        )
    if role == "trials":
        check_counts(table, column, values, "number of trials")
    return values


def check_counts(table: Table, column: Column, values: Floats, noun: str, remedy: str = "correct it") -> None:
    """Raise DataError at the first of a column's `values` that is negative or fractional."""
    if (wrong := (values < 0) | (values % 1 > 0)).any():
        raise DataError(
            f"{table.place(column, wrong)}: the {noun} is negative or not a whole number; {remedy}, or empty "
            "the cell to drop the row."
        )


def read_offset(table: Table, roles: Roles) -> Floats | None:
    """Return each row's offset plus the logarithm of its exposure, or None if the job has neither.

    The result is NaN in a row where a needed value is missing.
    """
    offset = read_role(table, "offset", roles.offset) if roles.offset else None
    if not roles.exposure:
        return offset
    logarithm = np.log(read_role(table, "exposure", roles.exposure))
    return logarithm if offset is None else offset + logarithm
