"""Files with one JSON object on each line."""

import bz2
import gzip
import json
import random

import pandas as pd
import pytest

from tests.core.tables.logs import cells
from walkfit_core.errors import DataError
from walkfit_core.tables import (
    ReadOptions,
    Writing,
    is_about_last_line,
    json_lines,
    read_table,
    read_with_cells,
)

LOG = (
    '{"x": 1.5, "gps": null, "on": true, "town": "Évry"}\n'
    "\n"
    '{"town": null, "x": -2, "gps": {"lat": 48.6, "fix": {"kind": "3d"}}, "on": false}\n'
    '{"x": "0.25", "late": 7, "axes": [1, 2]}\n'
)
CELLS = {
    "x": [1.5, -2, 0.25],
    "gps.lat": [None, 48.6, None],
    "gps.fix.kind": [None, "3d", None],
    "on": ["true", "false", None],
    "town": ["Évry", None, None],
    "late": [None, None, 7],
    "axes.0": [None, None, 1],
    "axes.1": [None, None, 2],
}


@pytest.mark.parametrize(
    "content",
    [
        LOG,
        LOG.replace("\n", "\r\n"),
        LOG.rstrip(),
        LOG.encode("utf-8-sig"),
        LOG.encode("utf-16"),
        gzip.compress(LOG.encode()),
        bz2.compress(LOG.encode()),
    ],
    ids=["plain", "crlf", "no last newline", "marked", "utf-16", "gzip", "bzip2"],
)
def test_keys_become_columns_whatever_the_file_is_called(read, content):
    table = read(content, "site.csv")
    assert (cells(table), table.lines.tolist(), table.warnings) == (CELLS, [1, 3, 4], ())


@pytest.mark.parametrize("seed", range(10))
def test_random_objects_give_what_pandas_makes_of_them(read, monkeypatch, seed):
    monkeypatch.setattr(json_lines, "BLOCK_CHARACTERS", 200)
    rng = random.Random(seed)

    def made(depth):
        members = {name: rng.choice([rng.gauss(0, 1e3), rng.randrange(9), None]) for name in "abc"}
        members |= {"word": rng.choice(["pear", "fig"])} | ({"in": made(depth - 1)} if depth else {})
        return dict(rng.sample(sorted(members.items()), rng.randint(1, len(members))))

    objects = [made(2) for _ in range(60)]
    frame = pd.json_normalize(objects).astype(object)
    expected = frame.where(frame.notna(), None).to_dict("list")
    assert cells(read("".join(json.dumps(each) + "\n" for each in objects))) == expected


@pytest.mark.parametrize("writing", Writing)
def test_a_file_that_is_cut_anywhere_gives_its_whole_objects(tmp_path, writing):
    content, path = LOG.encode(), tmp_path / "log"
    for size in range(1, len(content) + 1):
        path.write_bytes(content[:size])
        table = read_table(path, writing=writing)
        ends = [at + 1 for at in range(len(content)) if content[at : at + 2] == b"}\n"]
        assert cells(table).get("x", []) == CELLS["x"][: sum(end <= size for end in ends)]
        is_whole = size in ends or content[size - 1] == ord("\n")
        assert list(map(is_about_last_line, table.warnings)) == ([] if is_whole else [True])


@pytest.mark.parametrize("line", ['{"x": 3', "[1, 2]", '{"x": 1} {"x": 2}', "secret", '{"x":' * 10**5])
def test_a_bad_line_is_named_and_not_quoted(read, line):
    with pytest.raises(DataError, match=r"site\.csv, line 3 is not a JSON object; correct or delete it, so"):
        read(f'{{"x": 1}}\n\n{line}\n{{"x": 2}}\n')


def test_deep_nesting_is_refused_with_its_line(read):
    with pytest.raises(DataError, match="line 2 is nested over 32 deep"):
        read('{"x": 1}\n' + '{"a":' * 50 + "1" + "}" * 50 + "\n")


def test_odd_values_do_not_spoil_the_file(read):
    table = read('{"a": NaN, "b": 1%s, "c": "x\\ud800", "d": 5}\n{"a": 1, "d": {"e": 6}}\n' % ("0" * 400))
    assert cells(table) == {
        "a": [None, 1],
        "b": [float("inf"), None],
        "c": ["x?", None],
        "d": [5, None],
        "d.e": [None, 6],
    }


def test_text_that_is_not_unicode_spoils_only_its_column_until_its_code_page_is_named(read):
    content = '{"x": 1, "town": "Омск"}\n'.encode("cp1251")
    assert read(content).column("x").numbers.tolist() == [1]
    with pytest.raises(DataError, match=r"line 1, column 'town'.*--encoding"):
        read(content).column("town")
    assert read(content, encoding="cp1251").column("town").words == ("Омск",)


def test_a_header_that_begins_with_a_brace_is_still_delimited_text(read):
    assert cells(read("{id},y\n1,2\n")) == {"{id}": [1], "y": [2]}


def test_cells_are_written_out_again_as_they_were_spelled(tmp_path):
    (tmp_path / "log").write_text(
        '{"id": "007", "gps": null}\n{"gps": {"lat": 1.5}, "id": 9007199254740993}\n'
    )
    with read_with_cells(tmp_path / "log", ReadOptions()) as (_, rows):
        assert list(rows) == [["id", "gps.lat"], ["007", ""], ["9007199254740993", "1.5"]]


@pytest.mark.parametrize("writing", Writing)
@pytest.mark.parametrize("indent", [None, 2])
def test_an_array_of_objects_is_refused_by_name(tmp_path, indent, writing):
    (path := tmp_path / "a.json").write_text(json.dumps([{"x": 1, "y": 2}, {"x": 3, "y": 4}], indent=indent))
    with pytest.raises(DataError, match="is a JSON array; write one object on each line"):
        read_table(path, writing=writing)
