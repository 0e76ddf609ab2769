"""Splitting the rows of some files among sites, for a fleet that runs on one machine."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from walkfit_core.errors import DataError, InputError
from walkfit_core.limits import MAX_AGENTS
from walkfit_core.tables.column import Column, ColumnBuilder
from walkfit_core.tables.levels import merged_order
from walkfit_core.tables.notation import Notation
from walkfit_core.tables.numerals import pooled_numerals
from walkfit_core.tables.size import within_memory
from walkfit_core.tables.spelling import label_order, shortest
from walkfit_core.tables.table import Table
from walkfit_core.tables.values import as_labels, numeral_warnings


@within_memory("the data, split into sites")
def split_by(tables: Sequence[Table], column: str) -> dict[str, Table]:
    """Return one table per value of `column`, keyed by that value as the site's name, in natural order.

    Rows that have no value there belong to no site. The first site counts them among its dropped rows, and it
    alone carries the files' warnings.
    """
    pooled = _pool(tables)
    source = pooled.column(column)
    labels = as_labels(pooled, source)
    if not labels.spellings:
        raise DataError(f"{pooled.label}: column {column!r} has no values; choose another --site-column.")
    if len(labels.spellings) > MAX_AGENTS:
        raise DataError(
            f"{pooled.label}: column {column!r} has {len(labels.spellings):,} different values and a fleet "
            f"takes {MAX_AGENTS:,} agents at most; choose another --site-column."
        )
    order = np.argsort(labels.codes, kind="stable")
    starts = np.searchsorted(labels.codes[order], np.arange(len(labels.spellings)))
    unplaced, *groups = np.split(order, starts)
    names = labels.spellings if source.numerals.are_codes else map(shortest, labels.spellings)
    rows_of = dict(zip(names, groups, strict=True))
    sites = {name: pooled.take(rows_of[name]) for name in sorted(rows_of, key=_natural_order)}
    first = next(iter(sites))
    warnings = (*pooled.warnings, *numeral_warnings(pooled, source, labels.codes >= 0, "sites"))
    sites[first] = replace(sites[first], rows_unplaced=len(unplaced), warnings=warnings)
    return sites


@within_memory("the data, split into sites")
def split_blocks(tables: Sequence[Table], count: int) -> list[Table]:
    """Split all the rows into `count` consecutive blocks, sized as by numpy.array_split."""
    if not 1 <= count <= MAX_AGENTS:
        raise InputError(f"--agents takes a number from 1 to {MAX_AGENTS:,}, not {count}.")
    pooled = _pool(tables)
    size, longer = divmod(pooled.rows, count)
    starts = [block * size + min(block, longer) for block in range(count + 1)]
    first, *others = (pooled.take(slice(starts[block], starts[block + 1])) for block in range(count))
    return [replace(first, warnings=pooled.warnings), *others]


def _natural_order(name: str) -> tuple[bool, float, list[str | int]]:
    """Return a sort key that puts site2 before site10."""
    is_word, value, key = label_order(name)
    return is_word, value, [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", key))]


def _pool(tables: Sequence[Table]) -> Table:
    """All the rows in one table, with columns matched by name."""
    if not tables:
        raise InputError("There is no data to split; name at least one file.")
    if not any(table.rows for table in tables):
        return tables[0]
    warnings = tuple(warning for table in tables for warning in table.all_warnings)
    tables = [table for table in tables if table.rows]
    if len(tables) == 1:
        return replace(tables[0], warnings=warnings)

    names: list[str] = []
    for table in tables:
        covered = {column for name in names for column in table.matches(name)[:1]}
        names += dict.fromkeys(c.name for c in table.columns if c not in covered and c.name not in names)

    origin_codes, first = [], 0
    for table in tables:
        origin_codes.append(
            first + (np.zeros(table.rows, np.int32) if table.origin_codes is None else table.origin_codes)
        )
        first += len(table.origins)
    return Table(
        tuple(_pool_column(tables, name, set(names)) for name in names),
        tuple(origin for table in tables for origin in table.origins),
        np.concatenate([table.lines for table in tables]),
        np.concatenate(origin_codes),
        warnings=warnings,
    )


def _pool_column(tables: Sequence[Table], name: str, all_names: set[str]) -> Column:
    builder = ColumnBuilder(Notation(None))
    categorical = False
    orders, written = [], []
    try:
        for table in tables:
            part = table.column(name)
            if part.name != name and part.name in all_names:
                raise DataError(f"{table.label} has {part.name!r} but no column {name!r}; use --exclude.")
            builder.add_column(part)
            categorical |= part.categorical
            orders.append(part.order)
            written.append((part.numerals, part.numbers))
    except DataError as error:
        return Column(name, np.full(sum(table.rows for table in tables), np.nan), problem=str(error))
    return replace(
        builder.finish(name),
        categorical=categorical,
        order=merged_order(orders),
        numerals=pooled_numerals(written),
    )
