import math
import random

import numpy as np
import pytest

from tests.collector.telemetry import OPTIMUM, batch, ending, events, incident, opening, plan
from walkfit_collector import downsampling, view
from walkfit_collector import events as kept
from walkfit_collector.curves import curve
from walkfit_collector.records import Totals
from walkfit_collector.store import Store, UnknownRunError
from walkfit_core.wire import collector_pb2 as pb


def shown(store):
    data = view.build(store.recording("run"))
    del data["began"]
    return data


def states(store):
    return {agent["name"]: agent["state"] for agent in shown(store)["agents"]}


def test_totals_are_the_agents_sums_until_the_result_gives_them(store):
    store.record(
        [opening(["a", "b"]), batch("a", [1, 2]), batch("b", [1]), batch("b", [3], incarnation="next")]
    )
    store.record_run(events((3, pb.Surveyed(error=0.1, totals={"hops": 1, "control_bytes": 70}))))
    summed = Totals(hops=600, vectors=600, bytes=30_000, control_bytes=70)
    assert (store.summary("run").status, store.summary("run").totals) == ("running", summed)

    store.record_run(ending(4, hops=610, vectors=611, bytes=31_000, control_bytes=90))
    run = store.summary("run")
    assert (run.status, run.totals, run.agent_totals) == ("converged", Totals(610, 611, 31_000, 90), summed)


@pytest.mark.parametrize("seed", range(5))
def test_order_and_repeats_do_not_matter(store, clock, seed):
    batches = [
        opening(["a", "b"]),
        *(batch("a", [t, t + 0.25], link_vectors={"b": int(t * 10)}) for t in np.arange(0, 20, 0.5)),
        *(
            batch("b", [t, t + 0.25], after_gap=t == 8)
            for t in np.arange(0, 12, 0.5).tolist()
            if not 3 <= t < 8
        ),
        incident(13, pb.Incident.AGENT_DOWN, "b"),
        incident(15, pb.Incident.AGENT_UP, "b"),
        batch("b", [15, 17, 19], incarnation="next"),
        ending(20, hops=1),
    ]
    store.record(batches)
    with Store(None, clock=clock) as other:
        other.record(random.Random(seed).sample(batches * 2, 2 * len(batches)))
        assert shown(other) == shown(store)
    assert shown(store)["curve"]["gaps"] == [[2.75, 8]]


def test_a_run_whose_opening_was_lost_still_shows(store):
    store.record([batch("a", [1], link_vectors={"b": 7}), batch("b", [1], link_vectors={"a": 2, "z": 1})])
    data = shown(store)
    assert (data["status"], data["totals"]["hops"], data["graph"]["links"]) == ("running", 200, [[0, 1, 9]])


def test_malformed_batches_do_no_harm(store):
    store.record([opening(["a", "b", "c"]), batch("a", [1, 2]), batch("b", [1, 2]), ending(2)])
    before = shown(store)
    nan = math.nan
    samples = [pb.Sample(seconds=s, hops=5000) for s in (nan, math.inf, -1)] + [pb.Sample(bytes=2**64 - 1)]
    store.record(
        [
            pb.AgentBatch(),
            pb.RunBatch(run="empty", events=[pb.RunEvent()]),
            batch("", [1]),
            batch("x" * 1000, [1]),
            batch("a", [1], run=""),
            pb.AgentBatch(run="run", agent="a", incarnation="first", samples=samples),
            events((nan, pb.Finished(status="failed")), (1, pb.Incident(agent="a"))),
            events((1, pb.Planned(number=2)), (1, pb.Planned(number=3, terms=["x"], scales=[1, 2]))),
            events((1, pb.Planned(number=4, terms=["x"], means=[nan]))),
            events(
                (3, pb.Optimum(plan=1, coefficients=[nan] * 3)), (3, pb.Optimum(plan=9, coefficients=[1]))
            ),
        ]
    )
    assert shown(store) == before
    assert [run.id for run in store.runs()] == ["run"]


@pytest.mark.parametrize("estimate", [[], [1.0], [math.nan] * 3, [1e308] * 3, [1.0] * 300])
def test_a_bad_estimate_leaves_the_counters_and_the_json_sound(store, estimate):
    bad = batch("a", [2])
    bad.samples[0].estimate[:] = estimate
    store.record([opening(["a"]), batch("a", [1]), bad, batch("a", [3]), ending(3)])
    store.record_run(events((1, pb.Surveyed(error=math.inf, objective=math.nan, coefficients=estimate))))
    assert curve(store, "run").value[[0, -1]] == pytest.approx([1 / 2, 1 / 4])
    assert store.summary("run").agent_totals.hops == 300
    view.dumps(shown(store))


def test_only_sound_links_of_the_newest_graph_are_shown(store):
    graph = pb.EpochOpened(number=2, agents=["c", "a", ""], links=[0, 1, 1, 0, 1, 1, 0, 99, 2, 0, 1])
    store.record([events((1, graph), (2, pb.EpochOpened(number=3))), opening(["a", "b", "c"])])
    assert shown(store)["graph"].items() >= {"count": 1, "links": [[0, 2, 0]]}.items()


def test_down_is_the_coordinators_word_and_silent_is_the_collectors(store, clock):
    store.record([opening(["a", "b", "c"]), *(batch(name, [1]) for name in "abc")])
    store.record_run(incident(2, pb.Incident.AGENT_DOWN, "a"))
    clock.now += 10
    store.record_agent(batch("b", [11]))
    assert states(store) == {"a": "down", "b": "up", "c": "silent"}

    store.record([incident(12, pb.Incident.AGENT_UP, "a"), batch("a", [12], incarnation="next")])
    assert (states(store)["a"], store.summary("run").silent) == ("up", False)

    clock.now += 10
    assert (set(states(store).values()), store.summary("run").silent) == ({"silent"}, True)

    store.record_run(ending(12))
    assert states(store) == {"a": "up", "b": "up", "c": "silent"}


@pytest.mark.parametrize("opened", [True, False])
def test_a_large_fleet_reports_less_often_without_seeming_silent(store, clock, opened):
    names = [f"site-{i}" for i in range(200)]
    store.record([opening(names)] if opened else [])
    store.record(batch(name, [t]) for t in (5, 10) for name in names)
    clock.now += 13  # just past one reporting interval
    assert (set(states(store).values()), curve(store, "run").gaps) == ({"up"}, [])
    clock.now += 16
    assert set(states(store).values()) == {"silent"}


def test_a_failed_run_that_is_resumed_is_running_again(store):
    store.record([opening(["a"]), ending(5, status="failed"), events((9, pb.Started(algorithm="w-admm")))])
    assert store.summary("run").status == "running"


def test_runs_are_listed_newest_first(store):
    store.record([opening(["a"], run="old"), opening(["a"], run="new"), batch("a", [1], run="old")])
    assert [run.id for run in store.runs()] == ["new", "old"]
    with pytest.raises(UnknownRunError):
        store.recording("other")


def test_a_day_of_samples_is_thinned_and_its_totals_stay_exact(store):
    times = np.arange(1, 86_401, 3.0)
    store.record([opening(["a"]), ending(86_400), *(batch("a", part) for part in np.split(times, 450))])
    points = curve(store, "run")
    assert len(store.recording("run").samples) < 5 * downsampling.SLOTS_PER_DECADE
    assert points.value == pytest.approx(1 / (1 + points.seconds))
    assert store.summary("run").agent_totals.hops == points.hops[-1] == 100 * times[-1]


def test_a_fleet_over_budget_is_coarsened_and_its_curve_stays_exact(store, monkeypatch):
    monkeypatch.setattr(downsampling, "SAMPLE_BUDGET_BYTES", 100_000)
    names = [f"site-{i}" for i in range(40)]
    store.record([opening(names), ending(100)])
    for times in np.split(np.geomspace(0.1, 100, 200), 10):
        store.record(batch(name, times) for name in names)
    points = curve(store, "run")
    assert 10 < len(points.value) == len(store.recording("run").samples) / 40 < 1.25 * 100_000 / 88 / 40
    assert points.value == pytest.approx(1 / (1 + points.seconds))
    assert points.hops.tolist() == [40 * round(100 * t) for t in points.seconds]


def test_events_are_bounded_and_an_old_fault_still_counts(store, monkeypatch):
    monkeypatch.setattr(kept, "MAX_KEPT", {"planned": 4, "incident": 10})
    store.record([opening(["a", "b"]), incident(1000.5, pb.Incident.AGENT_DOWN, "b")])
    for t in range(1, 2001):
        epoch = pb.EpochOpened(number=t, agents=["a", "b"], links=[0, 1])
        survey = pb.Surveyed(error=1 / t, coefficients=OPTIMUM * t)
        stalled = pb.Incident(kind=pb.Incident.WALKS_STALLED)
        store.record_run(events((t, plan(["a"], t)), (t, epoch), (t, survey), (t, stalled)))
    recording, data = store.recording("run"), shown(store)
    assert sum(map(len, recording.events.values())) < 350
    assert [one["seconds"] for one in data["incidents"]] == [1, 2, 3, 4, 5, 1996, 1997, 1998, 1999, 2000]
    assert (data["epoch"], data["error"], states(store)["b"]) == (2000, 1 / 2000, "down")
    assert data["coefficients"]["terms"][0]["value"] == 6000


def test_an_agent_keeps_a_bounded_number_of_gaps(store):
    store.record([opening(["a"]), *(batch("a", [t, t + 1], after_gap=True) for t in range(10, 2000, 10))])
    gaps = curve(store, "run").gaps
    assert (len(gaps), gaps[:2]) == (downsampling.MAX_SPANS, [(0, 10), (11, 20)])


def test_the_page_gets_the_busiest_links_and_the_largest_coefficients(store, monkeypatch):
    monkeypatch.setattr(view, "MAX_LINKS", 3)
    monkeypatch.setattr(view, "MAX_COEFFICIENTS", 2)
    names = [f"site-{i}" for i in range(20)]
    store.record([opening(names), batch("site-10", [1], link_vectors={"site-11": 5})])
    store.record_run(events((1, pb.Surveyed(coefficients=[0.0, 1.0, 5.0]))))
    data = shown(store)
    assert (data["graph"]["count"], len(data["graph"]["links"])) == (20, 3)
    assert [10, 11, 5] in data["graph"]["links"]
    assert [term["term"] for term in data["coefficients"]["terms"]] == ["(intercept)", "age"]
