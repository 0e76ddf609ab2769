"""The `Totals` of a private run. Each member's answer is masked, and the mathematics gets only their sum."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from walkfit_coordinator.signals import Ended
from walkfit_coordinator.totals import Question, T, Totals
from walkfit_core.maths import arrays, fixed_point, pooling
from walkfit_core.maths.fixed_point import GarbledError, Total, Window
from walkfit_core.maths.moments import Moments
from walkfit_core.wire import convert, summands
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.abilities import Ability

#: What the one answer goes by.
_FLEET = "(the fleet)"


class PrivateTotals:
    def __init__(self, members: Totals, on_opening: Callable[[], None]) -> None:
        """`members` have been told their circle. `on_opening` is called before any is asked for a summand."""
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
        # Its answers are empty. Whoever is going to refuse does so now, while the circle can still change.
        await self._members.total(Question(order, lambda reports: None))
        counted = await self._pool(pb.Pool())
        centres = np.nan_to_num(convert.vector(counted.sums) / counted.weight)
        about = await self._pool(pb.Pool(centres=centres.tolist()))
        means, squares = pooling.recentred(
            counted.weight, centres, convert.vector(about.sums), convert.vector(about.squares)
        )
        factor, whitener = None, pooling.Whitener(squares)
        while factor is None and order.measure.with_factor and np.isfinite(squares).all():
            transform = b"" if whitener.transform is None else convert.to_bytes(whitener.transform)
            pool = pb.Pool(centres=means.tolist(), scales=whitener.scales.tolist(), transform=transform)
            packed = convert.from_bytes((await self._pool(pool)).gram)
            factor = whitener.absorb(arrays.unpack(packed, len(means), dense=True))
        moments = convert.moments_message(Moments(counted.rows, counted.weight, means, squares, factor))
        moments.rows_dropped, moments.offset = counted.rows_dropped, counted.offset
        moments.saturated = counted.saturated
        return pb.Report(moments=moments)

    async def _pool(self, pool: pb.Pool) -> pb.Pooled:
        return (await self._sum(pb.Order(pool=pool))).pooled

    async def _sum(self, order: pb.Order) -> pb.Report:
        if on_opening := self._on_opening:
            self._on_opening = None
            on_opening()
        windows = self._windows[order.WhichOneof("content") or ""]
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
    """By field, the total of the answers to `order`. Raises GarbledError unless they are a whole circle's."""
    sums: defaultdict[str, int] = defaultdict(int)
    shapes = set()
    for report in reports.values():
        fields = dict(report.masked.fields)
        shapes.add(frozenset((name, len(data)) for name, data in fields.items()))
        for name, data in fields.items():
            sums[name] += int.from_bytes(data, "little")
    if len(shapes) != 1 or not sums:
        raise GarbledError
    return {
        name: fixed_point.decode(sums[name], size, summands.window(order, name))
        for name, size in shapes.pop()
    }
