"""One run of a generated Compose file, with TLS, through every kind of fault.

The run has one token, and the loss in plugin/ holds it at each visit until the test lets it go. So the run
cannot end early, and each fault strikes the agent that has the token. A whole leg comes between two
outages, or the run would take them for sleep and finish by a direct step.
"""

from pathlib import Path
from typing import NamedTuple

import yaml

from tests import pooled
from tests.docker.engine import MARKS, docker
from tests.fleet import wait_for, walkfit
from walkfit.certs import issue

pytestmark = MARKS

FRAMES = pooled.generate([80, 30, 200, 60])


class Visit(NamedTuple):
    epoch: int
    agent: str
    file: Path

    @property
    def service(self):
        return f"agent-{self.agent}"


class Gate:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        folder.chmod(0o777)

    def held(self, after_epoch=0):
        """Wait until the token is held in an epoch later than this one."""

        def visits():
            named = ((file, *file.name.split(".")) for file in self.folder.iterdir())
            return [
                Visit(int(epoch), agent, file) for file, epoch, _, agent in named if int(epoch) > after_epoch
            ]

        return max(wait_for(visits))

    def walk(self, visit, hops=2):
        """Let the token make some hops from `visit`, and return where it is held then."""
        for _ in range(hops):
            visit.file.unlink(missing_ok=True)  # its epoch may have closed
            visit = self.held(visit.epoch - 1)
        return visit

    def finish_epoch(self, visit):
        """Let the token go on from `visit` until it is held in a later epoch."""
        epoch = visit.epoch
        while visit.epoch == epoch:
            visit = self.walk(visit, 1)
        return visit

    def open(self):
        (self.folder / "open").touch()


def deploy(folder, image, gate):
    """The generated file, and an override that installs the gated loss."""
    files = pooled.write(FRAMES, folder)
    for file in files.values():
        file.chmod(0o644)
    issue(folder / "certs", ["coordinator", "collector", *files])
    fleet = {
        "version": 1,
        "image": image,
        "agent-image": f"{image}-agent",
        "tls": "certs",
        "job": {"target": "y", "walks": 1, "tolerance": 1e-11},
        "coordinator": {"json": True, "takeover": "never"},
        "collector": {"dashboard": "127.0.0.1:0"},
        "agents": {name: {"data": file.name} for name, file in files.items()},
    }
    (folder / "fleet.yml").write_text(yaml.safe_dump(fleet))
    done = walkfit("deploy", folder / "fleet.yml", "--out", folder)
    assert done.returncode == 0, done.stderr

    def gated(**variables):
        mounts = [f"{Path(__file__).with_name('plugin')}:/plugin:ro", f"{gate.folder}:/gate"]
        return {"environment": {"PYTHONPATH": "/plugin", **variables}, "volumes": mounts}

    services = {f"agent-{name}": gated(AGENT=name) for name in files}
    (folder / "override.yml").write_text(
        yaml.safe_dump({"services": services | {"coordinator": gated(WALKFIT_LOSS="gated")}})
    )
    return folder / "compose.yml", folder / "override.yml"


def test_the_answer_survives_every_fault(project, image, tmp_path):
    folder = tmp_path / "costs $5"
    folder.mkdir()
    gate = Gate(tmp_path / "gate")
    fleet = project(*deploy(folder, image, gate))
    coordinator, collector = fleet.container("coordinator"), fleet.container("collector")

    def incidents(kind):
        return [event["agent"] for event in fleet.logged_run().get("incidents", []) if event["kind"] == kind]

    def lose(visit, *command):
        """Run `command` on the agent that has the token, and wait until the coordinator has given it up."""
        before = incidents("agent-down").count(visit.agent)
        docker(*command, fleet.container(visit.service))
        visit.file.unlink(missing_ok=True)
        wait_for(lambda: incidents("agent-down").count(visit.agent) > before)
        return fleet.container(visit.service)

    fleet.compose("up", "--detach")
    visit = gate.walk(gate.held())
    wait_for(fleet.logged_run)

    # The token dies with its agent.
    docker("start", lose(visit, "kill"))
    visit = gate.finish_epoch(gate.held(visit.epoch))

    # The agent wakes with a token that the coordinator has written off.
    docker("unpause", lose(visit, "pause"))
    visit = gate.finish_epoch(gate.held(visit.epoch))

    # The agent passes the token on, across a link that is cut.
    network = f"{fleet.name}_default"
    docker("network", "connect", network, lose(visit, "network", "disconnect", network))
    visit = gate.walk(gate.held(visit.epoch))

    # The walk needs neither the collector nor the coordinator.
    docker("kill", collector, coordinator)
    visit = gate.walk(visit)
    docker("start", collector, coordinator)
    visit = gate.walk(gate.held(visit.epoch))
    wait_for(lambda: len(incidents("coordinator-resumed")) == 1)

    # After `docker kill` the engine leaves a container down. After a crash, the restart policy applies.
    docker("exec", "--detach", coordinator, "sh", "-c", "kill -9 $(cat /proc/1/task/1/children)")
    gate.walk(gate.held(visit.epoch))

    assert fleet.result() is None
    gate.open()
    assert docker("wait", coordinator) == "0"
    result = fleet.result()
    assert (result["status"], result["rows"]) == ("converged", sum(map(len, FRAMES)))
    assert pooled.error(result, FRAMES) < 1e-6

    assert fleet.logged_run()["status"] == "converged"
    assert len(incidents("coordinator-resumed")) == 2
    assert fleet.inspect("coordinator")["State"]["Status"] == "exited"
    wait_for(lambda: fleet.inspect("collector")["State"]["Health"]["Status"] == "healthy")
