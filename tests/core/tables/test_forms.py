"""However a table is written, it gives the same numbers, bit for bit."""

import pickle
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.core.tables.forms import NAMES, expected_matrix, forms, pooled, tables
from walkfit_core.errors import DataError
from walkfit_core.tables import delimited, read_table

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=70)


def in_bulk(characters):
    return mock.patch.multiple(delimited, SAMPLE_ROWS=8, BULK_CHARACTERS=0, BLOCK_CHARACTERS=characters)


@seeded
@given(rows=tables, form=forms)
def test_every_form_gives_the_same_design(tmp_path_factory, rows, form):
    table = read_table(form.write(tmp_path_factory.getbasetemp() / "form.csv", rows))
    _, matrix, y = pooled({"site": pickle.loads(pickle.dumps(table))}, features=NAMES[:-1])

    complete = [row for row in rows if None not in row]
    assert table.rows == len(rows)
    assert matrix.tolist() == expected_matrix(complete).tolist()
    assert y.tolist() == [row[-1] for row in complete]


def outcome(path):
    try:
        table = read_table(path)
    except DataError as error:
        return str(error)
    columns = [
        [repr(number) for number in column.numbers]
        + [column.words[code] if code >= 0 else "" for code in (column.codes if column.words else ())]
        for column in table.columns
    ]
    return table.lines.tolist(), columns


_AWKWARD = ["", " ", "NA", " 7 ", "+1", "1e3", "1_0", "0x1", "1.5", "1,5", "1.234", "inf", "nan", "-", "None"]
_AWKWARD += [
    "a",
    "é",
    '"a"',
    ' "a"',
    '"2"',
    '"a\nb"',
    '"a""b"',
    '"a"b',
    '"1"2',
    '5"',
    '"',
    "# note",
    "1d2",
    "1e",
]
_cells = st.sampled_from(["1", "2"]) | st.sampled_from(_AWKWARD)
_rows = st.lists(_cells, min_size=3, max_size=3) | st.lists(_cells, max_size=4)


@settings(seeded, max_examples=200)
@given(
    rows=st.lists(_rows, max_size=5),
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", "."), (";", "")]),
    characters=st.sampled_from([1, 12, 1000]),
)
def test_the_bulk_reader_agrees_with_the_csv_module(tmp_path_factory, rows, dialect, characters):
    separator, decimal = dialect
    lines = [["x", "y", "group"], *[[f"0{decimal}5", "3", "a"]] * 9, *rows]
    path = tmp_path_factory.getbasetemp() / "bulk.csv"
    path.write_text("\n".join(separator.join(line) for line in lines))
    with mock.patch.object(delimited, "SAMPLE_ROWS", 8):
        expected = outcome(path)
    with in_bulk(characters):
        assert outcome(path) == expected


@pytest.mark.parametrize("characters", [None, 100])
def test_numbers_are_correctly_rounded(read, characters):
    hard = [
        "9007199254740993",
        "2.2250738585072011e-308",
        "1e23",
        "8.41e21",
        "4.9e-324",
        "0.1" + "0" * 30 + "1",
    ]
    hard += [f"{value:.17g}" for value in np.random.default_rng(0).lognormal(0, 30, 50)]
    content = "x,y\n" + "1.5,1\n" * 10 + "".join(f"{text},1\n" for text in hard)
    with in_bulk(characters) if characters else mock.patch.dict({}):
        assert read(content).column("x").numbers[10:].tolist() == [float(text) for text in hard]


def test_a_typo_deep_in_a_large_file_is_reported_with_its_line(read):
    rows = ["1.25,north,3"] * 120_000
    rows[50] = '1.25,"two\nlines",3'
    rows[100_000] = "1.2S,north,3"
    with pytest.raises(DataError, match="line 100003, column 'x'"):
        pooled({"site": read("x,group,y\n" + "\n".join(rows))})


def test_small_files_need_no_arrow_and_large_ones_no_pandas(tmp_path):
    (tmp_path / "small.csv").write_text("x,g,y\n" + "1.5,a,\n" * 1000)
    (tmp_path / "large.csv").write_text("x,g,y\n" + "1.5,a,\n" * 200_000)
    script = """
import sys
from walkfit_core.tables import read_table
read_table("small.csv")
assert not {"pyarrow", "openpyxl"} & set(sys.modules)
read_table("large.csv")
assert "pyarrow" in sys.modules and "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
