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
from walkfit_core.tables import database, patterns
from walkfit_core.wire import addresses
from walkfit_core.wire.tls.identity import CERTIFICATE_FILE, KEY_FILE, is_operators
from walkfit_core.wire.tls.security import Security

Yaml: TypeAlias = dict[str, Any]

_LOOPBACK = "127.0.0.1"

DATABASE_SUFFIXES = (".db", ".db3", ".sqlite", ".sqlite3")


class Target(ABC):
    """A platform to deploy a fleet on.

    A subclass supplies the parts of the manifest that are specific to it.
    """

    file_name: str

    def __init__(self, fleet: FleetFile) -> None:
        self.fleet = fleet

    @abstractmethod
    def preamble(self) -> Yaml: ...

    @abstractmethod
    def scheduling(self, node: str | None, restarts: int | None) -> Yaml:
        """Return the keys that place a service on `node`, and restart it after up to `restarts` failures.

        With None, it is restarted after every exit.
        """

    @abstractmethod
    def data_path(self, agent: AgentEntry, written: Path) -> Path:
        """Check the path of an agent's data file, and return it as an absolute path on the agent's host."""

    @abstractmethod
    def is_pattern(self, path: Path) -> bool:
        """Whether a path from `data_path` is a pattern for the files of a rotated log."""

    @abstractmethod
    def is_database(self, path: Path) -> bool:
        """Whether a path from `data_path` is that of a SQLite database."""

    @abstractmethod
    def output_path(self, agent: AgentEntry, written: Path, what: str) -> Path:
        """Check and return the path on the agent's host for `what`, which is "model" or "audit"."""

    @abstractmethod
    def findable_by_name(self) -> Yaml:
        """Return the keys that make an agent's DNS name resolve as soon as its container starts."""

    @abstractmethod
    def dashboard(self) -> Yaml: ...

    @abstractmethod
    def jobs_port(self) -> Yaml:
        """Return the keys that publish the port on which operators submit jobs."""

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
        """Return the folder of the fleet's first operator by name, or None without TLS.

        Raise InputError if there is no operator. No container gets an operator's key.
        """
        if (tls := self.fleet.tls) is None:
            return None
        for certificate in sorted(tls.glob(f"*/{CERTIFICATE_FILE}")):
            with contextlib.suppress(OSError, ValueError):
                if is_operators(certificate.read_bytes()):
                    # The key may be on the operator's own machine.
                    if certificate.with_name(KEY_FILE).exists():
                        Security.load(certificate.parent, None)  # raises if the certificate is revoked
                    return certificate.parent
        raise InputError(
            f"Nobody could submit a job, as {tls} has no operator; "
            f"make one with `walkfit certs {shlex.quote(str(tls))} --operator NAME`."
        )

    def _submitting_to(self, host: str, port: int) -> str:
        tls = ["--tls", str(folder)] if (folder := self.operator_folder()) else []
        return shlex.join(["walkfit", "submit", "--coordinator", addresses.join(host, port), *tls])


class Compose(Target):
    """Docker Compose as a target, which runs the whole fleet on one host."""

    file_name = "compose.yml"

    def preamble(self) -> Yaml:
        return {"name": self.fleet.name}

    def scheduling(self, node: str | None, restarts: int | None) -> Yaml:
        # To Docker, on-failure:0 means without limit.
        policy = "unless-stopped" if restarts is None else f"on-failure:{restarts}" if restarts else "no"
        return {"restart": policy}

    def data_path(self, agent: AgentEntry, written: Path) -> Path:
        path = Path(os.path.normpath(self.fleet.folder / written))
        files = [file.path for file in patterns.matching_files(path)] if self.is_pattern(path) else [path]
        if not files or not files[-1].is_file():
            raise InputError(f"There is no file {path} for {agent.name}; correct its `data`.")
        for file in files:
            status = file.stat()
            if not (agent.user or status.st_mode & 0o004 or USER_ID in (status.st_uid, status.st_gid)):
                raise InputError(
                    f"The container's user cannot read {file}; make it readable by all, "
                    f'or give {agent.name} `user: "{status.st_uid}:{status.st_gid}"`.'
                )
        # SQLite keeps the -wal file beside the database itself, and not beside a link to it.
        return path.resolve() if path.is_symlink() and self.is_database(path) else path

    def is_pattern(self, path: Path) -> bool:
        return patterns.is_pattern(path)

    def is_database(self, path: Path) -> bool:
        return database.is_database(path)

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
    """Docker Swarm as a target, which runs each agent on the host that has its data."""

    file_name = "stack.yml"

    def preamble(self) -> Yaml:
        # Without TLS, the overlay's own encryption is all that protects the traffic between hosts.
        options = {} if self.fleet.tls else {"driver_opts": {"encrypted": "true"}}
        return {"version": "3.8", "networks": {"default": {"driver": "overlay", **options}}}

    def scheduling(self, node: str | None, restarts: int | None) -> Yaml:
        policy: Yaml = {"condition": "any" if restarts is None else "on-failure" if restarts else "none"}
        if restarts:
            policy["max_attempts"] = restarts
        # Volumes and data stay on their host, so a service must be pinned to it.
        constraint = f"node.hostname == {node}" if node else "node.role == manager"
        return {
            "deploy": {
                # A virtual IP would hide the address that an agent dials from, which is where its neighbours
                # must reach it.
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

    def is_pattern(self, path: Path) -> bool:
        # The file is on another host, so only its name can tell. Many a file has brackets in its name.
        return "*" in str(path) or "?" in str(path)

    def is_database(self, path: Path) -> bool:
        return path.suffix.lower() in DATABASE_SUFFIXES

    def output_path(self, agent: AgentEntry, written: Path, what: str) -> Path:
        return self.data_path(agent, written)

    def findable_by_name(self) -> Yaml:
        # Swarm withholds the name until a health check has passed, and an agent is checked only once a
        # minute.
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
