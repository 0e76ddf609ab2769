"""The fleet file, checked as far as it can be before anything runs. docs/deploy.md describes its keys."""

from __future__ import annotations

import ipaddress
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, get_type_hints

from walkfit.certs import check_names
from walkfit.cli import logs
from walkfit.deploy import DEFAULT_IMAGE, USER_ID
from walkfit.deploy.section import Section
from walkfit_coordinator.job import OPTIONS, Attendance, Job
from walkfit_coordinator.mesh import Mesh
from walkfit_core.maths.topology import TOPOLOGIES
from walkfit_core.tables import ReadOptions
from walkfit_core.wire import addresses
from walkfit_core.wire.security import COLLECTOR, COORDINATOR

VERSION = 1

#: Values for a service's flags, by the names of their parameters.
Flags: TypeAlias = dict[str, Any]

_LOG_CHOICES = {"log_level": logs.LEVELS, "log_format": logs.FORMATS}
_FLEET_NAME = re.compile(r"[a-z0-9](?:[a-z0-9-]{0,28}[a-z0-9])?")


@dataclass(frozen=True)
class AgentEntry:
    """One entry of `agents`."""

    name: str
    #: As written, and None for a demo site.
    data: Path | None
    mount_folder: bool
    #: Whether it gets a volume of its own as --state.
    state: bool
    user: str | None
    node: str | None
    flags: Flags


@dataclass(frozen=True)
class CoordinatorEntry:
    """The sections `coordinator` and `job`."""

    node: str | None
    restarts: int
    topology_file: Path | None
    flags: Flags


@dataclass(frozen=True)
class CollectorEntry:
    """The section `collector`."""

    node: str | None
    #: The host's IP address and port, if the file gives them.
    dashboard: tuple[str, int] | None


@dataclass(frozen=True)
class FleetFile:
    """What a fleet file says."""

    #: The fleet file's folder, from which relative paths start.
    folder: Path
    name: str
    image: str
    tls: Path | None
    #: For every service.
    logging: Flags
    coordinator: CoordinatorEntry
    collector: CollectorEntry
    agents: list[AgentEntry]


def read(path: Path) -> FleetFile:
    file, folder = Section.load(path), path.absolute().parent
    version = file.get("version", int)
    if version is not None and version > VERSION:
        raise file.error(f"Version {version} is for a newer walkfit; upgrade this one.", "version")
    if version != VERSION:
        raise file.error(f"Begin the file with `version: {VERSION}`.", "version")
    name, image, tls = (
        file.get("name", str, "walkfit"),
        file.get("image", str, DEFAULT_IMAGE),
        file.get("tls"),
    )
    job, coordinator, collector, listed = map(file.section, ("job", COORDINATOR, COLLECTOR, "agents"))
    logging = _logging(file)
    file.close()
    if not _FLEET_NAME.fullmatch(name):
        raise file.error("`name` must be up to 30 small letters and digits, with '-' between them.", "name")
    if not (agents := _agents(listed)):
        raise listed.error("There are no agents; list them under `agents`, as `NAME: {data: FILE}`.")
    return FleetFile(
        folder,
        name,
        image,
        folder / tls if tls else None,
        logging,
        _coordinator(coordinator, job, [agent.name for agent in agents], folder),
        _collector(collector),
        agents,
    )


def _logging(file: Section) -> Flags:
    flags = _given(file, dict.fromkeys(_LOG_CHOICES, str))
    for name, value in flags.items():
        if value not in _LOG_CHOICES[name]:
            key = name.replace("_", "-")
            raise file.error(f"`{key}` must be one of {', '.join(_LOG_CHOICES[name])}, not {value!r}.", key)
    return flags


def _agents(listed: Section) -> list[AgentEntry]:
    with listed.blamed():
        check_names(list(listed))
    return [_agent(name, listed.section(name)) for name in listed]


def _agent(name: str, section: Section) -> AgentEntry:
    data, reading = section.get("data", Path), _given(section, get_type_hints(ReadOptions))
    counts = _given(section, {"demo_site": int, "min_rows": int})
    mount_folder, state = section.get("mount-folder", bool, False), section.get("state", bool, False)
    user, node = section.get("user"), section.get("node")
    section.close()
    if name in (COORDINATOR, COLLECTOR):
        raise section.error(f"An agent cannot be called {name}; choose another name.")
    if (data is None) != ("demo_site" in counts):
        raise section.error(f"Give {name} its table with `data: FILE`, or else `demo-site`.")
    if any(count < 0 for count in counts.values()):
        raise section.error("`min-rows` and `demo-site` must be 0 or more.")
    if state and user and user.partition(":")[0] not in ("0", "root", str(USER_ID)):
        raise section.error(
            f"Only user {USER_ID} can write the volume for `state`; "
            f'let the group read the data, and write `user: "{USER_ID}:GID"`.',
            "user",
        )
    with section.blamed():
        ReadOptions(**reading)
    return AgentEntry(name, data, mount_folder, state, user, node, reading | counts)


def _coordinator(section: Section, job: Section, names: list[str], folder: Path) -> CoordinatorEntry:
    fields = _given(job, {name: option.kind for name, option in OPTIONS.items()})
    job.close()
    topology_file = None
    if "topology" in fields and fields["topology"] not in TOPOLOGIES:
        topology_file = fields["topology"] = folder / fields["topology"]
    with job.blamed():
        checked = Job(**fields)
        checked.check_agents(len(names))
        Mesh(checked).check_covers(names)
    flags = {
        OPTIONS[name].flag_name: not value if OPTIONS[name].negated else value
        for name, value in fields.items()
    }

    attendance = {"expect": len(names), **_given(section, {"patience": float, "min_agents": int})}
    output = _given(section, {"json": bool})
    node, restarts = section.get("node"), section.get("restarts", int, 3)
    section.close()
    if restarts < 0:
        raise section.error(f"`restarts` must be 0 or more, not {restarts}.", "restarts")
    with section.blamed():
        Attendance(**attendance)
    return CoordinatorEntry(node, restarts, topology_file, attendance | flags | output)


def _collector(section: Section) -> CollectorEntry:
    node, dashboard = section.get("node"), section.get("dashboard")
    section.close()
    if dashboard is None:
        return CollectorEntry(node, None)
    try:
        host, port = addresses.split(dashboard)
        ipaddress.ip_address(host)
    except ValueError:
        raise section.error("`dashboard` must be IP:PORT, such as 127.0.0.1:8000.", "dashboard") from None
    return CollectorEntry(node, (host, port))


def _given(section: Section, kinds: dict[str, Any]) -> Flags:
    values = {name: section.get(name.replace("_", "-"), kind) for name, kind in kinds.items()}
    return {name: value for name, value in values.items() if value is not None}
