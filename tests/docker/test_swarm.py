"""The generated stack, on a swarm of one node."""

import json

import pytest
import yaml

from tests import pooled
from tests.docker.engine import MARKS, docker, result_in, succeeds, unique_name
from tests.fleet import free_address, wait_for, walkfit
from walkfit.certs import issue

pytestmark = MARKS

FRAMES = pooled.generate([80, 30, 200])

#: An engine makes this network when it joins a swarm, and keeps it.
GATEWAY = "docker_gwbridge"


@pytest.fixture
def stack(image):
    """The name for a stack, on a new swarm."""
    if docker("info", "--format", "{{.Swarm.LocalNodeState}}") != "inactive":
        pytest.skip("the engine is already in a swarm, which is not this test's to use")
    name, had_gateway, address = unique_name(), succeeds("network", "inspect", GATEWAY), free_address()
    label = f"--filter=label=com.docker.stack.namespace={name}"
    docker("swarm", "init", "--listen-addr", address, "--advertise-addr", address)
    try:
        yield name
        print(docker("stack", "ps", "--no-trunc", name))
    finally:
        docker("swarm", "leave", "--force")
        wait_for(lambda: not docker("ps", "--all", "--quiet", label))
        for volume in docker("volume", "ls", "--quiet", label).split():
            docker("volume", "rm", volume)
        if not had_gateway:
            wait_for(
                lambda: succeeds("network", "rm", GATEWAY) or not succeeds("network", "inspect", GATEWAY)
            )


def deploy(stack, image, tmp_path, **job):
    files, node = pooled.write(FRAMES, tmp_path), docker("info", "--format", "{{.Name}}")
    for file in files.values():
        file.chmod(0o644)
    issue(tmp_path / "certs", ["coordinator", "collector", *files])
    fleet = {
        "version": 1,
        "name": stack,
        "image": docker("image", "inspect", "--format", "{{.Id}}", image),  # a tag would be looked up online
        "tls": "certs",
        "job": {"target": "y", **job},
        "coordinator": {"json": True, "takeover": 5},
        "agents": {name: {"data": str(file), "node": node} for name, file in files.items()},
    }
    (tmp_path / "fleet.yml").write_text(yaml.safe_dump(fleet))
    done = walkfit("deploy", tmp_path / "fleet.yml", "--swarm", "--out", tmp_path)
    assert done.returncode == 0, done.stderr

    docker("stack", "deploy", "--resolve-image", "never", "--compose-file", tmp_path / "stack.yml", stack)
    return files


def test_the_stack_converges_with_tls(stack, image, tmp_path):
    files = deploy(stack, image, tmp_path)
    (coordinator,) = wait_for(
        lambda: docker(
            "ps", "--quiet", "--filter=status=exited", f"--filter=name={stack}_coordinator"
        ).split()
    )
    result = result_in(docker("logs", coordinator))
    assert (result["status"], result["agents"]) == ("converged", list(files))
    assert pooled.error(result, FRAMES) < 1e-6

    def tasks():
        return docker("service", "ps", "--format", "{{.CurrentState}}", f"{stack}_coordinator").splitlines()

    wait_for(lambda: [state.split()[0] for state in tasks()] == ["Complete"])


def test_a_standing_stack_follows_new_rows_once_its_coordinator_is_removed(stack, image, tmp_path):
    files = deploy(stack, image, tmp_path, follow=True, interval=1)

    def holds_fit(name, frames):
        container = docker("ps", "--quiet", f"--filter=name={stack}_agent-{name}")
        model = container and docker("exec", container, "sh", "-c", "cat model.json || true")
        return model and pooled.error(json.loads(model), frames) < 1e-6

    wait_for(lambda: all(holds_fit(name, FRAMES) for name in files), 180)
    docker("service", "rm", f"{stack}_coordinator")
    wait_for(lambda: not docker("ps", "--quiet", f"--filter=name={stack}_coordinator"))
    FRAMES[0].to_csv(files["site1"], mode="a", header=False, index=False)
    wait_for(lambda: all(holds_fit(name, [*FRAMES, FRAMES[0]]) for name in files))
