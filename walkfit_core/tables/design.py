"""From a table and a layout to numbers."""

from dataclasses import dataclass

import numpy as np

from walkfit_core.errors import DataError
from walkfit_core.tables.binomial import checked_outcomes, read_proportions
from walkfit_core.tables.blocks import Values, expanded
from walkfit_core.tables.cells import checked_cells, checked_crossings
from walkfit_core.tables.column import Codes, Column, Floats, Indices, Mask
from walkfit_core.tables.layout import Feature, Layout
from walkfit_core.tables.matching import LevelIndex, labels_meant
from walkfit_core.tables.roles import read_offset, read_role
from walkfit_core.tables.size import check_shape, within_memory
from walkfit_core.tables.table import Table
from walkfit_core.tables.values import as_classes, as_labels, as_numbers

# Columns are written into the row-major matrix a block of rows at a time, to stay in the cache.
_BLOCK_ROWS = 4096

_MISSING, _UNSEEN = -1, -2


@dataclass(frozen=True, eq=False)
class Design:
    """The rows that take part in a fit: those that are complete, with weight and trials other than 0."""

    matrix: Floats
    #: For classes: 0 and 1, or else each row's place among those of the layout. For trials: a proportion.
    target: Floats
    #: All above 0. They are multiplied by any `trials`.
    weights: Floats | None = None
    #: The offset plus the logarithm of the exposure.
    offset: Floats | None = None
    #: For each column that has cells, the cell of each row. They are found only under a `min_cell`.
    groupings: tuple[Codes, ...] = ()
    trials: Floats | None = None
    #: With a formula, the level or the number that each row has in each factor.
    factors: Values = ()


@within_memory("the design matrix of this site")
def encode(table: Table, layout: Layout, *, intercept: bool = False, min_cell: int = 0) -> Design:
    """The table as new arrays. The matrix has a column of ones if `intercept`, and one for each term.

    Raises SmallCellError if those rows have a cell of fewer than `min_cell`.
    """
    if not table.rows:
        return Design(
            np.empty((0, intercept + len(layout.terms))),
            np.empty(0),
            np.empty(0) if layout.weights or layout.trials else None,
            np.empty(0) if layout.offset or layout.exposure else None,
            factors=[np.empty(0)] * len(layout.features),
        )
    target, *columns = table.select([layout.target, *(feature.name for feature in layout.features)])
    y = _classes(table, target, layout) if layout.labelled else as_numbers(table, target)
    wanted = ~np.isnan(y)
    if (weights := read_role(table, "weights", layout.weights) if layout.weights else None) is not None:
        wanted &= weights > 0
    if (trials := read_role(table, "trials", layout.trials) if layout.trials else None) is not None:
        wanted &= trials > 0
        weights = trials if weights is None else weights * trials
    if (offset := read_offset(table, layout)) is not None:
        wanted &= ~np.isnan(offset)
    values, complete = _read_features(table, layout, columns, wanted)
    # First, as the error for an unseen label would tell a right guess at a rare one from a wrong guess.
    readings = ((table.column(name), labelled) for name, labelled in layout.readings)
    groupings = checked_cells(table, readings, complete, min_cell)
    if layout.grouped:
        y = read_proportions(table, target, trials, complete)
        groupings += checked_outcomes(target, y[complete], min_cell)
    _check_seen(table, layout, columns, values, complete)
    if layout.classes and (unseen := complete & (y == _UNSEEN)).any():
        raise DataError(f"{table.place(target, unseen)}: the label is none of the fleet's classes.")

    rows = np.flatnonzero(complete)
    width = len(layout.terms)
    check_shape(f"The design matrix for {table.label}", len(rows), width)
    factors = tuple(cells[rows] for cells in values) if layout.blocks else ()
    groupings += checked_crossings(layout, factors, min_cell)
    matrix = np.zeros((len(rows), intercept + width))
    matrix[:, : int(intercept)] = 1.0
    if layout.blocks:
        for part, block in expanded(layout, values, rows):
            matrix[part, int(intercept) :] = block
    else:
        _write_features(matrix[:, int(intercept) :], layout, values, rows)
    weights, offset, trials = (None if part is None else part[rows] for part in (weights, offset, trials))
    return Design(matrix, y[rows], weights, offset, groupings, trials, factors)


def _write_features(matrix: Floats, layout: Layout, values: Values, rows: Indices) -> None:
    """Fill a matrix of zeros for a layout with no formula."""
    widths = layout.widths
    for start in range(0, len(rows), _BLOCK_ROWS):
        block, chosen = matrix[start : start + _BLOCK_ROWS], rows[start : start + _BLOCK_ROWS]
        first = 0
        for feature, width, cells in zip(layout.features, widths, values, strict=True):
            if feature.levels:
                terms = cells[chosen].astype(np.intp) - (len(feature.levels) - width)
                block[np.flatnonzero(terms >= 0), first + terms[terms >= 0]] = 1.0
            else:
                block[:, first] = cells[chosen]
            first += width


def linear_predictor(table: Table, layout: Layout, coefficients: Floats) -> Floats:
    """X·coefficients plus the offset, with NaN where a value is missing. It needs no target or weights."""
    total = np.zeros(table.rows)
    if not table.rows:
        return total
    columns = table.select([feature.name for feature in layout.features])
    values, complete = _read_features(table, layout, columns, wanted=np.ones(table.rows, np.bool_))
    _check_seen(table, layout, columns, values, complete)
    if layout.blocks:
        rows = np.flatnonzero(complete)
        for part, block in expanded(layout, values, rows):
            total[rows[part]] = block @ coefficients
    else:
        first = 0
        for feature, cells in zip(layout.features, values, strict=True):
            own = coefficients[first : first + len(feature.terms)]
            first += len(own)
            if feature.levels:
                total += np.pad(own, (len(feature.levels) - len(own), 0))[np.maximum(cells, 0)]
            else:
                total += own[0] * cells
    if (offset := read_offset(table, layout)) is not None:
        total += offset
    return np.where(complete, total, np.nan)


def unusable_cells(table: Table, column: Column, layout: Layout) -> Mask:
    """Return where a model's column has a label that is no level, or something else in place of a number."""
    for feature in layout.features:
        if feature.levels and feature.name == column.name:
            return np.asarray(_level_positions(table, column, feature) == _UNSEEN)
    try:
        as_numbers(table, column)
    except DataError:
        return ~np.isfinite(column.numbers)
    return np.zeros(table.rows, np.bool_)


def _read_features(
    table: Table, layout: Layout, columns: list[Column], wanted: Mask
) -> tuple[list[Floats | Codes], Mask]:
    """Each feature's numbers or level positions, and which of the wanted rows have them all."""
    values: list[Floats | Codes] = []
    complete = wanted.copy()
    for feature, column in zip(layout.features, columns, strict=True):
        cells = _level_positions(table, column, feature) if feature.levels else as_numbers(table, column)
        complete &= cells != _MISSING if feature.levels else ~np.isnan(cells)
        values.append(cells)
    return values, complete


def _check_seen(
    table: Table, layout: Layout, columns: list[Column], values: list[Floats | Codes], complete: Mask
) -> None:
    """Levels come from complete rows, so the others may hold any label."""
    for feature, column, cells in zip(layout.features, columns, values, strict=True):
        if feature.levels and (unseen := complete & (cells == _UNSEEN)).any():
            raise DataError(
                f"{table.place(column, unseen)}: the label is none of the model's {len(feature.levels):,} "
                "levels; correct it, empty the cell, or fit again with rows that have it."
            )


def _level_positions(table: Table, column: Column, feature: Feature) -> Codes:
    labels = as_labels(table, column)
    return np.array([*_positions(labels.spellings, feature.levels), _MISSING], np.int32)[labels.codes]


def _positions(labels: list[str], levels: tuple[str, ...]) -> list[int]:
    return [_UNSEEN if position is None else position for position in LevelIndex(levels).find_all(labels)]


def _classes(table: Table, column: Column, layout: Layout) -> Floats:
    labels = as_classes(table, column)
    if layout.classes:
        classes = _positions(labels.spellings, layout.classes)
    else:
        named = layout.positive or layout.negative
        meant = labels_meant(named, labels.spellings, are_codes=column.numerals.are_codes)
        classes = [(label in meant) == bool(layout.positive) for label in labels.spellings]
    return np.array([*classes, np.nan], np.float64)[labels.codes]
