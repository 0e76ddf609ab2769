"""The `Totals` of a private run. Each member's answer is masked, and the mathematics gets only their sum."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from walkfit_coordinator.job.signals import Ended
from walkfit_coordinator.secure_aggregation import small_cells
from walkfit_coordinator.solver.totals import Question, T, Totals
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.maths.numerics.moments import Moments
from walkfit_core.maths.secure_aggregation import fixed_point, pooling
from walkfit_core.maths.secure_aggregation.fixed_point import GarbledError, Total, Window
from walkfit_core.tables import Layout
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert, questions
from walkfit_core.wire.protocol.abilities import Ability
from walkfit_core.wire.secure_aggregation import summands

#: The name under which the unmasked total is passed on, as if it were one site's answer.
_FLEET = "(the fleet)"


class PrivateTotals:
    """The `Totals` of a private run, which adds the members' masked answers and decodes their sum."""

    def __init__(self, members: Totals, on_opening: Callable[[], None]) -> None:
        """`members` know their cohort. `on_opening` is called before the first total binds them to it."""
        self._members = members
        self._on_opening: Callable[[], None] | None = on_opening
        #: By kind of order, the windows that have had to be widened.
        self._windows: defaultdict[str, dict[str, Window]] = defaultdict(dict)

    async def total(self, question: Question[T]) -> T:
        order = question.order
        summed = await (self._measure(order) if order.HasField("measure") else self._sum(order))
        return question.add({_FLEET: summed})

    def tell(self, order: pb.Order) -> None:
        self._members.tell(order)

    def lacking(self, ability: Ability) -> list[str]:
        return self._members.lacking(ability)

    async def _measure(self, order: pb.Order) -> pb.Report:
        """Return the fleet's moments. Moments do not add up, so they are built from rounds of sums."""
        # Whoever is going to refuse does so at the Measure, while the circle can still change.
        layout, released = convert.from_message(Layout, order.measure.layout), self.lacking(Ability.LEVEL_3)
        if released:
            await self._members.total(Question(order, lambda reports: None))
        else:
            counting = pb.Order(measure=order.measure)
            counting.measure.count_cells = True
            counts = convert.vector((await self._unmasked(counting)).cells.counts)
            await small_cells.check_counts(layout, counts, self._count_cells)
        counted = await self._pool(pb.Pool())
        centres = np.nan_to_num(convert.vector(counted.sums) / counted.weight)
        about = await self._pool(pb.Pool(centres=centres.tolist()))
        means, squares = pooling.recentred(
            counted.weight, centres, convert.vector(about.sums), convert.vector(about.squares)
        )
        if released:
            small_cells.check_moments(layout, counted.rows, means, squares)
        factor, whitener = None, pooling.Whitener(squares)
        while factor is None and order.measure.with_factor and np.isfinite(squares).all():
            transform = b"" if whitener.transform is None else convert.to_bytes(whitener.transform)
            pool = pb.Pool(centres=means.tolist(), scales=whitener.scales.tolist(), transform=transform)
            packed = convert.from_bytes((await self._pool(pool)).gram)
            factor = whitener.absorb(arrays.unpack(packed, len(means), dense=True))
        moments = convert.moments_message(Moments(counted.rows, counted.weight, means, squares, factor))
        summands.copy_plain_sums(counted, moments)
        return pb.Report(moments=moments)

    async def _count_cells(self, query: pb.CellQuery) -> Vector:
        return convert.vector((await self._sum(pb.Order(pool=pb.Pool(cells=query)))).cells.counts)

    async def _pool(self, pool: pb.Pool) -> pb.Pooled:
        return (await self._sum(pb.Order(pool=pool))).pooled

    async def _sum(self, order: pb.Order) -> pb.Report:
        if on_opening := self._on_opening:
            self._on_opening = None
            on_opening()
        return await self._unmasked(order)

    async def _unmasked(self, order: pb.Order) -> pb.Report:
        windows = self._windows[questions.kind_of(order)]
        while True:
            asked = pb.Order(windows={name: convert.to_message(pb.Window, w) for name, w in windows.items()})
            asked.MergeFrom(order)
            try:
                found = await self._members.total(Question(asked, partial(unmask, asked)))
                if not (wider := {name: each for name, each in found.items() if isinstance(each, Window)}):
                    return summands.report({name: t for name, t in found.items() if isinstance(t, Total)})
            except GarbledError:
                raise Ended(
                    "failed",
                    "The members' masks do not cancel; see the agents' logs, and check their releases.",
                ) from None
            windows |= wider


def unmask(order: pb.Order, reports: Mapping[str, pb.Report]) -> dict[str, Total | Window]:
    """Return the total of each field of the answers to `order`, or else a wider window to ask again in.

    Raises GarbledError unless the answers are those of a whole cohort, whose masks cancel.
    """
    total = summands.add_masked([report.masked for report in reports.values()])
    return {
        name: fixed_point.decode(int.from_bytes(data, "little"), len(data), summands.window(order, name))
        for name, data in sorted(total.fields.items())
    }
