"""The columns and the cells of a formula's terms, each of which is a product of the layout's features.

`values` has an array for each feature: a category's level in each row, or else a number.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from walkfit_core.maths.numerics import splines
from walkfit_core.tables.column import Codes, Floats, Indices
from walkfit_core.tables.layout import Feature, Layout

Values = Sequence[Floats | Codes]

#: Rows are expanded a block at a time, of about this many numbers.
_BLOCK_NUMBERS = 2**18


def expanded(layout: Layout, values: Values, rows: Indices) -> Iterator[tuple[slice, Floats]]:
    """Yield the design matrix of these complete rows in blocks, each with its place among them."""
    step = max(_BLOCK_NUMBERS // max(len(layout.terms), 1), 16)
    for start in range(0, len(rows), step):
        chosen = rows[start : start + step]
        with np.errstate(over="ignore", invalid="ignore"):  # the leader refuses moments that are not finite
            parts = [
                reduce(
                    _row_products, [_columns(feature, values[place][chosen]) for place, feature in factors]
                )
                for factors in layout.factors
            ]
        yield slice(start, start + len(chosen)), np.hstack(parts)


@dataclass(frozen=True)
class Crossing:
    """The features of an interaction, or a lone spline. Each combination of their cells is a cell too."""

    name: str
    #: By its place in the layout, each category and spline. A spline's cells are the intervals between knots.
    divided: dict[int, Feature]
    #: The places of the plain numbers.
    numeric: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of combinations of the `divided` features' cells."""
        return math.prod(feature.cells for feature in self.divided.values())

    def cells(self, values: Values) -> Indices:
        """Return which of those combinations each row has."""
        cells = np.zeros(len(values[0]), np.intp)
        for place, feature in self.divided.items():
            own = np.digitize(values[place], feature.spline.knots[1:-1]) if feature.spline else values[place]
            cells = cells * feature.cells + own.astype(np.intp)
        return cells


def crossings(layout: Layout) -> list[Crossing]:
    """Return the groups of features that have cells beyond those of each feature alone."""
    found = []
    for places in dict.fromkeys(tuple(sorted(block.factors)) for block in layout.blocks):
        features = {place: layout.features[place] for place in places}
        if places[1:] or features[places[0]].spline:
            divided = {place: feature for place, feature in features.items() if feature.cells}
            name = ":".join(feature.name for feature in features.values())
            found.append(Crossing(name, divided, tuple(place for place in places if place not in divided)))
    return found


def _columns(feature: Feature, cells: Floats | Codes) -> Floats:
    if feature.levels:
        return np.asarray(
            cells[:, None] == np.arange(not feature.all_levels, len(feature.levels)), np.float64
        )
    numbers = cells.astype(np.float64, copy=False)
    if spline := feature.spline:
        return splines.basis(numbers, spline.knots, spline.degree)[:, 1:]
    return numbers[:, None]


def _row_products(left: Floats, right: Floats) -> Floats:
    """Multiply each column of one by each of the other. Those on the left vary fastest."""
    return (right[:, :, None] * left[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])
