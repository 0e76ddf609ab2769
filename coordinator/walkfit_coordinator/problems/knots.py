"""Choosing a spline's knots from totals over the fleet, so that no knot is a value from any row.

The fleet's mean and standard deviation fix a grid. The sites count their rows below each point of it, and
each knot goes to the point that is nearest to its quantile. The grid is made finer only where rows crowd.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from walkfit_coordinator.solver.totals import Question, Totals
from walkfit_core.errors import InputError
from walkfit_core.expressions.tree import SplineOptions
from walkfit_core.maths.numerics import moments
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.tables import Layout, Selection
from walkfit_core.tables.formula import spline_options
from walkfit_core.tables.layout import Spline
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert

#: The first grid has this many points per standard deviation. Each later round cuts a crowded interval into
#: this many pieces.
_PIECES = 8
_ROUNDS = 5

#: How many distances are tried for a bound.
_HALVINGS = 16

#: An interval is cut only if it has this many rows, so that no count locates one row closely.
_CROWD = 32

#: The grid is shifted off the mean by this share of a step, since the mean may be a value in the data.
_SHIFT = 0.381966


def with_provisional_knots(layout: Layout, selection: Selection) -> Layout:
    """Return the layout with the right number of knots in each spline, so that its terms are known."""
    features = list(layout.features)
    for place, options in spline_options(layout, selection).items():
        features[place] = replace(
            features[place], spline=Spline(options.degree, (*range(options.count + 2),))
        )
    return replace(layout, features=tuple(features))


async def with_knots(members: Totals, layout: Layout, selection: Selection, loss: str) -> Layout:
    """Return the layout with the knots of each of its splines."""
    if not (splines := spline_options(layout, selection)):
        return layout
    # The features alone, with no cross-products. A private job counts their cells first, as it always does.
    features = [replace(feature, spline=None) for feature in layout.features]
    bare = replace(layout, features=tuple(features), blocks=())
    measure = pb.Measure(layout=convert.to_message(pb.Layout, bare), loss=loss)
    whole = await members.total(
        Question(
            pb.Order(measure=measure),
            lambda reports: moments.pool([convert.moments(report.moments) for report in reports.values()]),
        )
    )
    for place, options in splines.items():
        name, column = features[place].name, sum(bare.widths[:place])
        mean, spread = float(whole.means[column]), float(np.sqrt(whole.squares[column] / whole.weight))
        if not 1e-12 * abs(mean) < spread < np.inf:
            raise InputError(f"The values in {name} are all alike, or too large to square; leave it out.")
        knots = options.knots
        if knots is None:
            knots = await _quantiles(members, place, name, options, mean, spread)
        lower, upper = await _bounds(members, place, options, knots, mean, spread)
        features[place] = replace(features[place], spline=Spline(options.degree, (lower, *knots, upper)))
    return replace(layout, features=tuple(features))


async def _bounds(
    members: Totals, place: int, options: SplineOptions, knots: tuple[float, ...], mean: float, spread: float
) -> tuple[float, float]:
    """Return the given bounds, or else ones near the ends of the data, where the basis is well conditioned.

    A bound starts a few standard deviations out. In skewed data one of them is then far from every row, so
    its distance from the knots is halved for as long as no row lies beyond it.
    """
    if options.lower is not None and options.upper is not None:
        return options.lower, options.upper
    inner = knots or (mean,)
    first, last, halves = min(inner), max(inner), 0.5 ** np.arange(_HALVINGS)
    lower = first - (max(first - mean, 0) + (2 + _SHIFT) * spread) * halves
    upper = last + (max(mean - last, 0) + (2 + _SHIFT) * spread) * halves
    counts = await _rows_below(members, place, np.append(lower, upper))
    below, above = counts[:_HALVINGS], counts[-1] - counts[_HALVINGS:-1]
    low, high = (
        float(points[max(int(np.count_nonzero(beyond == 0)) - 1, 0)])
        for points, beyond in ((lower, below), (upper, above))
    )
    return low if options.lower is None else options.lower, high if options.upper is None else options.upper


async def _quantiles(
    members: Totals, place: int, name: str, options: SplineOptions, mean: float, spread: float
) -> tuple[float, ...]:
    """Return knots that part the fleet's rows into groups of about one size, none of them empty."""
    count = options.count
    # By Cantelli's inequality, every quantile that is wanted lies within this many steps of the mean.
    steps = int(_PIECES * np.sqrt(count)) + 1
    grid, below = np.empty(0), np.empty(0)
    points = mean + spread / _PIECES * (np.arange(-steps - 1, steps + 1) + _SHIFT)
    for _ in range(_ROUNDS):
        *counts, rows = await _rows_below(members, place, points)
        grid, order = np.unique(np.append(grid, points), return_index=True)
        below, wanted = np.append(below, counts)[order], rows * np.arange(1, count + 1) / (count + 1)
        crowded = np.diff(below) >= max(_CROWD, rows / (count + 1) / _PIECES)
        cut = [
            at
            for at in np.unique(np.searchsorted(below, wanted)) - 1
            if 0 <= at < len(crowded) and crowded[at]
        ]
        if not cut:
            break
        points = np.concatenate([np.linspace(grid[at], grid[at + 1], _PIECES + 1)[1:-1] for at in cut])

    # Points that have the same rows below them are one choice, and the middle one stands for them all.
    choices = np.unique(below[(below > 0) & (below < rows)]).tolist()
    if len(choices) < count:
        raise InputError(
            f"The fleet has too few different values for the knots of {name}; lower its df, give knots=, "
            "or use C()."
        )
    knots = []
    for quantile in wanted:
        nearest = choices.pop(int(np.abs(np.array(choices) - quantile).argmin()))
        alike = grid[below == nearest]
        knots.append(float(alike[np.abs(alike - (alike[0] + alike[-1]) / 2).argmin()]))
    return tuple(sorted(knots))


async def _rows_below(members: Totals, place: int, points: Vector) -> Vector:
    """Return how many of the fleet's rows are below each point, and then how many rows there are."""
    return await members.total(
        Question(
            pb.Order(histogram=pb.Histogram(feature=place, points=points.tolist())),
            lambda reports: np.sum([convert.vector(each.cells.counts) for each in reports.values()], axis=0),
        )
    )
