"""SQLite databases, with and without a logger at work."""

import gzip
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from tests.core.tables.logs import cells, write_database
from tests.namespaces import require
from walkfit_agent.site.sources import FileSource
from walkfit_core.errors import DataError, InputError
from walkfit_core.tables import ReadOptions, changes, database, read_table, read_with_cells

READINGS = """
create table readings(x real, town text, y);
insert into readings values (1.5, 'Évry', 2), (null, 'Ely', '0.25'), (-3, null, 7);
create index covering on readings(y, x, town);
"""
CELLS = {"x": [1.5, None, -3], "town": ["Évry", "Ely", None], "y": [2, 0.25, 7]}
IN_WAL_MODE = (
    "pragma journal_mode = wal; pragma synchronous = off; create table t(y); insert into t values (1);"
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "odd ?#% name.csv"


@pytest.fixture
def logger(path):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.executescript(IN_WAL_MODE)
        yield connection


@pytest.fixture
def meanwhile(monkeypatch):
    """Has a writer act after each block of one row is read."""

    def meanwhile(write):
        add = database.TableBuilder.add_values
        monkeypatch.setattr(database, "_BLOCK_CELLS", 1)
        monkeypatch.setattr(database.TableBuilder, "add_values", lambda *given: (add(*given), write()))

    return meanwhile


def read(path, **options):
    return cells(read_table(path, ReadOptions(**options)))


def test_the_only_table_needs_no_name_and_keeps_its_order(path):
    write_database(path, READINGS + "create view high as select y from readings where x < 0; analyze;")
    assert read(path) == CELLS
    assert read(path, table="HIGH") == {"y": [7]}


def test_one_of_several_tables_must_be_chosen(path):
    write_database(path, READINGS + 'create table "a ""b"(id integer primary key, z) without rowid;')
    assert read(path, table="readings") == CELLS
    assert read(path, table='a "b') == {"id": [], "z": []}
    with pytest.raises(DataError, match="""has 'a "b', 'readings'; choose with --table"""):
        read(path)
    with pytest.raises(DataError, match="has no table 'readings; drop table readings', but"):
        read(path, table="readings; drop table readings")


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("-- the owner's\nselect 2 * x as z from readings where x > 0;", {"z": [3]}),
        (
            "with recursive n(i) as (values (1) union select i + 1 from n limit 2) select i from n",
            {"i": [1, 2]},
        ),
        ("select value from json_each('[4, 5]')", {"value": [4, 5]}),
        ("select cast(x'41ff' as text) as a, x'42' as b", {"a": ["A\\xff"], "b": ["B"]}),
    ],
)
def test_a_query_chooses_the_rows(path, query, expected):
    assert read(write_database(path, READINGS), query=query) == expected


@pytest.mark.parametrize(
    "query",
    [
        "delete from readings returning y",
        "with n as (select 1) insert into readings(y) select * from n",
        "select 1; drop table readings",
        "create temp table t as select 1",
        "attach 'other.db' as other",
        "vacuum into 'other.db'",
        "pragma journal_mode = wal",
        "pragma writable_schema = on",
        "update sqlite_master set sql = ''",
        "select load_extension('other')",
        "begin exclusive",
        "select \0",
        "-- nothing",
    ],
)
def test_a_query_can_do_nothing_but_read(path, monkeypatch, query):
    monkeypatch.chdir(path.parent)
    before = write_database(path, READINGS).read_bytes()
    with pytest.raises(DataError):
        read(path, query=query)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], before)


def test_errors_give_the_cause_and_quote_no_cell(path):
    write_database(path, READINGS)
    with pytest.raises(DataError, match=r"cannot be run on .*\(no such column: z\)"):
        read(path, query="select z from readings")
    with pytest.raises(DataError, match="try the query") as raised:
        read(path, query="select json_extract('{}', town) from readings where x is null")
    assert "Ely" not in str(raised.value)
    table = read_table(path)
    town = table.column("town")
    assert table.place(town, town.codes == 1) == f"{path}, row 2, column 'town'"
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(DataError, match="it is damaged"):
        read(path)


def test_options_that_cannot_hold_are_refused(path):
    with pytest.raises(InputError, match="not both"):
        ReadOptions(table="t", query="select 1")
    path.write_bytes(gzip.compress(write_database(path, READINGS).read_bytes()))
    with pytest.raises(DataError, match="a SQLite database in an archive"):
        read(path)
    path.write_text("x,y\n1,2\n")
    with pytest.raises(DataError, match="is not a SQLite database; leave out --query"):
        read(path, query="select 1")


def test_a_text_file_is_not_taken_for_a_database_because_of_its_neighbours_name(tmp_path):
    for name in ("sales", "sales-journal"):
        (tmp_path / name).write_text("x,y\n1,2\n")
    assert read(tmp_path / "sales") == {"x": [1], "y": [2]}


def test_the_cells_are_those_of_the_same_rows_even_if_the_query_is_random(path):
    write_database(path, READINGS)
    query = "select random() % 1000 as r, '007' as id from readings"
    with read_with_cells(path, ReadOptions(query=query)) as (table, rows):
        assert list(rows) == [["r", "id"], *([f"{r:.0f}", "007"] for r in cells(table)["r"])]


def test_a_reading_sees_one_commit_and_never_holds_up_the_logger(path, logger, meanwhile):
    logger.executescript("pragma busy_timeout = 0; insert into t values (1), (1), (1), (1)")
    meanwhile(lambda: logger.executescript("update t set y = y + 1; pragma wal_checkpoint"))
    assert read(path) == {"y": [1] * 5}
    assert logger.execute("select min(y) from t").fetchone() == (6,)


def test_rows_that_are_not_committed_are_not_read(path, logger):
    logger.executescript("begin; insert into t values (2)")
    assert read(path) == {"y": [1]}


def test_a_closed_database_is_left_without_side_files(path):
    assert read(write_database(path, IN_WAL_MODE)) == {"y": [1]}
    assert list(path.parent.iterdir()) == [path]


def test_a_logger_that_connects_for_each_write_cannot_tear_a_reading(path, meanwhile):
    write_database(
        path, IN_WAL_MODE + "alter table t add pad;" + "insert into t values (1, zeroblob(3000));" * 9
    )
    meanwhile(
        lambda: write_database(path, "update t set y = y + 1; insert into t values (null, zeroblob(5000))")
    )
    assert len(set(read(path, query="select y from t where y")["y"])) == 1


def test_a_commit_that_is_only_in_the_wal_file_is_noticed(path, logger, monkeypatch):
    now = 0
    monkeypatch.setattr(changes, "monotonic", lambda: now)
    source, before = FileSource(path, ReadOptions()), path.read_bytes()
    source()
    logger.execute("update t set y = 2")
    assert cells(source()) == {"y": [2]}
    now = 10
    settled = source()
    now = 20
    assert source() is settled
    logger.execute("insert into t values (3)")
    assert (cells(source()), path.read_bytes()) == ({"y": [2, 3]}, before)


def test_a_logger_in_the_same_process_keeps_its_locks(path, logger):
    FileSource(path, ReadOptions())()
    # A program that finds no other lock deletes the -wal file as it leaves.
    visit = "import sqlite3, sys; c = sqlite3.connect(sys.argv[1]); c.execute('select * from t'); c.close()"
    subprocess.run([sys.executable, "-S", "-c", visit, path], check=True)
    assert path.with_name(f"{path.name}-wal").exists()


def test_a_pattern_reads_several_databases_and_not_their_side_files(tmp_path, path, logger):
    write_database(tmp_path / "odd 2024.db", "create table t(y); insert into t values (0)")
    assert read(tmp_path / "odd*") == {"y": [0, 1]}


def test_a_read_only_mount_serves_an_open_a_closed_and_a_copied_database(tmp_path, path, logger):
    can_mount = shutil.which("unshare") and not subprocess.run(["unshare", "-rm", "true"]).returncode
    require(can_mount, "mount namespaces")
    logger.execute("insert into t values (2)")
    closed, copied = write_database(tmp_path / "closed", IN_WAL_MODE), tmp_path / "copied"
    subprocess.run(["cp", path, copied], check=True)  # opening it here would drop the logger's locks
    shutil.copy(f"{path}-wal", f"{copied}-wal")
    program = (
        "import os, sys, pathlib; from walkfit_core.tables import read_table\n"
        "assert not os.access(sys.argv[1], os.W_OK)\n"
        "print([read_table(pathlib.Path(path)).rows for path in sys.argv[1:]])"
    )
    mounted = ["unshare", "-rm", "sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"', tmp_path]
    done = subprocess.run(
        [*mounted, sys.executable, "-c", program, path, closed, copied], capture_output=True, text=True
    )
    assert done.stdout == "[2, 1, 2]\n", done.stderr


@pytest.mark.parametrize("blob", ["0100000000000000", "ffd8"])
def test_a_binary_value_is_refused_only_if_its_column_is_used(path, blob):
    write_database(path, f"create table t(x, y); insert into t values (1, x'312e350a'), (x'{blob}', 2);")
    table = read_table(path)
    assert table.column("y").numbers.tolist() == [1.5, 2]
    with pytest.raises(DataError, match="row 2, column 'x': the value is a BLOB that is not text"):
        table.column("x")
