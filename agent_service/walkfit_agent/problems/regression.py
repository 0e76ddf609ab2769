"""A site in a regression, with a loss of one linear predictor."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from walkfit_agent.problems.table import TableSite
from walkfit_core import tables
from walkfit_core.maths.convergence import findings
from walkfit_core.maths.models import losses, null_model, separation
from walkfit_core.maths.models.families.family import Family
from walkfit_core.maths.models.regression import RegressionObjective, local_objective
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics import moments
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.maths.numerics.basis import Basis
from walkfit_core.tables.column import Codes
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert
from walkfit_core.wire.protocol.convert import vector


class RegressionSite(TableSite[RegressionObjective]):
    """A site in a regression with one linear predictor. It can also check an answer against its raw rows."""

    _loss: Family
    _later_family = False
    _moments: moments.Moments | None = None
    _basis: Basis | None = None
    _offset: Vector | None = None

    @property
    def numbers(self) -> float:
        objective = self._objective
        if objective is None or not objective.loss.built_in:
            return math.inf
        size: int = objective.design.shape[1]
        return (1 if objective.quadratic and objective.dense else 10) * (objective.design.size + size**2)

    def measure(self, order: pb.Measure) -> pb.Report:
        loss = losses.find(order.loss, later=self._later_family)
        grouped = convert.from_message(tables.Layout, order.layout).grouped
        loss = self._loss = losses.for_grouped_data(loss) if grouped else loss
        rows = self._adopt(order)
        loss.check(rows.target)
        # Under squared loss, an offset comes to the same as a smaller target.
        response = rows.target - rows.offset if loss.quadratic and rows.offset is not None else rows.target
        self._moments = moments.measure(
            self._features(rows), response, rows.weights, with_factor=order.with_factor
        )
        message = convert.moments_message(self._moments, triangle=order.triangle)
        message.saturated = loss.saturated(rows, 1.0) or 0.0
        if rows.offset is not None and not loss.quadratic:
            message.offset = float(
                (rows.offset if rows.weights is None else rows.offset * rows.weights).sum()
            )
        return pb.Report(moments=message)

    def survey(self, order: pb.Survey) -> pb.Report:
        report, objective = super().survey(order), self.objective(order.plan)
        if order.HasField("level") and self._offset is not None:
            rows = objective.target, objective.weights, self._offset
            report.reading.null_model.extend(null_model.reading(objective.loss, *rows, order.level).tolist())
        return report

    def check(self, order: pb.Check) -> pb.Report:
        loss = self.objective(order.plan).loss
        rows, groupings = self.encode()
        match order.WhichOneof("question"):
            case "examine":
                return pb.Report(findings=pb.Findings(examined=self._examine(loss, rows, order.examine)))
            case "sift":
                return pb.Report(findings=self._sift(loss, rows, groupings, order.sift))
            case "direction":
                way = separation.Direction(
                    vector(order.direction.coefficients), vector(order.direction.centres)
                )
                # A proof needs to know only whether there are any.
                gaining, losing = (
                    count and max(count, self._rules.least_cell)
                    for count in separation.tally(loss, rows, way)
                )
                return pb.Report(findings=pb.Findings(moved=pb.Moved(gaining=gaining, losing=losing)))
        return super().check(order)

    def release(self) -> None:
        super().release()
        self._moments = self._basis = self._offset = None

    def _describe(self, order: pb.Describe) -> pb.Report:
        self._later_family = order.selection.later_family
        return super()._describe(order)

    def _prepare(self, order: pb.Prepare) -> RegressionObjective:
        rows = self._take_rows()
        self._basis, self._offset = convert.basis(order), rows.offset
        return local_objective(
            self._loss,
            rows,
            self._basis,
            fleet_weight=order.fleet_weight or order.fleet_rows,
            l2=order.l2,
            dense=order.dense,
            moments=self._moments,
        )

    def _examine(self, loss: Family, rows: Rows, order: pb.Examine) -> pb.Examined:
        basis = convert.basis(order.basis) if order.HasField("basis") else self._basis
        assert basis is not None
        found = findings.examine(
            loss,
            rows,
            basis,
            (vector(order.high), vector(order.low)),
            with_curvature=order.with_curvature,
            clusters=convert.CLUSTERS.get(order.clusters),
            expected=order.expected,
        )
        if order.dispersion and (saturated := loss.saturated(rows, order.dispersion)) is not None:
            found = replace(found, loss=found.loss / order.dispersion - saturated)
        return convert.findings_message(found)

    def _sift(self, loss: Family, rows: Rows, groupings: Sequence[Codes], order: pb.Sift) -> pb.Findings:
        left = separation.uncertain(loss, rows, vector(order.coefficients), order.margin)
        least = self._rules.least_cell
        withheld = least > 1 and tables.singles_out(left, groupings, least)
        # Holding them back can lose a proof, but cannot make a false one.
        if withheld or left.sum() < self._rules.min_rows:
            left[:] = False
        features, target = rows.matrix[left, int(self._intercept) :], rows.target[left]
        uncertain = moments.measure(features, target, with_factor=order.with_factor)
        return pb.Findings(uncertain=convert.moments_message(uncertain), withheld=withheld)
