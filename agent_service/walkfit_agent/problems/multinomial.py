"""A site in a multinomial regression. It need not have every class."""

from __future__ import annotations

import math

from walkfit_agent.problems.table import TableSite
from walkfit_core.maths.models.multinomial import MultinomialObjective, local_objective
from walkfit_core.maths.numerics import arrays, moments
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert


class MultinomialSite(TableSite[MultinomialObjective]):
    """A site in a multinomial regression. It need not have rows of every class."""

    @property
    def numbers(self) -> float:
        if (objective := self._objective) is None:
            return math.inf
        size = objective.coordinates.size
        return 10 * (len(objective.design) * size + size**2)

    def measure(self, order: pb.Measure) -> pb.Report:
        rows = self._adopt(order)
        found = moments.measure(
            self._features(rows), rows.target, rows.weights, with_factor=order.with_factor
        )
        return pb.Report(moments=convert.moments_message(found, triangle=order.triangle))

    def check(self, order: pb.Check) -> pb.Report:
        if not order.HasField("examine"):
            return super().check(order)
        point, by_row = convert.vector(order.examine.high), order.examine.clusters == pb.Examine.ROWS
        meat = arrays.pack(self.objective(order.plan).meat(point, by_row=by_row))
        return pb.Report(findings=pb.Findings(examined=pb.Examined(meat=convert.to_bytes(meat))))

    def _prepare(self, order: pb.Prepare) -> MultinomialObjective:
        weight = order.fleet_weight or order.fleet_rows
        return local_objective(
            self._take_rows(), convert.contrasts(order), fleet_weight=weight, l2=order.l2, dense=order.dense
        )
