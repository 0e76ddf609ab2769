"""What differs between Compose on one host and a Swarm stack on many."""

from __future__ import annotations

import os
import shlex
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, TypeAlias

from walkfit.deploy import DASHBOARD_PORT, USER_ID
from walkfit.deploy.fleet_file import AgentEntry, FleetFile
from walkfit_core.errors import InputError
from walkfit_core.wire import addresses

Yaml: TypeAlias = dict[str, Any]


class Target(ABC):
    file_name: str

    def __init__(self, fleet: FleetFile) -> None:
        self.fleet = fleet

    @abstractmethod
    def preamble(self) -> Yaml: ...

    @abstractmethod
    def scheduling(self, node: str | None, restarts: int | None) -> Yaml:
        """Where a service runs, and how often it is restarted after a failure. None is after every exit."""

    @abstractmethod
    def data_path(self, agent: AgentEntry, written: Path) -> Path:
        """The agent's file on its host."""

    @abstractmethod
    def dashboard(self) -> Yaml: ...

    @abstractmethod
    def secret(self, source: str, target: str) -> Yaml: ...

    @abstractmethod
    def start_command(self, path: Path) -> str: ...


class Compose(Target):
    file_name = "compose.yml"

    def preamble(self) -> Yaml:
        return {"name": self.fleet.name}

    def scheduling(self, node: str | None, restarts: int | None) -> Yaml:
        # To Docker, on-failure:0 means without limit.
        policy = "unless-stopped" if restarts is None else f"on-failure:{restarts}" if restarts else "no"
        return {"restart": policy}

    def data_path(self, agent: AgentEntry, written: Path) -> Path:
        path = Path(os.path.normpath(self.fleet.folder / written))
        if not path.is_file():
            raise InputError(f"There is no file {path} for {agent.name}; correct its `data`.")
        status = path.stat()
        if not (agent.user or status.st_mode & 0o004 or USER_ID in (status.st_uid, status.st_gid)):
            raise InputError(
                f"The container's user cannot read {path}; make it readable by all, "
                f'or give {agent.name} `user: "{status.st_uid}:{status.st_gid}"`.'
            )
        return path

    def dashboard(self) -> Yaml:
        host, port = self.fleet.collector.dashboard or ("127.0.0.1", DASHBOARD_PORT)
        return {"ports": [{"target": DASHBOARD_PORT, "host_ip": host, "published": str(port)}]}

    def secret(self, source: str, target: str) -> Yaml:
        return {"source": source, "target": target}

    def start_command(self, path: Path) -> str:
        return shlex.join(["docker", "compose", "--file", str(path), "up", "--detach"])


class Swarm(Target):
    file_name = "stack.yml"

    def preamble(self) -> Yaml:
        # Without TLS, the overlay's own encryption is all that protects the traffic between hosts.
        options = {} if self.fleet.tls else {"driver_opts": {"encrypted": "true"}}
        return {"version": "3.8", "networks": {"default": {"driver": "overlay", **options}}}

    def scheduling(self, node: str | None, restarts: int | None) -> Yaml:
        policy: Yaml = {"condition": "any" if restarts is None else "on-failure" if restarts else "none"}
        if restarts:
            policy["max_attempts"] = restarts
        # Volumes and data stay on their host, so a service must not wander.
        constraint = f"node.hostname == {node}" if node else "node.role == manager"
        return {
            "deploy": {
                # A virtual IP would hide the address that an agent dials from, where its neighbours find it.
                "endpoint_mode": "dnsrr",
                "placement": {"constraints": [constraint]},
                "restart_policy": policy | {"delay": "2s"},
            }
        }

    def data_path(self, agent: AgentEntry, written: Path) -> Path:
        if not agent.node:
            raise InputError(f"Swarm must know which host has the data of {agent.name}; give it a `node`.")
        if not written.is_absolute():
            raise InputError(f"{written} is on the host {agent.node}; give {agent.name} an absolute path.")
        return written

    def dashboard(self) -> Yaml:
        if self.fleet.collector.dashboard is None:
            return {}
        host, port = self.fleet.collector.dashboard
        if not addresses.is_wildcard(host):
            raise InputError(
                f"Swarm cannot publish a port on {host} alone; leave out `dashboard`, "
                f"or open it to all who can reach the host with `dashboard: 0.0.0.0:{port}`."
            )
        return {"ports": [{"target": DASHBOARD_PORT, "published": port, "mode": "host"}]}

    def secret(self, source: str, target: str) -> Yaml:
        return {"source": source, "target": target, "mode": 0o444}

    def start_command(self, path: Path) -> str:
        return shlex.join(["docker", "stack", "deploy", "--compose-file", str(path), self.fleet.name])
