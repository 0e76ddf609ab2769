"""What each device holds, and whether refits succeed, in the page's data and in the metrics."""

import math

import pytest

from tests.collector.telemetry import (
    HOSTILE,
    LAUNCH,
    device,
    failed_refit,
    incident,
    opening,
    refit,
    run_id,
    scrape,
    status,
)
from walkfit_collector import fleet_status, metrics, view
from walkfit_collector.store import Store
from walkfit_core.wire import collector_pb2 as pb

DAY = 86_400


def listed(store, *fields):
    return [tuple(agent[field] for field in fields) for agent in view.fleet(store.fleet())["agents"]]


def series(store, name):
    return {key[1]: value for key, value in scrape(store).items() if key[0] == f"walkfit_{name}"}


def test_each_device_is_shown_with_the_model_that_it_holds(store):
    store.record_run(
        status(
            device("current"),
            device("foreign", has_model=False, holding={"digest": "old", "target": "z", "rows": 9}),
            device("empty", has_model=False, holding={"problem": "The disk is full."}, model_age=None),
            device("released", holding=None, model_age=None),
            device("unseen", connected=False, seconds=None, has_model=False, holding=None, model_age=None),
        )
    )
    assert listed(store, "name", "model", "target", "rows", "run", "problems") == [
        ("empty", "none", "", None, "", ["The disk is full."]),
        ("unseen", "unknown", "", None, "", []),
        ("foreign", "other", "z", 9, "", []),
        ("current", "latest", "y", 200, LAUNCH, []),
        ("released", "acknowledged", "", None, "", []),
    ]
    assert series(store, "fleet_agents") == dict.fromkeys(fleet_status.MODEL_STATES, 1)
    for name, expected in {
        "has_latest_model": {"current", "released"},
        "model_confirmed": {"current", "foreign", "empty"},
        "problems": {"empty"},
    }.items():
        assert {agent for agent, value in series(store, f"agent_{name}").items() if value} == expected
    assert series(store, "agent_model_rows") == {"current": 200, "foreign": 9}


@pytest.mark.parametrize("fitted", [0, 4e9])
def test_a_models_age_grows_by_the_collectors_clock_whatever_the_leaders_says(store, clock, fitted):
    store.record_run(status(device("a", holding={"digest": "new", "provenance": {"fitted": fitted}})))
    clock.now += 20
    assert listed(store, "model_age", "seconds") == [(120, 520)]
    assert series(store, "agent_model_age_seconds") == {"a": 120}


def test_a_certificate_is_marked_from_30_days_ahead(store, clock):
    expiries = {"a": clock.now + 30 * DAY + 10, "b": clock.now + 10}
    store.record_run(status(device("c"), *(device(n, certificate_expires=at) for n, at in expiries.items())))
    assert listed(store, "name", "certificate") == [("b", "expiring"), ("a", "valid"), ("c", None)]
    clock.now += 20
    assert listed(store, "name", "certificate") == [("a", "expiring"), ("b", "expired"), ("c", None)]
    assert series(store, "agent_certificate_expiry_timestamp_seconds") == expiries


@pytest.mark.parametrize("step", [600, -600], ids=["silence", "clock set back"])
def test_a_stale_status_shows_no_healthy_agent(store, clock, step):
    store.record_run(status(device("a"), id="1"))
    clock.now += step
    store.record_run(status(device("a"), id="1"))
    scraped = scrape(store)
    assert view.fleet(store.fleet())["stale"]
    assert scraped["walkfit_fleet_status_stale",] == scraped["walkfit_fleet_agents", "unknown"] == 1
    assert scraped["walkfit_fleet_status_age_seconds",] == max(0, step)
    assert scraped["walkfit_fleet_agents", "latest"] == 0
    assert [key for key in scraped if "a" in key] == []

    store.record_run(status(device("a"), id="2"))
    assert scrape(store)["walkfit_fleet_status_stale",] == 0
    assert series(store, "agent_has_latest_model") == {"a": 1}


def test_a_status_changes_no_run_and_makes_none(store, clock):
    store.record([*refit(0), refit(1)[0], *refit(2), opening("ab", "silent")])
    clock.now += 60
    before = store.runs(), store.launch(LAUNCH)
    for run in (LAUNCH, run_id(1), run_id(2), run_id(3), "silent", "unheard"):
        store.record_run(status(device("a"), run=run))
    assert (store.runs(), store.launch(LAUNCH)) == before
    assert store.summary("silent").silent


def test_a_status_replaces_the_last_and_the_file_does_not_grow(tmp_path):
    sizes = []
    for first in (0, 100, 200):
        with Store(tmp_path / "runs.db") as store:
            for number in range(first, first + 100):
                devices = [device(f"site-{number + i:03}") for i in range(50)]
                store.record([status(*devices, run=f"job{number}"), status(*devices, run=run_id(number))])
        sizes.append((tmp_path / "runs.db").stat().st_size)
    assert sizes[-1] <= sizes[0] + 4096
    with Store(tmp_path / "runs.db") as store:
        assert [each.name for each in store.fleet(LAUNCH).devices] == [f"site-{i}" for i in range(299, 349)]


def test_the_metrics_are_of_the_newest_launch_once_it_has_a_status(store):
    store.record([*refit(0), status(device("a")), opening("ab", "next")])
    assert series(store, "agent_connected") == {"a": 1}
    assert store.fleet("next") is None
    store.record([status(device("b"), run="next"), status(device("a"))])
    assert series(store, "agent_connected") == {"b": 1}


def test_a_fleet_too_large_for_series_per_agent_can_still_raise_alerts(store):
    healthy = [device(f"site-{i}", certificate_expires=3e9) for i in range(metrics.MAX_AGENT_SERIES)]
    bad = device("z", has_model=False, problems=["One.", "Two."], model_age=900, certificate_expires=2e9)
    store.record_run(status(*healthy, bad))
    assert series(store, "agent_problems") == {}
    assert scrape(store).items() >= {
        (("walkfit_fleet_agents", "other"), 1),
        (("walkfit_fleet_problems",), 2),
        (("walkfit_fleet_model_age_seconds",), 900),
        (("walkfit_fleet_certificate_expiry_timestamp_seconds",), 2e9),
    }


def test_what_is_malformed_in_a_status_is_dropped(store):
    odd = {"seconds": -1, "model_age": math.nan, "certificate_expires": math.inf}
    store.record_run(status(*(device(name, **odd) for name in [*HOSTILE, *HOSTILE, "", "x" * 200])))
    assert listed(store, "seconds", "model_age", "certificate_expires") == [(None, None, None)] * len(HOSTILE)
    assert series(store, "agent_connected").keys() == set(HOSTILE)


def test_a_failed_refit_is_reported_until_one_succeeds_or_the_job_ends(store, clock):
    def reported():
        failure = view.launch(store.launch(LAUNCH))["failed_refit"]
        assert scrape(store)["walkfit_refit_failed",] == bool(failure)
        return failure and failure["reason"]

    store.record(refit(0))
    assert reported() is None
    clock.now += 300
    store.record([*failed_refit(1, "No rows."), refit(2)[0]])
    assert reported() == "No rows."
    assert scrape(store)["walkfit_model_age_seconds",] == 300
    store.record(refit(2)[1:])
    assert reported() is None
    store.record([*failed_refit(3, "Cancelled."), incident(1, pb.Incident.LAUNCH_ENDED, run=run_id(3))])
    assert reported() is None
