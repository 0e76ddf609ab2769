"""A finished fit is never lost to a failing output."""

import json
import os
import resource
import sqlite3
import subprocess
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
import typer

import walkfit
from tests import pooled
from tests.fleet import WALKFIT
from walkfit import fleets
from walkfit.cli.output import Output
from walkfit_collector.store import Store

FULL = "/dev/full"
FRAMES = pooled.generate([40, 60])

pytestmark = pytest.mark.skipif(not Path(FULL).exists(), reason=f"there is no {FULL}")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return list(pooled.write(FRAMES, tmp_path).values())


def run(*arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options):
    buffered = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    options["env"] = buffered | options.get("env", {})
    options.setdefault("encoding", "utf-8")
    return subprocess.run([*WALKFIT, *arguments], stdout=stdout, stderr=stderr, **options)


def fit(*flags, **options):
    return run("fit", "site0.csv", "site1.csv", "--target", "y", "--on", "simulator", *flags, **options)


def is_the_pooled_fit(path):
    return pooled.error(json.loads(Path(path).read_text()), FRAMES) <= 1e-6


def test_one_line_names_every_file_that_failed_after_the_result():
    Path("model.json").symlink_to(FULL)
    Path("run.html").symlink_to(FULL)
    done = fit("--json", "--out", "model.json", "--report", "run.html", "--db", "runs.db")
    assert pooled.error(json.loads(done.stdout), FRAMES) <= 1e-6
    [line] = done.stderr.splitlines()
    assert (done.returncode, line.count("No space left")) == (2, 2)
    assert "model.json" in line
    assert "run.html" in line
    with Store(Path("runs.db")) as store:
        assert [each.status for each in store.runs()] == ["converged"]


def test_a_result_that_cannot_be_printed_goes_to_standard_error():
    with Path(FULL).open("w") as full:
        done = fit("--json", "--out", "model.json", stdout=full)
    result, line = done.stderr.splitlines()
    assert (done.returncode, json.loads(result)["status"]) == (2, "converged")
    assert "standard output (No space left" in line
    assert is_the_pooled_fit("model.json")


def test_a_reader_that_has_left_and_a_full_standard_error_are_no_failures():
    reader, writer = os.pipe()
    os.close(reader)
    with Path(FULL).open("w") as full, os.fdopen(writer) as pipe:
        done = fit("--json", "--out", "model.json", "--report", "run.html", stdout=pipe, stderr=full)
    assert (done.returncode, is_the_pooled_fit("model.json"), Path("run.html").exists()) == (0, True, True)


@pytest.mark.parametrize("on", ["simulator", "processes"])
def test_a_database_that_fails_in_mid_run_costs_neither_the_model_nor_the_report(on):
    Store(Path("runs.db")).close()
    with closing(sqlite3.connect("runs.db")) as db:
        db.execute("CREATE TRIGGER fail BEFORE INSERT ON samples BEGIN SELECT raise(FAIL, 'worn out'); END")
    done = fit("--on", on, "--out", "model.json", "--report", "run.html", "--db", "runs.db")
    [line] = done.stderr.splitlines()
    assert (done.returncode, is_the_pooled_fit("model.json")) == (2, True)
    assert "runs.db (worn out)" in line
    assert '"status":"converged"' in Path("run.html").read_text()


def test_a_database_with_no_room_to_begin_does_not_stop_the_fit():
    done = fit("--db", "runs.db", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)))
    [line] = done.stderr.splitlines()
    assert (done.returncode, done.stdout[:10]) == (2, "converged:")
    assert "Cannot write the database runs.db" in line


def test_a_coordinator_keeps_its_model_when_its_report_fails(fleet, files):
    coordinator = fleet.coordinator(2, "--target", "y", "--out", "model.json", "--report", FULL)
    address = fleet.coordinator_address
    with (
        walkfit.start_agent("a", files[0], coordinator=address),
        walkfit.start_agent("b", files[1], coordinator=address),
    ):
        assert coordinator.result()["status"] == "converged"
    assert (coordinator.process.returncode, is_the_pooled_fit("model.json")) == (2, True)
    assert f"Cannot write the report {FULL}" in coordinator.log.splitlines()[-1]


def test_a_narrow_encoding_escapes_the_summary_and_changes_no_data():
    for name, frame in zip(("site0.csv", "site1.csv"), FRAMES, strict=True):
        frame.rename(columns={"x1": "Δθ"}).to_csv(name, index=False)
    narrow = {"PYTHONIOENCODING": "cp1252"}
    done = fit("--out", "model.json", env=narrow, encoding="cp1252")
    assert (done.returncode, r"\u0394\u03b8" in done.stdout) == (0, True)
    assert "Δθ" in run("predict", "model.json", "site0.csv", env=narrow).stdout.splitlines()[0]


def test_fit_returns_its_result_when_the_report_fails():
    with pytest.warns(walkfit.FitWarning, match="Cannot write the report") as caught:
        result = walkfit.fit(FRAMES, on="simulator", report=FULL)
    assert pooled.error(result, FRAMES) <= 1e-6
    assert caught[0].filename == __file__


def test_a_runs_warnings_reach_a_python_caller_and_a_reader_of_json(monkeypatch, capsys, caplog):
    outcomes, conduct = [], fleets.conduct

    def doubtful(*arguments, **keywords):
        outcomes.append(replace(conduct(*arguments, **keywords), warnings=["Look at this."]))
        return outcomes[0]

    monkeypatch.setattr(fleets, "conduct", doubtful)
    with pytest.warns(walkfit.FitWarning, match="^Look at this.$"):
        walkfit.fit(FRAMES, on="simulator")
    with pytest.raises(typer.Exit):
        Output(as_json=True).deliver(lambda store, watch: outcomes[0])
    assert json.loads(capsys.readouterr().out)["status"] == "converged"
    assert caplog.messages[-1] == "Look at this."
