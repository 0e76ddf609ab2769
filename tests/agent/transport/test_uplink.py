"""An agent's connection to its coordinator: what it logs, when it dials again, and what it leaves open."""

import gc
import logging
import re
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import psutil
import pytest

from tests import pooled
from tests.fleet import ENDLESS, free_address, visit_count, wait_for
from walkfit import InputError, background, certs
from walkfit.embedding import RunningAgent
from walkfit_agent.transport import uplink
from walkfit_agent.transport.service import Settings
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.server.service import coordinating
from walkfit_core.wire.tls.security import Security

FRAMES = pooled.generate([40, 60, 50])
SOURCES = pooled.sources(FRAMES)


@pytest.fixture
def dials(monkeypatch, caplog):
    """For each pause before a dial, how many dials in a row had failed."""
    caplog.set_level(logging.INFO, "walkfit_agent")
    failures, pause = [], uplink.pause
    monkeypatch.setattr(uplink, "pause", lambda count, beat: failures.append(count) or pause(count, beat))
    return failures


def conduct(address, agents):
    async def run():
        async with coordinating(Job(target="y"), Quorum(agents), listen=address, security=Security()) as held:
            return await held[0].conduct()

    assert background.run(run()).status == "converged"


def logged(caplog):
    return [(record.levelname, record.message) for record in caplog.records if record.name == uplink.__name__]


def test_an_agent_says_once_why_it_waits_and_is_quiet_between_runs(dials, caplog):
    address = free_address()
    with RunningAgent(Settings("site0", address), SOURCES["site0"]):
        wait_for(lambda: 3 in dials)
        conduct(address, 1)
        wait_for(lambda: 0 in dials and dials[-1] >= 3)
    run = re.search(r"Joined run (\w+)", caplog.text)[1]
    assert logged(caplog) == [
        ("INFO", f"Waiting for the coordinator at {address}: nothing is listening there."),
        ("INFO", f"Connected to the coordinator at {address}."),
        ("INFO", f"Joined run {run}."),
        ("INFO", f"Run {run} is over."),
        ("INFO", "The coordinator has gone. Waiting for the next run."),
    ]


def test_an_agent_that_loses_its_coordinator_in_a_run_warns_once_for_each_cause(fleet, dials, caplog):
    address = fleet.coordinator_address
    coordinator = fleet.coordinator(1, "--target", "y", *ENDLESS)
    with RunningAgent(Settings("site0", address), SOURCES["site0"]) as agent:
        wait_for(lambda: visit_count(agent.address).visits)
        coordinator.kill()
        wait_for(lambda: 0 in dials and dials[-1] >= 4)
    warnings = [message for level, message in logged(caplog) if level == "WARNING"]
    assert warnings[0] == f"Lost the coordinator at {address}: it hung up."
    assert warnings[-1] == f"Waiting for the coordinator at {address}: nothing is listening there."
    assert len(set(warnings)) == len(warnings)


def test_an_agent_whose_machine_has_slept_dials_at_once_whether_connected_or_pausing(
    fleet, caplog, monkeypatch
):
    def suspend(hours):
        clocks = SimpleNamespace(time=lambda: time.time() + 3600 * hours, monotonic=time.monotonic)
        monkeypatch.setattr(uplink, "time", clocks)

    caplog.set_level(logging.INFO, "walkfit_agent")
    monkeypatch.setattr(uplink, "pause", lambda failures, heartbeat: 3600)
    with RunningAgent(Settings("site0", fleet.coordinator_address), SOURCES["site0"]):
        wait_for(lambda: "nothing is listening" in caplog.text)
        fleet.coordinator(2, "--target", "y").says("listening")
        suspend(1)
        wait_for(lambda: "Connected" in caplog.text)
        suspend(2)
        wait_for(lambda: caplog.text.count("Connected") == 2)
    assert "this machine has been asleep" in caplog.text


@pytest.mark.parametrize("heartbeat", [0, 1, 10, 100])
def test_a_first_redial_is_prompt_and_later_ones_are_spread_and_no_busier_than_heartbeats(heartbeat):
    first, late = ([uplink.pause(failures, heartbeat) for _ in range(1000)] for failures in (0, 10**6))
    assert max(first) < 1
    assert max(first) > 10 * min(first)
    assert max(heartbeat, 1) / 2 <= min(late) < 0.6 * max(late) < max(late) <= max(heartbeat, 1)


def test_sockets_do_not_wait_for_the_garbage_collector():
    def links():
        ports = {int(agent.address.rpartition(":")[2]) for agent in agents}
        return [
            each for each in psutil.Process().net_connections() if each.raddr and each.raddr.port in ports
        ]

    address = free_address()
    with ExitStack() as stack:
        agents = [
            stack.enter_context(RunningAgent(Settings(name, address), SOURCES[name])) for name in SOURCES
        ]
        gc.disable()
        stack.callback(gc.enable)
        for _ in range(2):
            conduct(address, len(agents))
            wait_for(lambda: not links(), 30)


def test_a_released_coordinators_refusals_still_end_an_agent(fleet, released, tmp_path):
    certs.issue(tmp_path, ["coordinator", "site0"])
    security = Security.load(tmp_path / "site0", "site0")
    coordinator = fleet.coordinator(2, "--target", "y", "--tls", tmp_path / "coordinator", program=released)
    address = fleet.coordinator_address
    with RunningAgent(Settings("site0", address, security=security), SOURCES["site0"]):
        coordinator.says("waiting for 1 of 2")
        for name, reason in (("site0", "already called"), ("site1", "not the one in its certificate")):
            with (
                RunningAgent(Settings(name, address, security=security), SOURCES[name]) as agent,
                pytest.raises(InputError, match=reason),
            ):
                agent.wait()


def test_a_clock_that_is_behind_is_told_to_be_set(tmp_path, monkeypatch):
    monkeypatch.setattr(
        certs.authority, "_BACKDATING", timedelta(days=-1)
    )  # as if issued two days ahead of this clock
    certs.issue(tmp_path, ["site0"])
    today = f"{datetime.now(UTC):%Y-}"
    with pytest.raises(InputError, match=f"this machine's clock says {today}.*; set the clock.$"):
        Security.load(tmp_path / "site0", "site0")
    with pytest.raises(InputError, match=r"set the clock\.$"):
        certs.issue(tmp_path, ["site1"])
