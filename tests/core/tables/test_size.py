"""The limits, lowered until small files pass them."""

import gzip
import os

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.sparse

from tests.core.tables.forms import PACKERS, pooled
from walkfit_core import limits
from walkfit_core.errors import DataError
from walkfit_core.tables import as_table, read_table
from walkfit_core.tables.column import ColumnBuilder


@pytest.fixture
def lower(monkeypatch):
    return lambda name, value: monkeypatch.setattr(limits, name, value)


@pytest.mark.parametrize(
    "note", ["word " * 40_000, '"' + "a, line\n" * 30_000 + '"'], ids=["plain", "quoted"]
)
@pytest.mark.parametrize("above", [1, 300])
def test_a_long_note_is_read(read, note, above):
    table = read("x,note,y\n" + "1,a,2\n" * above + f"3,{note},4\n5,b,7\n")
    assert pooled({"a": table}, exclude=("note",))[2].tolist() == [2] * above + [4, 7]


def test_a_quoted_field_past_the_limit_is_refused_by_that_name(read):
    note = ("word " * 2000 + "\n") * 1700
    with pytest.raises(DataError, match="line 3: a quoted field is over the limit of 16,777,216"):
        read(f'note,y\na,1\n"{note}",2\n')


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("limit", "size", "cause"),
    [
        ("MAX_ROWS", 21, "limit of 20 rows"),
        ("MAX_COLUMNS", 3, "3 columns and the limit is 2"),
        ("MAX_CELLS", 63, "limit of 62 cells"),
        ("MAX_LINE_BYTES", 34, "line 12 is over the limit of 33 bytes"),
    ],
)
def test_text_is_read_at_a_limit_and_refused_past_it(read, lower, pack, newline, limit, size, cause):
    lines = ["x,g,y", *["1,a,2"] * 10, f"1,{'a' * 30},3", *["1,a,2"] * 10, ""]
    content = pack(newline.join(lines).encode())
    lower(limit, size)
    assert read(content).rows == 21
    lower(limit, size - 1)
    with pytest.raises(DataError, match=f"site.csv.*{cause}"):
        read(content)


@pytest.mark.parametrize("start", [b"x,y\n", b"PAR1\x15", b"PK\x03\x04"])
@pytest.mark.parametrize("pack", PACKERS)
def test_a_compressed_file_may_not_expand_without_bound(read, lower, pack, start):
    lower("MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(DataError, match="unpacks to over"):
        read(pack(start + b"1,2\n" * 100_000))


def test_gzip_that_expands_as_data_does_is_read(read, lower):
    lower("MAX_UNPACKED_BYTES", 1000)
    assert read(gzip.compress(b"x,y\n" + b"".join(b"%d,%d\n" % (i, i % 7) for i in range(5000)))).rows == 5000


@pytest.mark.parametrize("limit", [7, 8])
def test_a_pipe(lower, limit):
    lower("MAX_UNPACKED_BYTES", limit)
    reading, writing = os.pipe()
    os.write(writing, b"x,y\n1,2\n")
    os.close(writing)
    with os.fdopen(reading):
        if limit == 8:
            assert read_table(f"/dev/fd/{reading}").rows == 1
        else:
            with pytest.raises(DataError, match="for a pipe"):
                read_table(f"/dev/fd/{reading}")


@pytest.mark.parametrize(
    ("limit", "column", "cause"),
    [
        ("MAX_ROWS", [0] * 1001, "1,000 rows"),
        ("MAX_CELLS", [[0] * 1001], "1,000 cells"),
        ("MAX_UNPACKED_BYTES", ["a" * 10**6], "unpacks to over"),
    ],
    ids=["rows", "list", "text"],
)
def test_parquet_is_judged_by_its_footer(tmp_path, lower, limit, column, cause):
    pyarrow.parquet.write_table(pa.table({"x": column}), tmp_path / "site.parquet", compression="zstd")
    assert read_table(tmp_path / "site.parquet").rows == len(column)
    lower(limit, 1000)
    with pytest.raises(DataError, match=cause):
        read_table(tmp_path / "site.parquet")


@pytest.mark.parametrize(
    ("limit", "cells", "cause"),
    [
        ("MAX_WORKBOOK_ROWS", {"A1001": 1}, "1,000 rows"),
        ("MAX_WORKBOOK_CELLS", {"XFD3": 1}, "1,000 cells"),
        (
            "MAX_WORKBOOK_UNPACKED_BYTES",
            {f"A{row}": "a" * 30_000 + str(row) for row in range(3, 99)},
            "unpacks",
        ),
    ],
    ids=["rows", "cells", "text"],
)
def test_workbooks(tmp_path, lower, limit, cells, cause):
    book = openpyxl.Workbook()
    for place, value in {"A1": "x", "B1": "y", "A2": 1, "B2": 2, **cells}.items():
        book.active[place] = value
    book.save(tmp_path / "site.xlsx")
    lower(limit, 1000)
    with pytest.raises(DataError, match=cause):
        read_table(tmp_path / "site.xlsx")


def test_a_small_table_may_not_become_a_huge_matrix(lower):
    lower("MAX_CELLS", 500)
    with pytest.raises(DataError, match=r"design matrix.*500 cells"):
        pooled({"a": {"g": np.arange(100) % 10, "y": np.arange(100)}}, categorical=("g",))
    with pytest.raises(DataError, match="500 cells"):
        as_table(scipy.sparse.eye(100))


def test_a_lack_of_memory_is_a_clear_error(read, monkeypatch):
    monkeypatch.setattr(ColumnBuilder, "add_numbers", lambda *_: np.empty(2**58))
    with pytest.raises(DataError, match=r"not enough memory for .*site\.csv"):
        read("x,y\n1,2\n")
