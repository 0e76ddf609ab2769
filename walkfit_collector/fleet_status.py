"""A fleet's status as its leader last sent it: each device's model, problems and certificate.

A status belongs to a launch and to none of its runs, so its arrival says nothing about whether a run is
alive. It is stored as it came, with the collector's own time of arrival. Every age is the leader's figure
plus the time since then, so the clocks of two machines are never compared.
"""

import functools
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from google.protobuf.message import DecodeError

from walkfit_collector import events
from walkfit_collector.records import numbers_in_order
from walkfit_core import limits
from walkfit_core.wire import collector_pb2 as pb
from walkfit_core.wire.jobs_pb2 import AgentList, KnownAgent
from walkfit_core.wire.tls import expiry

#: A leader sends the status about every 30 s, so after this long it has missed two and is late with a third.
STALE_SECONDS = 90.0
#: Only this many launches keep a status: those that sent one most recently.
KEPT_LAUNCHES = 8

#: Which model a device holds. The first three are reported by the device itself. A device that cannot report,
#: or has not been seen, has either "acknowledged" the latest model or is "unknown".
ModelState = Literal["latest", "other", "none", "acknowledged", "unknown"]
MODEL_STATES: tuple[ModelState, ...] = get_args(ModelState)

#: The start of the year 10000, which is past the last date that a certificate can hold.
_MAX_UNIX_SECONDS = 253_402_300_800


@dataclass(frozen=True)
class Device:
    """One agent in a fleet's status. Its ages are as they were when the status was sent."""

    name: str
    connected: bool
    #: How long the agent has been connected or away. None if the leader has not seen it.
    seconds: float | None
    model: ModelState
    #: The next four fields describe the model that the agent holds. They are empty or None if unknown.
    target: str
    rows: int | None
    run: str
    model_age: float | None
    problems: Sequence[str]
    #: A Unix time, or None without TLS.
    certificate_expires: float | None

    @property
    def has_latest(self) -> bool:
        return self.model in ("latest", "acknowledged")

    @property
    def confirmed(self) -> bool:
        """Whether the device itself has said what it holds."""
        return self.model not in ("acknowledged", "unknown")


@dataclass(frozen=True)
class FleetStatus:
    """The latest status of one launch's fleet, which came at the Unix time `heard` and is read at `now`."""

    launch: str
    heard: float
    now: float
    devices: Sequence[Device]

    @property
    def age(self) -> float:
        return max(0.0, self.now - self.heard)

    @property
    def stale(self) -> bool:
        """Whether the status is too old to trust.

        A status from the future is stale too, because the clock has been set back and its age is unknown.
        """
        return abs(self.now - self.heard) > STALE_SECONDS

    def aged(self, seconds: float | None) -> float | None:
        """Add the time since the status arrived to one of the ages that it reports."""
        return None if seconds is None else seconds + self.age

    def certificate(self, device: Device) -> Literal["valid", "expiring", "expired"] | None:
        if device.certificate_expires is None:
            return None
        left = device.certificate_expires - self.now
        return "expired" if left < 0 else "expiring" if left <= expiry.NOTICE_SECONDS else "valid"


def keep(db: sqlite3.Connection, launch: str, event: pb.RunEvent, now: float) -> None:
    """Store a launch's status in place of its last one. A repeat of the same event is ignored."""
    repeated = db.execute("SELECT 1 FROM fleets WHERE launch = ? AND event = ?", (launch, event.id))
    if event.id and repeated.fetchone():
        return
    try:
        _devices(event.agents)
    except DecodeError:
        return
    # A replaced row gets the highest rowid, so rowids are in order of arrival whatever the clock does.
    db.execute("REPLACE INTO fleets VALUES (?, ?, ?, ?)", (launch, event.id, now, event.agents))
    db.execute(
        "DELETE FROM fleets WHERE rowid NOT IN (SELECT rowid FROM fleets ORDER BY rowid DESC LIMIT ?)",
        (KEPT_LAUNCHES,),
    )


def read(db: sqlite3.Connection, launch: str | None, now: float) -> FleetStatus | None:
    """Return a launch's status, if it has one.

    With no `launch`, return the newest launch's, or else the last to arrive.
    """
    query = db.execute(_CURRENT) if launch is None else db.execute(_OF_LAUNCH, (launch,))
    row = query.fetchone()
    return FleetStatus(row[0], row[1], now, _devices(row[2])) if row else None


_OF_LAUNCH = "SELECT launch, heard, body FROM fleets WHERE launch = ?"
_CURRENT = """SELECT launch, heard, body FROM fleets
    ORDER BY launch = (SELECT id FROM launches ORDER BY launches.launch DESC LIMIT 1) DESC,
        rowid DESC LIMIT 1"""


@functools.lru_cache(maxsize=2)  # the page asks every second for a status that seldom changes
def _devices(body: bytes) -> Sequence[Device]:
    """Parse a stored AgentList into one device per name, in order of name."""
    agents = AgentList.FromString(body).agents[: limits.MAX_AGENTS]
    named = {agent.name: agent for agent in agents if events.is_name(agent.name)}
    return tuple(_device(named[name]) for name in sorted(named, key=numbers_in_order))


def _device(agent: KnownAgent) -> Device:
    def seconds(field: Literal["seconds", "model_age", "certificate_expires"]) -> float | None:
        value: float = getattr(agent, field)
        return value if agent.HasField(field) and 0 <= value < _MAX_UNIX_SECONDS else None

    holding, problems = agent.holding, list(agent.problems)
    if holding.problem and not any(holding.problem in problem for problem in problems):
        problems.append(holding.problem)
    return Device(
        name=agent.name,
        connected=agent.connected,
        seconds=seconds("seconds"),
        model=_model_state(agent),
        target=holding.target,
        rows=holding.rows or None,
        run=holding.provenance.run[: limits.MAX_NAME_LENGTH],
        model_age=seconds("model_age"),
        problems=problems,
        certificate_expires=seconds("certificate_expires") or None,
    )


def _model_state(agent: KnownAgent) -> ModelState:
    if not agent.HasField("holding"):
        return "acknowledged" if agent.has_model else "unknown"
    if not agent.holding.digest:
        return "none"
    return "latest" if agent.has_model else "other"
