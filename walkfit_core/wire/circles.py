"""Circles: the members of a private plan, each with the version of its rows.

Two totals give away their difference. So the circles of one launch either have the same rows, or differ by
at least LEAST sites. A leader keeps to that, and each agent holds it to that.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.security import Security

#: The fewest sites in a total, and in the difference of two.
LEAST = limits.MIN_PRIVATE_AGENTS

#: How many of a launch's latest circles are kept in mind.
REMEMBERED = 16

#: A member shares masks with this many on each side of it, in a ring of them all.
_REACH = 20


class Rows(NamedTuple):
    """The fields of a Version that say which rows it is of."""

    rows: int
    digest: str
    used: str


Circle: TypeAlias = Mapping[str, Rows]


def require_tls(security: Security) -> None:
    """Certificates vouch for the members' keys, and TLS hides the tokens that a leader relays."""
    if security.identity is None:
        raise InputError("--private needs --tls on every service; make the folders with `walkfit certs`.")


def rows_of(version: pb.Version) -> Rows:
    return Rows(version.rows, version.digest, version.used)


def from_message(message: pb.Circle) -> Circle:
    return {name: rows_of(message.members[name]) for name in sorted(message.members)}


def to_message(circle: Circle) -> pb.Circle:
    return pb.Circle(members={name: pb.Version(**rows._asdict()) for name, rows in circle.items()})


def from_json(circles: Iterable[Mapping[str, list[object]]]) -> list[Circle]:
    return [
        {name: Rows(int(str(rows)), str(digest), str(used)) for name, (rows, digest, used) in circle.items()}
        for circle in circles
    ]


def digest(circle: Circle) -> bytes:
    return hashlib.sha256(json.dumps(circle, sort_keys=True).encode()).digest()


def differing(one: Circle, other: Circle) -> set[str]:
    """The sites that only one of them has, or that bring other rows to the job."""
    both = one.keys() & other.keys()
    return (one.keys() ^ other.keys()) | {name for name in both if one[name].used != other[name].used}


def too_close(circle: Circle, earlier: Iterable[Circle]) -> Circle | None:
    """The latest of the `earlier` circles that rules this one out."""
    close = [each for each in earlier if 0 < len(differing(circle, each)) < LEAST]
    return close[-1] if close else None


def remembering(earlier: Iterable[Circle], circle: Circle) -> list[Circle]:
    return [*(each for each in earlier if each != circle), circle][-REMEMBERED:]


def ring(names: Iterable[str]) -> list[str]:
    """An order that follows from the names alone, so that no leader can choose a member's partners."""
    seed = hashlib.sha256(json.dumps(names := sorted(names)).encode()).digest()
    return sorted(names, key=lambda name: hashlib.sha256(seed + name.encode()).digest())


def partners(ring: list[str], name: str) -> set[str]:
    place = ring.index(name)
    return {ring[(place + step) % len(ring)] for step in range(-_REACH, _REACH + 1)} - {name}
