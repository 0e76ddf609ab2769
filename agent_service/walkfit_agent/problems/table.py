"""A site whose part in a run comes from the rows of its table."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from walkfit_agent.runtime.processor import RefusedError
from walkfit_agent.site.rules import Rules
from walkfit_agent.site.site import L, Site
from walkfit_agent.site.snapshot import Snapshots
from walkfit_core import tables
from walkfit_core.errors import InputError
from walkfit_core.maths.diagnostics.leverage import isolates_a_row
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics.arrays import Matrix
from walkfit_core.tables.census import LEAST_CELL, Census
from walkfit_core.tables.column import Codes
from walkfit_core.tables.evaluation import DomainError
from walkfit_core.tables.fingerprint import Fingerprint
from walkfit_core.tables.formula import computed_factors, spline_options
from walkfit_core.tables.pipeline import FewRowsError, derive
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert, suspicions
from walkfit_core.wire.secure_aggregation import cohorts

_log = logging.getLogger(__name__)


class TableSite(Site[L]):
    """A site whose data is a table. It describes and encodes the rows, under its owner's rules."""

    def __init__(self, snapshots: Snapshots, rules: Rules) -> None:
        super().__init__(snapshots, rules)
        #: The table is fixed for a run, so that all of its surveys are of the same rows.
        self._table: tables.Table | None = None
        self._version = pb.Version()
        #: The job's columns, and the time from which its window counts back.
        self._selection, self._clock = tables.Selection(""), 0.0
        self._question: tuple[tables.Layout, str] | None = None
        self._intercept = True
        #: By column, the labels that were too rare to leave in a private run.
        self._withheld: dict[str, list[str]] = {}
        self._encoded: Rows | None = None
        self._census: Census | None = None
        #: Whether the leader counts the fleet's cells, and so stops a job that has a small one.
        self._counts_cells = False
        #: The layout in which the described rows were found to have no leverage of 1.
        self._cleared: tables.Layout | None = None
        #: In a private run, the fingerprint of the rows that the job uses.
        self._fingerprint: Fingerprint | None = None

    @property
    def question(self) -> tuple[tables.Layout, str] | None:
        return self._question

    def fingerprint(self, run: str, version: pb.Version) -> Fingerprint | None:
        found = None
        if version.digest == self._version.digest:
            found = self._fingerprint
        elif self._table and (first := self._snapshots.first_rows(run, self._table, version)):
            with suppress(InputError):
                derived = derive(first, self._selection, self._clock, self._rules.least_cell)
                found = Fingerprint.of(derived.table, tables.take_inventory(derived.table, derived.selection))
        # A window has moved since that version, so the same table may now give other rows.
        if found and self._selection.last and self._snapshots.name_rows(run, found.exact) != version.used:
            return None
        return found

    def histogram(self, order: pb.Histogram) -> pb.Report:
        if self._encoded is None or self._question is None:
            raise RefusedError(pb.Refusal.OUT_OF_STEP, "The agent has not measured its rows.")
        layout = self._question[0]
        if layout.blocks or order.feature not in spline_options(layout, self._selection):
            raise RefusedError(pb.Refusal.FAULT, "It was asked for a histogram that no spline needs.")
        values = np.sort(self._features(self._encoded)[:, sum(layout.widths[: order.feature])])
        counts = np.append(np.searchsorted(values, order.points), len(values))
        counts -= counts % max(self._rules.least_cell, 1)
        return pb.Report(cells=pb.CellCounts(counts=counts.tolist()))

    def census(self) -> Census:
        if self._census is None:
            raise RefusedError(pb.Refusal.OUT_OF_STEP, "The agent has not measured its rows.")
        return self._census

    def release(self) -> None:
        super().release()
        self._table = self._question = self._encoded = self._census = None

    def _describe(self, order: pb.Describe) -> pb.Report:
        selection = convert.from_message(tables.Selection, order.selection)
        self._check_is_plain(bool(selection.formula or selection.where or selection.time))
        self._check_columns(selection.columns)
        if self._table is None or order.version.digest not in ("", self._version.digest):
            self._table = None  # so that two tables are never in memory at once
            self._table, self._version = self._snapshots.take(order.run, order.version)
        self._intercept, self._cleared = selection.intercept, None
        self._selection, self._clock = selection, order.clock
        with self._declining_small_cells():
            derived = derive(self._table, selection, order.clock, self._rules.least_cell)
            table, inventory = derived.table, derived.inventory()
        self._check_rows(inventory.description.rows)
        report, description = pb.Report(version=self._version), inventory.description
        log = logging.LoggerAdapter(_log, {"run": order.run})
        for column in derived.numeric_inputs(inventory):
            report.suspicions.extend(
                suspicions.of_codes(table, column, inventory.complete, log, private=self._private)
            )
        if description.columns and (selection.positive or selection.negative) and not selection.private:
            target, counts = inventory.columns[0]
            report.suspicions.extend(
                suspicions.of_target_coding(target.name, counts, self._rules.least_shown)
            )
        if selection.private:
            for warning in description.warnings:
                log.warning("%s", warning)
            description, self._withheld = tables.redacted(inventory, selection, self._rules.least_shown)
            self._fingerprint = Fingerprint.of(table, inventory)
            report.version.used = self._snapshots.name_rows(order.run, self._fingerprint.exact)
            report.version.size = cohorts.banded(inventory.description.rows)
        report.description.CopyFrom(convert.to_message(pb.Description, description))
        return report

    def _adopt(self, order: pb.Measure) -> Rows:
        """The rows under a new layout. They are kept for the first plan."""
        self._question = (convert.from_message(tables.Layout, order.layout), order.loss)
        self._forget_plan()
        self._encoded, self._census, self._counts_cells = None, None, order.count_cells
        if order.with_factor:
            self._check_has_terms()
        design = self._design()
        rows = self._encoded = _rows_of(design)
        if order.count_cells:
            self._census = Census.of(design, self._question[0])
        return rows

    def _take_rows(self) -> Rows:
        """For a local objective, which may overwrite them."""
        self._check_has_terms()
        rows, self._encoded = self._encoded or self.encode()[0], None
        return rows

    def _features(self, rows: Rows) -> Matrix:
        return rows.matrix[:, int(self._intercept) :]

    def encode(self) -> tuple[Rows, Sequence[Codes]]:
        """Return the run's complete rows in the columns' own units, and the cells that --min-cell guards."""
        design = self._design()
        return _rows_of(design), design.groupings

    def _design(self) -> tables.Design:
        """Every rule is applied again, as a layout need not have the description's columns, kinds or rows."""
        if self._table is None or self._question is None:
            raise RefusedError(pb.Refusal.OUT_OF_STEP, "The agent is in no run.")
        layout, least = self._question[0], self._rules.least_cell
        self._check_is_plain(bool(layout.blocks) or any(feature.spline for feature in layout.features))
        if not self._selection.formula:  # whose own columns have been checked, and are all that it derives
            self._check_columns(layout.columns)
        with self._declining_small_cells():
            derived = derive(self._table, self._selection, self._clock, least)
            table = derived.table
            if layout != self._cleared:
                derived.check_cells(layout.readings)
            self._check_withheld(table, layout)
            design = tables.encode(table, layout, intercept=self._intercept, min_cell=least)
        self._check_rows(len(design.target))
        if layout != self._cleared:
            self._check_leverage(_rows_of(design))
            self._cleared = layout
        return design

    def _check_is_plain(self, derives: bool) -> None:
        if derives and self._rules.no_formulas:
            self._decline(
                "no-formulas",
                "It has --no-formulas; give the job --target and --features in place of --formula, --where "
                "and --last.",
            )

    def _check_has_terms(self) -> None:
        """Refuse cross-products of a formula's bare factors, which are measured only to place knots."""
        if (
            self._selection.formula
            and self._question
            and self._question[0].features
            and not self._question[0].blocks
        ):
            raise RefusedError(pb.Refusal.FAULT, "It was given a layout that lacks the terms of the formula.")

    def _check_withheld(self, table: tables.Table, layout: tables.Layout) -> None:
        """A label that no site has given is a small cell of the fleet, for all that any site can tell."""
        try:
            tables.check_withheld(table, layout, self._withheld, self._rules.least_shown)
        except tables.SmallCellError as error:
            if not self._counts_cells:
                raise
            raise InputError(
                f"Some value of {error.column!r} has fewer than {LEAST_CELL} rows at each site that has it, "
                "and the totals of a private job could give those rows away; merge the column's rare values, "
                "leave the column out with --exclude, or let the job go on without such sites through "
                "--min-agents."
            ) from None

    def _check_leverage(self, encoded: Rows) -> None:
        """Decline a row with leverage 1.

        Where a formula computes factors, the target counts as a column. The job could otherwise choose a
        target that differs from a constant, or from a term, in one row alone.
        """
        features, formula = self._features(encoded), self._selection.formula
        if self._rules.least_cell > 1 and formula and computed_factors(formula):
            features = np.column_stack([features, encoded.target])
        rows, terms = len(features), features.shape[1] + 1  # a constant counts, as the means leave too
        if self._rules.forbids_leverage(rows, terms) and isolates_a_row(features):
            cause, remedy = (
                ("it has no more complete rows than the model has terms", "use fewer --features")
                if rows <= terms
                else (
                    "the job's columns together set one row apart",
                    "use other --features, check for an outlier",
                )
            )
            self._decline(
                "min-cell",
                f"Its --min-cell is {self._rules.least_cell}, and {cause}. A row with leverage 1 can be read "
                f"from the sums; {remedy}, or have the site set that limit to 1.",
            )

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
        except (tables.SmallCellError, tables.RareCodeError, FewRowsError) as error:
            self._decline("min-cell", str(error))
        except DomainError as error:
            if self._rules.least_cell <= 1:
                raise
            # With its line, such errors would let a leader search for the value in each row.
            _log.warning("%s", error)
            raise InputError(
                "Some row is outside the domain of the job's formula or filter, and its --min-cell keeps the "
                "line on the device; see the agent's log, or leave such rows out with --where."
            ) from None


def _rows_of(design: tables.Design) -> Rows:
    return Rows(design.matrix, design.target, design.weights, design.offset, design.trials)
