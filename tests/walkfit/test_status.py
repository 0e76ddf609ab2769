"""What an operator sees of a standing fleet whose devices go wrong, and dropping a device from a job."""

import json

import pytest

import walkfit
from tests import pooled, schedules
from tests.fleet import free_address, wait_for
from tests.fleet import walkfit as command
from tests.standing import connected, request, result, standing
from walkfit import client as client_module
from walkfit.cli import listing
from walkfit.client import Client

FRAMES = [frame.assign(z=frame["x0"] ** 2) for frame in pooled.generate([50, 80, 30])]


@pytest.fixture
def sites(tmp_path):
    return pooled.write(FRAMES, tmp_path)


@pytest.fixture
def address(sites, tmp_path):
    """Three agents dial this address, and keep their models in `tmp_path`."""
    address = free_address()
    agents = [
        walkfit.start_agent(name, path, coordinator=address, state=tmp_path / name)
        for name, path in sites.items()
    ]
    yield address
    for agent in agents:
        agent.stop()


def latest_fit(client, condition):
    wait_for(lambda: condition(client.jobs()[0].fit))
    return client.jobs()[0].fit


def test_a_failed_refit_shows_its_reason_beside_the_last_good_model(address, sites, fleet, tmp_path):
    client, at = Client(address, None), ["--coordinator", address]
    with standing(address, state=tmp_path / "centre"):
        id = client.submit(request(expect=3, follow=0.1)).id
        latest_fit(client, lambda fit: fit.status == "converged")
        with sites["site1"].open("a") as file:
            file.write("1,ERR,3,4,5\n")
        latest_fit(client, lambda fit: fit.status == "failed")
        cause = "line 82, column 'x1': text stands where a number should be"
        assert cause in listing.jobs_table(client.jobs())
        (job,) = map(listing.job_as_json, client.jobs())
        assert (job["state"], job["last_converged"], cause in job["reason"]) == ("running", 1, True)
        heads, *rows = listing.agents_table(client.agents()).splitlines()
        assert all(f"yes           y on 160 rows, run {id}" in row for row in rows[:3]), heads
        assert [row.split()[-1] for row in rows[:3]] == ["none", "1", "none"]
        assert (rows[4].startswith("site1: "), cause in rows[4]) == (True, True)

    waiting = fleet.start("result", id, *at, "--json", "--out", tmp_path / "model.json")
    waiting.says("Waiting for it")
    with standing(address, state=tmp_path / "centre"):
        shown = waiting.result()
        wait_for(lambda: [len(agent.problems) for agent in client.agents() if agent.connected] == [0, 1, 0])
        agents = json.loads(command("agents", *at, "--json").stdout)
    assert (waiting.process.returncode, shown["status"], cause in shown["warnings"][0]) == (
        0,
        "converged",
        True,
    )
    assert pooled.error(shown, FRAMES) <= 1e-6
    assert walkfit.Model.load(tmp_path / "model.json").rows == 160
    held = {(each["has_model"], each["model"]["run"], each["model"]["target"]) for each in agents}
    assert held == {(True, id, "y")}


def test_result_gives_up_on_a_coordinator_that_never_comes(monkeypatch):
    monkeypatch.setattr(client_module, "_RESTARTING_SECONDS", 0)
    with pytest.raises(walkfit.InputError, match="Cannot reach the coordinator"):
        Client(free_address(), None).watch("0a1b", known=False)


def test_a_device_is_dropped_from_a_followed_job_and_taken_back(address, tmp_path):
    client = Client(address, None)

    def holds(name, frames):
        wait_for(lambda: (path := tmp_path / name / "model.json").exists() and rows_in(path) == rows(frames))
        assert schedules.model_error(walkfit.Model.load(tmp_path / name / "model.json"), frames) <= 1e-6

    def rows(frames):
        return sum(map(len, frames))

    def rows_in(path):
        return walkfit.Model.load(path).rows

    with standing(address, state=tmp_path / "centre"):
        id = client.submit(request(expect=3, follow=0.1)).id
        holds("site1", FRAMES)
        dropped = command("drop", id, "site1", "--coordinator", address)
        assert dropped.stdout == f"Job {id} leaves out site1.\n"
        holds("site0", FRAMES[::2])
        for names, undo, complaint in [
            (["site9"], False, "no agent called site9"),
            (["site0", "site2"], False, "there would be 0 of 3 agents"),
            (["site0"], True, "does not leave out site0"),
        ]:
            with pytest.raises(walkfit.InputError, match=complaint):
                client.drop(id, names, undo=undo)
    with standing(address, state=tmp_path / "centre"):
        connected(client, 3)
        assert json.loads(client.jobs()[0].options)["without"] == ["site1"]
        wait_for(lambda: [agent.has_model for agent in client.agents()] == [True, False, True])
        client.drop(id, ["site1"], undo=True)
        holds("site0", FRAMES)
        client.cancel(id)
        with pytest.raises(walkfit.InputError, match="has already ended"):
            client.drop(id, ["site1"])


def test_a_name_in_without_must_be_an_agents(address, sites):
    with pytest.raises(walkfit.InputError, match="no agent called stie1 to leave out"):
        walkfit.fit(sites, without="stie1", on="simulator")
    with standing(address):
        connected(Client(address, None), 3)
        with pytest.raises(walkfit.InputError, match="no agent called stie1 to leave out"):
            walkfit.connect(address).fit(expect=3, without=["stie1"])
        assert pooled.error(walkfit.connect(address).fit(expect=3, without=["site1"]), FRAMES[::2]) <= 1e-6


def test_a_device_that_was_rolled_back_for_one_job_gets_that_jobs_model(fleet, sites, released, tmp_path):
    address, model = fleet.coordinator_address, tmp_path / "model.json"
    client = Client(address, None)

    def upgraded():
        return walkfit.start_agent("site0", sites["site0"], coordinator=address, model_out=model)

    with standing(address), walkfit.start_agent("site1", sites["site1"], coordinator=address):
        with upgraded():
            walkfit.connect(address).fit(expect=2)
            wait_for(model.exists)
        rolled_back = fleet.agent("site0", sites["site0"], program=released)
        assert walkfit.connect(address).fit("z", expect=2).converged
        assert not client.agents()[0].has_model
        rolled_back.kill()
        with upgraded():
            wait_for(lambda: all(agent.has_model for agent in client.agents()))
            assert walkfit.Model.load(model).layout.target == "z"


def test_the_second_release_works_in_one_fleet_with_this_one(fleet, sites, second_release, tmp_path):
    address, client = fleet.coordinator_address, Client(fleet.coordinator_address, None)
    fleet.agent("site0", sites["site0"], "--state", tmp_path / "site0", program=second_release)
    with (
        walkfit.start_agent("site1", sites["site1"], coordinator=address) as second,
        walkfit.start_agent("site2", sites["site2"], coordinator=address),
    ):
        assert (
            pooled.error(fleet.coordinator(3, "--target", "y", program=second_release).result(), FRAMES)
            <= 1e-6
        )
        assert schedules.model_error(wait_for(lambda: second.model), FRAMES) <= 1e-6
        with standing(address):
            id = client.submit(request(expect=3, target="z", strict=True)).id
            assert pooled.error(result(client, id), FRAMES, target="z") <= 1e-6
            wait_for(lambda: all(agent.has_model for agent in client.agents()))
            assert "acknowledged  unknown until it is upgraded" in listing.agents_table(client.agents())
            assert walkfit.Model.load(tmp_path / "site0/model.json").layout.target == "z"
            assert command("result", id, "--coordinator", address, program=second_release).returncode == 0
            coded = result(client, client.submit(request(min_agents=2, missing=("-200",))).id)
            assert "cannot take --missing; upgrade it" in coded.agents_missing["site0"]
