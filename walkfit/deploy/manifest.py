"""A fleet's services, in the format that Compose and Swarm share."""

from __future__ import annotations

import csv
import hashlib
import io
from pathlib import Path

from walkfit.deploy import (
    AGENT_PORT,
    COLLECTOR_PORT,
    COORDINATOR_PORT,
    DASHBOARD_PORT,
    HOME,
    NO_OUTSIDE_DNS,
    QUICK_DNS,
)
from walkfit.deploy.fleet_file import AgentEntry, Flags
from walkfit.deploy.targets import DATABASE_SUFFIXES, Target, Yaml
from walkfit_core.errors import InputError
from walkfit_core.tables.compression import unpacked_name
from walkfit_core.tables.patterns import split_pattern
from walkfit_core.wire.tls.identity import AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE
from walkfit_core.wire.tls.revocation_list import LIST_FILE
from walkfit_core.wire.tls.security import COLLECTOR, COORDINATOR, Security

_SECRETS = "/run/secrets"
_TOPOLOGY = "topology.txt"
_TOKEN = "token.txt"
_MODEL = f"{HOME}/model.json"

#: The extensions that the small agent image can read. Any other file may be Parquet, which needs the full
#: image. The file may be on another host, so only its name can be examined.
_SMALL_IMAGE_READS = (
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".data",
    ".xlsx",
    ".jsonl",
    ".ndjson",
    *DATABASE_SUFFIXES,
)

#: Log rotation, without which Docker would keep every line of a fleet that runs for years.
_BOUNDED_LOG = {"driver": "json-file", "options": {"max-size": "10m", "max-file": "3"}}

#: Swarm's limit on the length of the fleet's name and the service's name together.
_MAX_SERVICE_NAME = 63

#: The time between health checks. Swarm gives a service its DNS name only after a check, so services that are
#: dialled by name are checked often. Agents are checked seldom, because each check starts Python.
_CHECK_SECONDS = {COLLECTOR: 3, COORDINATOR: 5, "agent": 60}

#: The collector never exits, so it gets a cheaper probe than `walkfit health`. This one also fails while the
#: database cannot be written.
_COLLECTOR_PROBE = (
    f"import http.client as h; c = h.HTTPConnection('127.0.0.1', {DASHBOARD_PORT}); "
    "c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"
)


class Manifest:
    """The services, volumes and secrets that run a fleet, as they go into a Compose or Swarm file."""

    def __init__(self, target: Target) -> None:
        self._target, self._fleet = target, target.fleet
        #: The content of each secret, by name.
        self.secrets: dict[str, bytes] = {}
        self.services = {COORDINATOR: self._coordinator(), COLLECTOR: self._collector()}
        self.volumes: Yaml = {COORDINATOR: {}, COLLECTOR: {}}
        for agent in self._fleet.agents:
            service = self._service_name(agent)
            self.services[service] = self._agent(agent, service)

    def _coordinator(self) -> Yaml:
        settings = self._fleet.coordinator
        flags = {"collector": f"{COLLECTOR}:{COLLECTOR_PORT}", "state": HOME}
        flags |= ({"out": _MODEL} if "target" in settings.flags else {}) | settings.flags
        files = {}
        if settings.topology_file:
            flags["topology"], files[_TOPOLOGY] = (
                f"{_SECRETS}/{_TOPOLOGY}",
                settings.topology_file.read_bytes(),
            )
        return {
            **self._service(COORDINATOR, COORDINATOR, COORDINATOR_PORT, flags, files),
            "volumes": [f"{COORDINATOR}:{HOME}"],
            **(self._target.jobs_port() if settings.serves else {}),
            # Docker cannot tell a crash from bad input or a failed fit, so a single job's restarts are
            # limited.
            **self._target.scheduling(settings.node, settings.restarts),
        }

    def _collector(self) -> Yaml:
        settings = self._fleet.collector
        flags: Flags = {"http": f"0.0.0.0:{DASHBOARD_PORT}", "db": f"{HOME}/walkfit.db"}
        flags["allow_host"] = settings.allowed_hosts or False
        flags["dashboard_token_file"] = f"{_SECRETS}/{_TOKEN}" if settings.token_file else False
        service = self._service(COLLECTOR, COLLECTOR, COLLECTOR_PORT, flags, {})
        if not settings.allowed_hosts and not settings.is_exposed:
            # Allowing any one name makes the collector refuse unknown names. An older image ignores this
            # variable, whereas it would reject the flag.
            service["environment"] = {**service["environment"], "WALKFIT_ALLOW_HOST": "localhost"}
        if file := settings.token_file:
            # The secret is named by its file's time, because a digest would let a reader of the manifest test
            # guesses at the token.
            token = self._secret(_TOKEN, file.read_bytes(), edition=f"{file.stat().st_mtime_ns:x}")
            service["secrets"] = [*service.get("secrets", ()), token]
        return {
            **service,
            "volumes": [f"{COLLECTOR}:{HOME}"],
            **self._target.dashboard(),
            **self._target.scheduling(settings.node, None),
        }

    def _agent(self, agent: AgentEntry, service: str) -> Yaml:
        flags = {"name": agent.name, "coordinator": f"{COORDINATOR}:{COORDINATOR_PORT}", **agent.flags}
        flags |= self._fleet.conditions
        extras: Yaml = {"user": agent.user} if agent.user else {}
        if agent.data is None or _suits_small_image(agent.data):
            extras["image"] = self._fleet.agent_image
        mounts: list[Yaml | str] = []
        if agent.data is not None:
            flags["data"], mount = self._data_mount(agent, agent.data)
            mounts.append(mount)
        if agent.state:
            flags["state"], self.volumes[service] = HOME, {}
            mounts.append(f"{service}:{HOME}")
        for flag, what, written in (("model_out", "model", agent.model_out), ("audit", "audit", agent.audit)):
            if written is not None:  # its folder is mounted, as the file is replaced or rotated
                path = self._target.output_path(agent, written, what)
                flags[flag] = f"/{what}/{path.name}"
                mounts.append({"type": "bind", "source": str(path.parent), "target": f"/{what}"})
        if self._fleet.coordinator.is_long_running:
            # If the coordinator is gone, agents must find a standby leader by name, because its container may
            # have a new IP address.
            flags["advertise"] = f"{service}:{AGENT_PORT}"
            extras |= self._target.findable_by_name()
            if agent.state:
                flags.setdefault("model_out", _MODEL)
        return {
            **self._service("agent", agent.name, AGENT_PORT, flags, {}),
            **extras,
            **({"volumes": mounts} if mounts else {}),
            **self._target.scheduling(agent.node, None),
        }

    def _data_mount(self, agent: AgentEntry, written: Path) -> tuple[str, Yaml]:
        """Return the agent's --data inside its container, and the read-only mount that puts it there.

        A rotated log's files come and go, as do the -wal and -shm files of a database, so those need their
        folder.
        """
        path = self._target.data_path(agent, written)
        is_pattern = self._target.is_pattern(path)
        is_database = "table" in agent.flags or "query" in agent.flags or self._target.is_database(path)
        folder, rest = split_pattern(path) if is_pattern else (path.parent, Path(path.name))
        data = f"/data/{rest.as_posix()}"
        source, target = (
            (folder, "/data") if agent.mount_folder or is_pattern or is_database else (path, data)
        )
        return data, {"type": "bind", "source": str(source), "target": target, "read_only": True}

    def _service(self, command: str, name: str, port: int, flags: Flags, files: dict[str, bytes]) -> Yaml:
        tls: Flags = {}
        if self._fleet.tls:
            security = Security.load(self._fleet.tls / name, name)
            identity, revoked = security.identity, security.revocations.held
            assert identity is not None
            tls["tls"] = _SECRETS
            files = files | {
                AUTHORITY_FILE: identity.authority,
                CERTIFICATE_FILE: identity.certificate,
                KEY_FILE: identity.key,
                **({LIST_FILE: revoked.pem} if revoked.number else {}),
            }
        probe = ["walkfit", "health", f"127.0.0.1:{port}", *_arguments(tls)]
        if command == COLLECTOR:
            probe = ["python", "-S", "-c", _COLLECTOR_PROBE]
        service = {
            "image": self._fleet.image,
            "command": [
                command,
                *_arguments(
                    {"listen": f"0.0.0.0:{port}", **flags, **self._fleet.logging, **tls, "insecure": not tls}
                ),
            ],
            "init": True,  # otherwise a SIGTERM that comes while Python is starting is ignored
            "read_only": True,
            "cap_drop": ["ALL"],
            "dns": [NO_OUTSIDE_DNS],
            "environment": QUICK_DNS,
            **({"logging": _BOUNDED_LOG} if self._fleet.coordinator.is_long_running else {}),
            "healthcheck": {
                "test": ["CMD", *probe],
                "interval": f"{_CHECK_SECONDS[command]}s",
                "timeout": "30s",
                "start_period": "300s",  # an agent reads its file before it listens
            },
        }
        return service | ({"secrets": [self._secret(*file) for file in files.items()]} if files else {})

    def _secret(self, file: str, content: bytes, edition: str = "") -> Yaml:
        """Register a secret, and return the entry that mounts it as `file`.

        Swarm's secrets cannot change, so each is named after its content or `edition`, and a renewal makes a
        new one.
        """
        name = f"{Path(file).stem}-{edition or hashlib.sha256(content).hexdigest()[:16]}"
        self.secrets[name] = content
        return self._target.secret(name, file)

    def _service_name(self, agent: AgentEntry) -> str:
        name = f"agent-{agent.name.lower().replace('.', '-')}"
        if name in self.services:
            raise InputError(f"{agent.name} and another agent would both be the service {name}; rename one.")
        if len(f"{self._fleet.name}_{name}") > _MAX_SERVICE_NAME:
            raise InputError(
                f"{self._fleet.name}_{name} is too long for a service; shorten one of the names."
            )
        return name


def _suits_small_image(data: Path) -> bool:
    return unpacked_name(data.name.rstrip("*")).lower().endswith(_SMALL_IMAGE_READS)


def _arguments(flags: Flags) -> list[str]:
    """Format flags as command-line arguments. They use `=`, so that a value may start with a dash."""
    return [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={_spelled(value)}")
        for name, value in flags.items()
        if value is not False
    ]


def _spelled(value: object) -> str:
    if not isinstance(value, tuple):
        return str(value)
    row = io.StringIO()
    csv.writer(row, lineterminator="").writerow(value)
    return row.getvalue()
