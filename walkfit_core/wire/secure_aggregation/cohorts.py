"""The cohorts of secure aggregation, which the protocol calls circles, and the rule on their differences.

A circle is the members of a private plan, each with the version of its rows. Two totals give away their
difference. So any two circles of one launch have the very same rows, or are known to differ at LEAST sites
and in LEAST_ROWS rows, with LEAST_OTHER_ROWS of those outside any one site. A leader keeps to that rule, and
each agent holds the leader to it.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.tls.security import Security

#: The fewest sites in a total, and in the difference of two.
LEAST = limits.MIN_PRIVATE_AGENTS

#: The fewest rows in the difference of two totals.
LEAST_ROWS = 10

#: The fewest rows that are left of a total, or of the difference of two, once a member subtracts its own.
LEAST_OTHER_ROWS = 5

#: The rule in words, for messages.
RULE = (
    f"private totals may differ only by {LEAST} sites or more and {LEAST_ROWS} rows or more, "
    f"with {LEAST_OTHER_ROWS} rows or more outside any one site"
)

#: A count of rows leaves a site only as one of these, rounded down.
_BANDS = (0, 1, 4, 8)

#: The rows that are assumed for a member which cannot count them, so that three such members are enough.
_UNCOUNTED = 4

#: How many of a launch's latest circles are kept in mind.
REMEMBERED = 16

#: The members are arranged in a ring, and each shares masks with this many on either side of it.
_REACH = 20


class Rows(NamedTuple):
    """The version of one member's rows, as a hashable copy of the fields of a `Version` message."""

    rows: int
    digest: str
    used: str
    size: int = 0

    @property
    def identity(self) -> tuple[int, str, str]:
        """The fields that every release knows, to which masks are bound."""
        return self.rows, self.digest, self.used


Circle: TypeAlias = Mapping[str, Rows]

#: By member, what it knows to have changed. A member of an earlier release has no entry.
Changes: TypeAlias = Mapping[str, pb.Changes]


def require_tls(security: Security) -> None:
    """Raise InputError without TLS, which authenticates the members' keys and hides relayed tokens."""
    if security.identity is None:
        raise InputError("--private needs --tls on every service; make the folders with `walkfit certs`.")


def too_few_members(min_sites: int, members: int) -> str:
    """Return why a site with this --min-sites stays out of a circle of so many members, or else nothing."""
    reason = (
        f"Its --min-sites is {min_sites:,}, and only {members:,} sites can take part; "
        "add sites, or have the site lower that limit."
    )
    return reason if members < min_sites else ""


def banded(rows: int) -> int:
    """Round a count of rows down, so that no small count leaves a site exactly."""
    return max(band for band in _BANDS if band <= rows)


def change_key(used: str) -> str:
    """Return the key in a `Changes` for the earlier rows that were named `used`."""
    return used[:8]


def rows_of(version: pb.Version) -> Rows:
    return Rows(version.rows, version.digest, version.used, version.size)


def version_of(rows: Rows) -> pb.Version:
    return pb.Version(**rows._asdict())


def from_message(message: pb.Circle) -> Circle:
    return {name: rows_of(message.members[name]) for name in sorted(message.members)}


def to_message(circle: Circle, changes: Changes | None = None) -> pb.Circle:
    return pb.Circle(members={name: version_of(rows) for name, rows in circle.items()}, changes=changes)


def from_json(circles: Iterable[Mapping[str, list[object]]]) -> list[Circle]:
    """Read stored cohorts. Earlier releases stored no size, which is then 0."""

    def read(rows: object, digest: object, used: object, size: object = 0) -> Rows:
        return Rows(int(str(rows)), str(digest), str(used), int(str(size)))

    return [{name: read(*fields) for name, fields in circle.items()} for circle in circles]


def digest(circle: Circle) -> bytes:
    identities = {name: rows.identity for name, rows in circle.items()}
    return hashlib.sha256(json.dumps(identities, sort_keys=True).encode()).digest()


def differing(one: Circle, other: Circle) -> set[str]:
    """Return the sites that only one of the circles has, or that cannot show that their rows are the same."""
    both = one.keys() & other.keys()
    return (one.keys() ^ other.keys()) | {name for name in both if one[name].used != other[name].used}


def known_changes(circle: Circle, changes: Changes, earlier: Circle) -> dict[str, int]:
    """Return for each `differing` site how many rows are known to differ. It is 0 where none is."""

    def count(name: str) -> int:
        if name not in circle or name not in earlier:
            return (circle.get(name) or earlier[name]).size or _UNCOUNTED
        return changes[name].rows.get(change_key(earlier[name].used), 0) if name in changes else _UNCOUNTED

    return {name: count(name) for name in sorted(differing(circle, earlier))}


def is_too_close(circle: Circle, changes: Changes, earlier: Circle) -> bool:
    counts = known_changes(circle, changes, earlier).values()
    enough = sum(map(bool, counts)) >= LEAST and sum(counts) >= LEAST_ROWS and _hides_rows(counts)
    return bool(counts) and not enough


def is_lopsided(circle: Circle) -> bool:
    """Whether one member could subtract its own rows from a total, and be left with only a few."""
    return not _hides_rows(known_changes(circle, {}, {}).values())


def _hides_rows(counts: Collection[int]) -> bool:
    return sum(counts) - max(counts, default=0) >= LEAST_OTHER_ROWS


def too_close(circle: Circle, changes: Changes, accepted: Sequence[Circle]) -> Circle | None:
    """Return the latest of the `accepted` circles that rules this one out, or None.

    A circle with exactly the rows of an accepted one reveals nothing new, so it is never ruled out.
    """
    if not all(differing(circle, each) for each in accepted):
        return None
    return next((each for each in reversed(accepted) if is_too_close(circle, changes, each)), None)


def remembering(earlier: Iterable[Circle], circle: Circle) -> list[Circle]:
    return [*(each for each in earlier if differing(each, circle)), circle][-REMEMBERED:]


def ring(names: Iterable[str]) -> list[str]:
    """Return the names in an order that depends only on them, so no leader can choose one's partners."""
    seed = hashlib.sha256(json.dumps(names := sorted(names)).encode()).digest()
    return sorted(names, key=lambda name: hashlib.sha256(seed + name.encode()).digest())


def partners(ring: list[str], name: str) -> set[str]:
    place = ring.index(name)
    return {ring[(place + step) % len(ring)] for step in range(-_REACH, _REACH + 1)} - {name}
