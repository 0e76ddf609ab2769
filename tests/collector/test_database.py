import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from tests.collector.telemetry import LAUNCH, batch, device, opening, refit, run_id, status
from walkfit_collector import view
from walkfit_collector.curves import curve
from walkfit_collector.records import Totals
from walkfit_collector.store import Store
from walkfit_core.errors import InputError


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.db"


def execute(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def fill(path):
    with Store(path) as store:
        store.record([opening(["a"]), batch("a", range(1, 60))])


def test_a_database_of_format_1_keeps_opening(path):
    execute(path, Path(__file__).with_name("format_1.sql").read_text())
    with Store(path) as store:
        assert store.summary("run").totals == Totals(700, 700, 35_000, 900)
        assert curve(store, "run").value == pytest.approx([1 / 2, 1 / 3, 1 / 5])
        assert curve(store, "run").gaps == [(2, 4)]
        assert curve(store, "wide").value == pytest.approx([1 / 2])
        data = view.build(store.recording("run"))
        assert [agent["state"] for agent in data["agents"]] == ["up", "down"]
        assert data["graph"]["links"] == [[0, 1, 400]]
        store.record_agent(batch("a", [5]))
        assert store.summary("run").agent_totals.hops == 700


def test_runs_of_format_1_outlast_any_number_of_refits(path):
    execute(path, Path(__file__).with_name("format_1.sql").read_text())
    with Store(path, clock=lambda: 2e9) as store:
        before = [view.build(store.recording(run.id)) for run in store.runs()]
        for number in range(30):
            store.record(refit(number))
    with Store(path, clock=lambda: 2e9) as store:
        assert [view.build(store.recording(run.id)) for run in store.runs()[-2:]] == before
        assert store.launch("run").current.status == "converged"


def test_a_database_of_format_2_opens_whole_and_its_runs_are_counted(path):
    execute(path, Path(__file__).with_name("format_2.sql").read_text())
    for _ in range(2):
        with Store(path) as store:
            store.record_run(status(device("a"), run=run_id(2)))
            assert [run.status for run in store.runs()] == ["failed", "converged", "converged"]
            job = store.launch(LAUNCH)
            assert [(each.leader, each.terms["dose"][0]) for each in job.models] == [
                ("coordinator", 0),
                ("a", 1),
            ]
            assert job.failed_refit.id == run_id(2)
            assert store.counters().traffic == Totals(418, 400, 20_000, 900)
            assert [each.name for each in store.fleet().devices] == ["a"]


def test_a_migration_that_fails_changes_nothing(path):
    execute(path, Path(__file__).with_name("format_1.sql").read_text() + "CREATE TABLE models (mine);")
    before = path.read_bytes()
    with pytest.raises(InputError):
        Store(path)
    assert path.read_bytes() == before


def overwrite_a_page(path):
    fill(path)
    with path.open("r+b") as file:
        file.seek(4096)
        file.write(b"\xff" * 4096)


@pytest.mark.parametrize(
    ("prepare", "message"),
    [
        (lambda path: path.write_text("x,y\n1,2\n" * 100), "not a walkfit database"),
        (lambda path: execute(path, "CREATE TABLE runs (x)"), "not a walkfit database"),
        (lambda path: (fill(path), execute(path, "PRAGMA user_version = 99")), "upgrade walkfit"),
        (lambda path: (fill(path), execute(path, "DROP TABLE samples")), "damaged"),
        (lambda path: (fill(path), os.truncate(path, 6000)), "damaged"),
        (overwrite_a_page, "damaged"),
    ],
    ids=["text", "foreign", "newer", "incomplete", "truncated", "overwritten"],
)
def test_a_file_that_cannot_be_used_is_refused_and_left_alone(path, prepare, message):
    prepare(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        Store(path)
    assert path.read_bytes() == before


def test_a_path_that_cannot_be_written_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent" / "runs.db"):
        with pytest.raises(InputError, match="writable folder"):
            Store(path)


# The second transaction outgrows SQLite's cache, so part of it is on disk when the writer is killed.
WRITER = """
import sys
from pathlib import Path
import numpy as np
from walkfit_collector.store import Store
from tests.collector.telemetry import batch, opening

def unfinished():
    for i in range(300):
        yield batch(f"site-{i}", [1, 2, 3, 4, 5], run="cut", optimum=np.ones(250))
        yield batch("a", [2 + i])
    print("writing", flush=True)
    sys.stdin.read()

store = Store(Path(sys.argv[1]))
store.record([opening(["a"]), batch("a", [1])])
store.record(unfinished())
"""


def test_the_database_opens_whole_after_a_kill_in_mid_write(path):
    command = [sys.executable, "-c", WRITER, path]
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline() == b"writing\n"
        writer.kill()
        writer.wait()
    assert path.with_name("runs.db-wal").stat().st_size > 1_000_000
    with Store(path) as store:
        assert [(run.id, run.totals.hops) for run in store.runs()] == [("run", 100)]
        store.record_agent(batch("a", [2]))
        assert store.summary("run").totals.hops == 200
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
