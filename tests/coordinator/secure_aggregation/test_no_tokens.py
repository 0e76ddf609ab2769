"""A private job passes no tokens unless it asks for them, whichever release leads it."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Lasso

import walkfit
from tests import objectives, pooled
from tests.coordinator.failover.test_deputies import Story
from tests.coordinator.stories import FRAMES, assert_right, play, world_of
from tests.fleet import walkfit as command
from tests.standing import request
from walkfit import certs
from walkfit.experiments import compare
from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_collector import view
from walkfit_collector.store import Store
from walkfit_coordinator.job.job import NEIGHBOURS_LEARN, Job, Quorum
from walkfit_coordinator.job.submission import Submission
from walkfit_coordinator.launch.delegation import charter_template
from walkfit_coordinator.records.state import RunState, StateFolder, resume
from walkfit_core import limits
from walkfit_core.wire.jobs_pb2 import JobRequest

#: Options that name no algorithm, each with the one that a released leader is told to run.
UNNAMED = [
    ({}, "central-newton"),
    ({"l1": 0.1}, "central-newton"),
    ({"curvature": "full", "errors": "site"}, "central-newton"),
    ({"curvature": "diagonal"}, "central-lbfgs"),
    ({"curvature": "diagonal", "l1": 0.1}, "central-newton"),
    ({"target": "", "start": ("0",) * 1001}, "central-lbfgs"),
]


def watch(world):
    """A list that gets each frame between agents, and each epoch that an agent is given."""
    seen = []
    world.on_frame = lambda sender, recipient, frame: seen.append(frame)
    world.on_order = lambda name, order: order.HasField("epoch") and seen.append(order)
    return seen


@pytest.mark.parametrize(
    ("job", "algorithm"),
    [
        ({}, "central-newton"),
        ({"errors": "robust"}, "central-newton"),
        ({"curvature": "diagonal"}, "central-lbfgs"),
    ],
    ids=str,
)
def test_no_agent_sends_a_frame_or_is_given_an_epoch(job, algorithm):
    seen = watch(world := world_of(private=True, **job))
    assert_right(result := play(world))
    assert (seen, result.algorithm, result.warnings) == ([], algorithm, [])


@pytest.mark.parametrize(
    "job",
    [
        {"algorithm": "ipw-admm"},
        {"algorithm": "d-admm"},
        {"walks": 2},
        {"topology": "random"},
        {"topology": "ring"},
        {"density": 0.9},
        {"max_hops": 12},
        {"rho": 1.0, "max_hops": 12},
    ],
    ids=str,
)
def test_a_job_that_asks_for_tokens_gets_them_with_a_warning(job):
    seen = watch(world := world_of(FRAMES[:3], private=True, **job))
    result = play(world)
    assert seen
    assert (result.algorithm, result.warnings) == (job.get("algorithm", "ipw-admm"), [NEIGHBOURS_LEARN])
    submission = Submission(Job(target="y", private=True, **job), Quorum(3))
    assert Submission.load(submission.dump_for_deputies()) == submission
    assert Submission.of_request(request(private=True, **job), Quorum(3)) == submission


def test_an_open_job_still_walks_with_no_warning():
    result = pooled.simulate(FRAMES[:3])
    assert (result.algorithm, result.hops > 0, result.warnings) == ("ipw-admm", True, [])


@pytest.fixture
def narrow_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_PRIVATE_DENSE_FEATURES", 10)


@pytest.mark.parametrize(("features", "algorithm"), [(10, "central-newton"), (11, "central-lbfgs")])
def test_the_width_chooses_the_steps_and_the_collector_hears_which(narrow_limit, features, algorithm):
    frames = pooled.chained(0.5, [80] * 3, features, "logistic")
    with Store(None) as store:
        world = World(Job(target="y", loss="logistic", private=True), pooled.sources(frames), store=store)
        seen, outcome = watch(world), world.play()
        shown = view.build(store.recording(outcome.run))["algorithm"]
    result = result_of(outcome)
    assert (seen, result.status, result.algorithm, shown) == ([], "converged", algorithm, algorithm)
    assert pooled.error(result, frames, loss="logistic") <= 1e-6


def test_a_lasso_that_is_too_wide_for_newton_steps(narrow_limit):
    frames = pooled.chained(0.5, [10] * 3, 40, "squared")
    result = pooled.simulate(frames, l1=0.1, private=True)
    expected = pooled.fitted(Lasso(0.1, tol=1e-13, max_iter=10**6), frames)
    assert (result.status, result.algorithm, result.hops) == ("converged", "central-lbfgs", 0)
    assert pooled.distance(result, expected, frames) <= 1e-6
    assert all((value == 0) == (expected[name] == 0) for name, value in result.coefficients.items())


def test_full_curvature_is_refused_past_its_limit(narrow_limit):
    with pytest.raises(walkfit.InputError, match="limited to 10 features"):
        pooled.simulate(pooled.generate([40] * 3, 11), errors="robust", private=True)


@pytest.mark.parametrize(("unknowns", "algorithm"), [(10, "central-newton"), (11, "central-lbfgs")])
def test_a_minimisation(narrow_limit, unknowns, algorithm):
    centres = np.random.default_rng(0).normal(size=(3, unknowns))
    sites = [objectives.of_rows(objectives.SQUARE, np.eye(unknowns), centre) for centre in centres]
    result = objectives.minimize(sites, np.zeros(unknowns), private=True)
    assert (result.algorithm, result.hops) == (algorithm, 0)
    assert objectives.error(result, centres.mean(axis=0)) <= 1e-6


def test_a_deputy_passes_no_tokens_either():
    seen = watch((story := Story(private=True)).world)
    story.play((1.15, story.world.kill_coordinator), seconds=60)
    assert (seen, story.leaders, len(story.models)) == ([], ["coordinator", "site0"], len(FRAMES))


def test_a_comparison_has_tokens_only_on_request():
    job = Job(target="y", private=True)
    assert compare.usable(job) == ["central-newton", "central-lbfgs"]
    assert "ipw-admm" in compare.usable(replace(job, topology="ring"))


def test_a_released_clients_private_job_gets_the_safe_default():
    released = JobRequest(options='{"target": "y", "private": true}')
    assert Submission.of_request(released, Quorum(3)).job.is_central


def test_a_private_run_that_the_second_release_stored_is_resumed(tmp_path):
    problem = '["y", [], [], [], null, null, true, "squared", 0.0, 0.0, "ipw-admm", "private"]'
    (folder := StateFolder(tmp_path)).write((stored := RunState(problem, plans=1, epochs=2)).dump())
    assert resume(folder, Job(target="y", private=True)) == stored


def test_a_released_deputy_reads_a_central_algorithm_and_a_new_leader_the_job_as_given(second_release):
    submissions = [
        Submission(Job(**{"target": "y", "private": True, **job}), Quorum(3)) for job, _ in UNNAMED
    ]
    charters = [charter_template("launch", submission, 10, "").submission for submission in submissions]
    assert list(map(Submission.load, charters)) == submissions
    requests = [request(private=True, **job) for job, _ in UNNAMED]
    assert [Submission.of_request(each, Quorum(3)) for each in requests] == submissions
    script = (
        "import json, sys; sys.path.insert(1, 'coordinator'); "
        "from walkfit_coordinator.submission import Submission; "
        "print(*(Submission.load(text).job.algorithm for text in json.load(sys.stdin)))"
    )
    folder, text = Path(second_release[1]).parent, json.dumps(charters)
    read = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, input=text, capture_output=True, text=True
    )
    assert read.stdout.split() == [algorithm for _, algorithm in UNNAMED], read.stderr


@pytest.mark.parametrize("old", ["coordinator", "client"])
def test_over_grpc_beside_the_second_release(fleet, second_release, tmp_path, old):
    files, folder = pooled.write(FRAMES[:3], tmp_path), tmp_path / "certs"
    certs.issue(folder, ["coordinator", *files], operators=["ada"])
    address, released = fleet.coordinator_address, {"program": second_release}
    serve = ["coordinator", "--serve", "--listen", address, "--expect", 3, "--tls", folder / "coordinator"]
    fleet.start(*serve, **released if old == "coordinator" else {}).says("listening")
    agents = [
        walkfit.start_agent(
            name, file, coordinator=address, tls=folder / name, audit=tmp_path / f"{name}.jsonl"
        )
        for name, file in files.items()
    ]
    try:
        submit = ["submit", "--coordinator", address, "--tls", folder / "ada", "--target", "y"]
        submitted = command(*submit, "--private", "--json", **released if old == "client" else {})
    finally:
        for agent in agents:
            agent.stop()
    assert submitted.returncode == 0, submitted.stderr
    result = json.loads(submitted.stdout)
    assert (result["algorithm"], result["communication"]["bytes"]) == ("central-newton", 0)
    assert pooled.error(result, FRAMES[:3]) <= 1e-6
    for name in files:
        lines = (tmp_path / f"{name}.jsonl").read_text().splitlines()
        orders = {json.loads(line).get("order") for line in lines}
        assert ("survey" in orders, "epoch" in orders) == (True, False)
