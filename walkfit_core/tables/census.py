"""A site's part in counting the fleet's cells, which a private job does before it sums any value.

A label or a class is a cell that the layout names, so the sites' counts of it add up. The values in a column
of numbers have no names, and a rare one must not leave. Such a column has a small cell if all but a few rows
of the fleet share one value, so a site counts its rows that differ from a value: at first from its own most
common one, which gives a lower bound, and if need be from the one that the fleet has voted for.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, combinations

import numpy as np

from walkfit_core.tables.blocks import Crossing, Values, crossings
from walkfit_core.tables.column import Floats
from walkfit_core.tables.design import Design
from walkfit_core.tables.layout import Layout

#: A private job stops if a cell has rows in the fleet, but fewer than this. No site's count goes higher.
LEAST_CELL = 3

#: A number is voted for bit by bit.
BITS = 64

#: Nearly every column shows within this many rows that it varies.
_FIRST_ROWS = 256


def labelled_cells(layout: Layout) -> list[str]:
    """Return the column of each label and class, in the order in which a census counts them.

    Grouped binomial data has two classes: the rows with a failure, and those with a success.
    """
    classes = len(layout.classes) or 2 * (layout.binary or layout.grouped)
    own = [feature.name for feature in layout.features for _ in feature.levels] + [layout.target] * classes
    return own + [each.name for each, halved in _crossed(layout) for _ in range(each.size << len(halved))]


def number_columns(layout: Layout) -> list[str]:
    """Return the columns of numbers, in the order of a census.

    An offset and an exposure are used as one, and so are weights and trials.
    """
    target = "" if layout.labelled else layout.target
    others = (target, layout.weights or layout.trials, layout.offset or layout.exposure)
    own = [feature.name for feature in layout.features if not feature.levels] + list(filter(None, others))
    return own + [each.name for each in crossings(layout) if each.numeric for _ in range(each.size)]


@dataclass(frozen=True)
class Census:
    """The counts of one site's cells, in the rows that take part in a fit."""

    #: The rows in each of the `labelled_cells`.
    labels: Sequence[int]
    #: For each of the `number_columns`, the rows that have each value. It is None if LEAST_CELL rows or more
    #: differ from the most common value, as no cell of the fleet can then be small.
    numbers: Sequence[Counter[float] | None]

    @classmethod
    def of(cls, design: Design, layout: Layout) -> Census:
        labels: list[int] = []
        numbers: list[Floats] = []
        values = design.factors if layout.blocks else list(_feature_values(design, layout))
        for feature, own in zip(layout.features, values, strict=True):
            if feature.levels:
                labels += np.bincount(own.astype(np.intp), minlength=len(feature.levels)).tolist()
            else:
                numbers.append(np.asarray(own, np.float64))
        if layout.labelled:
            labels += np.bincount(design.target.astype(np.intp), minlength=len(layout.classes) or 2).tolist()
        else:
            numbers.append(design.target)
        if layout.grouped:
            labels += [int((design.target < 1).sum()), int((design.target > 0).sum())]
        numbers += [role for role in (design.weights, design.offset) if role is not None]
        for crossing, halved in _crossed(layout):
            labels += _crossed_counts(crossing, halved, values)
        return cls(
            labels, [_few_values(column) for column in chain(numbers, _products_by_cell(layout, values))]
        )

    def counts(self) -> list[int]:
        """Return the rows of each label, then for each column of numbers those that differ from its mode."""
        others = (LEAST_CELL if each is None else _others(each, _mode(each)) for each in self.numbers)
        return [min(count, LEAST_CELL) for count in (*self.labels, *others)]

    def differing(self, columns: Sequence[int], values: Sequence[float]) -> list[int]:
        """Return for each of these columns of numbers how many rows differ from its value."""
        pairs = zip((self.numbers[column] for column in columns), values, strict=True)
        return [
            LEAST_CELL if each is None else min(_others(each, value), LEAST_CELL) for each, value in pairs
        ]

    def votes(self, columns: Sequence[int], least: int) -> Floats:
        """Return for each of these columns the votes cast, and then those for a 1 in each bit.

        Each value that has `least` rows or more gets a vote per row, up to LEAST_CELL.
        """
        votes = np.zeros((len(columns), 1 + BITS))
        for row, column in zip(votes, columns, strict=True):
            for value, count in (self.numbers[column] or {}).items():
                if count >= least:
                    bits = np.unpackbits(np.array([value + 0.0], ">f8").view(np.uint8))  # -0.0 becomes 0.0
                    row += min(count, LEAST_CELL) * np.append(1.0, bits)
        return votes


def elected(votes: Floats) -> Floats:
    """Return for each row of the fleet's `votes` the number with the majority's bits, or 0 with none."""
    return np.packbits(2 * votes[:, 1:] > votes[:, :1], axis=1).view(">f8")[:, 0].astype(np.float64)


def _feature_values(design: Design, layout: Layout) -> Iterator[Floats]:
    """Yield each feature's numbers or levels, as read back from the matrix of a layout with no formula."""
    first = design.matrix.shape[1] - len(layout.terms)
    for feature, width in zip(layout.features, layout.widths, strict=True):
        columns, first = design.matrix[:, first : first + width], first + width
        yield columns @ np.arange(feature.cells - width, feature.cells) if feature.levels else columns[:, 0]


def _crossed(layout: Layout) -> Iterator[tuple[Crossing, tuple[int, ...]]]:
    """Yield each crossing whose cells are counted, once with each subset of its numbers that may halve them.

    A column with just two numbers is a category in all but name. Its values must not leave, so the halves are
    the rows where it is 1 and the rest. A lone number needs no halves, as `_products_by_cell` covers it.
    """
    for crossing in crossings(layout):
        numeric = crossing.numeric if crossing.numeric[1:] else ()
        has_spline = any(feature.spline for feature in crossing.divided.values())
        for halved in chain.from_iterable(combinations(numeric, size) for size in range(len(numeric) + 1)):
            if has_spline or len(crossing.divided) + len(halved) > 1:
                yield crossing, halved


def _crossed_counts(crossing: Crossing, halved: tuple[int, ...], values: Values) -> list[int]:
    size = crossing.size << len(halved)
    for numbers in (values[place] for place in halved):
        if len(np.unique(numbers[:_FIRST_ROWS])) > 2 or len(np.unique(numbers)) > 2:
            return [LEAST_CELL] * size  # the column is no category, so its halves are no cells
    cells = crossing.cells(values)
    for place in halved:
        cells = 2 * cells + (values[place] == 1)
    counts: list[int] = np.bincount(cells, minlength=size).tolist()
    return counts


def _products_by_cell(layout: Layout, values: Values) -> Iterator[Floats]:
    """Yield the product of each interaction's numbers, in the rows of each of its cells in turn."""
    for crossing in crossings(layout):
        if crossing.numeric:
            cells = crossing.cells(values)
            with np.errstate(over="ignore", invalid="ignore"):
                numbers = np.prod([values[place] for place in crossing.numeric], axis=0)
            ends = np.cumsum(np.bincount(cells, minlength=crossing.size))
            yield from np.split(numbers[np.argsort(cells, kind="stable")], ends[:-1])


def _few_values(column: Floats) -> Counter[float] | None:
    # A value that all but a few rows have is also the most common one among the first rows.
    mode = _mode(Counter(column[: 2 * LEAST_CELL].tolist()))
    for part in (column[:_FIRST_ROWS], column):
        if len(others := part[part != mode]) >= LEAST_CELL:
            return None
    return Counter([*others.tolist()]) + Counter({mode: len(column) - len(others)})


def _mode(values: Counter[float]) -> float:
    return max(values, key=values.__getitem__, default=0.0)


def _others(values: Counter[float], value: float) -> int:
    return values.total() - values[value]
