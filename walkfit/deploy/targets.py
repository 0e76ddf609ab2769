"""What differs between Compose on one host and a Swarm stack on many."""

from __future__ import annotations

import contextlib
import os
import shlex
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, TypeAlias

from walkfit.deploy import COORDINATOR_PORT, DASHBOARD_PORT, USER_ID
from walkfit.deploy.fleet_file import AgentEntry, FleetFile
from walkfit_core.errors import InputError
from walkfit_core.wire import addresses
from walkfit_core.wire.tls.identity import CERTIFICATE_FILE, KEY_FILE, is_operators
from walkfit_core.wire.tls.security import Security

Yaml: TypeAlias = dict[str, Any]

_LOOPBACK = "127.0.0.1"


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
    def output_path(self, agent: AgentEntry, written: Path, what: str) -> Path:
        """Where on its host the agent keeps `what`: its model, or its audit."""

    @abstractmethod
    def findable_by_name(self) -> Yaml:
        """What an agent needs for its service's name to lead to it from the start."""

    @abstractmethod
    def dashboard(self) -> Yaml: ...

    @abstractmethod
    def jobs_port(self) -> Yaml:
        """How operators reach a coordinator that serves."""

    @abstractmethod
    def secret(self, source: str, target: str) -> Yaml: ...

    @abstractmethod
    def start_command(self, path: Path) -> str: ...

    @abstractmethod
    def submit_command(self) -> str: ...

    def instructions(self, path: Path) -> str:
        text = f"Start the fleet with:\n\n    {self.start_command(path)}"
        if self.fleet.coordinator.serves:
            text += f"\n\nSubmit a job with:\n\n    {self.submit_command()} --target COLUMN"
        return text

    def operator_folder(self) -> Path | None:
        """The first that the fleet's authority has issued, if there is TLS. No container gets its key."""
        if (tls := self.fleet.tls) is None:
            return None
        for certificate in sorted(tls.glob(f"*/{CERTIFICATE_FILE}")):
            with contextlib.suppress(OSError, ValueError):
                if is_operators(certificate.read_bytes()):
                    if certificate.with_name(KEY_FILE).exists():  # it may be on the operator's own machine
                        Security.load(certificate.parent, None)  # which refuses one that is revoked
                    return certificate.parent
        raise InputError(
            f"Nobody could submit a job, as {tls} has no operator; "
            f"make one with `walkfit certs {shlex.quote(str(tls))} --operator NAME`."
        )

    def _submitting_to(self, host: str, port: int) -> str:
        tls = ["--tls", str(folder)] if (folder := self.operator_folder()) else []
        return shlex.join(["walkfit", "submit", "--coordinator", addresses.join(host, port), *tls])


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

    def output_path(self, agent: AgentEntry, written: Path, what: str) -> Path:
        path = Path(os.path.normpath(self.fleet.folder / written))
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(
                f"{path} is no place for {agent.name}'s {what}; name a file in a folder that exists."
            )
        status = path.parent.stat()
        if not (agent.user or status.st_mode & 0o002 or USER_ID in (status.st_uid, status.st_gid)):
            raise InputError(
                f"The container's user cannot write in {path.parent}; give it to user {USER_ID}."
            )
        return path

    def findable_by_name(self) -> Yaml:
        return {}

    def dashboard(self) -> Yaml:
        return self._published(DASHBOARD_PORT, self.fleet.collector.dashboard)

    def jobs_port(self) -> Yaml:
        return self._published(COORDINATOR_PORT, self.fleet.coordinator.publish)

    def _published(self, target: int, address: tuple[str, int] | None) -> Yaml:
        host, port = address or (_LOOPBACK, target)
        return {"ports": [{"target": target, "host_ip": host, "published": str(port)}]}

    def secret(self, source: str, target: str) -> Yaml:
        return {"source": source, "target": target}

    def start_command(self, path: Path) -> str:
        return shlex.join(["docker", "compose", "--file", str(path), "up", "--detach"])

    def submit_command(self) -> str:
        host, port = self.fleet.coordinator.publish or (_LOOPBACK, COORDINATOR_PORT)
        return self._submitting_to(_LOOPBACK if addresses.is_wildcard(host) else host, port)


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

    def output_path(self, agent: AgentEntry, written: Path, what: str) -> Path:
        return self.data_path(agent, written)

    def findable_by_name(self) -> Yaml:
        # Swarm withholds the name until a health check has passed, and an agent's are a minute apart.
        return {"healthcheck": {"disable": True}}

    def dashboard(self) -> Yaml:
        return self._published(DASHBOARD_PORT, self.fleet.collector.dashboard, "dashboard")

    def jobs_port(self) -> Yaml:
        if self.fleet.tls and not self.fleet.coordinator.publish:
            raise InputError(
                "Operators could not reach the coordinator; "
                f"give it `publish: 0.0.0.0:{COORDINATOR_PORT}`, which only a certificate opens."
            )
        return self._published(COORDINATOR_PORT, self.fleet.coordinator.publish, "publish")

    def _published(self, target: int, address: tuple[str, int] | None, key: str) -> Yaml:
        if address is None:
            return {}
        host, port = address
        if not addresses.is_wildcard(host):
            raise InputError(
                f"Swarm cannot publish a port on {host} alone; leave out `{key}`, "
                f"or open it to all who can reach the host with `{key}: 0.0.0.0:{port}`."
            )
        return {"ports": [{"target": target, "published": port, "mode": "host"}]}

    def secret(self, source: str, target: str) -> Yaml:
        return {"source": source, "target": target, "mode": 0o444}

    def start_command(self, path: Path) -> str:
        return shlex.join(["docker", "stack", "deploy", "--compose-file", str(path), self.fleet.name])

    def submit_command(self) -> str:
        coordinator = self.fleet.coordinator
        if coordinator.publish:
            return self._submitting_to(coordinator.node or _LOOPBACK, coordinator.publish[1])
        container = f"$(docker ps --quiet --filter name=^{self.fleet.name}_coordinator)"
        return f"docker exec {container} {self._submitting_to(_LOOPBACK, COORDINATOR_PORT)}"
