"""Refits and runs under deputies, as one job."""

from itertools import pairwise

import pytest

from tests import pooled
from tests.collector.telemetry import LAUNCH, batch, ending, events, incident, opening, refit, run_id, scrape
from tests.schedules import File
from walkfit.simulator.world import World
from walkfit_collector import curves, launches, view
from walkfit_collector.store import BRIEF_SECONDS, Store
from walkfit_coordinator.job.job import Job
from walkfit_core.wire import collector_pb2 as pb


def statuses(store):
    return {run.id: run.status for run in store.runs()}


def shown(store):
    return [run.id for run in store.runs() if run.shown]


def test_the_history_of_a_real_followed_job_has_each_pooled_fit_and_who_made_it(store):
    files = {f"site{index}": File(frame, 50) for index, frame in enumerate(pooled.generate([60] * 3))}
    world, fits = World(Job(target="y"), files, store=store, follow=2, takeover=5), []

    def change(name):
        fits.append(pooled.reference([file.frame.iloc[: file.stop] for file in files.values()]))
        files[name].grow()

    def script(world):
        world.at(10, change, "site1")
        world.at(20, world.kill_coordinator)
        world.at(40, change, "site2")

    world.play_until(lambda: world.devices["site0"].now() > 60, script)
    change("site0")
    job = view.launch(store.launch(store.runs()[0].launch))
    assert (job["status"], job["leader"]) == ("following", "site0")
    assert [each["name"] for each in job["leaders"]] == ["coordinator", "site0"]
    assert job["models"]["rows"] == [150, 155, 155, 160]
    for series, term in zip(job["series"], fits[0].params.index, strict=True):
        expected = [fits[index] for index in (0, 1, 1, 2)]
        assert series["value"] == pytest.approx([fit.params[term] for fit in expected], rel=1e-6)
        assert series["error"] == pytest.approx([fit.bse[term] for fit in expected], rel=1e-6)


def test_a_refits_accuracy_is_measured_from_the_last_model(store):
    files = {f"site{index}": File(frame, 50) for index, frame in enumerate(pooled.generate([60] * 3))}
    world, fits = World(Job(target="y"), files, store=store, follow=2), []
    world.on_fit = fits.append
    world.play_until(lambda: len(fits) == 2, lambda world: world.at(10, files["site1"].grow))
    recording = store.recording(fits[1].run)
    (plan,) = recording.plans
    assert plan.start == pytest.approx(fits[0].answer.coefficients)
    assert 0.3 < curves.measure(recording).value[0] < 3


def test_a_run_is_superseded_by_a_deputys_until_its_coordinator_resumes_it(store):
    store.record([opening("ab", LAUNCH, leader="coordinator"), events((1, pb.Waiting(others=1)), run=LAUNCH)])
    store.record([opening("ab", run_id(1), leader="a"), batch("b", [2], run=LAUNCH)])
    assert statuses(store) == {LAUNCH: "superseded", run_id(1): "running"}
    assert store.summary(LAUNCH).awaited == 0
    store.record_run(events((2, pb.Started(leader="coordinator")), run=LAUNCH))
    assert statuses(store) == {LAUNCH: "running", run_id(1): "superseded"}
    assert [name for _, name in store.launch(LAUNCH).leaders] == ["coordinator", "a", "coordinator"]


def test_two_leaders_at_once_do_not_take_turns_and_the_one_that_goes_on_is_shown(store, clock):
    def survey(number):
        clock.now += 1
        store.record_run(events((clock.now % 1000, pb.Surveyed(error=1)), run=run_id(number)))
        return shown(store)

    store.record([opening("ab", run_id(1), leader="a"), opening("ab", run_id(2), leader="b")])
    assert [survey(number) for number in (1, 2) * 5] == [[run_id(2)]] * 10
    assert [survey(1) for _ in range(10)][-1] == [run_id(1)]


def test_a_refit_stands_for_the_job_once_it_has_finished_or_lasted(store, clock):
    store.record([*refit(0), batch("a", [1], run=run_id(1)), refit(1)[0]])
    assert shown(store) == [LAUNCH]
    clock.now += BRIEF_SECONDS
    assert shown(store) == [run_id(1)]
    store.record([ending(1, run_id(1), "failed"), refit(2)[0]])
    assert shown(store) == [run_id(1)]
    assert len(store.launch(LAUNCH).models) == 1
    store.record(refit(2)[1:])
    assert shown(store) == [run_id(2)]


def test_a_job_that_is_cancelled_between_refits_has_ended(store):
    store.record([*refit(0), incident(0, pb.Incident.LAUNCH_ENDED, run=run_id(1))])
    assert view.launch_status(store.launch(LAUNCH)) == "ended"
    assert statuses(store) == {LAUNCH: "converged"}


def test_repeated_and_late_batches_add_no_model_and_push_out_no_run(store, clock):
    for number in range(30):
        store.record([*refit(number), *refit(number)])
    kept = statuses(store)
    assert list(kept) == [*map(run_id, range(29, 29 - launches.KEPT_RUNS, -1)), LAUNCH]
    clock.now += 60
    for number in range(1, 20):
        store.record(refit(number)[1:])
    assert statuses(store).items() >= kept.items()
    assert len(statuses(store)) == len(kept) + launches.KEPT_RUNS
    assert shown(store) == [run_id(29)]
    assert [model.number for model in store.launch(LAUNCH).models] == list(range(30))


def test_the_file_stops_growing_and_keeps_every_ordinary_run(tmp_path, monkeypatch):
    monkeypatch.setattr(launches, "KEPT_MODELS", 10)
    ordinary, sizes = [f"trial-{number}" for number in range(20)], []
    with Store(tmp_path / "runs.db") as store:
        store.record(each for run in ordinary for each in (opening("ab", run), ending(1, run)))
    for first in (0, 100, 200, 300):
        with Store(tmp_path / "runs.db") as store:
            store.record(each for number in range(first, first + 100) for each in refit(number))
            models, runs = store.launch(LAUNCH).models, statuses(store)
        sizes.append((tmp_path / "runs.db").stat().st_size)
    assert sizes[-1] <= sizes[0] + 2 * 4096
    assert runs.keys() >= set(ordinary)
    assert [model.terms["dose"][0] for model in models] == [model.number for model in models]
    assert [model.number for model in models[-10:]] == list(range(390, 400))
    earlier = [model.number for model in models[:-10]]
    assert earlier[0] == 0
    assert 5 <= len(earlier) <= 10
    assert len({later - sooner for sooner, later in pairwise(earlier)}) == 1


def test_metrics_give_the_leader_and_the_model_even_during_a_refit(store, clock):
    store.record([*refit(0), *refit(1, "a")])
    made, clock.now = clock.now, clock.now + 60
    store.record_run(refit(2, "b")[0])
    assert scrape(store).items() >= {
        (("walkfit_leader", "b"), 1),
        (("walkfit_following",), 1),
        (("walkfit_models_total",), 2),
        (("walkfit_model_rows",), 200),
        (("walkfit_model_timestamp_seconds",), made),
        (("walkfit_run_status", "running"), 1),
        (("walkfit_run_silent",), 0),
    }
