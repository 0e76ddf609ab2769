"""The three services as separate processes."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from tests import pooled
from tests.fleet import ENDLESS, free_address, visit_count, wait_for
from walkfit_core import limits
from walkfit_core.wire import agent_pb2, agent_pb2_grpc

FRAMES = pooled.generate([50, 80, 30])


@pytest.fixture
def files(tmp_path):
    return pooled.write(FRAMES, tmp_path)


def channel_to(address):
    return grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])


def test_each_service_has_health_and_reflection_and_stops_on_sigterm(fleet, files, tmp_path):
    variables = {
        "WALKFIT_NAME": "a",
        "WALKFIT_DATA": files["site0"],
        "WALKFIT_COORDINATOR": fleet.coordinator_address,
    }
    services = {
        "Agent": fleet.start("agent", env={**os.environ, **variables}),
        "Coordinator": fleet.coordinator(2, "--target", "y"),
        "Collector": fleet.start(
            "collector", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--db", tmp_path / "db"
        ),
    }
    for name, service in services.items():
        with channel_to(service.address) as channel:
            health = health_pb2_grpc.HealthStub(channel).Check(
                health_pb2.HealthCheckRequest(service=f"walkfit.v1.{name}")
            )
            assert health.status == health_pb2.HealthCheckResponse.SERVING
            described = ProtoReflectionDescriptorDatabase(channel).FindFileContainingSymbol(
                f"walkfit.v1.{name}"
            )
            assert [each.name for each in described.service] == [name]
    for service in services.values():
        service.process.send_signal(signal.SIGTERM)
    # A coordinator that is stopped has no converged result to show.
    assert [service.process.wait(30) for service in services.values()] == [0, 1, 0]
    assert not any("Traceback" in service.log for service in services.values())


def test_agents_stay_for_the_next_run_reread_their_files_and_keep_their_names(fleet, files):
    agents = [fleet.agent(name, path) for name, path in files.items()]
    dead_collector = ["--collector", free_address()]
    first = fleet.coordinator(3, "--target", "y", *dead_collector).result()
    assert pooled.error(first, FRAMES) <= 1e-6
    assert sum(visit_count(agent.address).visits for agent in agents) == first["hops"]

    changed = [*FRAMES[:2], pooled.generate([70], seed=5)[0]]
    changed[2].to_csv(files["site2"], index=False)
    assert pooled.error(fleet.coordinator(3, "--target", "y").result(), changed) <= 1e-6

    fleet.coordinator(4, "--target", "y").says("waiting for 1 of 4")
    twin = fleet.agent("site0", files["site1"])
    assert twin.process.wait(60) == 2
    assert "already called 'site0'" in twin.log


@pytest.mark.parametrize("algorithm", ["ipw-admm", "d-admm"])
def test_agents_that_cannot_be_dialled_take_part_fully(fleet, files, algorithm):
    fleet.agent("site0", files["site0"], "--dial-only")
    fleet.agent("site1", files["site1"])
    hidden = fleet.agent("site2", files["site2"], "--advertise", free_address())
    result = fleet.coordinator(3, "--target", "y", "--topology", "tree", "--algorithm", algorithm).result()
    assert (result["status"], result["agents"]) == ("converged", list(files))
    assert pooled.error(result, FRAMES) <= 1e-6
    assert visit_count(hidden.address).visits > 0


def test_a_run_outlives_its_coordinator_and_an_agent(fleet, files, tmp_path):
    agents = [fleet.agent(name, path) for name, path in files.items()]
    state = ["--state", tmp_path / "state"]
    coordinator = fleet.coordinator(3, "--target", "y", *ENDLESS, *state)
    wait_for(lambda: visit_count(agents[0].address).visits)
    coordinator.kill()
    before = visit_count(agents[0].address).visits
    wait_for(lambda: visit_count(agents[0].address).visits > before + 200)
    run = json.loads((tmp_path / "state" / "state.json").read_text())["run"]

    agents[1].kill()
    resumed = fleet.coordinator(3, "--target", "y", *state)
    resumed.says("waiting for site1")
    fleet.agent("site1", files["site1"])
    result = resumed.result()
    assert pooled.error(result, FRAMES) <= 1e-6
    assert result["hops"] > before + 200
    assert json.loads((tmp_path / "state" / "state.json").read_text())["run"] == run


def test_stopping_a_coordinator_that_keeps_no_state_stops_the_walks(fleet, files):
    agent = fleet.agent("site0", files["site0"])
    coordinator = fleet.coordinator(1, "--target", "y", *ENDLESS)
    wait_for(lambda: visit_count(agent.address).visits)
    coordinator.process.terminate()
    assert coordinator.process.wait(60) == 1
    assert visit_count(agent.address).epoch == 0


FOREIGN_CLIENT = """
import sys, grpc, agent_pb2 as pb, agent_pb2_grpc as rpc

address, run = sys.argv[1:]
agent = rpc.AgentStub(grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]))
count = agent.GetVisitCount(pb.VisitCountRequest())
token = dict(epoch=count.epoch, hop=10**6, sender="site1", recipient="site0", value=[0, 0, 0, 0])
for run in ("another", run, run):
    print(pb.Ack.Verdict.Name(agent.ReceiveToken(pb.Token(run=run, **token)).verdict))
print(agent.GetVisitCount(pb.VisitCountRequest()).visits > count.visits)
assert not any(module.startswith("walkfit") for module in sys.modules)
"""


def test_a_client_generated_from_the_protos_alone_hands_over_a_token(fleet, files, tmp_path):
    protos = Path(__file__).parents[2] / "protos"
    generate = [
        sys.executable,
        "-m",
        "grpc_tools.protoc",
        f"-I{protos}",
        "--python_out=.",
        "--grpc_python_out=.",
    ]
    subprocess.run([*generate, *protos.glob("*.proto")], cwd=tmp_path, check=True)
    first, _ = (fleet.agent(name, files[name]) for name in ("site0", "site1"))
    fleet.coordinator(2, "--target", "y", *ENDLESS, "--algorithm", "pw-admm")
    run = first.says(r"Joined run (\w+)\.")[1]
    wait_for(lambda: visit_count(first.address).visits)

    client = [sys.executable, "-c", FOREIGN_CLIENT, first.address, run]
    assert subprocess.check_output(client, cwd=tmp_path, text=True).split() == [
        "WRONG_RUN",
        "ACCEPTED",
        "REPEAT",
        "True",
    ]

    with channel_to(first.address) as channel, pytest.raises(grpc.RpcError) as refusal:
        agent_pb2_grpc.AgentStub(channel).ReceiveToken(
            agent_pb2.Token(value=[0] * (limits.MAX_PEER_MESSAGE_BYTES // 8))
        )
    assert refusal.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED


def test_the_generated_code_matches_the_protos(tmp_path):
    root = Path(__file__).parents[2]
    generate = [
        sys.executable,
        "-m",
        "grpc_tools.protoc",
        "-Iwalkfit_core/wire=protos",
        f"--python_out={tmp_path}",
    ]
    subprocess.run(
        [*generate, *(f"protos/{file.name}" for file in root.glob("protos/*.proto"))], cwd=root, check=True
    )
    generated = {file.relative_to(tmp_path): file.read_text() for file in tmp_path.rglob("*.py")}
    assert len(generated) == len(list(root.glob("protos/*.proto")))
    assert generated == {name: (root / name).read_text() for name in generated}
