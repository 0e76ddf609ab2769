"""Private jobs in the simulator: the same answers as open ones, through the same faults."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso, Ridge

from tests import exact, hard_cases, pooled, private_schedules, schedules
from tests.coordinator.failover.test_deputies import Story
from tests.coordinator.stories import FRAMES, NAMES, assert_right, play, world_of
from tests.schedules import File
from walkfit import InputError
from walkfit_core.wire.secure_aggregation import cohorts

fit = partial(pooled.simulate, private=True)

#: Each algorithm, with a second at which its fit is under way in `world_of`.
either_way = pytest.mark.parametrize(("algorithm", "midway"), [("", 1.15), ("ipw-admm", 4)])


@pytest.mark.parametrize("seed", range(10_000, 10_012))
def test_hard_regressions_hold_the_same_bounds(seed):
    trial = hard_cases.play(seed, private=True)
    assert (trial.ending, trial.complaints) == ("converged", [])


@pytest.mark.parametrize("loss", pooled.FAMILIES)
def test_a_condition_number_of_a_billion(loss):
    rows = pd.concat(pooled.generate([150], 3, loss, seed=4))
    rows["x1"] = rows["x0"] + 1.5e-9 * rows["x1"] * rows["x0"].std() / rows["x1"].std()
    columns = rows.filter(like="x")
    assert np.linalg.cond((columns - columns.mean()) / columns.std()) > 1e9
    result = fit(frames := pooled.split(rows, 4), loss=loss)
    assert result.converged, result.reason
    assert not hard_cases.measure(result, exact.fit(frames, loss), frames, {"loss": loss}).complaints


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_windows_widen_for_targets_of_any_size(scale):
    frames = [frame.assign(y=frame["y"] * scale) for frame in FRAMES]
    pooled.assert_same_inference(fit(frames).to_dict(), frames)


@pytest.mark.parametrize(
    ("job", "model"),
    [
        ({"l2": 0.1}, Ridge(0.1 * 380)),
        ({"l1": 0.1}, Lasso(0.1, tol=1e-14, max_iter=10**6)),
        ({"l1": 0.1, "algorithm": "ipw-admm"}, Lasso(0.1, tol=1e-14, max_iter=10**6)),
        ({"l1": 0.1, "curvature": "diagonal"}, Lasso(0.1, tol=1e-14, max_iter=10**6)),
    ],
)
def test_penalties(job, model):
    result = fit(FRAMES, **job)
    assert result.converged
    assert pooled.distance(result, pooled.fitted(model, FRAMES), FRAMES) <= 1e-6


def test_a_wide_model_that_walks():
    frames = pooled.chained(0.3, [300] * 3, 130, "logistic")
    result = fit(frames, loss="logistic", algorithm="ipw-admm")
    assert (result.converged, result.standard_errors) == (True, {})
    assert pooled.error(result, frames, loss="logistic") <= 1e-6


@pytest.mark.parametrize("job", [{"algorithm": "d-admm"}, {"algorithm": "w-admm"}, {"algorithm": "extra"}])
def test_other_algorithms(job):
    assert_right(play(world_of(private=True, **job)))


def test_a_run_that_diverges_says_so():
    assert fit(FRAMES, algorithm="extra", step=1e30).status == "diverged"


def test_the_result_has_the_fleets_counts_and_no_sites():
    result = fit([frame.mask(frame.index.to_numpy()[:, None] == [0, 1, 99, 1]) for frame in FRAMES[:3]])
    assert (result.rows, result.rows_dropped, result.sites) == (154, 6, {})
    assert "site0" not in result.summary()


@pytest.mark.parametrize(
    ("change", "job", "words"),
    [
        (lambda f: f.assign(x1=f["x0"] * 3 - f["x2"]), {}, "'x0', 'x1', 'x2' are duplicates"),
        (lambda f: f.assign(x1=0.1), {}, "'x1' is constant"),
        (lambda f: f.assign(x1=f["x1"] * 1e200), {}, "'x1' are too large"),
        (lambda f: f.assign(y=f["y"] > 0), {"loss": "logistic", "positive": "ture"}, "check the spelling"),
        (lambda f: f.assign(y=f.index == 0), {"loss": "logistic"}, "name the rare ones with --positive"),
    ],
)
def test_bad_columns_are_named(change, job, words):
    with pytest.raises(InputError, match=words):
        fit([change(frame) for frame in FRAMES], **job)


@pytest.mark.parametrize("by", ["a number", "a label"])
def test_separation_is_proved(by):
    frames = pooled.generate([60] * 3, 2, "logistic")
    for frame in frames:
        frame["z"] = frame["y"] + frame["x0"] / 1e4 if by == "a number" else frame["y"] * (frame.index < 20)
    assert "Perfect separation: 'z'" in fit(frames, loss="logistic").reason


def test_a_rare_label_stays_and_its_site_takes_part_if_the_fleet_has_it():
    wards = [["a"] * 20 + ["b"] * 10, ["a"] * 29 + ["b"], ["a"] * 29 + ["secret"], ["b"] * 30]
    frames = [frame[:30].assign(ward=ward) for frame, ward in zip(FRAMES, wards, strict=False)]
    world, said = world_of(frames, private=True, min_agents=3), []
    world.on_report = lambda name, report: said.append((name, str(report.description), str(report.refusal)))
    result = play(world)
    assert (result.status, list(result.agents_missing)) == ("converged", ["site2"])
    assert "'ward' has fewer than 3 rows" in result.agents_missing["site2"]
    coded = [
        frame.assign(**{"ward=b": frame.pop("ward") == "b"}) for frame in frames if "secret" not in str(frame)
    ]
    assert pooled.error(result, coded) <= 1e-6
    assert "secret" not in str(said)
    assert '"b"' not in str([each for each in said if each[0] == "site1"])


def test_a_site_with_no_rows_hides_nobody():
    result = fit([*FRAMES[:2], FRAMES[2][:0]])
    assert result.status == "failed"
    assert "needs from 3 to 2,000 agents, and has 2. site2: It has no complete row" in result.reason


def test_the_end_of_a_leg_that_met_under_three_sites_is_not_asked_for():
    world, orders = world_of(private=True, walks=1, max_hops=2), []
    world.on_order = lambda name, order: orders.append(order.WhichOneof("content"))
    assert (play(world).hops, "go" in orders, "gather" in orders) == (2, True, False)


@pytest.mark.parametrize("algorithm", ["", "ipw-admm"])
def test_sleepers_of_whom_only_two_are_ever_awake(algorithm):
    world = world_of(private=True, algorithm=algorithm, patience=300)
    turns = [
        (10 * (index // 2), partial(schedules.keep_hours, world, name, 30, 0.3, switched_off=index % 2))
        for index, name in enumerate(NAMES)
    ]
    assert_right(result := play(world, *turns))
    assert "Restarts kept losing the mask key of site1, site3, site5" in result.warnings[-1]


def test_a_fleet_that_is_all_relayed():
    world = world_of(private=True, algorithm="ipw-admm")
    world.network.dial_only = set(NAMES)
    assert_right(result := play(world))
    assert result.communication.relayed_bytes > 0


@pytest.mark.parametrize(("min_agents", "kept"), [(3, 3), (4, None), (None, None)])
@either_way
def test_a_member_that_is_gone_for_good_takes_two_others_with_it(min_agents, kept, algorithm, midway):
    world = world_of(private=True, algorithm=algorithm, min_agents=min_agents, patience=10)
    result = play(world, (midway, lambda: world.devices["site1"].kill()))
    if kept:
        assert_right(result, ["site0", "site2", "site3"])
        assert "to hide the change at site1" in result.agents_missing["site5"]
    else:
        assert (result.status, "site1" in result.reason) == ("failed", True)


@pytest.mark.parametrize("late", [1, 3])
@either_way
def test_latecomers_are_taken_in_only_several_at_a_time(late, algorithm, midway):
    world, sources = world_of(FRAMES[:3], private=True, algorithm=algorithm), pooled.sources(FRAMES)
    result = play(
        world, *[(midway, partial(world.start_agent, name, sources[name])) for name in NAMES[3 : 3 + late]]
    )
    assert_right(result, NAMES[: 6 if late == 3 else 3])


def files():
    return {name: File(frame, len(frame) - 10) for name, frame in zip(NAMES, FRAMES, strict=True)}


@either_way
def test_a_deputy_finishes_on_the_rows_of_the_earlier_totals(algorithm, midway):
    story = Story(sources := files(), private=True, algorithm=algorithm)
    before = [file.now() for file in sources.values()]
    story.play((midway, story.world.kill_coordinator), (midway, sources["site4"].grow))
    assert story.leaders == ["coordinator", "site0"]
    for name in NAMES:
        assert story.models[name][-1].sites == dict.fromkeys(NAMES)
        assert schedules.model_error(story.models[name][-1], before) <= 1e-6


@pytest.mark.parametrize("seed", [*range(12), 1382])  # in the last, two deputies ask for different rows
def test_fault_schedules(seed):
    assert private_schedules.play(seed).complaint is None


def test_the_watch_on_totals_can_complain(monkeypatch):
    monkeypatch.setattr(cohorts, "is_too_close", lambda *circles: False)
    assert any("two totals differ" in str(private_schedules.play(seed).complaint) for seed in range(12))
