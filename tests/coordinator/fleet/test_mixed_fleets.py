"""Processes of the first release and of this one, in one fleet."""

import json

import pytest

from tests import pooled
from tests.coordinator.turns import Turns
from tests.fleet import ENDLESS, WALKFIT, visit_count, wait_for

FRAMES = [frame.assign(x0=frame["x0"].abs()) for frame in pooled.generate([90, 120, 70], loss="logistic")]
JOB = ["--target", "y", "--loss", "logistic"]


@pytest.fixture
def start(fleet, released, tmp_path):
    """Starts an agent by name. site0 runs the first release."""
    files = pooled.write(FRAMES, tmp_path)
    return lambda name: fleet.agent(name, files[name], program=released if name == "site0" else WALKFIT)


def assert_right(result):
    assert (result["status"], result["agents"]) == ("converged", ["site0", "site1", "site2"])
    assert pooled.error(result, FRAMES, loss="logistic") <= 1e-6


def test_a_mixed_fleet_walks_under_either_coordinator_and_is_told_what_needs_an_upgrade(
    fleet, start, released
):
    agents = [start(f"site{index}") for index in range(3)]
    for program in (released, WALKFIT):
        result = fleet.coordinator(3, *JOB, program=program).result()
        assert_right(result)
        visits = [visit_count(agent.address).visits for agent in agents]
        assert (min(visits) > 0, sum(visits)) == (True, result["hops"])

    weighted = fleet.coordinator(3, *JOB, "--weights", "x0")
    assert weighted.process.wait(90) == 2
    assert "Site site0: Its release of walkfit cannot take --weights" in weighted.log


def test_a_run_that_the_released_coordinator_began_is_resumed(fleet, start, released, tmp_path):
    agents = [start(f"site{index}") for index in range(3)]
    flags, path = [*JOB, "--state", tmp_path / "state"], tmp_path / "state" / "state.json"
    first = fleet.coordinator(3, *flags, *ENDLESS, program=released)
    wait_for(lambda: visit_count(agents[0].address).visits)
    first.kill()
    before = json.loads(path.read_text())
    assert_right(fleet.coordinator(3, *flags).result())
    after = json.loads(path.read_text())
    assert (before["version"], before["finished"]) == (1, False)
    assert (after["version"] > 1, after["finished"], after["run"]) == (True, True, before["run"])
    assert after["epochs"] > before["epochs"] > 0


def test_a_released_agent_that_keeps_restarting_costs_no_new_plan(fleet, start, caplog):
    caplog.set_level("INFO", "walkfit_coordinator")
    turns = Turns(fleet, ["site0", "site1"], start)
    result = turns.conduct()
    assert result.converged, result.reason
    assert pooled.error(result, FRAMES[:2]) <= 1e-6
    assert turns.count >= 4
    assert caplog.text.count("Planning, as") == 1
