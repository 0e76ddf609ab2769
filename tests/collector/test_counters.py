"""Prometheus counters add up over runs, and never fall."""

import random

from tests.collector.telemetry import LAUNCH, batch, ending, events, opening, refit, run_id, scrape
from walkfit_collector import launches
from walkfit_collector.store import Store
from walkfit_core.wire import collector_pb2 as pb


def counters(store):
    return {key: value for key, value in scrape(store).items() if key[0].endswith("_total")}


def costly_refit(number, leader="coordinator"):
    """Each of its two agents makes 100 hops."""
    totals = {"hops": 200, "vectors": 200, "bytes": 10_000, "control_bytes": 7, "relayed_bytes": 3}
    return [*refit(number, leader)[:-1], ending(1, run_id(number), **totals)]


def test_counters_add_up_over_refits_deputies_deleted_runs_new_jobs_and_restarts(tmp_path):
    runs = 3 * launches.KEPT_RUNS
    with Store(tmp_path / "runs.db") as store:
        assert counters(store)["walkfit_hops_total",] == 0
        for number in range(runs):
            store.record(costly_refit(number, "a" if number % 2 else "coordinator"))
            assert counters(store)["walkfit_hops_total",] == 200 * (number + 1)
        assert len(store.runs()) < runs
    with Store(tmp_path / "runs.db") as store:
        store.record([opening("bc", "next"), batch("b", [1], run="next")])
        assert counters(store) == {
            ("walkfit_hops_total",): 200 * runs + 100,
            ("walkfit_vectors_total",): 200 * runs + 100,
            ("walkfit_bytes_total",): 10_000 * runs + 5000,
            ("walkfit_control_bytes_total",): 7 * runs,
            ("walkfit_relayed_bytes_total",): 3 * runs,
            ("walkfit_models_total",): runs,
            ("walkfit_agent_visits_total", "a"): 100 * runs,
            ("walkfit_agent_visits_total", "b"): 100 * runs + 100,
            ("walkfit_agent_visits_total", "c"): 0,
        }


def test_late_batches_for_deleted_runs_are_not_counted_again(store):
    for number in range(30):
        store.record(costly_refit(number))
    before = counters(store)
    for number in range(30):
        store.record(costly_refit(number)[1:])
    assert counters(store) == before


def test_a_leader_that_knows_of_less_work_lowers_no_counter(store):
    survey = pb.Surveyed(totals={"hops": 250, "control_bytes": 90})
    store.record([opening("ab", LAUNCH), batch("a", [3], run=LAUNCH), events((3, survey), run=LAUNCH)])
    store.record_run(ending(4, LAUNCH, hops=120, control_bytes=40))
    assert counters(store).items() >= {(("walkfit_hops_total",), 300), (("walkfit_control_bytes_total",), 90)}


def test_no_order_of_batches_makes_a_counter_fall(store):
    batches = 2 * [each for number in range(20) for each in costly_refit(number)]
    random.Random(0).shuffle(batches)
    before = {}
    for each in batches:
        store.record([each])
        after = counters(store)
        assert all(after[key] >= value for key, value in before.items() if value)
        before = after
    assert before["walkfit_hops_total",] >= 20 * 200 / 2
