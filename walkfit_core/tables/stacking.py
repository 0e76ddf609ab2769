"""Joining the tables of one log's files end to end."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from walkfit_core.tables.column import Column, ColumnBuilder
from walkfit_core.tables.levels import merged_order
from walkfit_core.tables.notation import Notation
from walkfit_core.tables.numerals import pooled_numerals
from walkfit_core.tables.size import check_shape
from walkfit_core.tables.spelling import name_key
from walkfit_core.tables.table import Table


def aligned(headers: Sequence[Sequence[str]]) -> tuple[list[str], list[dict[int, int]]]:
    """Match the columns of several tables by name, preferring an exact spelling.

    Returns all the names in order of first appearance, and for each table a mapping from positions among
    those to its own positions.
    """
    names: list[str] = []
    alike: dict[str, list[int]] = {}
    places = []
    for header in headers:
        own: dict[int, int] = {}
        spellings = set(header)
        for position, name in enumerate(header):
            known = alike.setdefault(name_key(name), [])
            free = [at for at in known if at not in own and (names[at] == name or names[at] not in spellings)]
            if not free:
                free.append(len(names))
                known.append(len(names))
                names.append(name)
            own[min(free, key=lambda at: names[at] != name)] = position
        places.append(own)
    return names, places


def stacked(tables: list[Table]) -> Table:
    """Return the rows of all the tables. A row is missing in each column that its own table lacks.

    Each table in the list is replaced by an equal one whose numbers are views of the result's. That is done
    column by column, so the numbers are never all in memory twice.
    """
    if len(tables) == 1:
        return tables[0]
    names, places = aligned([table.names for table in tables])
    counts = [table.rows for table in tables]
    check_shape(tables[0].label, sum(counts), len(names))
    starts = np.cumsum([0, *counts])
    parts = [list(table.columns) for table in tables]
    tables[:] = [replace(table, columns=()) for table in tables]
    columns = []
    for at, name in enumerate(names):
        column = _stacked_column(
            name,
            [part[own[at]] if at in own else None for part, own in zip(parts, places, strict=True)],
            counts,
        )
        columns.append(column)
        for part, own, start, count in zip(parts, places, starts, counts, strict=False):
            if at in own:
                part[own[at]] = replace(part[own[at]], numbers=column.numbers[start : start + count])
    tables[:] = [replace(table, columns=tuple(part)) for table, part in zip(tables, parts, strict=True)]
    return Table(
        tuple(columns),
        tuple(table.origins[0] for table in tables),
        np.concatenate([table.lines for table in tables]),
        np.repeat(np.arange(len(tables), dtype=np.int32), counts),
    )


def _stacked_column(name: str, parts: Sequence[Column | None], counts: Sequence[int]) -> Column:
    filled = [part or Column(name, np.full(count, np.nan)) for part, count in zip(parts, counts, strict=True)]
    builder = ColumnBuilder(Notation(None))
    for part in filled:
        builder.add_column(part)
    return replace(
        builder.finish(name),
        order=merged_order([part.order for part in filled]),
        problem=next((part.problem for part in filled if part.problem), ""),
        numerals=pooled_numerals([(part.numerals, part.numbers) for part in filled]),
    )
