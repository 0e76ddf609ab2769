"""A standing fleet from the command line."""

import json
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pytest

import walkfit
from tests import pooled
from tests.fleet import visit_count, wait_for
from tests.fleet import walkfit as command
from tests.standing import ENDLESS, connected, request, result, standing
from walkfit.client import Client
from walkfit_agent.control.handler import ControlHandler

FRAMES = pooled.generate([50, 80, 30])


def embed(stack, address, sites):
    return [
        stack.enter_context(walkfit.start_agent(name, data, coordinator=address))
        for name, data in sites.items()
    ]


def printed(service):
    """Each whole line of JSON so far."""
    return [json.loads(line) for line in service._stdout.read_text().split("\n")[:-1]]


def test_a_coordinator_that_is_killed_with_three_jobs_queued_loses_none(fleet, tmp_path, released):
    address, files = fleet.coordinator_address, pooled.write(FRAMES, tmp_path)
    serve = ["coordinator", "--serve", "--listen", address, "--state", tmp_path / "state"]
    coordinator, client = fleet.start(*serve), Client(address, None)
    fleet.agent("site2", files.pop("site2"), program=released)
    with ExitStack() as stack:
        agents = embed(stack, address, files)
        coordinator.says("listening")
        connected(client, 3)
        endless = client.submit(request(**ENDLESS))
        twins = [client.submit(request(features=("x0",))) for _ in range(2)]
        out = tmp_path / "model.json"
        waiting = fleet.start("submit", "--coordinator", address, "--target", "y", "--json", "--out", out)
        waiting.says(f"Queued behind jobs {endless.id}, {twins[0].id}, {twins[1].id}")
        wait_for(lambda: visit_count(agents[0].address).visits)

        coordinator.kill()
        waiting.says("Lost the coordinator")
        fleet.start(*serve).says(f"run={endless.id} .*resumed")
        assert len(client.jobs()) == 4
        client.cancel(endless.id)
        assert pooled.error(waiting.result(), FRAMES) <= 1e-6
    assert waiting.process.returncode == 0
    assert walkfit.Model.load(out).coefficients == waiting.result()["coefficients"]
    for twin in twins:
        assert pooled.error(result(client, twin.id), [frame[["x0", "y"]] for frame in FRAMES]) <= 1e-6
    assert [job.fit.run for job in client.jobs()[1:]] == [job.id for job in client.jobs()[1:]]


FOREIGN_CLIENT = """
import sys, grpc, jobs_pb2 as pb, jobs_pb2_grpc as rpc

jobs = rpc.JobsStub(grpc.insecure_channel(sys.argv[1], [("grpc.enable_http_proxy", 0)]))
job = jobs.SubmitJob(pb.JobRequest(options='{"target": "y"}', expect=3))
*_, last = jobs.WatchJob(pb.WatchJobRequest(id=job.id))
print(last.fit.result.json)
assert not any(module.startswith("walkfit") for module in sys.modules)
"""


def test_the_commands_and_a_client_made_from_the_protos_alone(fleet, tmp_path):
    with standing() as address, ExitStack() as stack:
        embed(stack, address, pooled.write(FRAMES, tmp_path))
        at = ["--coordinator", address]
        waiting = fleet.start("submit", *at, "--target", "y", "--expect", 4)
        first = waiting.says(r"Submitted job (\w+)")[1]
        waiting.says("waiting for 1 of 4")
        waiting.process.send_signal(signal.SIGINT)
        assert waiting.process.wait(60) == 130
        assert f"job {first} goes on" in waiting.log

        second = command("submit", *at, "--target", "y", "--no-intercept", "--detach").stdout.strip()
        table = [line.split() for line in command("jobs", *at).stdout.splitlines()[1:]]
        assert [(row[0], row[3]) for row in table] == [(first, "running"), (second, "queued")]
        assert table[1][4:] == ["--target", "y", "--no-intercept", "behind", first]
        assert json.loads(command("cancel", first, *at, "--json").stdout)["state"] == "cancelled"
        shown = command("result", second, *at)
        assert (shown.returncode, shown.stdout) == (0, result(Client(address, None), second).summary() + "\n")
        assert command("result", first, *at).returncode == 1
        missing = command("submit", *at, "--target", "height")
        assert (missing.returncode, "'height'" in missing.stderr) == (2, True)
        agents = json.loads(command("agents", *at, "--json").stdout)
        assert [(each["name"], each["has_model"]) for each in agents] == [
            (f"site{i}", True) for i in range(3)
        ]

        protos = Path(__file__).parents[2] / "protos"
        generate = ["-m", "grpc_tools.protoc", f"-I{protos}", "--python_out=.", "--grpc_python_out=."]
        subprocess.run([sys.executable, *generate, "jobs.proto"], cwd=tmp_path, check=True)
        answer = subprocess.check_output([sys.executable, "-c", FOREIGN_CLIENT, address], cwd=tmp_path)
        assert pooled.error(json.loads(answer), FRAMES) <= 1e-6


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("submit --target y --report curves.html", "--report is not written"),
        ("submit --target y --detach --out model.json", "walkfit result"),
        ("coordinator --serve --target y", "--expect"),
        ("coordinator --expect 1 --target y --takeover soon", "--takeover must be"),
        ("coordinator --expect 1 --target y --interval 2", "needs --follow"),
    ],
)
def test_flags_that_would_be_ignored_are_refused(fleet, tmp_path, words, cause):
    where = "--coordinator" if words.startswith("submit") else "--listen"
    done = command(*words.split(), where, fleet.coordinator_address, cwd=tmp_path)
    assert (done.returncode, cause in done.stderr) == (2, True)


@pytest.mark.parametrize(("sites", "flags"), [(20, []), (2, ["--serve"])])
def test_rows_appended_at_one_site_reach_the_model_on_every_device(fleet, tmp_path, sites, flags):
    frames, more = pooled.generate([30] * sites), pooled.generate([25], seed=7)[0]
    files, out = pooled.write(frames, tmp_path), tmp_path / "model.json"
    coordinator = fleet.coordinator(
        sites, "--target", "y", "--follow", "--interval", 0.5, "--out", out, *flags
    )

    def error(model):
        return pooled.error({"intercept": model.intercept, "coefficients": model.coefficients}, frames)

    with ExitStack() as stack:
        agents = embed(stack, fleet.coordinator_address, files)
        wait_for(lambda: all(agent.model for agent in agents))
        assert max(error(agent.model) for agent in agents) <= 1e-6

        with files["site1"].open("a") as file:
            file.write(more.to_csv(header=False, index=False))
        frames[1] = pd.concat([frames[1], more])
        wait_for(lambda: all(agent.model.sites["site1"] == 55 for agent in agents))
        assert max(error(agent.model) for agent in agents) <= 1e-6

        wait_for(lambda: len(printed(coordinator)) == 2)
        coordinator.process.terminate()
        assert coordinator.process.wait(60) == 0
    assert [fit["rows"] for fit in printed(coordinator)] == [30 * sites, 30 * sites + 25]
    assert error(walkfit.Model.load(out)) <= 1e-6
    assert coordinator.log.count("no job or result will survive") == len(flags)


def test_the_result_is_out_before_a_sleeper_has_taken_its_model(fleet, tmp_path, monkeypatch):
    monkeypatch.setattr(ControlHandler, "_take_model", lambda *arguments: None)
    coordinator = fleet.coordinator(1, "--target", "y", "--out", tmp_path / "model.json")
    with walkfit.start_agent("site0", FRAMES[0], coordinator=fleet.coordinator_address, on_model=print):
        coordinator.says("Waiting up to 120 s for site0 to take the model")
        wait_for((tmp_path / "model.json").exists)
        assert pooled.error(*printed(coordinator), FRAMES[:1]) <= 1e-6
        coordinator.process.terminate()
        assert coordinator.process.wait(60) == 0
