"""An agent's data, and its answers to the coordinator's questions about it. Every method may take long."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from walkfit_agent.processor import RefusedError
from walkfit_agent.rules import Rules
from walkfit_agent.snapshot import Snapshots
from walkfit_core import tables
from walkfit_core.maths import arrays, findings, losses, moments, null_model, separation
from walkfit_core.maths.arrays import Metric, Vector
from walkfit_core.maths.basis import Basis
from walkfit_core.maths.objective import Objective, local_objective
from walkfit_core.maths.rows import Rows
from walkfit_core.maths.rule import Rule, Terms
from walkfit_core.tables.column import Codes
from walkfit_core.wire import convert
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.convert import vector

_log = logging.getLogger(__name__)


class Site:
    """One agent's data in one run."""

    def __init__(self, snapshots: Snapshots, rules: Rules) -> None:
        self._snapshots = rules.applied_to(snapshots)
        self._rules = rules
        #: The table is fixed for a run, so that all of its surveys are of the same rows.
        self._table: tables.Table | None = None
        self._version = pb.Version()
        self._question: tuple[tables.Layout, losses.Loss] | None = None
        self._intercept, self._private = True, False
        #: By column, the labels that were too rare to leave in a private run.
        self._withheld: dict[str, list[str]] = {}
        self._encoded: Rows | None = None
        self._moments: moments.Moments | None = None
        self._plan = 0
        self._basis: Basis | None = None
        self._offset: Vector | None = None
        self._objective: Objective | None = None
        self._surveyed: Vector | None = None
        self._total_penalty: Metric | None = None

    @property
    def numbers(self) -> float:
        """About how many numbers a visit or a survey reads. Nothing is known of a user's loss."""
        objective = self._objective
        if objective is None or objective.loss.name not in losses.BUILT_IN:
            return math.inf
        size: int = objective.design.shape[1]
        return (1 if objective.quadratic and objective.dense else 10) * (objective.design.size + size**2)

    @property
    def question(self) -> tuple[tables.Layout, str] | None:
        """The layout and the name of the loss that its answers are about."""
        return (self._question[0], self._question[1].name) if self._question else None

    def describe(self, order: pb.Describe) -> pb.Report:
        selection = convert.from_message(tables.Selection, order.selection)
        if self._rules.private and not selection.private:
            self._decline("private", "It answers only private jobs; give the job --private.")
        self._check_columns(selection.columns)
        if self._table is None or order.version.digest not in ("", self._version.digest):
            self._table = None  # so that two tables are never in memory at once
            self._table, self._version = self._snapshots.take(order.run, order.version)
        self._intercept, self._private = selection.intercept, selection.private
        with self._declining_small_cells():
            inventory = tables.take_inventory(self._table, selection, self._rules.least_cell)
        self._check_rows(inventory.description.rows)
        report, description = pb.Report(version=self._version), inventory.description
        if selection.private:
            for warning in description.warnings:
                _log.warning("%s", warning, extra={"run": order.run})
            description, self._withheld = tables.reticent(inventory, selection, self._rules.least_shown)
            report.version.used = self._snapshots.version(order.run, inventory.used(self._table)).digest
        report.description.CopyFrom(convert.to_message(pb.Description, description))
        return report

    def measure(self, order: pb.Measure) -> pb.Report:
        loss = losses.find(order.loss)
        self._question = (convert.from_message(tables.Layout, order.layout), loss)
        self._objective = self._encoded = None
        rows = self._encoded = self._encode()
        loss.check(rows.target)
        losses.check_derivatives(loss, rows.target)
        self._moments = moments.measure(
            rows.matrix[:, int(self._intercept) :],
            rows.response(loss),
            rows.weights,
            with_factor=order.with_factor,
        )
        message = convert.moments_message(self._moments)
        message.saturated = losses.saturated(loss, rows.target, rows.weights)
        if rows.offset is not None and loss is not losses.SQUARED:
            message.offset = float(
                (rows.offset if rows.weights is None else rows.offset * rows.weights).sum()
            )
        return pb.Report(moments=message)

    def prepare(self, order: pb.Prepare) -> pb.Report:
        self._objective = self._total_penalty = None
        rows = self._encoded or self._encode()
        self._encoded = None
        assert self._question is not None
        self._basis, self._offset = convert.basis(order), rows.offset
        self._objective = local_objective(
            self._question[1],
            rows,
            self._basis,
            fleet_weight=order.fleet_weight or order.fleet_rows,
            l2=order.l2,
            dense=order.dense,
            moments=self._moments,
        )
        self._plan = order.plan
        return pb.Report(done=pb.Nothing())

    def survey(self, order: pb.Survey) -> pb.Report:
        objective = self.objective(order.plan)
        point = self._surveyed = vector(order.point)
        reading = pb.Reading(loss=objective.summed_loss(point), gradient=objective.gradient(point).tolist())
        if order.with_curvature:
            reading.curvature = convert.to_bytes(arrays.pack(objective.curvature(point)))
        if order.HasField("level") and self._offset is not None:
            rows = objective.target, objective.weights, self._offset
            reading.null_model.extend(null_model.reading(objective.loss, *rows, order.level).tolist())
        return pb.Report(reading=reading)

    def probe(self, order: pb.Probe) -> pb.Report:
        objective = self.objective(order.plan)
        assert self._surveyed is not None
        product = objective.hessian(self._surveyed)(vector(order.direction))
        return pb.Report(product=pb.Product(value=product.tolist()))

    def check(self, order: pb.Check) -> pb.Report:
        loss = self.objective(order.plan).loss
        rows, groupings = self._encode_with_cells()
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
        raise RefusedError(pb.Refusal.FAULT, "It was asked for a check that it does not know; upgrade it.")

    def rule(self, order: pb.Epoch) -> Rule:
        objective, walks, point = self.objective(order.plan), order.walks, vector(order.point)
        if walks.total_penalty:
            self._total_penalty = arrays.unpack(
                convert.from_bytes(walks.total_penalty), len(point), dense=objective.dense
            )
        assert self._total_penalty is not None
        terms = Terms(
            agents=walks.agents,
            walks=walks.walks,
            total_penalty=self._total_penalty,
            damping=walks.damping,
            point=point,
            token=vector(walks.token) if walks.token else point,
            imbalance=vector(walks.imbalance) if walks.imbalance else None,
            self_tuning=walks.self_tuning,
            floor=walks.floor,
            lasso=vector(walks.lasso) if walks.lasso else None,
        )
        return Rule(objective, terms)

    def objective(self, plan: int) -> Objective:
        if self._objective is None or plan != self._plan:
            raise RefusedError(pb.Refusal.OUT_OF_STEP, "The agent does not hold this plan.")
        return self._objective

    def release(self) -> None:
        """Free what a run held."""
        self._snapshots.discard()
        self._table = self._question = self._encoded = self._moments = None
        self._objective = self._total_penalty = self._basis = self._offset = None

    def _examine(self, loss: losses.Loss, rows: Rows, order: pb.Examine) -> pb.Examined:
        basis = convert.basis(order.basis) if order.HasField("basis") else self._basis
        assert basis is not None
        found = findings.examine(
            loss,
            rows,
            basis,
            (vector(order.high), vector(order.low)),
            with_curvature=order.with_curvature,
            clusters=convert.CLUSTERS.get(order.clusters),
        )
        return convert.findings_message(found)

    def _sift(self, loss: losses.Loss, rows: Rows, groupings: Sequence[Codes], order: pb.Sift) -> pb.Findings:
        left = separation.uncertain(loss, rows, vector(order.coefficients), order.margin)
        least = self._rules.least_cell
        withheld = least > 1 and tables.singles_out(left, groupings, least)
        # Holding them back can lose a proof, but cannot make a false one.
        if withheld or left.sum() < self._rules.min_rows:
            left[:] = False
        features, target = rows.matrix[left, int(self._intercept) :], rows.target[left]
        uncertain = moments.measure(features, target, with_factor=order.with_factor)
        return pb.Findings(uncertain=convert.moments_message(uncertain), withheld=withheld)

    def _encode(self) -> Rows:
        return self._encode_with_cells()[0]

    def _encode_with_cells(self) -> tuple[Rows, Sequence[Codes]]:
        """Every rule is applied again, as a layout need not have the description's columns, kinds or rows."""
        if self._table is None or self._question is None:
            raise RefusedError(pb.Refusal.OUT_OF_STEP, "The agent is in no run.")
        layout, least = self._question[0], self._rules.least_cell
        self._check_columns(layout.columns)
        with self._declining_small_cells():
            tables.check_withheld(self._table, layout, self._withheld, self._rules.least_shown)
            design = tables.encode(
                self._table, layout, intercept=self._intercept, min_cell=least, private=self._private
            )
        self._check_rows(len(design.target))
        return Rows(design.matrix, design.target, design.weights, design.offset), design.groupings

    def _check_columns(self, names: Sequence[str]) -> None:
        if self._rules.columns:
            self._rules.columns.check(names)

    def _check_rows(self, rows: int) -> None:
        if rows < (least := self._rules.min_rows):
            self._decline("min-rows", f"It has fewer rows than its minimum of {least}.")
        if self._private and not rows:
            self._decline("private", "It has no complete row, so it would hide no other site in a total.")

    @contextmanager
    def _declining_small_cells(self) -> Iterator[None]:
        try:
            yield
        except tables.SmallCellError as error:
            self._decline("min-cell", str(error))

    def _decline(self, rule: str, message: str) -> NoReturn:
        self.release()
        raise RefusedError(pb.Refusal.DECLINED, message, rule)
