"""Columns of times, against pandas."""

import numpy as np
import pandas as pd
import pytest

from walkfit_core.errors import DataError
from walkfit_core.tables import as_table, read_table
from walkfit_core.tables.times import as_times, calendar_part

TIMES = pd.Series(pd.date_range("2023-12-25 00:07", periods=60, freq="797min"))
SECONDS = (TIMES - pd.Timestamp(0)).dt.total_seconds()


def times_of(cells, **how):
    table = as_table({"t": cells})
    return as_times(table, table.column("t"), **how)


def assert_reads_as(table, expected, instants):
    column = table.column("t")
    np.testing.assert_array_equal(as_times(table, column).utc, instants)
    for part, name in {"hour": "hour", "weekday": "day_of_week", "month": "month"}.items():
        np.testing.assert_array_equal(calendar_part(table, column, part), getattr(expected.dt, name))


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y%m%dT%H%M%SZ",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y-%m-%d %H.%M",
        "%Y/%m/%d %H:%M:%S",
        "%d/%m/%Y %H:%M",
        "%d/%m/%Y %H.%M.%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %H:%M",
        "%d.%m.%Y %H:%M",
        "%d-%b-%y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%B %d, %Y, %I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
    ],
)
def test_the_usual_ways_to_write_a_time(form):
    assert_reads_as(as_table({"t": TIMES.dt.strftime(form)}), TIMES, SECONDS)


@pytest.mark.parametrize("unit", [1, 1000])
def test_unix_time(unit):
    assert_reads_as(as_table({"t": SECONDS * unit}), TIMES, SECONDS)


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S%z", "%d/%b/%Y:%H:%M:%S %z"])
def test_a_zone_moves_the_instant_and_leaves_the_hour_as_written(form):
    zoned = TIMES.dt.tz_localize("America/St_Johns")
    assert_reads_as(as_table({"t": zoned.dt.strftime(form)}), TIMES, SECONDS + 3.5 * 3600)


@pytest.mark.parametrize(
    ("source", "zone"),
    [("frame", None), ("frame", "Asia/Tokyo"), ("parquet", None), ("parquet", "Asia/Tokyo"), ("xlsx", None)],
)
def test_real_timestamps(source, zone, tmp_path):
    times = TIMES.dt.tz_localize(zone).mask(TIMES.index == 3)
    frame, path = pd.DataFrame({"t": times, "x": 1.5}), tmp_path / f"log.{source}"
    if source != "frame":
        (frame.to_parquet if source == "parquet" else frame.to_excel)(path, index=False)
    table = as_table(frame) if source == "frame" else read_table(path)
    assert_reads_as(table, times, SECONDS.mask(times.isna()) - 9 * 3600 * bool(zone))


def test_an_hour_needs_neither_a_date_nor_its_order():
    table = as_table({"t": ["18.00.00", "6:05 pm", "12:00 AM", "01/02/2024 07:00", "", "24:00"]})
    np.testing.assert_array_equal(calendar_part(table, table.column("t"), "hour"), [18, 18, 0, 7, np.nan, 0])


def test_dates_that_are_the_same_in_either_order_and_a_clock_that_was_not_set():
    assert times_of(["02/02/1970", "01/01/1970"]).utc.tolist() == [32 * 86400, 0]
    assert times_of([12, 1.7e9]).utc.tolist() == [12, 1.7e9]


@pytest.mark.parametrize(
    ("cells", "complaint"),
    [
        (
            ["01/01/2024", "01/02/2024"],
            "row 2, column 't': the date is ambiguous.*day or the month comes first",
        ),
        (["13/01/2024", "14/01/2024", "01/13/2024"], "row 3.*some dates in the column have the day first"),
        (["24/03/10", "24/03/11"], "its year has two digits"),
        (["2024-03-10", "2024-02-30"], "row 2.*not a time"),
        (["2024-03-10 25:00"], "not a time"),
        (["2024-03-10 18:00 EST"], "not a time"),
        (["18:00"], "time of day with no date"),
        ([45361.75], "not a Unix time"),
        ([20240310], "not a Unix time"),
        ([202403101800], "not a Unix time"),
    ],
)
def test_a_doubtful_time_is_refused_with_its_place_and_not_its_value(cells, complaint):
    with pytest.raises(DataError, match=complaint) as caught:
        times_of(cells)
    assert str(cells[-1]) not in str(caught.value)
