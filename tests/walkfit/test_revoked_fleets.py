"""Revocation among real processes: under a deputy, and beside the first release."""

import shutil

from tests import pooled
from tests.fleet import wait_for, walkfit
from walkfit.certs import issue, revoke

FRAMES = pooled.generate([40, 50, 60])


def test_a_deputy_shuts_out_a_revoked_agent_and_gives_up_a_revoked_coordinators_charter(fleet, tmp_path):
    data, certs = pooled.write(FRAMES, tmp_path), tmp_path / "certs"
    issue(certs, ["coordinator", *data])
    tls = shutil.copytree(certs, tmp_path / "devices")
    job = ["--target", "y", "--follow", "--interval", 1, "--takeover", 1, "--tls", tls / "coordinator"]
    coordinator = fleet.coordinator(3, *job)
    agents = [fleet.agent(name, data[name], "--tls", tls / name, "--state", tmp_path / name) for name in data]
    wait_for(lambda: all((tmp_path / name / "model.json").exists() for name in data))
    coordinator.kill()
    for agent in agents:
        agent.says("Deputy site0 leads")

    revoke(certs, ["site2"])
    shutil.copy(certs / "revoked.pem", tls / "site1")
    agents[0].says("Shut out site2")
    agents[2].says("refused this agent: The caller's certificate has been revoked")

    revoke(certs, ["coordinator"])
    shutil.copy(certs / "revoked.pem", tls / "site1")
    agents[0].says("gives up its charter")
    assert not any("Traceback" in agent.log for agent in agents)


def test_released_agents_can_be_revoked_and_work_with_certificates_issued_afterwards(
    fleet, released, tmp_path
):
    data, certs = pooled.write(FRAMES, tmp_path), tmp_path / "certs"
    issue(certs, ["coordinator", *data])
    names = ("coordinator", "site0")
    assert (
        walkfit("certs", certs, *names, *(f"--revoke={name}" for name in (*names, "site2"))).returncode == 0
    )
    coordinator = fleet.coordinator(2, "--target", "y", "--tls", certs / "coordinator")
    revoked = fleet.agent("site2", data["site2"], "--tls", certs / "site2", program=released)
    assert revoked.process.wait(60) == 2
    assert "certificate has been revoked" in revoked.log
    fleet.agent("site0", data["site0"], "--tls", certs / "site0", program=released)
    fleet.agent("site1", data["site1"], "--tls", certs / "site1")
    result = coordinator.result()
    assert (result["status"], result["hops"] > 0) == ("converged", True)
    assert pooled.error(result, FRAMES[:2]) <= 1e-6
