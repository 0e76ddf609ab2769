"""What the services write to standard error."""

import json
import logging
import os
import re
from datetime import datetime

from tests.fleet import walkfit
from walkfit.cli.logs import ServiceFormatter

FORGED = "x\n2030-01-01T00:00:00.000Z ERROR \x1b[2J\x9b\u2028\u202e"


def record(message, error=None, **extra):
    about = {"msg": "%s", "args": (message,), "levelname": "INFO", "created": 86_400.25, "name": "walkfit"}
    return logging.makeLogRecord(about | extra | {"exc_info": error and (type(error), error, None)})


def test_a_line_has_the_time_the_level_and_whatever_is_known():
    lines = ServiceFormatter(as_json=False)
    assert lines.format(record("100% up")) == "1970-01-02T00:00:00.250Z INFO    100% up"
    lines.agent = "north"
    assert lines.format(record("Joined.", run="7f")).endswith("INFO    run=7f agent=north Joined.")
    assert lines.format(record("Lost.", agent="St Anne")).endswith('INFO    agent="St Anne" Lost.')


def test_nothing_from_the_network_can_forge_a_line_or_steer_a_terminal():
    hostile = record(FORGED, ValueError(FORGED), run=FORGED, agent=FORGED)
    first, *trace = ServiceFormatter(as_json=False).format(hostile).split("\n")
    assert all(line.isprintable() for line in (first, *trace))
    assert [line[:4] for line in trace] == ["    ", "    "]
    line = ServiceFormatter(as_json=True).format(hostile)
    assert line.isprintable()
    assert [json.loads(line)[key] for key in ("run", "agent", "message")] == [FORGED] * 3


def test_a_fleet_logs_only_json_when_asked_and_only_from_its_level(fleet, tmp_path):
    as_json = {"env": {**os.environ, "WALKFIT_LOG_FORMAT": "json"}}
    collector = fleet.start(
        "collector", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--db", tmp_path / "db", **as_json
    )
    job = ["--target", "energy_kwh", "--collector", collector.address, "--report", tmp_path / "run.html"]
    coordinator = fleet.coordinator(2, *job, "--log-format", "json")
    agent = ["agent", "--coordinator", fleet.coordinator_address, "--demo-site"]
    loud = fleet.start(*agent, 0, "--name", "loud", **as_json)
    quiet = fleet.start(*agent, 1, "--name", "quiet", "--log-level", "ERROR")
    assert coordinator.result()["status"] == "converged"
    collector.says("has ended: converged")

    collected, conducted, served = (
        list(map(json.loads, service.log.splitlines())) for service in (collector, coordinator, loud)
    )
    for line in (*collected, *conducted, *served):
        assert datetime.fromisoformat(line["time"]).tzinfo
        assert line["level"] in ("info", "warning")
    assert f"The coordinator is listening on {fleet.coordinator_address}" in [e["message"] for e in conducted]
    assert collected[-1]["run"] == conducted[-1]["run"]
    assert "loud" in {line["agent"] for line in served}
    assert quiet.log == ""


def test_a_services_refusal_is_a_log_line():
    done = walkfit("agent", "--name", "a", "--coordinator", "127.0.0.1:1", "--decimal", ";")
    assert done.returncode == 2
    assert re.fullmatch(r"\d{4}-\S+Z ERROR +--decimal takes .*\n", done.stderr)
