"""Users' objectives through the front door: in scripts, on devices and on a standing fleet."""

import json
import runpy
from contextlib import ExitStack

import numpy as np
import pytest

import walkfit
from tests import objectives, outside, pooled
from tests.fleet import wait_for
from tests.fleet import walkfit as command
from tests.standing import standing
from walkfit import InputError, Model
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.job.submission import Submission

BOWLS = [objectives.of_rows(objectives.SQUARE, np.diag([1, 2]), shift) for shift in (1, 2, 6)]
MINIMUM = [3, 1.5]


def test_closures_run_over_grpc_by_default_with_a_users_algorithm_and_a_report(tmp_path):
    tracking = runpy.run_path(outside.EXAMPLES / "gradient_tracking.py")["GradientTracking"]()
    result = walkfit.minimize(BOWLS, [0, 0], algorithm=tracking, report=tmp_path / "run.html")
    assert objectives.error(result, MINIMUM) < 1e-6
    assert "x[1]" in (tmp_path / "run.html").read_text()


def test_the_summary_the_json_and_the_file(tmp_path):
    result = objectives.minimize(BOWLS, [0, 0])
    lines = result.summary().splitlines()
    assert lines[0] == "converged: the sum of 3 objectives"
    assert [line.split() for line in lines[3:5]] == [["x[0]", "3"], ["x[1]", "1.5"]]
    document = json.loads(json.dumps(result.to_dict()))
    assert (document["x"], document["value"]) == (pytest.approx(MINIMUM), pytest.approx(14))
    result.save(tmp_path / "model.json")
    assert Model.load(tmp_path / "model.json") == result.model
    with pytest.raises(InputError, match="predicts nothing"):
        result.predict({"x": [1]})


def test_a_standing_fleet_minimises_and_each_device_gets_the_answer(tmp_path):
    with standing() as address, ExitStack() as stack:
        agents = [
            stack.enter_context(walkfit.start_agent(name, bowl, coordinator=address, audit=tmp_path / name))
            for name, bowl in zip("abc", BOWLS, strict=True)
        ]
        fleet = walkfit.connect(address)
        with pytest.raises(InputError, match="serves an objective, and has no table"):
            fleet.fit("y", expect=3)
        result = fleet.minimize([0, 0], expect=3)
        assert objectives.error(result, MINIMUM) < 1e-9
        for agent in agents:
            assert list(wait_for(lambda agent=agent: agent.model).x) == list(result.x)
        with (
            walkfit.start_agent("d", pooled.generate([9])[0], coordinator=address),
            pytest.raises(InputError, match="Site d: It has a table, and serves no objective"),
        ):
            fleet.minimize([0, 0], expect=4)
    lines = [json.loads(line) for line in (tmp_path / "a").read_text().splitlines()]
    assert {"sounded", "reading", "vectors", "traced"} <= {line.get("answer") for line in lines}


def test_agents_on_the_command_line(fleet, tmp_path):
    coordinator = fleet.coordinator(2, "--start=-5,0")
    for name, numbers in {"west": [0, 0, np.pi / 4], "east": [200, 0, 3 * np.pi / 4]}.items():
        np.savetxt(tmp_path / name, numbers)
        flags = ["--objective", f"{outside.OBJECTIVES / 'bearings.py'}:from_file"]
        fleet.agent(name, tmp_path / name, *flags, "--model-out", tmp_path / f"{name}.json")
    assert coordinator.result()["x"] == pytest.approx([100, 100])
    assert json.loads((tmp_path / "east.json").read_text())["x"] == pytest.approx([100, 100])
    np.savetxt(tmp_path / "east", [400, 0, 3 * np.pi / 4])
    assert fleet.coordinator(2, "--start=-5,0").result()["x"] == pytest.approx([200, 200])


def test_an_objective_that_cannot_be_loaded():
    done = command("agent", "--name=a", "--coordinator=127.0.0.1:1", "--objective=json:absent")
    assert (done.returncode, "--objective json:absent raised AttributeError" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: walkfit.minimize([], [0]), "nothing to minimise"),
        (lambda: walkfit.minimize([objectives.Function], [0]), "site agent-0 is the class Function"),
        (lambda: walkfit.minimize(BOWLS, [[0, 0]]), "`start` must be a flat list"),
        (lambda: walkfit.minimize(BOWLS, [0, np.nan]), "`start` must be a flat list"),
        (lambda: walkfit.minimize(BOWLS, "0,0"), "`start` must be a flat list"),
        (lambda: walkfit.minimize(BOWLS, np.zeros(10_001)), "the limit is 10,000"),
        (lambda: walkfit.minimize(BOWLS, [0, 0], on="docker"), "exists only in this process"),
        (lambda: walkfit.fit(BOWLS), "give objectives to `walkfit.minimize`"),
        (lambda: Job(start=("0",), l2=1), "--l2 is for a model of a table"),
        (lambda: Job(start=("one",)), "a finite number for each unknown"),
        (lambda: Submission(Job(start=("0",)), Quorum(1), follow=5), "--follow watches rows"),
        (lambda: walkfit.start_agent("a", BOWLS[0], coordinator="127.0.0.1:1", min_rows=5), "--min-rows can"),
    ],
)
def test_bad_input(call, complaint):
    with pytest.raises(InputError, match=complaint):
        call()
