"""Fleets in network namespaces: behind NAT, on a slow wire, and with the system's own names."""

import os
import re
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests import pooled
from tests.namespaces import Lan, require, require_namespaces
from walkfit.certs import issue


@pytest.fixture
def lan(fleet):
    require_namespaces()
    with ExitStack() as stack:
        made = Lan(stack)
        fleet.coordinator_address = f"{made.hub.address}:7000"
        yield made


def fit_under_tls(fleet, hub, hosts, frames, seconds=120):
    """The result, and the agents. Each listens on every address that it has."""
    files, certs = pooled.write(frames, fleet.folder), fleet.folder / "certs"
    issue(certs, ["coordinator", *files])
    coordinator = fleet.coordinator(
        len(files), "--target", "y", "--timeout", seconds, "--tls", certs / "coordinator", program=hub.walkfit
    )
    agents = [
        fleet.agent(name, file, "--listen", "0.0.0.0:7002", "--tls", certs / name, program=host.walkfit)
        for host, (name, file) in zip(hosts, files.items(), strict=True)
    ]
    result = coordinator.result(seconds + 30)
    assert (result["status"], result["agents"]) == ("converged", list(files)), coordinator.log
    assert pooled.error(result, frames) < 1e-6
    return result, agents


def test_a_fleet_that_is_all_behind_nat_converges_by_walks(fleet, lan):
    hosts, routers = zip(*(lan.host_behind_nat() for _ in range(3)), strict=True)
    result, agents = fit_under_tls(fleet, lan.hub, hosts, pooled.generate([50, 80, 30]))
    assert result["hops"] > 30
    assert result["direct_steps"] <= 1  # which polishes what the walks found
    assert result["communication"]["relayed_bytes"] > result["communication"]["bytes"] / 2
    assert any(
        re.search(r"counter packets [1-9]", router.run("nft", "list", "ruleset")) for router in routers
    )
    assert any(re.search(r"The link to site\d at .* firewall or NAT", agent.log) for agent in agents)


def test_a_hundred_features_converge_at_64_kbit_a_second(fleet, lan):
    hosts = [lan.host(), lan.host(rate="64kbit")]
    result, agents = fit_under_tls(fleet, lan.hub, hosts, pooled.generate([400, 400], 100), seconds=200)
    assert result["hops"] > 0
    assert "Lost the coordinator" not in agents[1].log
    # The curvature alone, at 8 bytes a number, must have gone through the narrow wire.
    sent = re.search(r"Sent (\d+) bytes", hosts[1].run("tc", "-s", "qdisc", "show", "dev", "eth0"))
    assert int(sent[1]) > 8 * 100 * 101 / 2


def test_an_agent_finds_a_name_that_only_the_system_resolves(fleet, lan, tmp_path):
    """nss_wrapper answers getaddrinfo, as mDNS would, from a file that no DNS client reads."""
    library = next(Path("/usr/lib").glob("**/libnss_wrapper.so"), None)
    require(library, "libnss-wrapper")
    (tmp_path / "hosts").write_text("127.0.0.1 hub.local\n")
    variables = {**os.environ, "LD_PRELOAD": str(library), "NSS_WRAPPER_HOSTS": str(tmp_path / "hosts")}
    variables.pop("GRPC_DNS_RESOLVER", None)
    (file,) = pooled.write(pooled.generate([30]), tmp_path).values()
    # The hub has no route off its switch, so no query can leave.
    fleet.coordinator_address = "127.0.0.1:7000"
    fleet.coordinator(3, "--target", "y", program=lan.hub.walkfit)
    fleet.coordinator_address = "hub.local:7000"
    found = fleet.agent("found", file, program=lan.hub.walkfit, env=variables)
    control = fleet.agent(
        "lost", file, program=lan.hub.walkfit, env={**variables, "GRPC_DNS_RESOLVER": "ares"}
    )
    found.says("Connected to the coordinator at hub.local")
    control.says("hub.local:7000: its host name is not found")
