"""Files that are being written."""

import gzip
from pathlib import Path
from types import SimpleNamespace

import pytest

from walkfit.simulator.world import World
from walkfit_agent.site.sources import FileSource
from walkfit_coordinator.job.job import Job
from walkfit_core.errors import DataError
from walkfit_core.tables import ReadOptions, Selection, Writing, changes, delimited, describe, read_table

LOG = "x,town,y\n1.5,Évry,2.25e-1\n-2,Ely,30\n4,Évry,-1.5e+2\n8,Ely,7\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.csv"


def append(path, text):
    with path.open("a") as file:
        file.write(text)


def rows(table):
    return [
        [
            repr(column.numbers[row]) if not column.words else column.words[column.codes[row]]
            for column in table.columns
        ]
        for row in range(table.rows)
    ]


def targets(table):
    return table.column("y").numbers.tolist()


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_growing_file_gives_its_whole_rows_wherever_it_is_cut(path, encoding, newline):
    content = LOG.replace("\n", newline).encode(encoding)
    path.write_bytes(content)
    expected = rows(read_table(path))
    for size in range(len("x,town,y\n".encode(encoding)), len(content) + 1):
        path.write_bytes(content[:size])
        whole = content[:size].decode(encoding, "ignore").count(newline[0]) - 1
        table = read_table(path, writing=Writing.GROWING)
        assert rows(table) == expected[:whole]


def test_a_file_in_doubt_is_never_refused_or_silent_wherever_it_is_cut(path):
    content = LOG.encode()
    for size in range(content.index(b"-2,"), len(content) + 1):
        path.write_bytes(content[:size])
        table = read_table(path, writing=Writing.UNKNOWN)
        description = describe(table, Selection("y"))
        assert bool(description.warnings) != content[:size].endswith(b"\n")
        assert "Évry" in description.columns[2].levels


def test_half_a_character_does_not_change_the_encoding(path):
    path.write_bytes("y,town\n1,Évry\n2,É".encode()[:-1])
    table = read_table(path, writing=Writing.UNKNOWN)
    assert (table.column("town").words, targets(table)) == (("Évry",), [1])


def test_a_fault_above_the_last_line_is_still_refused(path):
    path.write_text("x,y\n1,2\n3,4,5\n6,7\n8,9")
    with pytest.raises(DataError, match="line 3"):
        read_table(path, writing=Writing.UNKNOWN)


@pytest.mark.parametrize(
    "content",
    [b"x,y\n1,2\n\x1a", b"x,y\n1,2\n  ", gzip.compress(b"x,y\n1,2")],
    ids=["ctrl-z", "spaces", "gzip"],
)
def test_endings_that_are_not_torn(path, content):
    path.write_bytes(content)
    table = read_table(path, writing=Writing.UNKNOWN)
    assert (targets(table), table.warnings) == ([2], ())


def test_an_agent_keeps_a_line_with_no_end_until_it_has_seen_its_file_grow(path):
    path.write_text("x,y\n1,2\n3,4")
    source = FileSource(path, ReadOptions())
    assert targets(source()) == [2, 4]
    assert "no newline" in source().warnings[0]
    append(path, "00\n5,6")
    assert targets(source()) == [2, 400]
    assert "left out" in source().warnings[0]
    append(path, "00\n")
    assert (targets(source()), source().warnings) == ([2, 400, 600], ())

    path.write_text("x,y\n9,8\n7,6\n5,4\n3,2\n1,0\n1,1")
    assert (source().rows, len(source().warnings)) == (6, 1)


def test_a_result_tells_of_the_last_row_of_an_exporter_that_never_ends_it(path):
    path.write_text("x,y\n1,2\n2,5\n3,5")
    source = FileSource(path, ReadOptions())
    source()
    path.write_text("x,y\n1,2\n2,5\n3,5\n4,9\n5,9")
    outcome = World(Job(target="y"), {"till": source}).play()
    [warning] = outcome.warnings
    assert (outcome.status, outcome.rows) == ("converged", 4)
    assert warning.startswith(f"Site till: The last line of {path}")
    assert "left out" in warning


@pytest.fixture
def meanwhile(monkeypatch):
    """Has a writer act once, between the passes over a file."""

    def meanwhile(write):
        read = delimited.DelimitedSheet.read

        def interrupted(sheet):
            monkeypatch.setattr(delimited.DelimitedSheet, "read", read)
            write()
            return read(sheet)

        monkeypatch.setattr(delimited.DelimitedSheet, "read", interrupted)

    return meanwhile


def test_rows_that_come_during_a_reading_wait_for_the_next(path, meanwhile):
    path.write_text("x,y\n" + "1,2\n" * 50_000)
    source = FileSource(path, ReadOptions())
    meanwhile(lambda: append(path, "3,4\n5"))
    assert [source().rows, source().rows] == [50_000, 50_001]


def test_a_file_that_is_known_to_grow_is_read_once(path, meanwhile):
    path.write_text("x,y\n1,2\n")
    source = FileSource(path, ReadOptions())
    source()
    append(path, "3,4\n5")
    meanwhile(lambda: append(path, ",6\n7"))
    assert targets(source()) == [2, 4]


def test_growth_during_the_first_reading_shows_that_the_file_is_growing(path, meanwhile):
    path.write_text("x,y\n1,2\n3,4")
    meanwhile(lambda: append(path, "00\n5,6"))
    table = FileSource(path, ReadOptions())()
    assert (targets(table), len(table.warnings)) == ([2, 400], 1)


@pytest.mark.parametrize("count", [10, 60_000])
def test_a_file_that_is_rewritten_during_a_reading_is_not_mixed_with_the_old(path, meanwhile, count):
    def begin():
        path.write_text("x,y\n" + "1,2\n" * 50_000)
        meanwhile(lambda: path.write_text("x,y\n" + "3,4\n" * count))

    begin()
    with pytest.raises(DataError, match="was rewritten"):
        read_table(path)
    begin()
    assert targets(FileSource(path, ReadOptions())()) == [4] * count


class Fat:
    """A file on FAT, whose timestamps advance every 2 s, under a clock that the test moves."""

    def __init__(self, path, monkeypatch, skew):
        self.now, self._path, self._skew, self._written = 0.0, path, skew, 0
        stat = Path.stat

        def coarse(file, **options):
            status = stat(file, **options)
            if file != path:
                return status
            kept = {name: getattr(status, name) for name in ("st_mode", "st_ino", "st_size")}
            return SimpleNamespace(**kept, st_mtime_ns=self._written, st_ctime_ns=self._written)

        monkeypatch.setattr(Path, "stat", coarse)
        monkeypatch.setattr(changes, "monotonic", lambda: self.now)

    def write(self, middle, padding=0):
        """Write a table whose middle row has the target `middle`, and that has the same size each time."""
        self._path.write_text("x,y\n" + "1,0\n" * padding + f"2,{middle}\n" + "1,0\n" * padding)
        self._written = int((self.now + self._skew) // 2 * 2) * 10**9


@pytest.fixture(params=[0, -5 * 3600, 5 * 3600], ids=["in step", "hours behind", "hours ahead"])
def fat(request, path, monkeypatch):
    return Fat(path, monkeypatch, request.param)


@pytest.mark.parametrize("next_look", [1.9, 60])
def test_a_rewrite_that_keeps_the_size_and_the_timestamp_gives_the_new_rows(path, fat, next_look):
    source = FileSource(path, ReadOptions())
    fat.write(3, padding=20_000)
    first = source()
    fat.now = 1
    assert source() is first
    fat.now = 1.8
    fat.write(7, padding=20_000)
    fat.now = next_look
    assert (sum(targets(first)), sum(targets(source()))) == (3, 7)


def test_an_unchanged_file_is_parsed_once_and_soon_not_even_opened(path, fat, monkeypatch):
    source = FileSource(path, ReadOptions())
    fat.write(3)
    first = source()
    fat.now = 5
    assert source() is first
    monkeypatch.setattr(Path, "open", lambda *arguments, **options: pytest.fail("The file was opened."))
    fat.now = 10
    assert source() is first


def test_the_same_bytes_written_again_give_the_same_table_and_hide_no_later_rewrite(path, fat):
    source = FileSource(path, ReadOptions())
    fat.write(3)
    first = source()
    fat.now = 10
    assert source() is first
    fat.write(3)
    assert source() is first
    fat.write(7)
    assert targets(source()) == [7]


def test_a_rewrite_with_the_same_timestamp_during_a_reading_is_read_again(path, fat, meanwhile):
    fat.write(3)
    meanwhile(lambda: fat.write(7))
    assert targets(FileSource(path, ReadOptions())()) == [7]
