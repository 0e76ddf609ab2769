"""Cells: the rows that share a label of a category, a class, or one of a column's only two numbers."""

from collections.abc import Iterable

import numpy as np

from walkfit_core.errors import DataError
from walkfit_core.tables.blocks import Values, crossings
from walkfit_core.tables.column import Codes, Column, Floats, Mask
from walkfit_core.tables.layout import Layout
from walkfit_core.tables.table import Table
from walkfit_core.tables.values import as_labels, as_numbers


class SmallCellError(DataError):
    """A column has a cell with fewer rows than the site allows."""

    def __init__(self, column: str, least: int) -> None:
        super().__init__(
            f"Its --min-cell is {least}, and fewer complete rows than that share some value of {column!r}; "
            "have the site merge its rare values or lower that limit, or do without the column."
        )
        self.column = column


def checked_cells(
    table: Table, columns: Iterable[tuple[Column, bool]], complete: Mask, least: int
) -> tuple[Codes, ...]:
    """For each column that has cells, the cell of each complete row. Raises SmallCellError.

    Each column comes with whether it is read as labels. Cells are its own values, and never what a job makes
    of them, or the refusal would confirm a guess at a rare one. None are sought if none could be too small.
    """
    groupings = []
    for column, labelled in columns if least > 1 else ():
        cells = (
            as_labels(table, column).codes[complete]
            if labelled
            else two_cells(as_numbers(table, column)[complete])
        )
        if cells is not None:
            if any_small(cells, least):
                raise SmallCellError(column.name, least)
            groupings.append(cells)
    return tuple(groupings)


def checked_crossings(layout: Layout, values: Values, least: int) -> tuple[Codes, ...]:
    """Return each row's cell in each interaction and spline, given the features' `values` in complete rows.

    Raises SmallCellError if a cell has fewer than `least` rows.
    """
    groupings = []
    for crossing in crossings(layout) if least > 1 else ():
        cells = crossing.cells(values)
        for halves in (two_cells(np.asarray(values[place], np.float64)) for place in crossing.numeric):
            cells = cells if halves is None else 2 * cells + halves
        groupings.append(cells.astype(np.int32))
        if any_small(groupings[-1], least):
            raise SmallCellError(crossing.name, least)
    return tuple(groupings)


def singles_out(chosen: Mask, groupings: Iterable[Codes], least: int) -> bool:
    """Whether the `chosen` rows, or the rest, are only a few of all the rows or of some cell.

    The rest count, as their statistics are the whole's less those of the chosen.
    """
    whole = np.zeros(len(chosen), np.int32)
    return any(any_small(2 * cells + chosen, least) for cells in (whole, *groupings))


def has_rare_value(numbers: Floats, least: int) -> bool:
    """Whether there are just two different numbers, of which one is in fewer than `least` rows."""
    return (cells := two_cells(numbers)) is not None and any_small(cells, least)


def two_cells(numbers: Floats) -> Codes | None:
    """The cells of a column that has just two values, and so is a category in all but name."""
    differs = numbers != numbers[:1]
    others = numbers[differs]
    return differs.astype(np.int32) if others.size and (others == others[0]).all() else None


def any_small(cells: Codes, least: int) -> bool:
    """Whether some cell has rows, but fewer than `least`."""
    counts = np.bincount(cells)
    return bool(((counts > 0) & (counts < least)).any())
