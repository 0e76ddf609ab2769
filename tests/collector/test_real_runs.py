"""The collector, the coordinator and the agents as separate processes."""

import json
import urllib.request

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.fleet import wait_for

pytestmark = pytest.mark.xdist_group("dashboard")

NAMES = ["north", "south", "west"]


@pytest.fixture
def fleet(fleet, tmp_path):
    """Three agents and a collector, with no coordinator yet."""
    random = np.random.default_rng(0)
    collector = fleet.start(
        "collector", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--db", tmp_path / "runs.db"
    )
    fleet.agents = {}
    for name in NAMES:
        x = random.normal(size=(100, 2))
        table = np.column_stack([x, x @ [1.0, -2.0] + random.normal(size=100)])
        np.savetxt(tmp_path / f"{name}.csv", table, delimiter=",", header="a,b,y", comments="")
        fleet.agents[name] = fleet.agent(name, tmp_path / f"{name}.csv")
    fleet.job = (len(NAMES), "--collector", collector.address, "--target", "y")
    fleet.dashboard = collector.says(r"(http://\S+/)\n")[1]
    return fleet


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as response:
        return json.load(response)


def test_the_collectors_totals_equal_the_results(fleet):
    result = fleet.coordinator(*fleet.job).result()
    totals = {"hops": result["hops"], **result["communication"]}
    [run] = fetch(f"{fleet.dashboard}api/runs")
    assert (run["status"], run["totals"]) == ("converged", totals)

    def agents_sums():
        sums = fetch(f"{fleet.dashboard}api/runs")[0]["agent_totals"]
        return [sums[name] for name in ("hops", "vectors", "bytes")]

    # The agents' last batches may come after the result.
    wait_for(lambda: agents_sums() == [totals["hops"], totals["vectors"], totals["bytes"]], seconds=20)
    curve = fetch(f"{fleet.dashboard}api/runs/{run['id']}")["curve"]
    assert (curve["kind"], curve["vectors"][-1]) == ("accuracy", totals["vectors"])
    assert curve["value"][-1] < 1e-4 < 0.1 < curve["value"][0]


def test_the_collector_hears_whom_a_run_awaits_before_its_first_survey(fleet):
    fleet.coordinator(len(NAMES) + 2, *fleet.job[1:])
    wait_for(
        lambda: [(run["awaited"], run["seconds"]) for run in fetch(f"{fleet.dashboard}api/runs")] == [(2, 0)]
    )


@pytest.mark.browser
def test_a_browser_sees_the_curves_grow_and_a_killed_agent_go_down(fleet, page):
    page.goto(fleet.dashboard)
    expect(page.get_by_text("No runs yet")).to_be_visible()

    fleet.coordinator(*fleet.job, "--rho", 0.001, "--tau", 3, "--max-hops", 100_000_000)

    def points():
        curves = (page.locator(f"{chart} .curve") for chart in ("#by-time", "#by-communication"))
        return np.array([curve.get_attribute("d").count("L") for curve in curves])

    first = points()
    wait_for(lambda: (points() > first).all())
    expect(page.locator("#agents [data-state=up]")).to_have_count(3)

    fleet.agents["south"].kill()
    expect(page.locator("#agents tr", has=page.locator("[data-state=down]"))).to_contain_text("south")
    expect(page.locator("#incidents")).to_contain_text("south went down")
    expect(page.locator("#by-time .fault")).not_to_have_count(0)
