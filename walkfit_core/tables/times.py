"""Reading a column as times: ISO 8601, Unix time, and the forms that spreadsheets write.

Timestamps from frames, Parquet files and workbooks reach a table as ISO 8601 text, and are read as that.
"""

from __future__ import annotations

import re
from array import array
from dataclasses import dataclass
from datetime import date, datetime
from functools import lru_cache
from math import isnan, nan
from weakref import WeakKeyDictionary

import numpy as np

from walkfit_core.errors import DataError
from walkfit_core.tables.column import Column, Floats
from walkfit_core.tables.spelling import is_placeholder
from walkfit_core.tables.table import Table

DAY = 86400

_EPOCH = date(1970, 1, 1).toordinal()

#: The ranges of Unix time in seconds, milliseconds, microseconds and nanoseconds. Each ends in 2103. They
#: leave out numbers such as 20240310 and 202403101800, which are dates of another kind.
_UNIX_RANGES = {1: (1e8, 4.2e9), 1e3: (3e11, 4.2e12), 1e6: (3e14, 4.2e15), 1e9: (3e17, 4.2e18)}

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}

_ISO = re.compile(
    r"(\d{4}-\d\d-\d\d([T ]\d\d(:\d\d(:\d\d([.,]\d+)?)?)?)?|\d{8}T\d{4}(\d\d(\.\d+)?)?)"
    r"((?<=[:\d]\d\d)(Z|(?<!-\d\d)[+-]\d\d(:?\d\d)?))?",
    re.ASCII,
)
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?P<mark>[:.])(?P<minute>[0-5]\d)(?:(?P=mark)(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>[01]\d):?(?P<minutes>[0-5]\d)?)?",
    re.ASCII,
)
_DATE_AND_CLOCK = re.compile(r"(.{0,40}?\d)(?:,? |[t:_])(\d\d?[:.]\d\d.*)", re.ASCII)
_DATES = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{form}", re.ASCII)
    for form in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?|[a-z]{3,9})\2(?P<day>\d\d?)",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)(?P<either>[-/])(?P<month>\d\d?)(?P=either)(?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)[-/ ]?(?P<month>[a-z]{3,9})[-/ ]?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]

#: A log repeats its dates and its times of day, so this many of each are read only once.
_REMEMBERED = 2048

_REMEDY = "write the dates year first, as in 2024-03-10"


@dataclass(frozen=True)
class Times:
    """The times in a column, in seconds since 1970, with NaN for a missing one."""

    #: What the writer's clock showed, as if that were UTC.
    local: Floats
    #: The instants themselves. A time with no zone counts as UTC.
    utc: Floats


#: A date in days since 1970, or NaN where there is no such date: if the day comes first, if the month does,
#: and for a date such as 10/03/04 if the year does.
_Date = tuple[float, float, float]

#: The seconds since midnight, and the zone's lead on UTC in seconds.
_Clock = tuple[float, float]

#: A followed job and each check of a fit read the same column again.
_KNOWN: WeakKeyDictionary[Column, dict[bool, Times]] = WeakKeyDictionary()


def as_times(table: Table, column: Column, *, dates: bool = True) -> Times:
    """Read the column as times. Without `dates` only the time of day is right, and a cell needs no date.

    All the cells together show whether the day or the month comes first, so pass the whole column.
    """
    known = _KNOWN.setdefault(column, {})
    dates |= True in known
    if dates not in known:
        local = utc = _unix_seconds(table, column)
        if column.codes is not None:
            stamps = _stamps(table, column, dates)
            days = _days(table, column, stamps) if dates else 0
            written, is_word = days * DAY + stamps[:, 3], column.codes >= 0
            local = np.where(is_word, written[column.codes], local)
            utc = (
                np.where(is_word, (written - stamps[:, 4])[column.codes], utc)
                if stamps[:, 4].any()
                else local
            )
        known[dates] = Times(local, utc)
    return known[dates]


def calendar_part(table: Table, column: Column, part: str) -> Floats:
    """Return each cell's hour (0 to 23), weekday (Monday is 0) or month (1 to 12), on the writer's clock."""
    local = as_times(table, column, dates=part != "hour").local
    if part == "hour":
        return local // 3600 % 24
    if part == "weekday":
        return (local // DAY + 3) % 7
    months = np.nan_to_num(local // DAY).astype(np.int64).astype("datetime64[D]").astype("datetime64[M]")
    return np.where(np.isnan(local), np.nan, months.astype(np.int64) % 12 + 1)


def _unix_seconds(table: Table, column: Column) -> Floats:
    numbers = column.numbers
    seconds = np.full(len(numbers), np.nan)
    for unit, (least, most) in _UNIX_RANGES.items():
        inside = (least <= numbers) & (numbers < most)
        seconds[inside] = numbers[inside] / unit
    stray = np.isnan(seconds) & ~np.isnan(numbers)
    if not np.isnan(seconds).all():
        # A device logs times in 1970 until its clock is set.
        unset = stray & (numbers >= 0) & (numbers < _UNIX_RANGES[1][0])
        seconds[unset], stray = numbers[unset], stray & ~unset
    if stray.any():
        raise DataError(
            f"{table.place(column, stray)}: the number is not a Unix time in seconds or milliseconds; "
            "write it as one, or as in 2024-03-10 18:00."
        )
    return seconds


def _stamps(table: Table, column: Column, dates: bool) -> Floats:
    """Return a row for each of the column's words, with the parts of its _Date and then of its _Clock."""
    stamps = array("d")
    for place, word in enumerate(column.words):
        if (stamp := _stamp(word, dates)) is None:
            cause = (
                "this is a time of day with no date; use a column that has the date"
                if dates and _stamp(word, dates=False)
                else "this is not a time that walkfit can read; write it as in 2024-03-10 18:00"
            )
            raise DataError(f"{table.place(column, np.asarray(column.codes) == place)}: {cause}.")
        stamps.extend(stamp)
    return np.frombuffer(stamps).reshape(-1, 5)


def _days(table: Table, column: Column, stamps: Floats) -> Floats:
    """Return each word's date, in the one order of day and month that suits them all."""
    day_first, month_first, year_first, seconds, _ = stamps.T
    present = ~np.isnan(seconds)
    misfits = [present & np.isnan(days) for days in (day_first, month_first)]
    if misfits[0].any() and misfits[1].any():
        raise DataError(
            f"{table.place(column, column.where(min(misfits, key=np.count_nonzero).tolist()))}: some dates "
            f"in the column have the day first, and others the month; {_REMEDY}."
        )
    if not (misfits[0].any() or misfits[1].any()) and (differ := present & (day_first != month_first)).any():
        raise DataError(
            f"{table.place(column, column.where(differ.tolist()))}: the date is ambiguous, as no date in the "
            f"column shows whether the day or the month comes first; {_REMEDY}."
        )
    days: Floats = month_first if misfits[0].any() else day_first
    # A log of a few weeks that is written as 24/03/10 would seem to cover decades.
    if present.any() and np.ptp(year_first[present]) < np.ptp(days[present]):
        raise DataError(
            f"{table.place(column, column.where(present.tolist()))}: the date is ambiguous, as its year has "
            f"two digits and may come first or last; {_REMEDY}."
        )
    return days


def _stamp(word: str, dates: bool) -> tuple[float, ...] | None:
    if _ISO.fullmatch(word):
        try:
            time = datetime.fromisoformat(word)
        except ValueError:
            pass  # 24:00 and leap seconds are read below
        else:
            day, offset = time.toordinal() - _EPOCH, time.utcoffset()
            seconds = 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6
            return day, day, nan, seconds, offset.total_seconds() if offset else 0
    word = word.lower()
    parts = _DATE_AND_CLOCK.fullmatch(word)
    if parts and (found := _date(parts[1])):
        return found + clock if (clock := _clock(parts[2])) else None
    if not dates and (clock := _clock(word)):
        return nan, nan, nan, *clock
    if found := _date(word):
        return *found, 0, 0
    return (nan,) * 5 if is_placeholder(word) else None


@lru_cache(maxsize=_REMEMBERED)
def _date(text: str) -> _Date | None:
    if not (match := next(filter(None, (form.fullmatch(text) for form in _DATES)), None)):
        return None
    year, month, day = match["year"], match["month"], match["day"]
    day_first = _day(year, month, day)
    month_first = _day(year, day, month) if "either" in match.re.groupindex else day_first
    if isnan(day_first) and isnan(month_first):
        return None
    return day_first, month_first, _day(day, month, year) if len(year) == len(day) == 2 else nan


@lru_cache(maxsize=_REMEMBERED)
def _clock(text: str) -> _Clock | None:
    if not (match := _CLOCK.fullmatch(text)):
        return None
    hour, minute = int(match["hour"]), int(match["minute"])
    if match["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "pm")
    seconds = 3600 * hour + 60 * minute + min(float((match["second"] or "0").replace(",", ".")), 59.999999)
    offset = 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0)
    return (seconds, -offset if match["sign"] == "-" else offset) if seconds <= DAY else None


def _day(year: str, month: str, day: str) -> float:
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        number = _MONTH_NUMBERS.get(month) or int(month)
        return date(century + int(year), number, int(day)).toordinal() - _EPOCH
    except ValueError:
        return nan
