"""A serving coordinator's queue, through its gRPC service."""

import asyncio
import json
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import walkfit
from tests import pooled
from tests.fleet import free_address, visit_count, wait_for
from tests.standing import ENDLESS, connected, request, result, standing
from walkfit import background, job_result
from walkfit.client import Client, NoResultError
from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.job.submission import Submission
from walkfit_coordinator.queue import job_queue
from walkfit_coordinator.queue.job_queue import JobQueue
from walkfit_coordinator.queue.job_store import JobStore
from walkfit_coordinator.run import run
from walkfit_coordinator.server.jobs_service import Defaults
from walkfit_coordinator.server.service import coordinating
from walkfit_core.errors import InputError
from walkfit_core.wire import jobs_pb2 as pb
from walkfit_core.wire.jobs_pb2 import JobStatus
from walkfit_core.wire.tls.security import Security

FRAMES = pooled.generate([50, 80, 30])

#: What a coordinator stored: a job that finished, one that was running, and one that was queued.
FORMAT_1 = Path(__file__).with_name("jobs-version-1")


def agent(index, address):
    return walkfit.start_agent(f"site{index}", FRAMES[index], coordinator=address)


@pytest.fixture(scope="module")
def client():
    """Of one coordinator with three agents, which every test must leave idle."""
    with standing() as address, agent(0, address), agent(1, address), agent(2, address):
        client = Client(address, None)
        connected(client, 3)
        yield client


def states(client):
    return [JobStatus.State.Name(job.state) for job in client.jobs()]


def test_connect_gives_the_result_that_fit_does(client, tmp_path):
    links = tmp_path / "links.txt"
    links.write_text("site0 site1\nsite1 site2\n")
    options = {"exclude": ["x1"], "errors": "robust", "seed": np.int64(3), "topology": links}
    remote = walkfit.connect(client.address).fit(target="y", **options)
    local = walkfit.fit({f"site{i}": frame for i, frame in enumerate(FRAMES)}, on="simulator", **options)
    assert pooled.error(remote, [frame.drop(columns="x1") for frame in FRAMES]) <= 1e-6
    assert remote.standard_errors == pytest.approx(local.standard_errors, rel=1e-8)
    assert remote.predict(FRAMES[0]) == pytest.approx(local.predict(FRAMES[0]), rel=1e-8)
    wait_for(lambda: all(each.has_model for each in client.agents()))

    with pytest.warns(walkfit.NotConvergedWarning) as caught:
        assert not walkfit.connect(client.address).fit(**ENDLESS | {"max_hops": 10}).converged
    assert caught[0].filename == __file__
    with pytest.raises(TypeError, match="'site_column'"):
        walkfit.connect(client.address).fit(site_column="x0")


@pytest.mark.parametrize("job", [{}, {"l1": 0.1}, {"rho": 1e-4, "tau": 1e9, "max_hops": 5}])
def test_a_result_loses_nothing_on_its_way(job):
    outcome = World(Job(target="y", **job), pooled.sources(FRAMES)).play()
    message = job_result.pack(outcome)
    assert job_result.unpack(message) == result_of(outcome)
    assert json.loads(message.json) == result_of(outcome).to_dict()


BAD = {
    '{"target": "y", "loss": "this:s"}': "No loss called 'this:s'",
    '{"target": "y", "colour": 1}': "has no --colour",
    '{"target": "y", "l2": "much"}': "--l2 cannot be 'much'",
    '{"target": "y", "l2": NaN}': "--l2 must be 0 or more",
    f'{{"target": "y", "l2": 1{"0" * 400}}}': "--l2 cannot be",
    '{"target": "y", "walks": 9}': "more walks",
    f'{{"target": "y", "topology": {json.dumps(__file__)}}}': "--topology must be one of",
    f'{{"target": "y", "algorithm": "{"é" * 50_000}"}}': "choose from .*ipw-admm",
    f'{{"target": "{"y" * 2**20}"}}': "the limit is",
    '{"target": "\\ud800"}': "JSON object in Unicode",
    "[" * 100_000: "JSON object",
    "[]": "JSON object",
    "{}": "--target",
}


def test_a_bad_job_is_refused_with_its_cause_and_the_next_one_runs(client):
    before = len(client.jobs())
    for options, cause in BAD.items():
        with pytest.raises(InputError, match=cause):
            client.submit(pb.JobRequest(options=options, expect=3))
    for fields in ({"expect": 0}, {"patience": -1}, {"min_agents": 4}, {"follow": 0}, {"key": "k" * 129}):
        with pytest.raises(InputError, match=r"not|at most"):
            client.submit(pb.JobRequest(**{"options": '{"target": "y"}', "expect": 3, **fields}))
    with pytest.raises(InputError, match="larger than max"):
        client.submit(pb.JobRequest(options=" " * 41 * 2**20))
    assert len(client.jobs()) == before
    assert "this" not in sys.modules

    fleet = walkfit.connect(client.address)
    with pytest.raises(InputError, match=r"Site site\d: .*'height'"):
        fleet.fit("height")
    assert pooled.error(fleet.fit("y"), FRAMES) <= 1e-6


@pytest.mark.parametrize("place", ["problems.regression.Regression.draw_up", "run.run.outcome_of"])
def test_an_error_in_one_job_fails_that_job_alone(client, monkeypatch, place):
    fleet = walkfit.connect(client.address)
    with monkeypatch.context() as patch:
        patch.setattr(f"walkfit_coordinator.{place}", lambda *arguments, **options: 1 / 0)
        with pytest.raises(RuntimeError, match="ZeroDivisionError"):
            fleet.fit()
    assert pooled.error(fleet.fit(), FRAMES) <= 1e-6


def test_jobs_run_in_turn_and_a_request_that_is_sent_twice_makes_one(client):
    followed = client.submit(request(follow=1))
    dropped, twice = client.submit(request()), request(features=("x0",))
    last = client.submit(twice)
    assert client.submit(twice).id == last.id
    assert (list(last.ahead), last.followed_ahead) == ([followed.id, dropped.id], followed.id)
    wait_for(lambda: client.jobs()[-3].fit.status == "converged")
    assert states(client)[-3:] == ["RUNNING", "QUEUED", "QUEUED"]

    for job in (dropped, followed, followed):
        assert client.cancel(job.id).state == JobStatus.CANCELLED
    assert pooled.error(result(client, last.id), [frame[["x0", "y"]] for frame in FRAMES]) <= 1e-6
    assert pooled.error(result(client, followed.id), FRAMES) <= 1e-6
    assert not client.watch(dropped.id).HasField("fit")
    with pytest.raises(InputError, match="already ended"):
        client.cancel(last.id)
    with pytest.raises(InputError, match="has no job"):
        client.cancel("../state")


def test_a_job_whose_acknowledgement_is_lost_is_not_submitted_twice(client, monkeypatch):
    submit, answered = JobQueue.submit, []

    def cut_off(self, *arguments):
        answered.append(submit(self, *arguments).id)
        raise asyncio.CancelledError

    monkeypatch.setattr(JobQueue, "submit", cut_off)
    monkeypatch.setattr("walkfit.client._CALL_SECONDS", 1)
    assert [client.submit(request(expect=3)).id] == answered
    assert result(client, answered[0]).converged


def test_the_queue_and_the_results_are_bounded_in_memory_and_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(job_queue, "MAX_PENDING", 3)
    monkeypatch.setattr(job_queue, "MAX_KEPT", 2)
    with standing(state=tmp_path) as address:
        client = Client(address, None)
        ids = [client.submit(request(expect=1)).id for _ in range(3)]
        with pytest.raises(InputError, match="queue is full"):
            client.submit(request(expect=1))
        for id in ids:
            client.cancel(id)
        assert [job.id for job in client.jobs()] == ids[1:]
        assert {path.stem for path in (tmp_path / "jobs").iterdir()} == set(ids[1:])

        shutil.rmtree(tmp_path / "jobs")
        with pytest.raises(InputError, match="cannot write"):
            client.submit(request(expect=1))
        assert len(client.jobs()) == 2


def test_a_job_takes_the_coordinators_own_flags_for_those_that_it_lacks():
    with standing(defaults=Defaults(expect=3, patience=0.5, min_agents=2)) as address:
        client = Client(address, None)
        with agent(0, address), agent(1, address):
            connected(client, 2)
            short = walkfit.connect(address).fit()
            assert pooled.error(short, FRAMES[:2]) <= 1e-6
            assert "1 of the 3 expected" in short.reason
            assert result(client, client.submit(request(min_agents=3)).id).status == "failed"


def test_a_sleeping_member_is_expected_and_gets_its_model_after_a_restart(tmp_path):
    address = free_address()
    client = Client(address, None)
    with agent(0, address):
        with standing(address, state=tmp_path), agent(1, address):
            walkfit.connect(address).fit(expect=2)
        with standing(address, state=tmp_path):
            connected(client, 1)
            assert [(each.name, each.connected) for each in client.agents()] == [
                ("site0", True),
                ("site1", False),
            ]
            failed = result(client, client.submit(request(patience=0.5)).id)
            assert "Still missing" in failed.reason
            with agent(1, address):
                wait_for(lambda: [each.has_model for each in client.agents()] == [True, True])
            connected(client, 1)
            walkfit.connect(address).fit(expect=1)
            assert [each.name for each in client.agents()] == ["site0"]


def test_an_idle_coordinator_ends_an_old_run_and_a_waiting_client_learns_that_its_job_is_lost(tmp_path):
    address = free_address()
    client = Client(address, None)
    with agent(0, address) as walking:
        with standing(address, state=tmp_path):
            id = client.submit(request(expect=1, **ENDLESS)).id
            wait_for(lambda: visit_count(walking.address).visits)
        assert visit_count(walking.address).epoch
        with standing(address):
            wait_for(lambda: visit_count(walking.address).epoch == 0)
            with pytest.raises(NoResultError, match="no --state"):
                client.watch(id)


def test_the_command_lines_job_is_submitted_once_and_gives_way_to_another(tmp_path):
    def start(target):
        with standing(state=tmp_path, own=Submission(Job(target=target), Quorum(2), 5)) as address:
            return states(Client(address, None))

    assert start("y") == start("y") == ["RUNNING"]
    assert start("x0") == ["CANCELLED", "RUNNING"]
    assert start("y") == ["CANCELLED", "CANCELLED", "RUNNING"]


def test_what_version_1_stored_opens_whole(tmp_path):
    state = shutil.copytree(FORMAT_1, tmp_path / "state")
    assert JobStore(state).publication().model.sites == {"site0": 50, "site1": 80, "site2": 30}
    with standing(state=state) as address, ExitStack() as agents:
        client = Client(address, None)
        assert states(client) == ["FINISHED", "RUNNING", "QUEUED"]
        for index in range(3):
            agents.enter_context(agent(index, address))
        for job in client.jobs():
            assert pooled.error(result(client, job.id), FRAMES) <= 1e-6
            assert "x2" in result(client, job.id).summary()

    path = next((state / "jobs").iterdir())
    for text, cause in (
        (path.read_text().replace('"version": 1', '"version": 2'), "newer"),
        ("{", "damaged"),
    ):
        path.write_text(text)
        with pytest.raises(InputError, match=f"{path.name} .*{cause}"), standing(state=state):
            pass


def test_a_fault_in_the_fleets_clock_ends_the_coordinator_and_is_not_repeated(tmp_path, monkeypatch):
    monkeypatch.setattr(run.Run, "on_tick", lambda self: 1 / 0)

    async def conduct():
        async with coordinating(
            Job(target="y"), Quorum(1), listen="127.0.0.1:0", security=Security()
        ) as held:
            await held[0].conduct()

    with pytest.raises(ZeroDivisionError):
        background.run(asyncio.wait_for(conduct(), 60))
    with standing(state=tmp_path, own=Submission(Job(target="y"), Quorum(1))):
        wait_for(lambda: JobStore(tmp_path).entries()[0].status.state == JobStatus.FAULT)


def test_a_coordinator_that_does_not_serve_says_so():
    async def ask():
        async with coordinating(
            Job(target="y"), Quorum(1), listen="127.0.0.1:0", security=Security()
        ) as held:
            await asyncio.to_thread(Client(held[1], None).jobs)

    with pytest.raises(InputError, match="--serve"):
        background.run(ask())
    with pytest.raises(InputError, match="nothing is listening"):
        Client(free_address(), None).jobs()
