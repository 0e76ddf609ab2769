"""The coordinator's state file."""

import json

import pytest

from walkfit import InputError
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.records.state import StateFolder, locking_folder, resume

#: As the first release writes it. It must open for ever.
VERSION_1 = {
    "format": "walkfit-coordinator-state",
    "version": 1,
    "problem": '["y", [], [], [], null, null, true, "squared", 0.0, 0.0, "ipw-admm"]',
    "run": "5eed5eed5eed",
    "finished": False,
    "plans": 2,
    "epochs": 7,
    "seconds": 1.5,
    "members": ["a", "b"],
    "absent": {"c": "It went missing and did not come back."},
    "best": {"(intercept)": 0.5, "x": 2.0},
    "force_dense": False,
    "traffic": {
        "tallies": {"01 a": [10, 10, 900], "02 b": [9, 9, 800]},
        "control_bytes": 4000,
        "control_numbers": 300,
    },
}


def folder_with(tmp_path, text):
    (tmp_path / "state.json").write_text(text)
    return StateFolder(tmp_path)


def test_a_version_1_state_opens_whole(tmp_path):
    state = resume(folder_with(tmp_path, json.dumps(VERSION_1)), Job(target="y", tolerance=1e-3))
    assert json.loads(state.dump()) == VERSION_1 | {
        "version": 2,
        "refits": 0,
        "walks": 0,
        "direct_steps": 0,
        "circles": [],
        "traffic": VERSION_1["traffic"] | {"relayed_bytes": 0},
    }
    assert state.traffic.totals() == (19, 19, 1700)


@pytest.mark.parametrize(("changes", "job"), [({"finished": True}, {}), ({}, {"l2": 1.0})])
def test_a_finished_run_or_another_problem_starts_afresh(tmp_path, changes, job):
    state = resume(folder_with(tmp_path, json.dumps(VERSION_1 | changes)), Job(target="y", **job))
    assert (state.epochs, state.best) == (0, {})
    assert state.run != VERSION_1["run"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps(VERSION_1 | {"version": 4}), "newer walkfit"),
        (json.dumps(VERSION_1)[:99], "not a coordinator's state"),
        ("[]", "not a coordinator's state"),
    ],
)
def test_a_state_that_cannot_be_used_is_named_and_left_alone(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        resume(folder_with(tmp_path, text), Job(target="y"))
    assert (tmp_path / "state.json").read_text() == text


@pytest.mark.parametrize(("first", "second"), [(True, True), (True, False), (False, True)])
def test_a_coordinator_that_stays_has_its_folder_to_itself(tmp_path, first, second):
    with (
        locking_folder(tmp_path / "new", alone=first),
        pytest.raises(InputError, match="Another coordinator"),
        locking_folder(tmp_path / "new", alone=second),
    ):
        pass
    with locking_folder(tmp_path / "new", alone=second):
        pass


def test_coordinators_of_one_fit_can_share_a_folder(tmp_path):
    with locking_folder(tmp_path, alone=False), locking_folder(tmp_path, alone=False):
        assert not list(tmp_path.iterdir())


def test_a_run_with_trials_is_not_resumed_by_a_job_without_them():
    job = {"target": "y", "loss": "logistic"}
    assert resume(None, Job(**job, trials="n")).problem != resume(None, Job(**job)).problem
