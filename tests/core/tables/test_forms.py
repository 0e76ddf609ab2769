"""However a table is written, it gives the same numbers, bit for bit."""

import pickle
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.core.tables.forms import NAMES, expected_matrix, forms, pooled, tables
from walkfit_core.errors import DataError
from walkfit_core.tables import delimited, read_table
from walkfit_core.tables.spelling import MISSING

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=70)


def in_bulk(characters):
    return mock.patch.multiple(delimited, SAMPLE_ROWS=8, BLOCK_CHARACTERS=characters)


def row_by_row():
    return mock.patch.multiple(delimited, SAMPLE_ROWS=8, add_block=lambda *_: 0)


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
        + [column.numerals.are_codes]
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
_AWKWARD += ["nAn", "+NaN", "1e999", "-0", "a.b", '"1,5"', '""', "1\0", "\x1a", "\xa01", "１", "1\u20282"]
_AWKWARD += ['"a,,b"', '"a;NA;b"', "NaN", "Nan", "01", "1E0", "3.0", "0.50", ' "02"']
_cells = st.sampled_from(["1", "2", "NA", ""]) | st.sampled_from(_AWKWARD)
_rows = st.lists(_cells, min_size=3, max_size=3) | st.lists(_cells, max_size=4)


@settings(seeded, max_examples=400)
@given(
    rows=st.lists(_rows, max_size=5),
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", "."), (";", "")]),
    characters=st.sampled_from([1, 12, 1000]),
    group=st.sampled_from(["a", "4", "NA", ""]),
)
def test_the_bulk_reader_agrees_with_the_csv_module(tmp_path_factory, rows, dialect, characters, group):
    separator, decimal = dialect
    lines = [["x", "y", "group"], *[[f"0{decimal}5", "3", group]] * 9, *rows]
    path = tmp_path_factory.getbasetemp() / "bulk.csv"
    path.write_text("\n".join(separator.join(line) for line in lines))
    with row_by_row():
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


@pytest.mark.parametrize("row", ["1.5,2,3", "1.5,NA,", '1.5,"a, b",3', "1,5;a.b;3", "1.5 a 3"])
def test_regular_rows_do_not_go_through_the_csv_module(read, row):
    separator = ";" if ";" in row else "," if "," in row else " "
    content = separator.join("xgy") + f"\n{row}" * 5000
    with mock.patch.object(delimited, "split", wraps=delimited.split) as split:
        assert read(content).column("x").numbers.tolist() == [1.5] * 5000
    assert split.call_count == 2  # the sample, and the first block


def test_a_gap_among_numbers_is_missing_whatever_its_spelling(read):
    cells = [cell for gap in sorted(MISSING) for cell in ("1.5", gap)]
    column = read("x,y\n" + "".join(f"{cell},1\n" for cell in cells)).column("x")
    np.testing.assert_array_equal(column.numbers, [1.5, np.nan] * len(MISSING))
    assert not column.words
