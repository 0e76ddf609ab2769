"""Encodes an array of doubles as one long integer, so that adding integers adds the arrays exactly.

Each site's integer is called a part. Its numbers are held in a window of binary digits, together with three
counts by which a total shows whether the window was wide enough. If not, the total is taken again in a wider
one. So every total that is used is the exact sum of its parts to within 2^-60 of itself, whatever their
sizes.
"""

from __future__ import annotations

import contextlib
import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat
from operator import add

import numpy as np

from walkfit_core.maths.numerics.arrays import Matrix, Vector

#: Bits that a part leaves free, for a sign and for the sum of up to 2^14 parts.
_HEADROOM = 15

#: A total that some parts were rounded for must exceed their rounding by this many bits.
_RESOLVED = 60

#: The integer's low end: a zero, then how many parts were too large, were rounded, and were not finite.
_COUNTS = struct.Struct("<QHHH")


class GarbledError(Exception):
    """The error for an integer that is not a sum of encoded parts, as when masks have not cancelled."""


@dataclass(frozen=True)
class Window:
    """A fixed-point format of `words` words of 64 bits, whose lowest bit stands for 2^`lowest`."""

    lowest: int
    words: int

    @property
    def width(self) -> int:
        """The size of one number, in bytes."""
        return 8 * self.words

    def size(self, length: int) -> int:
        """Return the size in bytes of the integer for `length` numbers. Sums wrap round at that size."""
        return _COUNTS.size + self.width * length

    def widened(self, *, up: bool) -> Window:
        lowest, top = self.lowest, self.lowest + 64 * self.words
        if up:
            top = min(2 * top - lowest, WHOLE.lowest + 64 * WHOLE.words)
        else:
            lowest = max(2 * lowest - top, WHOLE.lowest)
        return Window(lowest, math.ceil((top - lowest) / 64))

    def bias(self, length: int) -> int:
        """Return the integer that adds half its range to each number, which makes signed ones positive."""
        return int.from_bytes(bytes(_COUNTS.size) + (bytes(self.width - 1) + b"\x80") * length, "little")


#: The window that holds every double exactly.
WHOLE = Window(-1074, 34)

#: The window that holds doubles from 1e-20 to 1e17 exactly.
USUAL = Window(-120, 3)


@dataclass(frozen=True)
class Total:
    """A decoded sum of arrays, in units of 2^`lowest`. `numbers` is None if some part was not finite."""

    numbers: list[int] | None
    length: int
    lowest: int

    def nearest(self) -> Vector:
        if self.numbers is None:
            return np.full(self.length, math.nan)
        unit = 1 << -self.lowest
        limit = unit * int(np.finfo(np.float64).max)
        return np.array(
            [n / unit if -limit <= n <= limit else math.inf if n > 0 else -math.inf for n in self.numbers]
        )

    def rest(self) -> Vector:
        """Return the remainder after `nearest`. The two together have twice the digits of a double."""
        if self.numbers is None or not np.isfinite(nearest := self.nearest()).all():
            return np.zeros(self.length)
        taken, _ = _integers(nearest.tolist(), self.lowest)
        return Total(
            [n - t for n, t in zip(self.numbers, taken, strict=True)], self.length, self.lowest
        ).nearest()


def encode(addends: Matrix, window: Window, noise: Callable[[int], bytes]) -> int:
    """Return one site's part: the sum of the rows of `addends`, as an integer.

    A part that does not fit the window is replaced by `noise` of as many bytes. If it were left out, the
    total would be that of the other parts, and the next total would reveal it by subtraction.
    """
    length, width = addends.shape[1], window.width
    if not length:
        return 0
    broken, rounded, numbers = not np.isfinite(addends).all(), False, [0] * length
    for row in () if broken else addends.tolist():
        integers, lost = _integers(row, window.lowest)
        numbers, rounded = list(map(add, numbers, integers)), rounded or lost
    over = max(map(abs, numbers), default=0).bit_length() > 8 * width - _HEADROOM
    if over or broken:
        data = noise(width * length)
    else:
        half = 1 << (8 * width - 1)
        data = b"".join([(number + half).to_bytes(width, "little") for number in numbers])
    return int.from_bytes(_COUNTS.pack(0, over, rounded, broken) + data, "little") - window.bias(length)


def decode(total: int, size: int, window: Window) -> Total | Window:
    """Return the total that a sum of parts of `size` bytes stands for, or a wider window to try again in."""
    width = window.width
    length, spare = divmod(size - _COUNTS.size, width)
    if length < 0 or spare:
        raise GarbledError
    data = wrapped(total + window.bias(length), size)
    zero, over, rounded, broken = _COUNTS.unpack_from(data)
    if zero:
        raise GarbledError
    if broken:
        return Total(None, length, window.lowest)
    half, places = 1 << (8 * width - 1), range(_COUNTS.size, size, width)
    numbers = [int.from_bytes(data[place : place + width], "little") - half for place in places]
    if not over and not (rounded and min(map(abs, numbers), default=0) < rounded << _RESOLVED):
        return Total(numbers, length, window.lowest)
    if (wider := window.widened(up=bool(over))) == window:
        raise GarbledError
    return wider


def wrapped(value: int, size: int) -> bytes:
    return (value & ((1 << 8 * size) - 1)).to_bytes(size, "little")


def _integers(values: list[float], lowest: int) -> tuple[list[int], bool]:
    """Return the values in units of 2^`lowest`, rounded towards zero, and whether any was rounded.

    Most fields hold a few numbers or none, for which NumPy's calls would cost far more than Python's.
    """
    with contextlib.suppress(OverflowError):  # scaling up is exact, for as long as a double can hold it
        scaled = list(map(math.ldexp, values, repeat(-lowest)))
        integers = list(map(math.trunc, scaled))
        return integers, not all(map(float.is_integer, scaled))
    integers, lost = [], False
    for numerator, denominator in map(float.as_integer_ratio, values):
        if (shift := 1 - denominator.bit_length() - lowest) >= 0:
            integers.append(numerator << shift)
        else:
            integers.append(numerator >> -shift if numerator > 0 else -(-numerator >> -shift))
            lost = True
    return integers, lost
