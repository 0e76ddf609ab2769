"""Screening columns of numbers for missing-value codes, overflows, and sites that use other units.

Being unusual is never enough, because sites differ and tails are heavy. A value must also be one that people
or machines use as a code, and a site's difference must also be one that a change of units would make.
docs/data-quality.md gives the rules in words.
"""

from __future__ import annotations

import enum
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from walkfit_core.maths.arrays import Mask, Vector

# Missing-value codes and overflows.

#: The digits of the limits of 8-, 16-, 24- and 32-bit integers. Loggers often scale them, as in 6553.5.
_INTEGER_LIMITS = {str(2**bits - less) for bits in (15, 16, 23, 24, 31, 32) for less in (0, 1)}
_BYTE_LIMITS = (-128, -127, 127, 255)

#: Nines, as in 9, 999.9, 9998 and -999.25, or a run of sevens or eights.
_CODE_DIGITS = re.compile(r"9|99+[678]?|999+25|777+|888+")

#: No instrument reads this much. The fill values of netCDF and the limits of floats are all beyond it.
_OVERFLOW = 1e20

#: A value is an overflow, whatever its digits, if it is this many ranges away from a varied column.
_ASTRAY = 1e4

#: How many distinct values at each end of a column can be codes.
_MAX_CODES = 4

#: A column has a shape to judge by once it has this many distinct values, and a site with as many rows.
_ENOUGH = 10


def find_codes(values: Vector) -> list[float]:
    """The values at the ends of a column that look like codes or overflows, and that dominate its spread."""
    if not len(values) or not _has_candidate(values):
        return []
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) == 1:
        return [only] if (only := float(distinct[0])) < 0 and _is_unmistakable(only) else []
    # The candidates at both ends are set aside together, so that -9999 cannot hide 9999.
    inner = distinct[_MAX_CODES:-_MAX_CODES]
    reach = _ASTRAY * np.ptp(inner) if len(inner) >= _ENOUGH else np.inf

    def is_astray(value: float) -> bool:
        return bool(len(inner) and abs(value - inner[0]) > reach)

    low, high = 0, len(distinct)
    for _ in range(_MAX_CODES):
        for end in sorted((low, high - 1), key=lambda end: -abs(distinct[end])):
            if high - low > 1 and (_is_code(distinct[end]) or is_astray(distinct[end])):
                low, high = (low + 1, high) if end == low else (low, high - 1)

    def stands_apart(place: int) -> bool:
        value, rest = float(distinct[place]), slice(low, high)
        if is_astray(value):
            return bool(np.abs(distinct[rest] - value).min() > _ASTRAY * np.ptp(distinct[rest]))
        return _dominates(value, int(counts[place]), distinct[rest], counts[rest])

    # From the inside outwards, each candidate that does not stand apart rejoins the column.
    while rejoining := [
        place for place in (low - 1, high) if 0 <= place < len(distinct) and not stands_apart(place)
    ]:
        place = min(rejoining, key=lambda place: abs(distinct[place]))
        low, high = min(low, place), max(high, place + 1)
    return [*distinct[:low].tolist(), *distinct[high:].tolist()]


def _has_candidate(values: Vector) -> bool:
    """Whether the column is worth sorting. Most are not, and cost only a minimum and a maximum."""
    low, high = float(values.min()), float(values.max())
    if low == 0 and high == 1:
        return False
    if _is_code(low) or _is_code(high):
        return True
    sample = np.sort(values[:: max(len(values) // 100, 1)])
    return high - low > _ASTRAY * float(sample[-1 - len(sample) // 4] - sample[len(sample) // 4])


def _digits(value: float) -> str:
    """The significant digits of a value."""
    return f"{abs(value):.11e}".partition("e")[0].replace(".", "").rstrip("0")


def looks_like_code(value: float) -> bool:
    """Whether people or machines write this value for "no reading": a strong or weak code, or an overflow.

    It judges the number alone, whereas `find_codes` also judges the column. Zero does not count.
    """
    digits = _digits(value)
    is_round_negative = value <= -1 and len(digits) == 1
    is_patterned = 9 <= abs(value) < 10 ** len(digits) and (
        digits in _INTEGER_LIMITS or bool(_CODE_DIGITS.fullmatch(digits))
    )
    return value in _BYTE_LIMITS or is_round_negative or is_patterned or abs(value) >= _OVERFLOW


def _is_code(value: float) -> bool:
    return value == 0 or looks_like_code(value)


def _is_unmistakable(value: float) -> bool:
    """Whether a code is too peculiar to be a reading by chance, as 99, 255 or -200 could be."""
    return abs(value) >= _OVERFLOW or (abs(value) >= 999 and len(_digits(value)) >= 3 and _is_code(value))


def _dominates(code: float, count: int, others: Vector, counts: NDArray[np.intp]) -> bool:
    """Whether a code in `count` rows stands apart from the sorted `others`, which have `counts` rows each."""
    rows, extent = int(counts.sum()), float(others[-1] - others[0])
    gap = max(float(others[0]) - code, code - float(others[-1]))
    is_varied = len(others) >= _ENOUGH
    if abs(code) >= _OVERFLOW:
        return abs(code) > _ASTRAY * float(np.abs(others).max())
    if _is_unmistakable(code):
        if gap > extent:
            return True
    elif code == 0:
        # Zero is usually a true reading, as of a machine that is off. Only a rare one is taken for a dropout,
        # and a small site cannot show that it is rare.
        return is_varied and gap > 2 * extent and 20 * (count + 3) < rows
    elif gap > (3 if is_varied else 30) * extent > 0:
        return True
    # A tail thins out. It does not resume, after a gap, with one value that is commoner than its neighbours.
    nearest = counts[:_ENOUGH] if code < others[0] else counts[-_ENOUGH:]
    is_spike = count >= 3 * np.median(nearest)
    has_lone_sign = code < 0 <= others[0]
    if not is_varied or not (is_spike or has_lone_sign):
        return False
    mean = float(np.average(others, weights=counts))
    spread = float(np.sqrt(np.average((others - mean) ** 2, weights=counts)))
    share = count / (count + rows)
    is_apart = gap > spread or (is_spike and has_lone_sign)
    # It dominates if it doubles the column's range, or adds a tenth to its variance.
    return gap > extent or bool(is_apart and share * (code - mean) ** 2 > spread**2 / 10)


# Sites in other units.


class Mismatch(enum.IntEnum):
    """How a site's column differs from the same column at all the other sites together."""

    NONE = 0
    #: It looks like a multiple of theirs, or like a fraction.
    LARGER = enum.auto()
    SMALLER = enum.auto()
    #: A common conversion, such as from Fahrenheit, would make it like theirs.
    CONVERTED = enum.auto()
    #: It has two values, and they have another two.
    RECODED = enum.auto()
    #: It holds nothing but one code, far from their values.
    STUCK = enum.auto()


#: The pairs of numbers that commonly stand for no and yes.
_CODINGS = ((0, 1), (1, 2), (-1, 1), (0, 100), (0, 255))

#: Each is a factor and an offset: to Fahrenheit and kelvins from Celsius, and to Fahrenheit from kelvins.
_TEMPERATURES = ((1.8, 32.0), (1.0, 273.15), (1.8, -459.67))

_TEMPERATURE_NAME = re.compile(r"^t$|(?<![a-z])temp|celsius|fahrenheit|kelvin|°[cf]", re.IGNORECASE)

#: Pounds in a kilogram, centimetres in an inch, feet in a metre, and km/h in a m/s.
_FACTORS = (2.20462, 2.54, 3.28084, 3.6)

#: A difference of more than this many standard deviations, or standard errors, is not put down to chance.
_FAR = 3.0

#: What is left of a total after taking one site out is rounding error, below this share of the total.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Columns:
    """The count, total weight, mean and standard deviation of columns. The arrays may have a row per site."""

    rows: Vector
    weight: Vector
    mean: Vector
    spread: Vector

    @classmethod
    def of(cls, rows: Vector | float, weight: Vector | float, mean: Vector, squares: Vector) -> Columns:
        """From the sums of squared deviations about the means."""
        ones = np.ones_like(mean)
        with np.errstate(all="ignore"):
            return cls(rows * ones, weight * ones, mean, np.sqrt(squares / weight))

    @property
    def size(self) -> Vector:
        """The root mean square."""
        return np.hypot(self.mean, self.spread)

    def without(self, site: Columns) -> Columns:
        """The fleet's columns, had `site` not been in it."""
        weight = self.weight - site.weight
        shift = self.mean - site.mean
        mean = self.mean + shift * site.weight / weight
        between = shift**2 * site.weight * self.weight / weight
        variance = (self.weight * self.spread**2 - site.weight * site.spread**2 - between) / weight
        noise = _ROUNDING * self.spread * np.sqrt(self.weight / weight)
        spread = np.where(variance > noise**2, np.sqrt(variance), 0.0)
        return Columns(self.rows - site.rows, weight, np.where(np.abs(mean) > noise, mean, 0.0), spread)

    def codings(self) -> Mask:
        """For each of the common codings, whether a column holds only its two values.

        The mean of (x − a)(x − b) is zero if it does, and is not for any other column but by coincidence.
        """
        return np.array(
            [
                np.abs(self.spread**2 + (self.mean - no) * (self.mean - yes)) < 1e-9 * (yes - no) ** 2
                for no, yes in _CODINGS
            ]
        )


def compare(site: Columns, fleet: Columns, names: Sequence[str]) -> NDArray[np.intp]:
    """The Mismatch of each of a site's columns. Of the other sites it needs only the fleet's totals."""
    with np.errstate(all="ignore"):
        rest = fleet.without(site)
        ours, theirs = site.codings(), rest.codings()
        fewest = np.minimum(site.rows, rest.rows)
        # One value alone may be a property of the site, unless the site is one among many.
        shows_coding = (rest.spread > 0) & ((site.spread > 0) | (rest.rows > _ENOUGH * site.rows))
        rules = [
            (~np.isfinite(fleet.size) | (fewest < 3) | (ours & theirs).any(axis=0), Mismatch.NONE),
            (ours.any(axis=0) & theirs.any(axis=0) & shows_coding & (fewest >= _ENOUGH), Mismatch.RECODED),
            (_is_stuck(site, rest) & (fewest >= _ENOUGH), Mismatch.STUCK),
            (_is_multiple(site, rest), Mismatch.LARGER),
            (_is_multiple(rest, site), Mismatch.SMALLER),
            (_is_converted(site, rest, names) & (fewest >= _ENOUGH), Mismatch.CONVERTED),
        ]
    return np.select([holds for holds, _ in rules], [int(mismatch) for _, mismatch in rules])


def odd_codings(sites: Columns) -> Mask:
    """Where each site's own figures are known: those whose two-valued column is not coded as most sites' is.

    Unlike `compare`, it finds them however many they are.
    """
    with np.errstate(all="ignore"):
        codings, shown = sites.codings(), (sites.spread > 0) & (sites.rows >= _ENOUGH)
    two_valued = (codings.any(axis=0) | ~shown).all(axis=0)
    commonest = (codings & shown).sum(axis=1).argmax(axis=0)
    return np.asarray(two_valued & shown & ~np.take_along_axis(codings, commonest[None, None], axis=0)[0])


def _are_disjoint(one: Columns, other: Columns) -> Mask:
    """Whether the ranges of two standard deviations about the two means do not overlap."""
    return np.asarray(np.abs(one.mean - other.mean) > 2 * (one.spread + other.spread))


def _is_stuck(site: Columns, rest: Columns) -> Mask:
    stuck = (site.spread == 0) & (np.abs(site.mean - rest.mean) > _FAR * rest.spread) & (rest.spread > 0)
    stuck[stuck] = [_is_code(value) for value in site.mean[stuck].tolist()]
    return np.asarray(stuck)


def _is_multiple(large: Columns, small: Columns) -> Mask:
    """Whether `large` looks like `small` times ten or more. The smaller the factor, the more must agree."""
    # A change of scale keeps the coefficient of variation, which a shift or fewer zeros would lower.
    # Counts that are k times larger have theirs lowered by √k, so each limit on it is below that.
    lowered = (small.spread * np.abs(large.mean)) / (large.spread * np.abs(small.mean))
    is_tenfold = (large.size > 8 * small.size) & (lowered < 2.5) & _are_disjoint(large, small)
    is_tenfold &= np.minimum(large.rows, small.rows) >= _ENOUGH
    # A few extreme rows raise a mean's standard error as much as the mean, so they cannot raise this bound.
    least_mean = np.abs(large.mean) - _FAR * large.spread / np.sqrt(large.rows)
    # On a logarithmic scale, 30 lies halfway from 10 to 100, and 300 halfway from 100 to 1000.
    is_hundredfold = (least_mean > 30 * small.size) & ((lowered < 5) | (large.spread == 0))
    is_thousandfold = (large.size > 300 * small.size) & (small.size > 0)
    return np.asarray(is_thousandfold | ((small.spread > 0) & (is_hundredfold | is_tenfold)))


def _is_converted(site: Columns, rest: Columns, names: Sequence[str]) -> Mask:
    """Whether the site is far from the rest, and a common conversion brings its mean and spread to theirs."""
    distance = np.abs(site.mean - rest.mean) / rest.spread
    found = np.zeros(distance.shape, np.bool_)
    if not (distance > _FAR).any():
        return found
    is_temperature = np.array([bool(_TEMPERATURE_NAME.search(name)) for name in names])
    for factor, offset in (*_TEMPERATURES, *((factor, 0.0) for factor in _FACTORS)):
        for mean, spread in (
            (site.mean * factor + offset, site.spread * factor),
            ((site.mean - offset) / factor, site.spread / factor),
        ):
            left, misfit = np.abs(mean - rest.mean) / rest.spread, np.abs(np.log(spread / rest.spread))
            # A site can truly be a few times larger or smaller, but then the ranges tend to overlap.
            found |= (left < 0.5) & (misfit < np.log(4 / 3)) & _are_disjoint(site, rest)
            if offset:
                # Climates and seasons differ, so temperatures need agree only roughly if there is other
                # evidence: the column's name, a very great distance, or more spread than the others have.
                found |= (left < 2) & (misfit < np.log(2)) & is_temperature
                found |= (left < _FAR) & (misfit < np.log(3)) & (distance > 3 * _FAR)
                found |= (left < 1.5) & (misfit < np.log(1.5)) & (site.spread > np.sqrt(1.8) * rest.spread)
    return found & (distance > _FAR)
