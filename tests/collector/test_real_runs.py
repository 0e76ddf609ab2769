"""The collector, the coordinator and the agents as separate processes."""

import json
import urllib.request

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.collector.telemetry import parse_metrics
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


def fetch(url, parse=json.loads):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as response:
        return parse(response.read().decode())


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


def test_a_followed_jobs_status_tells_of_data_that_goes_bad_and_is_mended(fleet, tmp_path):
    good = {name: (tmp_path / f"{name}.csv").read_text() for name in NAMES}
    scrapes = []

    def write(name, extra=""):
        (tmp_path / "next").write_text(good[name] + extra)
        (tmp_path / "next").replace(tmp_path / f"{name}.csv")

    def settles(rows, troubled, *, failed=False):
        """Wait until the `troubled` have a problem, and the others hold a model of `rows` rows."""
        expected = {("walkfit_model_rows",): rows, ("walkfit_refit_failed",): failed}
        for name in NAMES:
            expected["walkfit_agent_problems", name] = name in troubled
            if name not in troubled:
                expected["walkfit_agent_model_rows", name] = rows
                expected["walkfit_agent_has_latest_model", name] = True

        def reached():
            scrapes.append(fetch(f"{fleet.dashboard}metrics", parse_metrics))
            return all(scrapes[-1].get(key) == value for key, value in expected.items())

        wait_for(reached)
        return scrapes[-1]["walkfit_hops_total",]

    fleet.coordinator(*fleet.job, "--follow", "--interval", 1, "--min-agents", 2)
    first = settles(300, [])

    write("south", "1,ERR,3\n")
    second = settles(200, ["south"])
    listed = fetch(f"{fleet.dashboard}api/agents")["agents"]
    assert [agent["name"] for agent in listed] == ["south", "north", "west"]
    assert "'b'" in listed[0]["problems"][0]
    assert "ERR" not in listed[0]["problems"][0]
    assert (listed[1]["model"], listed[1]["target"]) == ("latest", "y")

    write("west", "1,ERR,3\n")
    settles(200, ["south", "west"], failed=True)
    launch = fetch(f"{fleet.dashboard}api/runs")[0]["launch"]
    assert "west" in fetch(f"{fleet.dashboard}api/launches/{launch}")["failed_refit"]["reason"]

    write("west")
    write("south", "1,2,3\n")
    assert 0 < first < second < settles(301, [])
    hops = [scrape["walkfit_hops_total",] for scrape in scrapes]
    assert hops == sorted(hops)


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
