"""The fast path for delimited text, which parses a whole block of lines at once with NumPy.

It accepts a block only if the result is the same as the csv module would give.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from walkfit_core.tables.column import ColumnBuilder
from walkfit_core.tables.dialect import COMMENT_LINE, WHITESPACE
from walkfit_core.tables.header import is_blank
from walkfit_core.tables.numerals import may_depart

Fields: TypeAlias = list[NDArray[Any]]


def add_block(columns: Sequence[ColumnBuilder], block: str, separator: str, decimal: str | None) -> int:
    """Add the rows of `block` to `columns`, if each of its lines is exactly one regular row.

    Return the number of rows added. If that is 0, nothing was added, and the caller must parse the block.
    """
    if not _splits_plainly(block, separator) or ("#" in block and COMMENT_LINE.search(block)):
        return 0
    block, fields = block.removesuffix("\n"), None
    if any(column.is_plain for column in columns) and (decimal is not None or "." not in block):
        fields = _converted(columns, block, separator, decimal == ",")
    if fields is None:
        fields = _fields(block, separator, [False] * len(columns))
        if fields is None or any(map(is_blank, zip(*fields, strict=True))):
            return 0
    for column, field in zip(columns, fields, strict=True):
        if field.dtype == object:
            column.add_cells(field.tolist())
        else:
            column.add_numbers(field)
    return len(fields[0])


def _converted(columns: Sequence[ColumnBuilder], block: str, separator: str, comma: bool) -> Fields | None:
    """Return the block's columns, parsed as numbers where `_convertible` allows and otherwise as text.

    Return None if no column can be parsed so, or if NumPy might read a cell differently from the slow path.
    """
    block = _gaps_as_nan(block, separator, set[str]().union(*(column.gaps for column in columns)))
    if comma:
        block, separator = _swap_marks(block), _swap_marks(separator)
    as_numbers = _convertible(columns, block, separator)
    if not any(as_numbers) or (fields := _fields(block, separator, as_numbers)) is None:
        return None
    gaps = np.isnan([field for field in fields if field.dtype != object])
    # A row without a number may be blank, and NumPy has more spellings of NaN than we do.
    if gaps.any() and (gaps.all(axis=0).any() or block.lower().count("nan") != block.count("nan")):
        return None
    for field in fields:
        if comma and field.dtype == object:
            field[:] = _swap_marks("\n".join(field)).split("\n")
    return fields


def _convertible(columns: Sequence[ColumnBuilder], block: str, separator: str) -> list[bool]:
    """Return for each column whether NumPy may parse it straight to numbers.

    It may if the column has held only plain numbers so far, and the block has no number, such as 042, whose
    spelling must be recorded.
    """
    convertible = [column.is_plain for column in columns]
    watched = [at for at, column in enumerate(columns) if column.is_plain and column.numerals.may_be_codes]
    if not watched:
        return convertible
    data = f"\n{block}\n".encode()
    if separator != WHITESPACE and (" " in block or "\t" in block):
        data = data.translate(None, b" \t".replace(separator.encode(), b""))
    text = np.frombuffer(data, np.uint8)
    edges = np.flatnonzero((text == ord(separator)) | (text == ord("\n")))
    if (quoted := '"' in block) and len(edges) != len(columns) * (block.count("\n") + 1) + 1:
        edges = edges[np.searchsorted(np.flatnonzero(text == ord('"')), edges) % 2 == 0]
    if (len(edges) - 1) % len(columns):
        return [False] * len(columns)
    chosen = watched if len(watched) < len(columns) else slice(None)
    starts = edges[:-1].reshape(-1, len(columns))[:, chosen] + 1
    ends = edges[1:].reshape(-1, len(columns))[:, chosen]
    if quoted:
        enclosed = text[starts] == ord('"')
        starts, ends = starts + enclosed, ends - enclosed
    departs = may_depart(text, starts, ends, [columns[at].numerals.padding for at in watched])
    for at in compress(watched, departs):
        convertible[at] = False
    return convertible


def _fields(block: str, separator: str, as_numbers: list[bool]) -> Fields | None:
    """Split `block` into columns, as numbers where `as_numbers` says so and otherwise as text.

    Return None if some line is not exactly one row of that form.
    """
    if "" in (lines := block.split("\n")):
        return None
    row = np.dtype([("", np.float64 if is_numeric else object) for is_numeric in as_numbers])
    try:
        rows = np.loadtxt(lines, row, comments=None, delimiter=separator, quotechar='"', ndmin=1)
    except ValueError:
        return None
    return [rows[name] for name in row.names or ()] if len(rows) == len(lines) else None


def _gaps_as_nan(block: str, separator: str, gaps: set[str]) -> str:
    """Return `block` with "nan" for each cell that is one of `gaps`, the spellings of a missing value.

    The block is returned unchanged if the replacement might alter another cell.
    """
    if not gaps or separator in "".join(["nan", *gaps, *block.split('"')[1::2]]):
        return block
    edge = f"{separator}\n{separator}"
    text = separator + block.replace("\n", edge) + separator
    for gap in [*gaps, *gaps]:  # neighbours share a separator, so one pass takes every other
        text = text.replace(f"{separator}{gap}{separator}", f"{separator}nan{separator}")
    return text[1:-1].replace(edge, "\n")


def _swap_marks(text: str) -> str:
    """Exchange points and commas, as NumPy knows only the decimal point. A second call undoes the first."""
    return text.encode().translate(bytes.maketrans(b".,", b",.")).decode()


def _splits_plainly(block: str, separator: str) -> bool:
    if not separator.isascii():
        return False
    # NumPy takes each space for a separator, so it would see padding as an empty field.
    if separator == WHITESPACE and any(map(f"\n{block}\n".__contains__, ("\t", "  ", " \n", "\n "))):
        return False
    return '"' not in block or _quotes_enclose_fields(block, separator)


def _quotes_enclose_fields(block: str, separator: str) -> bool:
    """Whether every quote opens a field, closes one, or is doubled inside one.

    NumPy tolerates a quote anywhere else, but the csv module reads it differently or refuses it.
    """
    text = np.frombuffer(f"\n{block}\n".encode(), np.uint8)
    quotes = np.flatnonzero(text == ord('"'))
    outside = np.concatenate([text[quotes[::2] - 1], text[quotes[1::2] + 1]])
    return len(quotes) % 2 == 0 and bool(np.isin(outside, list(f'{separator}\n"'.encode())).all())
