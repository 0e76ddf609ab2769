"""Reading a block of CSV at once, with NumPy. Whatever is read here, the csv module would read alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from walkfit_core.tables.column import ColumnBuilder
from walkfit_core.tables.dialect import WHITESPACE
from walkfit_core.tables.header import is_blank

_OTHER_MARK = bytes.maketrans(b".,", b",.")


def add_block(columns: Sequence[ColumnBuilder], block: str, separator: str, decimal: str | None) -> int:
    """Add `block` if it has exactly one regular row on each line. Returns the rows added: all or none."""
    if not _splits_plainly(block, separator):
        return 0

    def with_points(text: str) -> str:
        """NumPy knows only the decimal point. This is its own inverse."""
        return text.encode().translate(_OTHER_MARK).decode() if decimal == "," else text

    lines, separator = with_points(block).removesuffix("\n").split("\n"), with_points(separator)
    if "" in lines:
        return 0
    may_convert = decimal is not None or "." not in block
    as_numbers = [may_convert and column.is_all_numbers for column in columns]
    fields = _fields(lines, separator, as_numbers)
    if fields is None and any(as_numbers):
        as_numbers = [False] * len(columns)
        fields = _fields(lines, separator, as_numbers)
    if fields is None or (not any(as_numbers) and any(map(is_blank, zip(*fields, strict=True)))):
        return 0
    for column, field, is_numeric in zip(columns, fields, as_numbers, strict=True):
        if is_numeric:
            column.add_numbers(field)
        else:
            cells = field.tolist()
            column.add_cells(with_points("\n".join(cells)).split("\n") if decimal == "," else cells)
    return len(lines)


def _fields(lines: list[str], separator: str, as_numbers: list[bool]) -> list[NDArray[Any]] | None:
    """Each column, as finite numbers or as text. None if the lines are not that."""
    row = np.dtype([("", np.float64 if is_numeric else object) for is_numeric in as_numbers])
    try:
        rows = np.loadtxt(lines, row, comments=None, delimiter=separator, quotechar='"', ndmin=1)
    except ValueError:
        return None
    fields = [np.ascontiguousarray(rows[name]) for name in row.names or ()]
    # NumPy has more spellings of NaN than we do.
    are_finite = all(field.dtype == object or np.isfinite(field).all() for field in fields)
    return fields if are_finite and len(rows) == len(lines) else None


def _splits_plainly(block: str, separator: str) -> bool:
    if not separator.isascii():
        return False
    # NumPy takes each space for a separator, so it would see padding as an empty field.
    if separator == WHITESPACE and any(map(f"\n{block}\n".__contains__, ("\t", "  ", " \n", "\n "))):
        return False
    return '"' not in block or _quotes_enclose_fields(block, separator)


def _quotes_enclose_fields(block: str, separator: str) -> bool:
    """NumPy makes what it can of any other quote, where the csv module reads it differently or refuses."""
    text = np.frombuffer(f"\n{block}\n".encode(), np.uint8)
    quotes = np.flatnonzero(text == ord('"'))
    outside = np.concatenate([text[quotes[::2] - 1], text[quotes[1::2] + 1]])
    return len(quotes) % 2 == 0 and bool(np.isin(outside, list(f'{separator}\n"'.encode())).all())
