"""The command line as a user meets it."""

import contextlib
import io
import json
import os
import pty
import signal
import socket
import subprocess

import pandas as pd
import psutil
import pytest

from tests import pooled
from tests.fleet import ENDLESS, WALKFIT, wait_for, walkfit

FRAMES = pooled.generate([40, 60, 30])


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [path.name for path in pooled.write(FRAMES, tmp_path).values()]


def test_a_list_that_is_given_twice_is_warned_of(files):
    fitted = walkfit("fit", *files, "--target", "y", "--features", "x0", "--features", "x1", "--json")
    assert "x0" not in json.loads(fitted.stdout)["coefficients"]
    assert "Only the last --features counts" in fitted.stderr


def test_fit_then_predict(files):
    fitted = walkfit("fit", *files, "--target", "y", "--json", "--out", "model.json", "--report", "run.html")
    result = json.loads(fitted.stdout)
    assert (fitted.returncode, result["agents"], result["agents_missing"]) == (
        0,
        ["site0", "site1", "site2"],
        [],
    )
    assert pooled.error(result, FRAMES) <= 1e-6
    assert result["communication"]["vectors"] >= result["hops"] > 0
    assert "run.html" in fitted.stderr

    predicted = pd.read_csv(io.StringIO(walkfit("predict", "model.json", files[0]).stdout))
    assert predicted.columns[-1] == "prediction"
    assert list(predicted["prediction"]) == pytest.approx(
        list(pooled.reference(FRAMES).fittedvalues[:40]), abs=1e-5
    )


def test_a_diverged_run_exits_1_and_keeps_an_earlier_model(tmp_path):
    model = tmp_path / "model.json"
    model.write_text("earlier")
    flags = ["--agents", 12, "--walks", 6, "--rho", 30, "--tau", 0, "--algorithm", "pw-admm", "--out", model]
    finished = walkfit("fit", "--synthetic", "least-squares", *flags, "--json")
    assert (finished.returncode, json.loads(finished.stdout)["status"]) == (1, "diverged")
    assert "--tau" in finished.stderr
    assert model.read_text() == "earlier"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit site0.csv absent.csv --target y", "no file absent.csv"),
        ("fit site0.csv site0.csv --target y", "named twice"),
        ("fit site0.csv site1.csv", "--target"),
        ("fit site0.csv site1.csv --target z", "'z'"),
        ("fit site0.csv typo.csv --target y", "Site typo: typo.csv, line 8"),
        ("fit site0.csv site1.csv --target y --walks 3", "more walks (3) than agents (2)"),
        ("fit site0.csv site1.csv site2.csv typo.csv --target y --topology apart.txt", "disconnected"),
        ("fit site0.csv --target y --out site0.csv", "one of the data files"),
        ("fit site*.csv --target y --out site9.csv", "matches the data's pattern"),
        ("fit site0.csv --target y --out nowhere/model.json", "Cannot write"),
        ("fit site0.csv --target y --out one --report one", "also given as --out"),
        ("fit site0.csv --target y --algorithm extra --tau 1", "extra has no --tau"),
        (
            "agent --name a --data site0.csv --coordinator 127.0.0.1:{port} --listen 127.0.0.1:{port}",
            "in use",
        ),
        ("coordinator --expect 2 --target y --listen 127.0.0.1:{port}", "in use"),
        ("collector --listen 127.0.0.1:0 --http 127.0.0.1:{port}", "in use"),
        ("coordinator --expect 2 --target y --listen 0.0.0.0:0", "--insecure"),
    ],
)
def test_bad_input_gets_one_sentence_and_exit_2(files, tmp_path, arguments, cause):
    typo = FRAMES[0].astype(object)
    typo.loc[6, "x1"] = "1O.5secret"
    typo.to_csv("typo.csv", index=False)
    (tmp_path / "apart.txt").write_text("site0 site1\nsite2,typo\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        finished = walkfit(*arguments.format(port=taken.getsockname()[1]).split(), timeout=100)
    assert (finished.returncode, finished.stdout) == (2, "")
    assert len(finished.stderr.splitlines()) == 1
    assert cause in finished.stderr
    assert "secret" not in finished.stderr


def serving_workers(parent):
    def listens(process):
        with contextlib.suppress(psutil.Error):
            return any(connection.status == psutil.CONN_LISTEN for connection in process.net_connections())

    workers = psutil.Process(parent.pid).children()
    return workers if len(workers) >= 2 and all(map(listens, workers)) else None


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_no_process_behind(files, fleet, number):
    fit = fleet.start("fit", *files, "--target", "y", *ENDLESS)
    workers = wait_for(lambda: serving_workers(fit.process))
    fit.process.send_signal(number)
    assert fit.process.wait(60) != 0
    if number == signal.SIGKILL:
        wait_for(lambda: all(map(gone, workers)))
    assert all(map(gone, workers))
    assert "Traceback" not in fit.log


def test_a_worker_that_dies_is_replaced(files, fleet):
    fit = fleet.start("fit", *files, "--target", "y", *ENDLESS)
    victim, *_ = wait_for(lambda: serving_workers(fit.process))
    victim.kill()
    assert wait_for(lambda: victim not in (workers := serving_workers(fit.process) or [victim]) and workers)


def test_a_terminal_shows_live_progress(files):
    ours, theirs = pty.openpty()
    arguments = [*WALKFIT, "fit", *files, "--target", "y", *map(str, ENDLESS)]
    with subprocess.Popen(
        arguments, stderr=theirs, env={**os.environ, "TERM": "xterm", "COLUMNS": "100"}
    ) as fit:
        os.close(theirs)
        shown = b""
        try:
            while b"hops, error" not in shown:
                shown += os.read(ours, 4096)
        finally:
            fit.kill()
            os.close(ours)
    assert b"3 agents, epoch 1" in shown
