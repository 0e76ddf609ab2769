"""Disclosure control for a private job: stopping it if a cell has only one or two rows in the whole fleet.

The cross-products of such a cell's column would be the values of those rows. `walkfit_core.tables.census` has
the sites' side of this.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable

import numpy as np

from walkfit_core.errors import InputError
from walkfit_core.maths.numerics.arrays import Mask, Vector
from walkfit_core.tables import Layout, census
from walkfit_core.tables.census import LEAST_CELL
from walkfit_core.tables.spelling import listing
from walkfit_core.wire import coordinator_pb2 as pb


async def check_counts(
    layout: Layout, counts: Vector, ask: Callable[[pb.CellQuery], Awaitable[Vector]]
) -> None:
    """Raise InputError if the fleet has a small cell. `counts` is the total of the sites' `Census.counts`.

    It must `ask` for more totals only about a column of numbers that is all but constant within every site.
    """
    labelled, numbers = census.labelled_cells(layout), np.array(census.number_columns(layout), object)
    _stop_for(layout, np.array(labelled, object)[_is_small(counts[: len(labelled)])])
    columns = np.flatnonzero(counts[len(labelled) :] < LEAST_CELL)
    # Only common values are voted for at first, so that a rare one stays on its device. The second vote is
    # for a fleet whose sites are all too small to have a common value.
    for least in (LEAST_CELL, 1):
        if not len(columns):
            return
        votes = (await ask(pb.CellQuery(columns=columns.tolist(), least=least))).reshape(len(columns), -1)
        if least == LEAST_CELL:  # a column with two common values has no small cell
            unanimous = ((votes == 0) | (votes == votes[:, :1])).all(axis=1)
            columns, votes = columns[unanimous], votes[unanimous]
        if len(columns):
            others = await ask(pb.CellQuery(columns=columns.tolist(), values=census.elected(votes).tolist()))
            _stop_for(layout, numbers[columns[_is_small(others)]])
            columns = columns[(votes[:, 0] == 0) & (others > 0)]


def check_moments(layout: Layout, rows: int, means: Vector, squares: Vector) -> None:
    """Raise InputError if the fleet's moments show a small cell. This is for members that cannot count cells.

    Moments show the small cells of labels, of a binary target, and of a column that holds two consecutive
    whole numbers. They show none if the rows have weights.
    """
    if layout.weights:
        return
    names = [feature.name for feature in layout.features for _ in feature.terms] + [layout.target]
    small = np.zeros(len(names), np.bool_)
    for count in range(1, LEAST_CELL):
        spread = np.isclose(squares, count * (rows - count) / rows, rtol=1e-9, atol=0)
        small |= spread & np.isclose(
            rows * np.abs(means - np.round(means)), min(count, rows - count), atol=1e-3
        )
    found, first = list(np.array(names, object)[small]), 0
    for feature in layout.features:
        shares, first = means[first : first + len(feature.terms)], first + len(feature.terms)
        if feature.levels and _is_small(np.round(rows * (1 - shares.sum(keepdims=True)))).any():
            found.append(feature.name)  # its reference level, which has no term
    _stop_for(layout, found)


def _is_small(counts: Vector) -> Mask:
    return (counts > 0) & (counts < LEAST_CELL)


def _stop_for(layout: Layout, columns: Iterable[str]) -> None:
    if names := list(dict.fromkeys(columns)):
        features = {feature.name for feature in layout.features}
        remedy = "leave it out with --exclude" if features.issuperset(names) else "use another column"
        remedy = "leave it out of --formula" if layout.blocks else remedy
        raise InputError(
            f"Only one or two rows of the whole fleet have some value of {listing(names)}, and the totals "
            f"of a private job would give those rows away; {remedy}, merge its rare values, or add sites "
            "that have more such rows."
        )
