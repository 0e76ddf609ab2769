"""Refusing input that is too large, before time and memory are spent on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from walkfit_core import limits
from walkfit_core.errors import DataError


def check_shape(name: str, rows: int, columns: int) -> None:
    if columns > limits.MAX_COLUMNS:
        raise DataError(
            f"{name} has {columns:,} columns and the limit is {limits.MAX_COLUMNS:,}; "
            "export only those that the job uses, with each row on a line of its own."
        )
    if rows > limits.MAX_ROWS:
        raise DataError(
            f"{name} is over the limit of {limits.MAX_ROWS:,} rows; split it among several sites."
        )
    check_cells(name, rows * columns)


def check_cells(name: str, cells: int) -> None:
    if cells > limits.MAX_CELLS:
        raise DataError(
            f"{name} is over the limit of {limits.MAX_CELLS:,} cells; "
            "leave columns out, or split it among several sites."
        )
    # Raise MemoryError now if the system will not grant this much. Memory that is never touched is free.
    np.empty(max(cells, 0))


def check_expansion(name: str, packed: int, unpacked: int, allowance: int) -> None:
    """Raise DataError if a file unpacks to more than both `allowance` bytes and the allowed ratio."""
    if unpacked > max(allowance, limits.MAX_EXPANSION * packed):
        raise DataError(
            f"{name} unpacks to over {allowance / 2**20:,.0f} MiB and over {limits.MAX_EXPANSION} times its "
            "size, which is the limit; if it is sound, give it as plain CSV."
        )


def count_lines(file: IO[bytes], name: str) -> int:
    """Return about how many lines a text file has. Raise DataError if it has too many, or one too long."""
    file.seek(0)
    feeds = returns = unbroken = 0
    # No line that lies within one block can be too long.
    while block := file.read(min(2**18, limits.MAX_LINE_BYTES)):
        first = min((at for end in b"\n\r" if (at := block.find(end)) >= 0), default=len(block))
        if unbroken + first > limits.MAX_LINE_BYTES:
            raise DataError(
                f"{name}, line {max(feeds, returns) + 1} is over the limit of {limits.MAX_LINE_BYTES:,} "
                "bytes; put each row on a line of its own, and leave out very long text."
            )
        last = max(block.rfind(b"\n"), block.rfind(b"\r"))
        unbroken = unbroken + len(block) if last < 0 else len(block) - last - 1
        codes = np.frombuffer(block, np.uint8)
        feeds += int(np.count_nonzero(codes == ord("\n")))
        returns += int(np.count_nonzero(codes == ord("\r")))
        check_shape(name, max(feeds, returns) - 1, 1)
    return max(feeds, returns) + bool(unbroken)


@contextmanager
def within_memory(name: str) -> Iterator[None]:
    """Turn a MemoryError into a DataError that names the data and gives a remedy."""
    try:
        yield
    except MemoryError:
        raise DataError(
            f"There is not enough memory for {name}; "
            "leave columns out, split it among several machines, or allow walkfit more memory."
        ) from None
