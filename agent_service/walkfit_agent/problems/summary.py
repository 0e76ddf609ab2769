"""A site in a run of `walkfit describe`, which summarises its columns and fits nothing."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import NoReturn

import numpy as np

from walkfit_agent.runtime.processor import RefusedError
from walkfit_agent.site.rules import Rules
from walkfit_agent.site.site import Site
from walkfit_agent.site.snapshot import Snapshots
from walkfit_core import tables
from walkfit_core.maths.diagnostics.screening import Columns
from walkfit_core.maths.models.local import LocalObjective
from walkfit_core.tables import profiles
from walkfit_core.tables.description import NUMBER
from walkfit_core.tables.profiles import MIXED, WITHHELD, Profile
from walkfit_core.tables.redaction import redacted_warnings
from walkfit_core.tables.spelling import label_key, name_key
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert, suspicions
from walkfit_core.wire.secure_aggregation import cohorts

#: No figure is drawn from fewer rows than this, whatever the site's rules: two values follow from their mean
#: and their spread.
_LEAST = 3

#: If a masked total overflows, it is lost for every column. So a column with a larger sum of squares than
#: this is withheld.
_LARGEST_SQUARES = 1e290

_log = logging.getLogger(__name__)


class SummarySite(Site[LocalObjective]):
    """A site that answers `walkfit describe`. It reads its table once, and keeps only column profiles."""

    def __init__(self, snapshots: Snapshots, rules: Rules) -> None:
        super().__init__(snapshots, rules)
        self._rows = 0
        self._profiles: dict[str, Profile] = {}

    def summarise(self, order: pb.Summarise) -> pb.Report:
        own = profiles.matched(self._profiles, [column.name for column in order.columns], name_key)
        found = [self._as_asked(own.get(column.name), column.kind) for column in order.columns]
        count, mean, squares = (
            np.array([getattr(each, part) for each in found], float) for part in ("count", "mean", "squares")
        )
        if order.HasField("fleet"):
            return self._compare(order, Columns.of(count[None], count[None], mean[None], squares[None]))
        summary = pb.Summary(rows=self._rows, missing=[each.missing for each in found], counts=count.tolist())
        if order.centres:
            mean = np.where(count > 0, mean - convert.vector(order.centres), 0)
            squares = squares + count * mean**2
        summary.sums.extend((count * mean).tolist())
        summary.squares.extend(squares.tolist() if order.centres or not self._private else ())
        for column, each in zip(order.columns, found, strict=True):
            labels = profiles.matched(each.labels, column.levels, label_key)
            summary.labels.extend(
                each.labels[labels[level]] if level in labels else 0 for level in column.levels
            )
        return pb.Report(summary=summary)

    def _describe(self, order: pb.Describe) -> pb.Report:
        selection, rules = convert.from_message(tables.Selection, order.selection), self._rules
        if rules.columns:
            rules.columns.check(selection.features)
        whole, version = self._snapshots.take(order.run, order.version)
        self._snapshots.discard()
        self._rows = whole.rows
        if whole.rows < rules.min_rows:
            self._decline("min-rows", f"It has fewer rows than its minimum of {rules.min_rows}.")
        if self._private and not whole.rows:
            self._decline("private", "It has no rows, so it would hide no other site in a total.")
        names = _chosen(whole, selection)
        try:
            tables.check_codes_are_common(whole, names, selection.missing, rules.least_cell)
        except tables.RareCodeError as error:
            self._decline("min-cell", str(error))
        table, log = (
            tables.without_codes(whole, selection.missing, max(_LEAST, rules.least_cell)),
            logging.LoggerAdapter(_log, {"run": order.run}),
        )
        declared = {column.name for name in selection.categorical for column in table.matches(name)}
        self._profiles = {name: self._profile(table, name, declared=name in declared) for name in names}

        report = pb.Report(version=version)
        # The figures are of every row, so two runs are of the same rows only if the whole table is the same.
        if self._private:
            report.version.used, report.version.size = version.digest, cohorts.banded(whole.rows)
        least = max(_LEAST, rules.least_cell)
        for name, each in self._profiles.items():
            levels = [label for label, count in each.labels.items() if count >= least]
            report.description.columns.add(name=name, kind=each.kind, levels=sorted(levels))
            if each.kind in (NUMBER, MIXED, WITHHELD):
                column, rows = table.column(name), np.ones(table.rows, np.bool_)
                report.suspicions.extend(suspicions.of_codes(table, column, rows, log, private=self._private))
        warnings = [*table.all_warnings, *filter(None, (each.problem for each in self._profiles.values()))]
        for warning in warnings if self._private else ():
            log.warning("%s", warning)
        report.description.warnings.extend(redacted_warnings(warnings) if self._private else warnings)
        optional = (name for names in selection.optional_columns.values() for name in names)
        report.description.names_found.extend(filter(table.matches, (*selection.features, *optional)))
        return report

    def _profile(self, table: tables.Table, name: str, *, declared: bool) -> Profile:
        """Return a column's profile, without the figures and labels that cover too few rows.

        In a private run the fleet's total hides a site's rare labels, so they are kept unless the site has a
        --min-cell.
        """
        rules = self._rules
        least = 0 if self._private and rules.least_cell <= 1 else max(_LEAST, rules.least_cell)
        least_values = max(_LEAST, rules.least_cell, rules.min_rows)
        found = profiles.profile(table, name, declared=declared, least_values=least_values, least_cell=least)
        if self._private and not found.count * found.mean * found.mean + found.squares < _LARGEST_SQUARES:
            return Profile(WITHHELD, found.missing, problem=found.problem)
        labels = found.labels if found.count >= least_values else {}
        return replace(found, labels=profiles.common_labels(labels, least, found.count))

    def _as_asked(self, name: str | None, kind: str) -> Profile:
        """Return the column's profile if it is of the `kind` asked for, and else only its missing count."""
        found = Profile(kind) if name is None else self._profiles[name]
        return (
            found if kind == (NUMBER if found.kind == MIXED else found.kind) else Profile(kind, found.missing)
        )

    def _compare(self, order: pb.Summarise, own: Columns) -> pb.Report:
        counts, centres = convert.vector(order.fleet.counts), convert.vector(order.centres)
        fleet = Columns.of(counts, counts, centres, convert.vector(order.fleet.squares))
        found = suspicions.of_columns(own, fleet, [column.name for column in order.columns])[0]
        return pb.Report(done=pb.Nothing(), suspicions=found)

    def _prepare(self, order: pb.Prepare) -> NoReturn:
        raise RefusedError(pb.Refusal.FAULT, "It was given a plan, in a run that only describes its columns.")


def _chosen(table: tables.Table, selection: tables.Selection) -> list[str]:
    """Return the table's own names for the columns to describe. It need not have all that are asked for."""
    asked = [column for name in selection.features for column in table.matches(name)]
    excluded = {column for name in selection.exclude for column in table.matches(name)}
    columns = asked if selection.features else table.columns
    return list(dict.fromkeys(column.name for column in columns if column not in excluded))
