"""Screening columns of numbers for missing-value codes, overflows, and sites that use other units.

Being unusual is never enough, because sites differ and tails are heavy. A value must also be one that people
or machines use as a code, or one that the column's own tail cannot explain. A site's difference must also be
one that a change of units would make.
docs/reference/data-quality.md gives the rules in words.
"""

from __future__ import annotations

import enum
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from walkfit_core.maths.numerics.arrays import Mask, Vector

# Missing-value codes and overflows.

#: The digits of the limits of 8-, 16-, 24- and 32-bit integers. Loggers often scale them, as in 6553.5.
_INTEGER_LIMITS = {str(2**bits - less) for bits in (15, 16, 23, 24, 31, 32) for less in (0, 1)}
_BYTE_LIMITS = (-128, -127, 127, 255)

#: Nines, as in 9, 999.9, 9998 and -999.25, or a run of sevens or eights.
_CODE_DIGITS = re.compile(r"9|99+[678]?|999+25|777+|888+")

#: No instrument reads this much. The fill values of netCDF and the limits of floats are all beyond it.
_OVERFLOW = 1e20

#: A value is an overflow, whatever its digits, if it is this many ranges away from a varied column.
_OVERFLOW_RANGES = 1e4

#: A gap of this many ranges marks even an ambiguous code such as 99 as an outlier, and any value if the
#: column's tails are light.
_WIDE = 3

#: A value does not belong to a column's tail if the tail would produce it with a lower probability than this.
_CHANCE = 1e-3

#: How many distinct values at each end of a column can be codes.
_MAX_CODES = 4

#: A column's distribution can be judged once it has this many distinct values, and a site's once it has this
#: many rows.
_ENOUGH = 10

#: A difference of more than this many standard deviations, or standard errors, is not put down to chance.
_FAR = 3.0


def find_codes(values: Vector) -> list[float]:
    """Return the extreme values of a column that dominate its spread, and look like codes or gross errors."""
    if not len(values) or not _has_candidate(values):
        return []
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) == 1:
        return [only] if (only := float(distinct[0])) < 0 and _is_unmistakable(only) else []
    inner = distinct[_MAX_CODES:-_MAX_CODES]

    def is_candidate(value: float) -> bool:
        return _is_code(value) or (len(inner) > 1 and _gap(value, inner) > _WIDE * _range(inner))

    # The candidates at both ends are set aside together, so that -9999 cannot hide 9999.
    low, high = 0, len(distinct)
    for _ in range(_MAX_CODES):
        for end in sorted((low, high - 1), key=lambda end: -abs(distinct[end])):
            if high - low > 1 and is_candidate(float(distinct[end])):
                low, high = (low + 1, high) if end == low else (low, high - 1)

    def stands_apart(place: int) -> bool:
        value, count = float(distinct[place]), int(counts[place])
        rest = distinct[low:high], counts[low:high]
        return (_is_code(value) and _dominates(value, count, *rest)) or _is_gross(value, count, *rest)

    # From the inside outwards, each candidate that does not stand apart rejoins the column.
    while rejoining := [
        place for place in (low - 1, high) if 0 <= place < len(distinct) and not stands_apart(place)
    ]:
        place = min(rejoining, key=lambda place: abs(distinct[place]))
        low, high = min(low, place), max(high, place + 1)
    return [*distinct[:low].tolist(), *distinct[high:].tolist()]


def _has_candidate(values: Vector) -> bool:
    """Whether the column may hold a code, and so is worth sorting.

    This check is far cheaper than the sort.
    """
    low, high = float(values.min()), float(values.max())
    if low == 0 and high == 1:
        return False
    if _is_code(low) or _is_code(high):
        return True
    sample = np.sort(values[:: max(len(values) // 100, 1)])
    middle, most = (_range(sample[cut : len(sample) - cut]) for cut in (len(sample) // 4, len(sample) // 10))
    return high - low > min(_OVERFLOW_RANGES * middle, (1 + _WIDE) * most)


def _range(ordered: Vector) -> float:
    return float(ordered[-1]) - float(ordered[0])


def _gap(value: float, ordered: Vector) -> float:
    """How far a value lies outside the range of some sorted values."""
    return max(float(ordered[0]) - value, value - float(ordered[-1]))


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
    rows, extent, gap = int(counts.sum()), _range(others), _gap(code, others)
    inwards = slice(None, _ENOUGH) if code < others[0] else slice(None, -_ENOUGH - 1, -1)
    nearest = counts[inwards]
    is_varied = len(others) >= _ENOUGH
    if abs(code) >= _OVERFLOW:
        return abs(code) > _OVERFLOW_RANGES * float(np.abs(others).max())
    if code == 0:
        # Zero is usually a true reading, as of a machine that is off. Only a rare one is taken for a dropout,
        # and a small site cannot show that it is rare.
        return is_varied and gap > 2 * extent and 20 * (count + 3) < rows
    if code > 0 and _are_prices(others[inwards]):
        return gap > 10 * _WIDE * extent
    skips_scale = gap > 1 and _is_scale(others, counts)
    has_shape = is_varied or skips_scale
    if (_is_unmistakable(code) and gap > extent) or gap > (1 if has_shape else 10) * _WIDE * extent > 0:
        return True
    # A natural tail thins out. So a value is suspect if it comes after a gap and is commoner than its
    # neighbours, or if it lies beyond the end of a rating scale, which has no tail, or if it is the only
    # negative value.
    is_spike = is_varied and count >= 3 * np.median(nearest)
    is_off_scale = skips_scale and nearest[0] >= _ENOUGH and counts.min() > 1
    has_lone_sign = has_shape and code < 0 <= others[0]
    if not (is_spike or is_off_scale or has_lone_sign):
        return False
    mean = float(np.average(others, weights=counts))
    spread = float(np.sqrt(np.average((others - mean) ** 2, weights=counts)))
    share = count / (count + rows)
    is_apart = is_off_scale or (is_spike and has_lone_sign) or gap > (1 if is_spike else _FAR) * spread
    # It dominates if it doubles the column's range, or adds a tenth to its variance.
    return gap > extent or bool(is_apart and share * (code - mean) ** 2 > spread**2 / 10)


def _are_prices(values: Vector) -> bool:
    """Whether most of several values end in 9, as 49 and 19.99 do. Nines are then no sign of a code."""
    return len(values) > 1 and sum(_digits(value).endswith("9") for value in values.tolist()) > 0.75 * len(
        values
    )


def _is_scale(values: Vector, counts: NDArray[np.intp]) -> bool:
    """Whether sorted values are a run of whole numbers, most of them in several rows, as a survey's are."""
    is_run = len(values) > 1 and _range(values) == len(values) - 1 and not (values % 1).any()
    return is_run and 2 * int((counts >= _ENOUGH / 2).sum()) > len(values)


def _is_gross(value: float, count: int, others: Vector, counts: NDArray[np.intp]) -> bool:
    """Whether a value, whatever its digits, is too far from the `others` to belong to their tail."""
    rows, extent, gap = int(counts.sum()), _range(others), _gap(value, others)
    if len(others) < _ENOUGH or gap <= _WIDE * extent:
        return False
    if gap > _OVERFLOW_RANGES * extent:
        return True
    if 20 * count > rows:
        return False  # A common value is a second state, such as a machine on standby.
    median = others[np.searchsorted(counts.cumsum(), rows / 2)]
    distances = np.sort(np.repeat(np.abs(others - median), np.where(others == median, 0, counts)))
    # Hill's estimate of the tail's weight, from the k largest distances, is 1/α if the tail falls as x^−α.
    # In such a tail, the next step up in log distance exceeds s with the chance (1 + s/(k·weight))^−k.
    k = min(len(distances) // 4, max(len(distances) // 10, 3 * _ENOUGH))
    weight = np.log(distances[-k:] / distances[-k - 1]).mean()
    step = np.log(abs(value - median) / distances[-1])
    has_finite_variance = weight < 1 / 2
    return bool(has_finite_variance and step > k * weight * (_CHANCE ** (-1 / k) - 1))


# Sites in other units.


class Mismatch(enum.IntEnum):
    """The kinds of way in which a site's column can differ from the same column at all the other sites."""

    NONE = 0
    #: The site's values look like a multiple of the others', or like a fraction of them.
    LARGER = enum.auto()
    SMALLER = enum.auto()
    #: A common conversion, such as from Fahrenheit, would make the site's values like the others'.
    CONVERTED = enum.auto()
    #: The site codes a two-valued column with a different pair of numbers than the others do.
    RECODED = enum.auto()
    #: The site has the same code in every row, far from the others' values.
    STUCK = enum.auto()


#: The pairs of numbers that commonly stand for no and yes.
_CODINGS = ((0, 1), (1, 2), (-1, 1), (0, 100), (0, 255))

#: Each is a factor and an offset: to Fahrenheit and kelvins from Celsius, and to Fahrenheit from kelvins.
_TEMPERATURES = ((1.8, 32.0), (1.0, 273.15), (1.8, -459.67))

_TEMPERATURE_NAME = re.compile(r"^t$|(?<![a-z])temp|celsius|fahrenheit|kelvin|°[cf]", re.IGNORECASE)

#: Pounds in a kilogram, centimetres in an inch, feet in a metre, and km/h in a m/s.
_FACTORS = (2.20462, 2.54, 3.28084, 3.6)

#: After one site is subtracted from a total, a remainder below this fraction of the total is rounding error.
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
        """Build the statistics from the sums of squared deviations about the means."""
        ones = np.ones_like(mean)
        with np.errstate(all="ignore"):
            return cls(rows * ones, weight * ones, mean, np.sqrt(squares / weight))

    @property
    def size(self) -> Vector:
        """The root mean square."""
        return np.hypot(self.mean, self.spread)

    @property
    def is_constant(self) -> Mask:
        """Whether a column has one value, but for the rounding of its mean."""
        return np.asarray(self.spread <= 1e-12 * np.abs(self.mean))

    @property
    def is_counter(self) -> Mask:
        """Whether a column numbers the rows: n consecutive whole numbers have the variance (n² − 1)/12."""
        return np.asarray(np.abs(12 * self.spread**2 / (self.rows**2 - 1) - 1) < _ROUNDING)

    def without(self, site: Columns) -> Columns:
        """Return the statistics that the fleet's columns would have without `site`."""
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
    """Return the `Mismatch` of each of a site's columns.

    Of the other sites, it needs only the fleet's totals.
    """
    with np.errstate(all="ignore"):
        rest = fleet.without(site)
        ours, theirs = site.codings(), rest.codings()
        fewest = np.minimum(site.rows, rest.rows)
        # One value alone may be a property of the site, unless the site is one among many.
        shows_coding = (rest.spread > 0) & ((site.spread > 0) | (rest.rows > _ENOUGH * site.rows))
        rules = [
            (~np.isfinite(fleet.size) | (fewest < 3), Mismatch.NONE),
            ((ours & theirs).any(axis=0) | site.is_counter, Mismatch.NONE),
            (ours.any(axis=0) & theirs.any(axis=0) & shows_coding & (fewest >= _ENOUGH), Mismatch.RECODED),
            (_is_stuck(site, rest) & (fewest >= _ENOUGH), Mismatch.STUCK),
            (_is_multiple(site, rest), Mismatch.LARGER),
            (_is_multiple(rest, site), Mismatch.SMALLER),
            (_is_converted(site, rest, names) & (fewest >= _ENOUGH), Mismatch.CONVERTED),
        ]
    return np.select([holds for holds, _ in rules], [int(mismatch) for _, mismatch in rules])


def compare_all(sites: Columns, fleet: Columns, names: Sequence[str]) -> NDArray[np.intp]:
    """Return the `Mismatch` of every site's columns, using each site's own statistics to refine `compare`."""
    found, present = compare(sites, fleet, names), sites.rows > 0
    with np.errstate(all="ignore"):
        rest = fleet.without(sites)
        # A column that is constant at most other sites too describes the site, as an altitude does.
        is_property = 2 * (sites.is_constant.sum(axis=0) - 1) > present.sum(axis=0) - 1
        # Another scale would change the spread too, whereas blocks of identifiers or times only shift.
        is_shifted = np.fmax.reduce(sites.spread) < 2 * np.fmin.reduce(sites.spread)
        # Two sites cannot show how much sites truly differ, so a conversion that fits needs more evidence.
        is_weak = (present.sum(axis=0) == 2) & ~_are_temperatures(names) & (_distance(sites, rest) < 3 * _FAR)
    explained = (
        ((found == Mismatch.STUCK) & (sites.mean == 0) & is_property)
        | (np.isin(found, (Mismatch.LARGER, Mismatch.SMALLER)) & is_shifted)
        | ((found == Mismatch.CONVERTED) & is_weak)
    )
    return np.select([_odd_codings(sites), explained], [int(Mismatch.RECODED), int(Mismatch.NONE)], found)


def _odd_codings(sites: Columns) -> Mask:
    """Mark each site whose two-valued column is coded differently from most sites'."""
    with np.errstate(all="ignore"):
        codings, shown = sites.codings(), (sites.spread > 0) & (sites.rows >= _ENOUGH)
    two_valued = (codings.any(axis=0) | ~shown).all(axis=0)
    commonest = (codings & shown).sum(axis=1).argmax(axis=0)
    return np.asarray(two_valued & shown & ~np.take_along_axis(codings, commonest[None, None], axis=0)[0])


def _are_disjoint(one: Columns, other: Columns) -> Mask:
    """Whether the ranges of two standard deviations about the two means do not overlap."""
    return np.asarray(np.abs(one.mean - other.mean) > 2 * (one.spread + other.spread))


def _distance(site: Columns, rest: Columns) -> Vector:
    """How many of the other sites' standard deviations lie between their mean and the site's."""
    return np.abs(site.mean - rest.mean) / rest.spread


def _are_temperatures(names: Sequence[str]) -> Mask:
    return np.array([bool(_TEMPERATURE_NAME.search(name)) for name in names], np.bool_)


def _is_stuck(site: Columns, rest: Columns) -> Mask:
    """Whether the site has one code in every row, far from the other sites' values."""
    # Where 0 is a code, other sites tend to have it in some rows too, and that widens their spread.
    is_far = np.where(site.mean == 0, _are_disjoint(site, rest), _distance(site, rest) > _FAR)
    stuck = site.is_constant & is_far & (rest.spread > 0)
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
    distance = _distance(site, rest)
    found = np.zeros(distance.shape, np.bool_)
    if not (distance > _FAR).any():
        return found
    is_temperature = _are_temperatures(names)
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
