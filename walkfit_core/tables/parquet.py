"""Parquet files. Import this module only when it is needed, as an agent's install has no Arrow.

Arrays are read from their buffers, because Arrow's own conversions import pandas where it is installed.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import IO, Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from walkfit_core import limits
from walkfit_core.errors import DataError
from walkfit_core.tables.column import Floats, Mask
from walkfit_core.tables.frames import as_cell
from walkfit_core.tables.header import SAMPLE_ROWS, Record, text_of
from walkfit_core.tables.levels import merged_order
from walkfit_core.tables.notation import Cell, detect_notation
from walkfit_core.tables.read_options import ReadOptions
from walkfit_core.tables.sheet import TableBuilder
from walkfit_core.tables.size import check_cells, check_expansion, check_shape
from walkfit_core.tables.spelling import tidy
from walkfit_core.tables.table import Origin, Table

_STRINGS = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


class ParquetSheet:
    """The `Sheet` for a Parquet file, which reads the file's table one batch of rows at a time."""

    def __init__(self, file: IO[bytes], size: int, name: str, options: ReadOptions) -> None:
        self._file = file
        self._size = size
        self._origin = Origin(name, "row")
        self._decimal = options.decimal

    def records(self) -> Iterator[Record]:
        rows = (row for batch in self._batches() for row in zip(*map(_cells, batch.columns), strict=True))
        return map(Record, count(1), rows)

    def read(self) -> Table:
        builder = None
        line = 1
        orders: dict[int, list[list[str]]] = {}
        for batch in self._batches():
            builder = builder or self._builder(batch)
            builder.add_lines(line, batch.num_rows)
            line += batch.num_rows
            for position, (column, array) in enumerate(zip(builder.columns, batch.columns, strict=True)):
                if getattr(array.type, "ordered", False):
                    orders.setdefault(position, []).append(list(map(text_of, _cells(array.dictionary))))
                if _is_numeric(array):
                    column.add_numbers(_floats(array.cast(pa.float64(), safe=False)))
                else:
                    column.add_cells(_cells(array))
        table = builder.finish() if builder else Table((), (self._origin,), np.empty(0, np.int64))
        columns = (
            replace(column, order=merged_order(orders.get(position, ())))
            for position, column in enumerate(table.columns)
        )
        return replace(table, columns=tuple(columns))

    def _builder(self, first: Any) -> TableBuilder:
        texts = (_cells(array[:SAMPLE_ROWS]) for array in first.columns if not _is_numeric(array))
        notation = detect_notation(texts, decimal=self._decimal, point_is_usual=True)
        return TableBuilder([tidy(name) for name in first.schema.names], self._origin, notation)

    def _batches(self) -> Iterator[Any]:
        try:
            file = parquet.ParquetFile(self._file)
            self._check_size(file.metadata)
            # Keep text dictionary-encoded, so that a string which many rows share is not copied for each.
            texts = [field.name for field in file.schema_arrow if field.type in _STRINGS]
            file = parquet.ParquetFile(self._file, metadata=file.metadata, read_dictionary=texts)
            yield from file.iter_batches(use_threads=False)
        except MemoryError:  # Arrow's own is an ArrowException too
            raise
        except (pa.ArrowException, OSError):
            raise DataError(f"{self._origin.name} is a damaged Parquet file; export it again.") from None

    def _check_size(self, metadata: Any) -> None:
        name = self._origin.name
        groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
        check_shape(name, sum(group.num_rows for group in groups), metadata.num_columns)
        chunks = [group.column(column) for group in groups for column in range(group.num_columns)]
        unpacked = sum(chunk.total_uncompressed_size for chunk in chunks)
        check_expansion(name, self._size, unpacked, limits.MAX_UNPACKED_BYTES)
        check_cells(name, sum(chunk.num_values for chunk in chunks))  # a cell that is a list has many


def _is_numeric(array: Any) -> bool:
    return bool(pa.types.is_integer(array.type) or pa.types.is_floating(array.type))


def _cells(array: Any) -> list[Cell]:
    if pa.types.is_dictionary(array.type):
        codes, values = array.indices.to_pylist(), array.dictionary
        cells = {code: "" if code is None else as_cell(values[code].as_py()) for code in set(codes)}
        return [cells[code] for code in codes]
    if pa.types.is_temporal(array.type):
        array = array.cast(pa.string())
    return [as_cell(value) for value in array.to_pylist()]


def _nulls(array: Any) -> Mask:
    if not array.null_count:
        return np.zeros(len(array), np.bool_)
    valid = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return np.logical_not(valid[array.offset :][: len(array)])


def _floats(array: Any) -> Floats:
    values = np.frombuffer(array.buffers()[1], np.float64, len(array), 8 * array.offset)
    return np.where(_nulls(array), np.nan, values) if array.null_count else values
