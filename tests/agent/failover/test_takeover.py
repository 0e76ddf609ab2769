"""Deputies over gRPC."""

import json
import urllib.request

from tests import pooled
from tests.fleet import free_address, wait_for
from walkfit import certs, start_agent
from walkfit_core import limits
from walkfit_core.model import Model

FRAMES = pooled.generate([60, 40, 80, 50])


def hold_the_fit(files, frames):
    def current():
        models = [Model.load(file) for file in files if file.exists()]
        rows = {f"site{index}": len(frame) for index, frame in enumerate(frames)}
        return len(models) == len(files) and all(model.sites == rows for model in models) and models

    for model in wait_for(current):
        assert pooled.error(vars(model), frames) < 1e-6


def test_a_followed_job_outlives_the_coordinator_and_then_the_first_deputy(fleet, tmp_path):
    """Under TLS, on a line in which site2 and site3 only dial out, and so need the leader's relay."""
    frames = [frame.iloc[:30] for frame in FRAMES]
    data = pooled.write(frames, tmp_path)
    certs.issue(tmp_path / "certs", ["coordinator", "collector", *data])
    models = [tmp_path / name / "model.json" for name in data]
    (tmp_path / "links").write_text("site0 site1\nsite1 site2\nsite2 site3\n")

    def tls(name):
        return "--tls", tmp_path / "certs" / name

    def start(name):
        reach = ["--dial-only"] if name in ("site2", "site3") else []
        return fleet.agent(name, data[name], "--state", tmp_path / name, *tls(name), *reach)

    def grow(index):
        frames[index] = FRAMES[index]
        frames[index].to_csv(tmp_path / "next.csv", index=False)
        (tmp_path / "next.csv").replace(data[f"site{index}"])

    def reported_runs():
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{dashboard}/api/runs", timeout=30) as response:
            return json.load(response)

    collector, dashboard = free_address(), free_address()
    fleet.start(
        "collector", "--listen", collector, "--http", dashboard, "--db", tmp_path / "db", *tls("collector")
    )
    job = ["--target", "y", "--topology", tmp_path / "links", "--follow", "--interval", 1]
    coordinator = fleet.coordinator(4, *job, "--takeover", 2, "--collector", collector, *tls("coordinator"))
    agents = {name: start(name) for name in data}
    hold_the_fit(models, frames)

    coordinator.kill()
    grow(3)
    hold_the_fit(models, frames)
    for agent in agents.values():
        agent.says("Deputy site0 leads")
    run = agents["site3"].says(r"Joined run (\w+-\w+)")[1]
    wait_for(lambda: run in [each["id"] for each in reported_runs()])

    agents["site0"].process.terminate()
    assert agents["site0"].process.wait(60) == 0
    assert "site0 no longer leads" in agents["site0"].log
    grow(2)
    agents["site3"].says("Deputy site1 leads")
    agents["returned"] = start("site0")  # on another port
    hold_the_fit(models, frames)
    for agent in agents.values():
        assert "Traceback" not in agent.log
        assert "does not lead" not in agent.log


def test_a_released_agent_rules_out_deputies_and_the_others_get_the_model(fleet, released, tmp_path):
    data = pooled.write(FRAMES[:2], tmp_path)
    fleet.agent("site0", data["site0"], "--model-out", tmp_path / "model.json")
    fleet.agent("site1", data["site1"], program=released)
    coordinator = fleet.coordinator(2, "--target", "y")
    assert coordinator.result()["status"] == "converged"
    assert "There are no deputies, as site1 must be upgraded first" in coordinator.log
    hold_the_fit([tmp_path / "model.json"], FRAMES[:2])


def test_a_deputy_takes_reports_that_are_larger_than_its_ports_limit(fleet, tmp_path):
    frames = pooled.generate([450, 450], features=370)
    assert limits.MAX_PEER_MESSAGE_BYTES < 8 * 370**2  # a site's moments
    job = ["--target", "y", "--algorithm", "central-newton"]
    coordinator = fleet.coordinator(2, *job, "--takeover", 1, "--follow", "--interval", 1)
    rows, models = [frames[0].iloc[:440], frames[1]], [tmp_path / "0.json", tmp_path / "1.json"]
    address = fleet.coordinator_address
    with (
        start_agent("site0", lambda: rows[0], coordinator=address, model_out=models[0]),
        start_agent("site1", rows[1], coordinator=address, model_out=models[1]),
    ):
        wait_for(lambda: all(model.exists() for model in models))
        coordinator.kill()
        rows[0] = frames[0]
        hold_the_fit(models, rows)
