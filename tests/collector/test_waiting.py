"""Runs on a fleet that sleeps or is relayed: whom they await, their partial graphs and their direct steps."""

import math

from prometheus_client.parser import text_string_to_metric_families

from tests.collector.telemetry import batch, events, plan
from walkfit_collector import export, metrics, view
from walkfit_core.wire import collector_pb2 as pb

STARTED = pb.Started(algorithm="ipw-admm", loss="squared", target="y", tolerance=1e-6)


def waiting(others=0, **seconds):
    return pb.Waiting(agents=[pb.Awaited(name=name, seconds=s) for name, s in seconds.items()], others=others)


def shown(store):
    data = view.build(store.recording("run"))
    view.dumps(data)  # which refuses what JSON cannot hold
    return data


def scraped(store):
    families = text_string_to_metric_families(metrics.render(store).decode())
    return {sample.name: sample.value for family in families for sample in family.samples}


def test_a_wait_is_dated_by_its_arrival_while_the_runs_clock_stands_still(store, clock):
    store.record_run(events((0, STARTED), (0, waiting(others=3))))
    assert (shown(store)["awaited"], shown(store)["waiting_for"]) == (3, [])
    clock.now += 500
    arrived, later = clock.now, events((0, waiting(others=1, north=20, south=80)))
    for _ in range(2):  # a batch that is repeated dates nothing again
        store.record_run(later)
        clock.now += 30
    since = [(each["name"], each["since"]) for each in shown(store)["waiting_for"]]
    assert since == [("south", arrived - 80), ("north", arrived - 20)]
    assert scraped(store)["walkfit_agents_awaited"] == 3
    assert scraped(store)["walkfit_waiting_since_timestamp_seconds"] == arrived - 80
    store.record_run(events((0, waiting())))
    assert shown(store)["awaited"] == 0
    assert "walkfit_waiting_since_timestamp_seconds" not in scraped(store)


def test_a_wait_ends_with_the_run_or_its_coordinator_whose_clock_may_go_back(store):
    store.record_run(events((0, STARTED), (90, waiting(north=5))))
    store.record_run(events((40, STARTED)))
    assert shown(store)["awaited"] == 0
    store.record_run(events((95, waiting(north=5)), (41, waiting(south=1))))
    assert [each["name"] for each in shown(store)["waiting_for"]] == ["south"]
    store.record_run(events((42, pb.Finished(status="failed"))))
    assert (shown(store)["awaited"], shown(store)["waiting_for"]) == (0, [])


def test_a_malformed_wait_is_bounded_and_still_counted(store):
    names = {"nan": math.nan, "inf": math.inf} | {f"site-{i}": 1 for i in range(200)}
    store.record_run(events((0, waiting(**names))))
    assert (shown(store)["awaited"], len(shown(store)["waiting_for"])) == (202, 48)


def test_relayed_links_are_marked_in_a_graph_of_those_awake(store):
    opened = pb.EpochOpened(number=1, agents=["d", "a", "c"], links=[0, 1, 1, 2], relayed=[1, 0, 0, 2, 7, 8])
    surveyed = pb.Surveyed(totals=pb.Totals(relayed_bytes=640))
    store.record([events((0, plan("abcd")), (0, opened), (60, surveyed)), *(batch(n, [60]) for n in "acd")])
    data = shown(store)
    assert data["graph"] == {
        "count": 2,
        "links": [[0, 2, 0], [0, 3, 0]],
        "relayed_count": 1,
        "relayed": [1],
        "members": 3,
    }
    assert data["totals"]["relayed_bytes"] == scraped(store)["walkfit_relayed_bytes_total"] == 640
    assert {agent["state"] for agent in data["agents"]} == {"up"}  # b is in no epoch, so it sends nothing


def test_a_run_of_direct_steps_has_no_silent_agent_and_keeps_its_warnings(store):
    finished = pb.Finished(status="converged", direct_steps=2, warnings=["=One.", "Two."])
    store.record_run(events((0, STARTED), (0, plan("ab")), (300, finished)))
    data = shown(store)
    assert (data["direct_steps"], data["epoch"], data["warnings"]) == (2, None, ["=One.", "Two."])
    assert {agent["state"] for agent in data["agents"]} == {"up"}
    assert (scraped(store)["walkfit_direct_steps"], scraped(store)["walkfit_warnings"]) == (2, 2)
    assert ",warning,,,,,,'=One.," in export.as_csv(store.recording("run"))
