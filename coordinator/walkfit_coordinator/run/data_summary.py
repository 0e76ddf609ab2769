"""What `walkfit describe` shows: the fleet's columns, their figures overall and by site, and the warnings."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from walkfit_coordinator.job.signals import listed
from walkfit_coordinator.problems import cautions, suspects
from walkfit_core.errors import InputError
from walkfit_core.maths.diagnostics.screening import Columns
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.tables import ColumnDescription, Description, Selection, profiles
from walkfit_core.tables.description import EMPTY, NUMBER, TEXT
from walkfit_core.tables.lookalikes import lookalike_warnings
from walkfit_core.tables.profiles import IDENTIFIER, MIXED, WITHHELD
from walkfit_core.tables.spelling import label_key, label_order, listing, name_key
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert, suspicions
from walkfit_core.wire.secure_aggregation.cohorts import LEAST

#: The object that `walkfit describe --json` prints. The manual lists its keys.
DataSummary: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class FleetColumns:
    """The columns of the whole fleet, matched by name across the sites that have them."""

    #: By the fleet's name for the column and then by site, that site's description of the column.
    views: dict[str, dict[str, ColumnDescription]]
    #: The columns whose figures the sites are asked for, each with the fleet's kind and labels.
    asked: list[ColumnDescription]


@dataclass(frozen=True)
class Figures:
    """The figures of one site or of the fleet. Each vector has a number per column that was asked for."""

    rows: int
    missing: Vector
    counts: Vector
    means: Vector
    #: The sums of squared deviations from the means.
    squares: Vector
    #: The count of each label, column after column.
    labels: Vector

    @classmethod
    def of(cls, answer: pb.Summary) -> Figures:
        """Return the figures in one site's answer in an open run."""
        counts, squares, labels = map(convert.vector, (answer.counts, answer.squares, answer.labels))
        means = convert.vector(answer.sums) / np.maximum(counts, 1)
        return cls(answer.rows, convert.vector(answer.missing), counts, means, squares, labels)

    @classmethod
    def pooled(cls, sites: Sequence[Figures]) -> Figures:
        """Return the figures that the rows of all these sites have together."""
        missing, counts, means, squares, labels = (
            np.array([getattr(site, part) for site in sites])
            for part in ("missing", "counts", "means", "squares", "labels")
        )
        mean = (counts / np.maximum(counts.sum(axis=0), 1) * means).sum(axis=0)
        squares = (squares + counts * (means - mean) ** 2).sum(axis=0)
        rows = sum(site.rows for site in sites)
        return cls(rows, missing.sum(axis=0), counts.sum(axis=0), mean, squares, labels.sum(axis=0))


def agree(descriptions: Mapping[str, Description], selection: Selection) -> FleetColumns:
    """Match the sites' columns and labels. Raises InputError for a name in the request that no site has."""
    found = {name for site in descriptions.values() for name in site.names_found}
    for flag, names in {"--features": selection.features, **selection.optional_columns}.items():
        if unknown := [name for name in names if name not in found]:
            raise InputError(f"{flag} names {listing(unknown)}, which no site has; check the spelling.")
    own = {site: {view.name: view for view in each.columns} for site, each in descriptions.items()}
    names = profiles.merged(map(list, own.values()), name_key)
    views: dict[str, dict[str, ColumnDescription]] = {name: {} for name in names}
    for site, columns in own.items():
        for name, spelling in profiles.matched(columns, names, name_key).items():
            views[name][site] = columns[spelling]
    asked = []
    for name, sites in views.items():
        kind = _fleet_kind(sites)
        alike = [view for view in sites.values() if _base_kind(view.kind) == kind]
        # A private total must be of several sites, or it would show the figures of one.
        if not selection.private or len(alike) >= LEAST:
            levels = sorted(profiles.merged((view.levels for view in alike), label_key), key=label_order)
            asked.append(ColumnDescription(name, kind, levels=tuple(levels)))
    return FleetColumns(views, asked)


def assemble(
    columns: FleetColumns,
    descriptions: Mapping[str, Description],
    whole: Figures,
    by_site: Mapping[str, Figures],
    reported: Mapping[str, Sequence[pb.Suspicion]],
    absent: Mapping[str, str],
    unseen: int,
) -> DataSummary:
    """Return the summary of the fleet's data, from the figures of the `whole` fleet and those `by_site`.

    `by_site` is empty in a private run. `reported` has what the sites found suspect in their own columns.
    `unseen` counts the expected agents that never connected.
    """
    overall = dict(_entries(columns.asked, whole, least=LEAST))
    each = {site: dict(_entries(columns.asked, figures, least=0)) for site, figures in by_site.items()}
    entries, warnings = [], list(suspects.warnings(_suspicions(columns.asked, whole, by_site, reported)))
    for name, views in columns.views.items():
        kind = _fleet_kind(views)
        notes = _notes(views, list(descriptions), kind) + ["too few sites have it for a private total"] * (
            name not in overall
        )
        entry = {"name": name, "kind": kind, **overall.get(name, _blank_entry()), "notes": notes}
        if by_site:
            entry["sites"] = {site: {"kind": view.kind, **each[site][name]} for site, view in views.items()}
        entries.append(entry)
        if kind == TEXT:
            warnings += lookalike_warnings(name, {site: view.levels for site, view in views.items()})
    warnings += cautions.from_sites(descriptions)
    warnings += [f"{unseen:,} of the expected agents never connected."] * (unseen > 0)
    return {
        "private": not by_site,
        "agents": list(descriptions),
        "agents_missing": list(absent),
        "reasons_missing": dict(absent),
        "rows": whole.rows,
        **({"sites": {site: {"rows": figures.rows} for site, figures in by_site.items()}} if by_site else {}),
        "columns": entries,
        "warnings": warnings,
    }


def _base_kind(kind: str) -> str:
    return NUMBER if kind == MIXED else kind


def _fleet_kind(views: Mapping[str, ColumnDescription]) -> str:
    """Return the kind that a column has at most sites.

    A small site cannot tell an identifier from text, so if any site sees an identifier, text counts as one.
    """
    kinds = Counter(NUMBER if view.kind == WITHHELD else _base_kind(view.kind) for view in views.values())
    if IDENTIFIER in kinds and TEXT in kinds:
        kinds[IDENTIFIER] += kinds.pop(TEXT)
    return max(kinds, key=lambda kind: (kind != EMPTY, kinds[kind]))


def _notes(views: Mapping[str, ColumnDescription], sites: Sequence[str], kind: str) -> list[str]:
    """Return notes that name the sites at which a column is absent, or is not of the fleet's kind."""
    differing: dict[str, list[str]] = {}
    for site in sites:
        differing.setdefault(views[site].kind if site in views else "absent", []).append(site)
    return [f"{other} at {listed(names)}" for other, names in differing.items() if other != kind]


def _blank_entry(missing: int | None = None, count: int | None = None) -> dict[str, Any]:
    return {"missing": missing, "count": count, **dict.fromkeys(("mean", "sd", "labels", "other_labels"))}


def _entries(
    asked: Sequence[ColumnDescription], figures: Figures, *, least: int
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each column's name and figures. Labels with fewer than `least` rows count as other labels."""
    tallies = iter(figures.labels.astype(int).tolist())
    for place, column in enumerate(asked):
        count, labels = int(figures.counts[place]), {level: next(tallies) for level in column.levels}
        entry = _blank_entry(int(figures.missing[place]), count or None)
        if count and column.kind == NUMBER:
            spread = math.sqrt(figures.squares[place] / (count - 1))
            entry |= {"mean": _finite(float(figures.means[place])), "sd": _finite(spread)}
        elif count:
            shown = profiles.common_labels(labels, max(least, 1), count)
            entry |= {"labels": shown, "other_labels": count - sum(shown.values())}
        yield column.name, entry


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _suspicions(
    asked: Sequence[ColumnDescription],
    whole: Figures,
    by_site: Mapping[str, Figures],
    reported: Mapping[str, Sequence[pb.Suspicion]],
) -> Mapping[str, Sequence[pb.Suspicion]]:
    """Return the suspect columns by site: those reported, and in an open run those that the figures show."""
    if not by_site:
        return reported
    counts, means, squares = (
        np.array([getattr(site, part) for site in by_site.values()])
        for part in ("counts", "means", "squares")
    )
    sites = Columns.of(counts, counts, means, squares)
    fleet = Columns.of(whole.counts, whole.counts, whole.means, whole.squares)
    found = suspicions.of_columns(sites, fleet, [column.name for column in asked])
    return {site: [*reported[site], *more] for site, more in zip(by_site, found, strict=True)}
