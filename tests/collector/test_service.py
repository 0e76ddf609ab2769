import csv
import http.client
import io
import json
import sqlite3
import subprocess
import sys
import threading
from urllib.parse import quote

import grpc
import pytest

from tests.collector.telemetry import HOSTILE, batch, ending, incident, opening, parse_metrics
from walkfit_collector import metrics
from walkfit_core.errors import InputError
from walkfit_core.wire import collector_pb2 as pb
from walkfit_core.wire.collector_pb2_grpc import CollectorStub

DIRECT = [("grpc.enable_http_proxy", 0)]


@pytest.fixture
def endpoints(serve):
    return serve()


@pytest.fixture
def stub(endpoints):
    with grpc.insecure_channel(endpoints.grpc, DIRECT) as channel:
        yield CollectorStub(channel)


@pytest.fixture
def get(endpoints):
    def get(path, method="GET", **headers):
        connection = http.client.HTTPConnection(endpoints.http, timeout=30)
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        response.text = response.read().decode()
        connection.close()
        return response

    return get


def scrape(get):
    return parse_metrics(get("/metrics").text)


def test_what_is_sent_over_grpc_is_read_over_http(stub, get):
    assert json.loads(get("/api/runs").text) == []
    stub.RecordRun(opening(["a", "b"]))
    stub.RecordRun(incident(1, pb.Incident.AGENT_DOWN, "b"))
    stub.RecordAgent(batch("a", [1, 2]))
    [run] = json.loads(get("/api/runs").text)
    assert (run["id"], run["status"], run["algorithm"]) == ("run", "running", "ipw-admm")
    assert run["totals"] == {
        "hops": 200,
        "vectors": 200,
        "bytes": 10_000,
        "control_bytes": 0,
        "relayed_bytes": 0,
    }
    agents = json.loads(get("/api/runs/run").text)["agents"]
    assert [(a["name"], a["visits"], a["down"]) for a in agents] == [("a", 200, False), ("b", 0, True)]

    stub.RecordRun(ending(2, hops=200, control_bytes=7))
    data = json.loads(get("/api/runs/run").text)
    assert (data["status"], data["curve"]["kind"]) == ("converged", "accuracy")
    assert json.loads(get("/runs/run.json").text) == data
    rows = list(csv.DictReader(io.StringIO(get("/runs/run.csv").text)))
    assert [float(row["value"]) for row in rows if row["record"] == "accuracy"] == data["curve"]["value"]
    assert [rows[-1][name] for name in ("record", "hops", "control_bytes")] == ["totals", "200", "7"]
    assert {
        ("walkfit_hops_total",): 200,
        ("walkfit_run_status", "converged"): 1,
        ("walkfit_agents", "down"): 1,
        ("walkfit_agent_visits_total", "a"): 200,
    }.items() <= scrape(get).items()


def test_acknowledged_batches_are_stored_by_the_time_the_service_stops(serve, stub, store):
    stub.RecordAgent(batch("a", [1]))
    serve.stop()
    assert store.summary("run").totals.hops == 100


def test_a_slow_disk_holds_up_neither_agents_nor_the_event_loop(stub, get, store, monkeypatch):
    writing, release = threading.Event(), threading.Event()
    record = store.record
    monkeypatch.setattr(store, "record", lambda batches: (writing.set(), release.wait(30), record(batches)))
    stub.RecordAgent(batch("a", [1]))
    assert writing.wait(30)
    stub.RecordAgent(batch("b", [1]), timeout=10)
    assert get("/healthz").status == 200
    release.set()
    assert scrape(get)["walkfit_hops_total",] == 200


def test_a_full_disk_is_reported_and_outlived(stub, get, store, monkeypatch):
    def full(batches):
        raise sqlite3.OperationalError("database or disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(store, "record", full)
        with pytest.raises(grpc.RpcError) as refusal:
            stub.RecordRun(opening(["a"]))
        assert (refusal.value.code(), get("/healthz").status) == (grpc.StatusCode.UNAVAILABLE, 503)
    stub.RecordRun(opening(["a"]))
    assert get("/healthz").status == 200


def test_hostile_names_stay_text_in_spreadsheets_and_metrics(store, get):
    run = "a/b {c}.csv?#"
    store.record([opening(HOSTILE, run, terms=HOSTILE[:3]), ending(1, run)])
    rows = list(csv.DictReader(io.StringIO(get(f"/runs/{quote(run, safe='')}.csv").text, newline="")))
    names = [row["name"] for row in rows if row["record"] == "agent"]
    assert sorted(name.removeprefix("'") for name in names) == sorted(HOSTILE)
    assert not [row for row in rows if row["name"].startswith(tuple("=+-@\t\r"))]
    assert {key[1] for key in scrape(get) if key[0] == "walkfit_agent_up"} == set(HOSTILE)


def test_a_large_fleet_adds_no_series(store, get):
    store.record_run(opening([], run="none"))
    series = scrape(get).keys()
    store.record_run(opening([f"site-{i}" for i in range(metrics.MAX_AGENT_SERIES + 1)]))
    assert scrape(get).keys() == series


def test_http_only_reads_and_only_for_local_names(get):
    assert get("/", Host="localhost:8080").status == get("/", Host="[::1]:80").status == 200
    for host in (
        "example.com",
        "127.0.0.1.example.com",
        "localhost@example.com",
        "example.com@localhost",
        "[:",
    ):
        assert get("/api/runs", Host=host).status in (400, 403), host
    assert get("/api/runs", "POST").status == 405
    assert {get(path).status for path in ("/api/runs/x", "/runs/x.csv", "/runs/x.json", "/x")} == {404}
    policy = get("/").headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy


def test_http_refuses_a_public_address_and_a_port_in_use(serve, endpoints):
    with pytest.raises(InputError, match="--insecure"):
        serve(http="0.0.0.0:0")
    with pytest.raises(InputError, match="in use"):
        serve(http=endpoints.http)


def test_the_http_libraries_load_only_when_http_is_asked_for():
    script = "import sys, walkfit_collector.service, walkfit_collector.report; print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert not {"aiohttp", "prometheus_client"} & set(modules.split())
