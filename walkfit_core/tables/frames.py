"""Making tables from data in memory, such as DataFrames and arrays.

A DataFrame is recognised by its methods, so neither pandas nor polars is imported.
"""

from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from walkfit_core.errors import InputError
from walkfit_core.tables.column import Column, ColumnBuilder
from walkfit_core.tables.header import text_of
from walkfit_core.tables.notation import Cell, detect_notation
from walkfit_core.tables.size import check_shape, within_memory
from walkfit_core.tables.spelling import tidy
from walkfit_core.tables.table import Origin, Table


@within_memory("the data")
def as_table(data: Any, target: str | None = None) -> Table:
    """A table from a DataFrame, a mapping of names to arrays, a 2-D array, or a pair (X, y).

    An array's columns are named x0, x1 and so on. A pair's y is named `target`, or else "y".
    """
    if isinstance(data, Table):
        return data
    if isinstance(data, tuple) and len(data) == 2:
        features, y = data
        name = target or "y"
        named = _named_values(features)
        if any(other == name for other, _ in named):
            raise InputError(f"X already has a column {name!r}, the name for y; drop it, or pass X alone.")
        _check_aligned(features, y)
        named.append((name, _named_values(y)[0][1] if np.shape(y)[1:] == (1,) else y))
    else:
        named = _named_values(data)

    columns = tuple(_column(tidy(name), values) for name, values in named)
    lengths = sorted({len(column.numbers) for column in columns}) or [0]
    if len(lengths) > 1:
        raise InputError(
            f"The columns have from {lengths[0]:,} to {lengths[-1]:,} values; give each one for every row."
        )
    return Table(columns, (Origin("the data", "row"),), np.arange(1, lengths[0] + 1, dtype=np.int64))


def as_cell(value: object) -> Cell:
    """Convert a value from any library to a number or text.

    A library's missing value becomes NaN or a text such as "<NA>" or "NaT", which is later read as missing.
    """
    if isinstance(value, str | float):
        return value
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, Integral) and abs(int(value)) >= 2**53:
        return str(value)  # keeps every digit, for writing it out again
    if isinstance(value, Real | Decimal):
        return float(value)
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def _named_values(data: Any) -> list[tuple[str, Any]]:
    if len(shape := getattr(data, "shape", ())) == 2:
        check_shape("The data", *shape)
    if hasattr(data, "get_columns"):  # polars
        return [(series.name, series) for series in data.get_columns()]
    if isinstance(data, Mapping) or (hasattr(data, "columns") and hasattr(data, "items")):
        return [(str(name), values) for name, values in data.items()]
    array = _array(data.toarray() if hasattr(data, "toarray") else data)
    if array.dtype.names:
        return [(name, array[name]) for name in array.dtype.names]
    if array.ndim != 2:
        raise InputError(
            f"This {type(data).__name__} is not a table; "
            "pass a DataFrame, a mapping of names to arrays, a 2-D array or a pair (X, y)."
        )
    return [(f"x{position}", values) for position, values in enumerate(array.T)]


def _check_aligned(features: Any, y: Any) -> None:
    """Raise InputError if X and y have pandas indexes of the same length that differ.

    Rows are paired by position, which would be wrong if the indexes held the same rows in another order.
    """
    ours, theirs = getattr(features, "index", None), getattr(y, "index", None)
    if ours is None or theirs is None or not (hasattr(ours, "equals") and hasattr(theirs, "equals")):
        return
    if len(ours) == len(theirs) and not ours.equals(theirs):
        raise InputError(
            "X and y have different indexes; align them, or pass y.to_numpy() to pair by position."
        )


def _array(values: Any) -> Any:
    # Left to itself, numpy turns a list of numbers and words into words.
    return np.array(values, object) if isinstance(values, list | tuple) else np.asanyarray(values)


def _column(name: str, values: Any) -> Column:
    array = _array(values)
    if array.ndim != 1:
        raise InputError(f"Column {name!r} has {array.ndim} dimensions; give it one value for each row.")
    if array.dtype.kind == "c":
        raise InputError(f"Column {name!r} holds complex numbers; pass its two parts as two columns.")
    if array.dtype.kind in "fiu":
        column = Column(name, np.ma.filled(array.astype(np.float64), np.nan))
    else:
        # tolist() would turn nanosecond times into integers.
        cells = [
            as_cell(value) for value in (array.astype(str) if array.dtype.kind in "mM" else array).tolist()
        ]
        builder = ColumnBuilder(detect_notation([dict.fromkeys(cells)], point_is_usual=True))
        builder.add_cells(cells)
        column = builder.finish(name)
    dtype: Any = getattr(values, "dtype", "")
    order = dtype.categories if getattr(dtype, "ordered", False) else ()
    return replace(
        column,
        categorical=str(dtype).lower().startswith(("categor", "enum")),
        order=tuple(text_of(as_cell(label)) for label in order),
    )
