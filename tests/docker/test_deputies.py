"""A generated Compose file, with TLS, whose coordinator is killed for good while the token is held."""

import re

import pytest
import yaml

from tests.agent.failover.test_takeover import hold_the_fit
from tests.docker.engine import MARKS, docker
from tests.docker.test_faults import FRAMES, Gate, deploy
from tests.fleet import wait_for

pytestmark = MARKS

NAMES = [f"site{index}" for index in range(len(FRAMES))]


@pytest.mark.parametrize("deputy_dies", [False, True])
def test_every_agent_ends_with_the_pooled_fit(deputy_dies, project, image, tmp_path):
    gate = Gate(tmp_path / "gate")
    services = {}
    for name in NAMES:
        (tmp_path / name).mkdir()
        (tmp_path / name).chmod(0o777)
        services[f"agent-{name}"] = {
            "environment": {"WALKFIT_MODEL_OUT": "/out/model.json", "WALKFIT_STATE": "/out/state"},
            "volumes": [f"{tmp_path / name}:/out"],
        }
    (tmp_path / "models.yml").write_text(yaml.safe_dump({"services": services}))
    compose, override = deploy(tmp_path, image, gate)
    compose.write_text(compose.read_text().replace("--takeover=never", "--takeover=3"))
    assert "--takeover=3" in compose.read_text()
    fleet = project(compose, override, tmp_path / "models.yml")
    models = [tmp_path / name / "model.json" for name in NAMES]

    def says(name, pattern):
        return wait_for(lambda: re.search(pattern, fleet.compose("logs", f"agent-{name}")), 180)

    fleet.compose("up", "--detach")
    gate.walk(gate.held())
    docker("kill", fleet.container("coordinator"))
    says("site0", "Epoch 1 opens")
    assert says("site0", r"agent=site0 Connected: it listens on ([\d.]+)")[1] not in ("127.0.0.1", "0.0.0.0")
    if deputy_dies:
        docker("kill", fleet.container("agent-site0"))
        for name in NAMES[1:]:
            says(name, "Deputy site1 leads")
        docker("start", fleet.container("agent-site0"))
        says("site0", "Deputy site1 leads")

    assert not any(model.exists() for model in models)
    gate.open()
    hold_the_fit(models, FRAMES)
    says("site1" if deputy_dies else "site0", "no longer leads")
    assert fleet.inspect("coordinator")["State"]["Status"] == "exited"
