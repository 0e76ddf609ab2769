"""Turns the results of screening columns for missing-value codes and other units into Suspicion messages."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from walkfit_core import tables
from walkfit_core.maths.diagnostics import screening
from walkfit_core.maths.diagnostics.screening import Columns, Mismatch
from walkfit_core.maths.numerics.moments import Moments
from walkfit_core.tables.column import Column, Mask
from walkfit_core.tables.spelling import label_key
from walkfit_core.wire import coordinator_pb2 as pb

TARGET_CODINGS = {frozenset("01"): pb.Suspicion.CODED_0_1, frozenset("12"): pb.Suspicion.CODED_1_2}


def of_codes(
    table: tables.Table,
    column: Column,
    rows: Mask,
    log: logging.LoggerAdapter[logging.Logger],
    *,
    private: bool,
) -> list[pb.Suspicion]:
    """Screen these `rows` of one column for codes.

    The codes themselves go only to `log`. In a private run, so does the place of the first.
    """
    values, rows = column.numbers, rows & ~np.isnan(column.numbers)
    if not (codes := screening.find_codes(values if rows.all() else values[rows])):
        return []
    cells = rows & np.isin(values, codes)
    place = table.place(column, cells)
    log.warning(
        "%s: %s looks like a missing-value code or an overflow (%s in all). If it is a code, give the job "
        "--missing; otherwise correct it.",
        place,
        " or ".join(repr(code).removesuffix(".0") for code in codes),
        f"{np.count_nonzero(cells):,} of {table.rows:,} rows",
    )
    return [pb.Suspicion(column=column.name, kind=pb.Suspicion.CODE, place="" if private else place)]


def of_target_coding(name: str, counts: Mapping[str, int], least: int) -> list[pb.Suspicion]:
    """Say if a binary target is coded 0/1 or 1/2, which its moments cannot show once a class is named.

    `counts` has the rows of each label. Nothing is said if either has fewer than `least`.
    """
    kind = TARGET_CODINGS.get(frozenset(map(label_key, counts)))
    return [pb.Suspicion(column=name, kind=kind)] if kind and min(counts.values()) >= least else []


def numeric_columns(layout: tables.Layout) -> dict[int, str]:
    """Return the columns whose moments can be compared between sites, by their places in the moments."""
    names = {place: feature.name for place, feature in layout.main_effects.items() if not feature.levels}
    # An offset, exposure or number of trials is there because the target's level differs from row to row.
    if not (layout.labelled or layout.offset or layout.exposure or layout.grouped):
        names[len(layout.terms)] = layout.target
    return names


def of_mismatches(
    sites: Sequence[Moments], fleet: Moments, names: Mapping[int, str]
) -> list[list[pb.Suspicion]]:
    """Return, for each site, the columns in `names` that seem to be in other units than the fleet's."""
    places = list(names)
    each = Columns.of(
        np.array([[site.rows] for site in sites]),
        np.array([[site.weight] for site in sites]),
        np.array([site.means[places] for site in sites]),
        np.array([site.squares[places] for site in sites]),
    )
    whole = Columns.of(fleet.rows, fleet.weight, fleet.means[places], fleet.squares[places])
    return of_columns(each, whole, list(names.values()))


def of_columns(sites: Columns, fleet: Columns, names: Sequence[str]) -> list[list[pb.Suspicion]]:
    """Do as `of_mismatches` does, for arrays that have a row per site and a column per name.

    They hold either every site, or in a private job only the one that is checking itself.
    """
    compare = screening.compare_all if len(sites.rows) > 1 else screening.compare
    found = compare(sites, fleet, names)
    return [
        [
            pb.Suspicion(column=names[place], kind=pb.Suspicion.Kind.Value(Mismatch(row[place]).name))
            for place in np.flatnonzero(row).tolist()
        ]
        for row in found
    ]
