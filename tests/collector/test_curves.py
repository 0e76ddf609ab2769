import numpy as np
import pytest

from tests.collector.telemetry import OPTIMUM, batch, ending, events, incident, opening, plan
from walkfit_collector import downsampling
from walkfit_collector.curves import curve
from walkfit_core.wire import collector_pb2 as pb

TIMES = np.array([0.5, 1, 2, 3, 5, 8])


def test_the_residual_is_disagreement_until_the_optimum_makes_it_accuracy(store):
    store.record([opening(["a", "b"]), batch("a", TIMES, lag=0.5), batch("b", TIMES, lag=1.5)])
    residual = curve(store, "run")
    assert residual.kind == "residual"
    assert residual.value == pytest.approx(0.5 / TIMES)

    store.record_run(ending(8))
    accuracy = curve(store, "run")
    assert accuracy.kind == "accuracy"
    assert accuracy.value == pytest.approx(1 / (1 + TIMES))
    assert accuracy.seconds == pytest.approx(TIMES)
    assert accuracy.hops.tolist() == accuracy.vectors.tolist() == (200 * TIMES).tolist()
    assert accuracy.bytes.tolist() == (10_000 * TIMES).tolist()


def test_distances_are_in_standardised_units(store):
    sample = pb.Sample(seconds=1, plan=1, estimate=OPTIMUM + np.array([0, 0.1, 0]))
    store.record([opening(["a"]), pb.AgentBatch(run="run", agent="a", samples=[sample]), ending(1)])
    # The slope moves by 0.1 × 10 and the intercept by 0.1 × 50. The optimum is (21, 2, −2).
    assert curve(store, "run").value == pytest.approx([np.hypot(1, 5) / np.linalg.norm([21, 2, -2])])


def test_an_agent_is_at_the_start_until_its_first_sample_and_then_at_its_last(store):
    store.record([opening(["a", "b"]), batch("a", [1, 3, 4]), batch("b", [3]), ending(4)])
    assert curve(store, "run").value == pytest.approx([(1 / 2 + 1) / 2, 1 / 4, (1 / 5 + 1 / 4) / 2])


@pytest.mark.parametrize(
    ("parting", "until"), [(None, 5), (incident(2.5, pb.Incident.AGENT_DOWN, "b"), 2)], ids=["silent", "down"]
)
def test_a_lost_agent_leaves_the_mean_but_not_the_counters(store, parting, until):
    store.record([opening(["a", "b"]), batch("a", TIMES), batch("b", [0.5, 1]), ending(8)])
    store.record([parting] if parting else [])
    points = curve(store, "run")
    alone = until < TIMES
    assert points.value[alone] == pytest.approx(1 / (1 + TIMES[alone]))
    assert points.value[~alone][-1] == pytest.approx((1 / (1 + until) + 1 / 2) / 2)
    assert points.hops[-1] == 900


def test_a_new_incarnation_replaces_the_old_estimate_and_adds_to_its_counters(store):
    store.record([opening(["a"]), batch("a", [1]), batch("a", [2], incarnation="next"), ending(2)])
    points = curve(store, "run")
    assert points.value == pytest.approx([1 / 2, 1 / 3])
    assert points.hops.tolist() == [100, 300]


def test_each_plan_is_measured_against_its_own_optimum(store):
    store.record([opening(["a"]), batch("a", [1]), events((1, pb.Optimum(plan=1, coefficients=OPTIMUM)))])
    store.record([events((2, plan(["a"], 2))), batch("a", [3], plan=2, optimum=2 * OPTIMUM)])
    assert curve(store, "run").kind == "residual"

    store.record_run(events((3, pb.Optimum(plan=2, coefficients=2 * OPTIMUM))))
    assert curve(store, "run").value == pytest.approx([1 / 2, 1 / 4])


def test_a_plan_with_no_optimum_borrows_the_newest(store):
    store.record([opening(["a"]), batch("a", [1]), events((2, plan(["a"], 2))), batch("a", [3], plan=2)])
    store.record_run(events((3, pb.Optimum(plan=2, coefficients=OPTIMUM))))
    assert curve(store, "run").value == pytest.approx([1 / 2, 1 / 4])


def test_gaps_are_found_whether_or_not_the_agent_knows_of_them(store):
    store.record([opening(["a"]), batch("a", [0, 1]), batch("a", [2, 3], after_gap=True), batch("a", [30])])
    assert curve(store, "run").gaps == [(1, 2), (3, 30)]


def test_one_agent_among_many_makes_no_gap_and_no_plateau(store):
    names = [f"site-{i}" for i in range(20)]
    store.record([opening(names), ending(8), *(batch(name, TIMES) for name in names[1:])])
    store.record([batch(names[0], [0.5]), batch(names[0], [8], after_gap=True)])
    points = curve(store, "run")
    assert points.gaps == []
    assert points.value == pytest.approx(1 / (1 + TIMES))


@pytest.mark.parametrize("plan_first", [True, False])
def test_a_wide_model_is_sketched_without_visible_error(store, plan_first):
    random = np.random.default_rng(0)
    optimum, scales = random.normal(size=3000), random.lognormal(size=3000)
    errors = random.normal(size=(len(TIMES), 3000)) * 10 ** -TIMES[:, None]
    samples = [pb.Sample(seconds=t, plan=1, estimate=optimum + e) for t, e in zip(TIMES, errors, strict=True)]
    batches = [
        events((0, pb.Planned(number=1, terms=map(str, range(3000)), scales=scales))),
        pb.AgentBatch(run="run", agent="a", samples=samples),
    ]
    store.record(batches if plan_first else batches[::-1])
    store.record_run(events((8, pb.Optimum(plan=1, coefficients=optimum))))
    exact = np.linalg.norm(errors * scales, axis=1) / np.linalg.norm(optimum * scales)
    assert curve(store, "run").value == pytest.approx(exact, rel=0.2)
    assert {len(sample.estimate) for sample in store.recording("run").samples} == {
        8 * downsampling.SKETCH_WIDTH
    }


def test_a_run_with_no_samples_has_an_empty_curve(store):
    store.record_run(opening(["a"]))
    points = curve(store, "run")
    assert len(points.seconds) == len(points.vectors) == len(points.value) == 0
