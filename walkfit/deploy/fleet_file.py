"""The fleet file, which is checked before anything runs. docs/reference/deployment.md lists its keys."""

from __future__ import annotations

import ipaddress
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, get_type_hints

from walkfit.certs import check_names
from walkfit.deploy import COORDINATOR_PORT, DASHBOARD_PORT, DEFAULT_IMAGE, USER_ID
from walkfit.deploy.section import Section
from walkfit.log_choices import FORMATS, LEVELS
from walkfit_agent.site.allowed_columns import AllowedColumns
from walkfit_collector.access import Access, read_token
from walkfit_coordinator.fleet.mesh import Mesh
from walkfit_coordinator.job.job import OPTIONS, Job, Quorum
from walkfit_coordinator.job.submission import Submission
from walkfit_core.emulation import Emulation
from walkfit_core.maths.topology import TOPOLOGIES
from walkfit_core.tables import ReadOptions
from walkfit_core.wire import addresses
from walkfit_core.wire.tls.security import COLLECTOR, COORDINATOR

VERSION = 1

#: Values for a service's flags, by the names of their parameters.
Flags: TypeAlias = dict[str, Any]

_LOG_CHOICES = {"log_level": LEVELS, "log_format": FORMATS}
_FLEET_NAME = re.compile(r"[a-z0-9](?:[a-z0-9-]{0,28}[a-z0-9])?")


@dataclass(frozen=True)
class AgentEntry:
    """The settings of one agent, from its entry under `agents` in a fleet file."""

    name: str
    #: The data file's path as written in the fleet file, or None if the agent has none.
    data: Path | None
    mount_folder: bool
    #: Whether it gets a volume of its own as --state.
    state: bool
    #: Paths on the agent's host, as written in the fleet file.
    model_out: Path | None
    audit: Path | None
    user: str | None
    node: str | None
    flags: Flags


@dataclass(frozen=True)
class CoordinatorEntry:
    """The settings of the coordinator, from the sections `coordinator` and `job` of a fleet file."""

    node: str | None
    #: How many times to restart it after a failure. None if it serves or follows, and so is restarted after
    #: every exit.
    restarts: int | None
    #: The host's IP address and port for operators, if the file gives them.
    publish: tuple[str, int] | None
    topology_file: Path | None
    flags: Flags

    @property
    def serves(self) -> bool:
        return bool(self.flags.get("serve"))

    @property
    def is_long_running(self) -> bool:
        return self.restarts is None


@dataclass(frozen=True)
class CollectorEntry:
    """The settings of the collector, from the section `collector` of a fleet file."""

    node: str | None
    #: The host's IP address and port, if the file gives them.
    dashboard: tuple[str, int] | None
    allowed_hosts: tuple[str, ...]
    token_file: Path | None

    @property
    def is_exposed(self) -> bool:
        """Whether the dashboard is published beyond loopback, and so may be reached by any name."""
        return self.dashboard is not None and not addresses.is_loopback(self.dashboard[0])


@dataclass(frozen=True)
class FleetFile:
    """The checked contents of a fleet file."""

    #: The fleet file's folder, from which relative paths start.
    folder: Path
    name: str
    image: str
    agent_image: str
    tls: Path | None
    #: The logging flags, which every service gets.
    logging: Flags
    #: The emulation flags, which every agent gets: --link, --sleep and their seed.
    conditions: Flags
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
    name, image, tls = file.get("name", str, "walkfit"), file.get("image"), file.get("tls")
    # Agents default to the full image, because the user may not have built the small one.
    agent_image = file.get("agent-image", str, image or DEFAULT_IMAGE)
    job, coordinator, collector, listed = map(file.section, ("job", COORDINATOR, COLLECTOR, "agents"))
    logging, conditions = _logging(file), _conditions(file)
    file.close()
    if not _FLEET_NAME.fullmatch(name):
        raise file.error("`name` must be up to 30 small letters and digits, with '-' between them.", "name")
    if not (names := list(listed)):
        raise listed.error("There are no agents; list them under `agents`, as `NAME: {data: FILE}`.")
    with listed.locating_errors():
        check_names(names)
    leader = _coordinator(
        coordinator, job, names, folder, Emulation.parse(conditions.get("link"), conditions.get("sleep"))
    )
    if conditions and "seed" in leader.flags:
        conditions["seed"] = leader.flags["seed"]
    if leader.publish and not tls and not addresses.is_loopback(leader.publish[0]):
        raise coordinator.error(
            "Whoever reached that port could submit jobs; give the fleet `tls`, or publish on 127.0.0.1.",
            "publish",
        )
    agents = [_agent(name, listed.section(name), is_long_running=leader.is_long_running) for name in names]
    private = [agent.name for agent in agents if agent.flags.get("private")]
    if not tls and (private or leader.flags.get("private")):
        raise (listed.section(private[0]) if private else job).error(
            "`private` rests on certificates; give the fleet `tls`, a folder from `walkfit certs`.", "private"
        )
    if private and not (leader.serves or leader.flags.get("private")):
        raise listed.section(private[0]).error(
            f"{private[0]} would refuse this job; write `private: true` under `job` too.", "private"
        )
    return FleetFile(
        folder,
        name,
        image or DEFAULT_IMAGE,
        agent_image,
        folder / tls if tls else None,
        logging,
        conditions,
        leader,
        _collector(collector, folder),
        agents,
    )


def _logging(file: Section) -> Flags:
    flags = _given(file, dict.fromkeys(_LOG_CHOICES, str))
    for name, value in flags.items():
        if value not in _LOG_CHOICES[name]:
            key = name.replace("_", "-")
            raise file.error(f"`{key}` must be one of {', '.join(_LOG_CHOICES[name])}, not {value!r}.", key)
    return flags


def _conditions(file: Section) -> Flags:
    flags = _given(file, {"link": str, "sleep": str})
    with file.locating_errors("link"):
        Emulation.parse(flags.get("link"), None)
    with file.locating_errors("sleep"):
        Emulation.parse(flags.get("link"), flags.get("sleep"))
    return flags


def _agent(name: str, section: Section, *, is_long_running: bool) -> AgentEntry:
    data, reading = section.get("data", Path), _given(section, get_type_hints(ReadOptions))
    counts = _given(section, {"demo_site": int, "min_rows": int, "min_cell": int, "min_sites": int})
    rules = _given(
        section, {"allow_columns": tuple[str, ...], "private": bool, "no_tokens": bool, "no_formulas": bool}
    )
    objective, audit = _given(section, {"objective": str}), section.get("audit", Path)
    mount_folder, state = (
        section.get("mount-folder", bool, False),
        section.get("state", bool, is_long_running),
    )
    model_out, user, node = section.get("model-out", Path), section.get("user"), section.get("node")
    section.close()
    if name in (COORDINATOR, COLLECTOR):
        raise section.error(f"An agent cannot be called {name}; choose another name.")
    if (data is None and not objective) != ("demo_site" in counts):
        raise section.error(f"Give {name} its table with `data: FILE`, an `objective`, or else `demo-site`.")
    if any(count < 0 for count in counts.values()):
        raise section.error("`min-rows`, `min-cell`, `min-sites` and `demo-site` must be 0 or more.")
    if state and user and user.partition(":")[0] not in ("0", "root", str(USER_ID)):
        raise section.error(
            f"Only user {USER_ID} can write the volume for `state`; "
            f'let the group read the data, and write `user: "{USER_ID}:GID"`, or else `state: false`.',
            "user",
        )
    with section.locating_errors():
        ReadOptions(**reading)
        if "allow_columns" in rules:
            AllowedColumns(rules["allow_columns"])
    flags = reading | counts | rules | objective
    return AgentEntry(name, data, mount_folder, state, model_out, audit, user, node, flags)


def _coordinator(
    section: Section, job: Section, names: list[str], folder: Path, emulation: Emulation
) -> CoordinatorEntry:
    quorum = {"expect": len(names), **_given(section, {"patience": float, "min_agents": int})}
    if emulation.sleep:
        quorum.setdefault("patience", emulation.patience(Quorum.patience))
    flags = _given(section, {"json": bool, "serve": bool, "takeover": str})
    node, restarts = section.get("node"), section.get("restarts", int)
    publish = _address(section, "publish", COORDINATOR_PORT)
    section.close()
    with section.locating_errors():
        Quorum(**quorum)
    if flags.get("takeover", "never") != "never" and not 0 < section.get("takeover", float) < math.inf:
        raise section.error("`takeover` must be a number of seconds above 0, or never.", "takeover")
    if publish and not flags.get("serve"):
        raise section.error("`publish` is for submitting jobs, so it needs `serve: true`.", "publish")

    own = _job(job, names, folder) if list(job) or not flags.get("serve") else {}
    if not (flags.get("serve") or own.get("follow")):
        restarts = 3 if restarts is None else restarts
        if restarts < 0:
            raise section.error(f"`restarts` must be 0 or more, not {restarts}.", "restarts")
    elif restarts is not None:
        raise section.error(
            "A coordinator that serves or follows always restarts; leave this out.", "restarts"
        )
    topology_file = own["topology"] if isinstance(own.get("topology"), Path) else None
    return CoordinatorEntry(node, restarts, publish, topology_file, quorum | own | flags)


def _job(job: Section, names: list[str], folder: Path) -> Flags:
    fields = _given(job, {name: option.kind for name, option in OPTIONS.items()})
    following = _given(job, {"follow": bool, "interval": float})
    job.close()
    if "interval" in following and not following.get("follow"):
        raise job.error("`interval` is the time between refits, so it needs `follow: true`.", "interval")
    if "topology" in fields and fields["topology"] not in TOPOLOGIES:
        fields["topology"] = folder / fields["topology"]
    with job.locating_errors():
        checked = Job(**fields)
        checked.check_agents(len(names))
        Mesh(checked).check_covers(names)
        Submission(checked, Quorum(len(names)), following.get("interval"))
    flags = {
        OPTIONS[name].flag_name: not value if OPTIONS[name].negated else value
        for name, value in fields.items()
    }
    return flags | following


def _collector(section: Section, folder: Path) -> CollectorEntry:
    node, dashboard = section.get("node"), _address(section, "dashboard", DASHBOARD_PORT)
    hosts, token_file = section.get("allow-host", tuple[str, ...], ()), section.get("dashboard-token-file")
    section.close()
    token_file = folder / token_file if token_file else None
    with section.locating_errors():
        Access(hosts, read_token(token_file) if token_file else None)
    return CollectorEntry(node, dashboard, hosts, token_file)


def _address(section: Section, key: str, usual_port: int) -> tuple[str, int] | None:
    if (written := section.get(key)) is None:
        return None
    try:
        host, port = addresses.split(written)
        ipaddress.ip_address(host)
    except ValueError:
        raise section.error(f"`{key}` must be IP:PORT, such as 127.0.0.1:{usual_port}.", key) from None
    return host, port


def _given(section: Section, kinds: dict[str, Any]) -> Flags:
    values = {name: section.get(name.replace("_", "-"), kind) for name, kind in kinds.items()}
    return {name: value for name, value in values.items() if value is not None}
