"""A coordinator behind a real nginx."""

import shutil
import subprocess
from contextlib import contextmanager

import grpc
import pytest

from tests import pooled
from tests.fleet import free_address
from tests.namespaces import require
from walkfit_core.wire.transport.refusals import WRONG_NAME, is_refusal

CONFIGURATION = """
daemon off; master_process off; pid {folder}/nginx.pid; events {{}}
http {{
    access_log off;
    server {{ listen {front} http2; {setting} location / {{ grpc_pass grpc://{coordinator}; }} }}
}}
"""


@contextmanager
def nginx(fleet, front, setting):
    file = fleet.folder / "nginx.conf"
    file.write_text(
        CONFIGURATION.format(
            folder=fleet.folder, front=front, setting=setting, coordinator=fleet.coordinator_address
        )
    )
    with subprocess.Popen(["nginx", "-e", fleet.folder / "nginx.log", "-c", file]) as process:
        try:
            yield
        finally:
            process.kill()


def test_an_agent_outlasts_a_403_names_the_cap_and_converges_once_it_is_lifted(fleet, tmp_path):
    require(shutil.which("nginx"), "nginx")
    frames, front = pooled.generate([700], 520), free_address()  # whose first matrix is over 1 MB
    files = pooled.write(frames, tmp_path)
    agent = fleet.start("agent", "--name", "site0", "--data", files["site0"], "--coordinator", front)
    coordinator = fleet.coordinator(1, "--target", "y", "--curvature", "full")
    with nginx(fleet, front, "deny all;"):
        agent.says("a proxy in front of it answered with HTTP status 403")
    with nginx(fleet, front, ""):
        agent.says("Lost the coordinator .*client_max_body_size 0")
        coordinator.says("Lost site0 again.*client_max_body_size 0")
    with nginx(fleet, front, "client_max_body_size 0;"):
        result = coordinator.result()
    assert result["status"] == "converged"
    assert pooled.error(result, frames) < 1e-6
    assert agent.log.count("client_max_body_size") == 1


@pytest.mark.parametrize(
    ("details", "trailers", "final"),
    [
        (WRONG_NAME, [], True),
        ("Any reason.", [("walkfit-refusal", "final")], True),
        ("Received http2 header with status: 403", [], False),
        ("RBAC: access denied", [], False),
    ],
)
def test_only_the_coordinators_own_denial_is_final(details, trailers, final):
    assert is_refusal(grpc.StatusCode.PERMISSION_DENIED, details, grpc.aio.Metadata(*trailers)) == final
