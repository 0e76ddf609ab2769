"""Logs that are spread over rotated files."""

import bz2
import gzip
import json
import lzma
import random
from itertools import count, pairwise

import numpy as np
import pytest

from tests.core.tables.logs import cells, in_full
from walkfit_agent.site.sources import FileSource
from walkfit_core.errors import DataError
from walkfit_core.tables import (
    ReadOptions,
    Writing,
    changes,
    delimited,
    read_table,
    read_with_cells,
    rotation,
)
from walkfit_core.tables.patterns import log_name, matching_files, would_match


@pytest.fixture
def log(tmp_path):
    """Writes files by name, and returns the pattern for them all."""

    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            data = content.encode() if isinstance(content, str) else content
            is_to_pack = name.endswith(".gz") and isinstance(content, str)
            (tmp_path / name).write_bytes(gzip.compress(data) if is_to_pack else data)
        return tmp_path / "log*"

    return write


@pytest.mark.parametrize(
    "names",
    [
        "log.csv.10.gz log.csv.9.gz log.csv.2.xz log.csv.1 log.csv.0 log.csv",
        "log7.10.csv log7.2.csv.gz log7.1.csv log7.csv",
        "log.csv-20231231.gz log.csv-20240101 log.csv",
        "log-2024-01-09.csv log-2024-01-10.csv log.csv",
        "log-2024.1.9.csv log-2024.1.10.csv log-2024.2.1.csv",
        "log_9.csv log_10.csv log_11.csv",
        "log.old log",
        "log.2023.csv log.2024.csv",
        "old/log.2 old/log.1 log",
        "2023/log-12.csv 2024/log-01.csv",
    ],
)
def test_files_are_in_order_of_age(tmp_path, log, names):
    log(dict.fromkeys([*sorted(names.split()), ".log.swp", "log.lock", "log.pid"], ""))
    found = matching_files(tmp_path / "**")
    assert [str(file.path.relative_to(tmp_path)) for file in found] == names.split()


def test_columns_match_by_name_and_each_row_knows_its_file_and_line(log):
    pattern = log(
        {
            "log.2.gz": "x,town,y\n1,Ely,2\n",
            "log.1": "Y;X;new\n\n4,5;3;7\n6;oops;8\n",
            "log": '{"town": "Rye", "y": 9}\n',
        }
    )
    table = read_table(pattern)
    assert cells(table) == {
        "x": [1, 3, "oops", None],
        "town": ["Ely", None, None, "Rye"],
        "y": [2, 4.5, 6, 9],
        "new": [None, 7, 8, None],
    }
    x = table.column("x")
    assert table.place(x, x.codes == 0).endswith("log.1, line 4, column 'x'")
    with read_with_cells(pattern, ReadOptions()) as (_, rows):
        for path in pattern.parent.iterdir():
            path.unlink()
        assert list(map(",".join, rows)) == ["x,town,y,new", "1,Ely,2,", "3,,4.5,7", "oops,,6,8", ",Rye,9,"]


def test_a_path_that_exists_is_no_pattern(tmp_path, log):
    log({"log[1].csv": "y\n1\n", "log1.csv": "y\n2\n", "[a]/log.1": "y\n3\n", "a/log.1": "y\n4\n"})
    assert cells(read_table(tmp_path / "log[1].csv")) == {"y": [1]}
    assert cells(read_table(tmp_path / "log[0-9].csv")) == {"y": [2]}
    assert cells(read_table(tmp_path / "[a]/log*")) == {"y": [3]}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "No file matches"),
        ({"log.1": "x,y\n1,2\n3,4,5\n6,7\n", "log": "x,y\n8,9\n"}, r"log\.1, line 3: the row has 3 fields"),
        ({"log.1": "x,y\n1,2\n", "log": "x,y\n1,3\n3,4,5\n6,7\n"}, "log, line 3: the row has 3 fields"),
        ({"log.1": "x,y\n1,2\n", "log": "a,b\n3,4\n"}, r"log has none of the columns of .*log\.1"),
        ({"log": "1,2\nx,y\n3,4\n"}, "log, line 2 looks like a header, but has rows of data above it"),
        (
            {"log.1": "x,y\n1,2\n", "log": "x,y\n3,4\nx,y,z\n5,6,7\n8,9,0\n"},
            "log, line 3 looks like a header",
        ),
        ({"log.2.gz": gzip.compress(b"y\n1\n")[:-3], "log.1.gz": "y\n2\n"}, r"log\.2\.gz is a damaged"),
    ],
)
def test_errors_name_the_file(log, files, message):
    with pytest.raises(DataError, match=message):
        read_table(log(files))


@pytest.mark.parametrize("writing", [Writing.FINISHED, Writing.UNKNOWN])
@pytest.mark.parametrize("current", ["", "\n", "tim", "time,", "time,y\n"])
def test_a_new_file_with_no_rows_adds_nothing(log, current, writing):
    table = read_table(log({"log.1": "time,y\n1,2\n", "log": current}), writing=writing)
    assert cells(table) == {"time": [1], "y": [2]}


def test_a_file_with_no_header_continues_the_one_before_it(log):
    pattern = log({"log.2": "t,y\na,1\n", "log.1": "b,NA\nc,3\n", "log": "d,4\n"})
    assert cells(read_table(pattern)) == {"t": ["a", "b", "c", "d"], "y": [1, None, 3, 4]}


@pytest.mark.parametrize("columns", [None, ("t", "y")])
@pytest.mark.parametrize(
    "current",
    [
        "b,2\nt,y\nc,3\n",
        "10:01,2\n10:02,3\nt,y\n",
        "t,y\nb,2\nt,y\nt,y\nc,3\n",
        "# gain,7\nt,y\nb,2\nc,3\n",
        "Pump 7\nserial,12,firmware,3\nt,y\nb,2\nc,3\n",
    ],
)
def test_a_logger_that_restarts_and_repeats_its_header_loses_no_row(log, current, columns):
    pattern, options = log({"log.1": "t,y\na,1\n", "log": current}), ReadOptions(columns)
    assert cells(read_table(pattern, options))["y"] == [1, 2, 3]
    with read_with_cells(pattern, options) as (_, rows):
        assert [row[1] for row in rows] == ["y", "1", "2", "3"]


def test_a_repeated_header_is_no_row_in_a_later_block_either(log):
    rows = "a,on\n" * 300
    assert read_table(log({"log": f"pump,state\n{rows}pump,state\n{rows}"})).rows == 600


@pytest.mark.parametrize("writing", [Writing.FINISHED, Writing.UNKNOWN])
@pytest.mark.parametrize("name", ["log.1", "log.1.gz"])
def test_half_a_row_at_the_end_of_an_old_file_is_left_out(log, name, writing):
    table = read_table(log({name: "x,y,z\n1,2,3\n4,5", "log": "x,y,z\n6,7,8\n"}), writing=writing)
    assert cells(table)["x"] == [1, 6]
    assert f"{name} has no newline and is not a whole row" in table.warnings[0]


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_a_file_that_is_being_packed_or_unpacked_counts_once(log, suffix, module):
    plain = b"y\n1\n2\n3\n"
    packed = module.compress(plain)
    packing = [(plain, packed[:size]) for size in (0, 1, 9, 20, -9, -1, None)]
    for text, archive in [*packing, *((plain[:size], packed) for size in (0, 1, 4, 5))]:
        table = read_table(log({"log.1": text, f"log.1.{suffix}": archive, "log": "y\n4\n"}))
        assert (cells(table), table.warnings) == ({"y": [1, 2, 3, 4]}, ())


def test_files_that_no_rotator_would_have_copied_all_count(log):
    same = "y\n1\n"
    assert read_table(log({"log.3": same, "log.2": same, "log.gz": "y\n2\n", "log": "y\n3\n"})).rows == 4


def test_the_copy_that_precedes_a_truncation_is_left_out_with_a_warning(log):
    table = read_table(log({"log.2.gz": "", "log.1": "y\n1\n2\n", "log": "y\n1\n2\n3\n"}))
    [warning] = table.warnings
    assert (cells(table), "log.1 seems to be a copy" in warning) == ({"y": [1, 2, 3]}, True)


@pytest.mark.parametrize(("line", "warnings"), [('{"y": 1}\n', 1), ("0.5,2\n", 1), ("x1,pm2.5\n", 0)])
def test_a_copy_of_one_line_has_a_warning_unless_that_is_a_header(log, line, warnings):
    table = read_table(log({"log.1": line, "log": line}), ReadOptions(("x1", "pm2.5")))
    assert len(table.warnings) == warnings


def test_the_daily_files_of_a_stuck_sensor_all_count(log):
    table = read_table(log(dict.fromkeys(["log-01.csv.gz", "log-02.csv", "log-03.csv"], "y\n1\n1\n")))
    assert (table.rows, table.warnings) == (6, ())


@pytest.mark.parametrize("ending", ["~", ".bak", ".tmp"])
def test_a_backup_is_left_out_with_a_warning_unless_the_pattern_asks_for_it(tmp_path, log, ending):
    table = read_table(log({f"log.csv{ending}": "y\n1\n", "log.csv": "y\n1\n2\n"}))
    [warning] = table.warnings
    assert (cells(table), f"log.csv{ending} is named like a backup" in warning) == ({"y": [1, 2]}, True)
    assert cells(read_table(tmp_path / f"*{ending}")) == {"y": [1]}


def test_a_link_to_the_current_file_is_not_another_file(tmp_path, log):
    pattern = log({"log-2024": "y\n1\n"})
    (tmp_path / "log").symlink_to("log-2024")
    (tmp_path / "log-lost").symlink_to("nothing")
    assert (read_table(pattern).rows, read_table(pattern).warnings) == (1, ())


def test_a_pattern_gives_its_log_a_name_and_knows_the_files_to_come(tmp_path):
    for pattern, name in [("north-*.csv*", "north.csv"), ("north/*.csv", "north"), ("a.[0-9]", "a")]:
        assert log_name(tmp_path / pattern) == tmp_path / name
    paths = ["a.json", "in/a.json", ".a.json", "../a.json"]
    assert [would_match(tmp_path / "*.json", tmp_path / path) for path in paths] == [
        True,
        False,
        False,
        False,
    ]
    assert [would_match(tmp_path / "**/*", tmp_path / path) for path in paths] == [True, True, False, False]


def test_a_rotated_file_is_parsed_once_and_held_once(tmp_path, log, monkeypatch):
    source = FileSource(log({"log.2.gz": "y\n1\n", "log.1": "y\n2\n9", "log": "y\n3\n"}), ReadOptions())
    assert source() is source()
    parsed, read = [], delimited.DelimitedSheet.read
    monkeypatch.setattr(
        delimited.DelimitedSheet, "read", lambda sheet: parsed.append(table := read(sheet)) or table
    )
    for old, new in [("log.2.gz", "log.3.gz"), ("log.1", "log.2"), ("log", "log.1")]:
        (tmp_path / old).rename(tmp_path / new)
    pattern = log({"log": "y\n4\n"})
    table = source()
    assert [cells(each) for each in parsed] == [{"y": [4]}]
    assert in_full(table) == in_full(read_table(pattern, writing=Writing.UNKNOWN))
    held = [part.table.column("y").numbers for part in source._log._parts.values()]
    assert [np.shares_memory(each, table.column("y").numbers) for each in held] == [True] * 4


class Device:
    """A logger and a rotator that move one system call at a time. Rows are numbered from 0."""

    def __init__(self, folder, rng):
        self.folder, self.rng = folder, rng
        self.is_json, self.truncates, self.is_dated = (rng.random() < 0.5 for _ in range(3))
        self.compresses = rng.choice([None, "at once", "later"])
        self.repeats_header = not self.truncates or rng.random() < 0.5
        self.current = folder / "log"
        self.file = self.current.open("ab", buffering=0)
        self.pending, self.order = b"", None
        #: How many rows are whole in some file, and how many have been begun.
        self.written = self.begun = 0
        self.is_logging = True
        self.rotator = self._rotations()

    def step(self):
        if self.is_logging and self.rng.random() < 0.5:
            self.write()
        else:
            next(self.rotator)

    def write(self, whole=False):
        if not self.pending:
            row = {"n": self.begun, "kind": self.rng.choice(["on", "off"]), "y": 1000.5 + self.begun}
            if self.order is None:
                self.order = self.rng.sample(sorted(row), 3)
                self.pending = b"" if self.is_json else f"{','.join(self.order)}\n".encode()
            text = json.dumps(row) if self.is_json else ",".join(str(row[name]) for name in self.order)
            self.pending += f"{text}\n".encode()
            self.begun += 1
        size = len(self.pending) if whole or self.rng.random() < 0.6 else self.rng.randint(1, 9)
        self.file.write(self.pending[:size])
        self.pending = self.pending[size:]
        self.written = self.begun - bool(self.pending)

    def _rotations(self):
        for day in count(20240101):
            yield from [None] * self.rng.randrange(4)
            for number in range(0 if self.is_dated else day - 20240101, 0, -1):
                for path in list(self.folder.glob(f"log.{number}")) + list(
                    self.folder.glob(f"log.{number}.gz")
                ):
                    path.rename(self.folder / path.name.replace(str(number), str(number + 1)))
                    yield
            rotated = self.folder / (f"log-{day}" if self.is_dated else "log.1")
            yield from self._copy_and_truncate(rotated) if self.truncates else self._rename(rotated)
            if self.compresses == "later":
                rotated = self.folder / (f"log-{day - 1}" if self.is_dated else "log.2")
            if self.compresses and rotated.exists():
                yield from self._fill(
                    rotated.with_name(f"{rotated.name}.gz"), gzip.compress(rotated.read_bytes())
                )
                rotated.unlink()
                yield

    def _rename(self, rotated):
        self.current.rename(rotated)
        yield
        self.current.touch()
        yield
        if self.pending:
            self.write(whole=True)
        self.file.close()
        self.file, self.order = self.current.open("ab", buffering=0), None
        yield

    def _copy_and_truncate(self, rotated):
        yield from self._fill(rotated, self.current.read_bytes())
        if self.pending:
            self.write(whole=True)
        self.is_logging = False  # or the rotator itself would lose rows
        yield from self._fill(rotated, self.current.read_bytes()[rotated.stat().st_size :])
        self.file.truncate(0)
        self.is_logging, self.order = True, None if self.repeats_header else self.order
        yield

    def _fill(self, path, content):
        cuts = [0, 0, self.rng.randint(0, len(content)), len(content)]
        for start, end in pairwise(cuts):
            with path.open("ab") as file:
                file.write(content[start:end])
            yield


@pytest.mark.parametrize("seed", range(20))
def test_no_row_is_lost_or_counted_twice_whenever_the_log_rotates(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    device, source = Device(tmp_path, rng), FileSource(tmp_path / "log*", ReadOptions())
    steps_left = 0

    def interrupted(function):
        def call(*arguments, **keywords):
            nonlocal steps_left
            while steps_left and rng.random() < 0.15:
                for _ in range(steps := rng.randint(1, steps_left)):
                    device.step()
                steps_left -= steps
            return function(*arguments, **keywords)

        return call

    for owner, name in [
        (rotation, "matching_files"),
        (rotation, "opened"),
        (rotation, "read_file"),
        (changes, "database_stamps"),
        (changes, "is_database"),
        (changes.FileState, "begins"),
        (delimited.DelimitedSheet, "read"),
    ]:
        monkeypatch.setattr(owner, name, interrupted(getattr(owner, name)))

    with device.file:
        for _ in range(10):
            for _ in range(rng.randrange(4)):
                device.step()
            least, steps_left = device.written, 10
            table = source()
            steps_left = 0
            assert least <= table.rows <= device.begun
            assert cells(table).get("n", []) == list(range(table.rows))
            assert cells(table).get("y", []) == [1000.5 + row for row in range(table.rows)]
            assert in_full(source()) == in_full(read_table(source.path, writing=Writing.UNKNOWN))
    device.file.close()
