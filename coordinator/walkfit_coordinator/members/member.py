"""What a leader knows about one member of a run."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from walkfit_coordinator.fleet.sessions import Session
from walkfit_core import tables
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert

#: A member that has come back this often without giving the answer that it owes counts as still away.
_MAX_FRUITLESS_RETURNS = 10


@dataclass(eq=False)
class Member:
    """One agent in a run: its name, its latest answers, and how far it has got through the orders.

    A member outlasts its connections. Its `session` is only the way to reach it just now.
    """

    name: str
    #: When it left. It means nothing while it is connected, unless it keeps leaving.
    away_since: float
    session: Session | None = None
    #: The process that last connected under this name, and what that can do.
    incarnation: str = ""
    abilities: frozenset[str] = frozenset()
    #: Whether the certificate with which it last left has been revoked.
    revoked: Callable[[], bool] = lambda: False

    #: Its description of its rows, or None until it has given one.
    description: tables.Description | None = None
    version: pb.Version = field(default_factory=pb.Version)
    #: In a private run, the key that its partners need.
    card: pb.Card = field(default_factory=pb.Card)
    #: In a private run, what it knows to have changed in its rows. None for a release that cannot count them.
    row_changes: pb.Changes | None = None
    #: In a private run, the fewest members that it accepts in a total.
    min_sites: int = 0
    #: Whether it has come back with another mask key.
    has_lost_key: bool = False
    #: How often it has come back with other rows.
    changes: int = 0
    #: Where its walks had got to, if they went on without a coordinator.
    estimate: pb.Estimate = field(default_factory=pb.Estimate)

    #: The id of the newest order that its process has obeyed, and of the newest that its session was sent.
    obeyed: int = 0
    sent: int = 0
    #: When it was first sent what it now owes.
    asked_at: float = 0.0
    _fruitless_returns: int = 0
    #: An agent of the first release gives no version of its rows, so they are recognised by their moments.
    #: This holds the id of the last Measure, and a hash of the answer.
    _moments: tuple[int, bytes] = (0, b"")
    #: By kind of order, the suspicions that came with its latest answer.
    _suspicions: dict[str, list[pb.Suspicion]] = field(default_factory=dict)

    @property
    def suspicions(self) -> list[pb.Suspicion]:
        """What it has found in its own columns that needs a look."""
        return [each for found in self._suspicions.values() for each in found]

    @property
    def awake(self) -> bool:
        return self.session is not None and self.session.awake

    @property
    def restless(self) -> bool:
        """Whether it keeps connecting and leaving again, with nothing to show for it."""
        return self._fruitless_returns > _MAX_FRUITLESS_RETURNS

    def seconds_away(self, now: float) -> float | None:
        return now - self.away_since if self.session is None or self.restless else None

    def arrive(self, session: Session) -> None:
        """Take a new session. All orders that this process has not obeyed will be sent again."""
        if session.incarnation != self.incarnation:
            self.obeyed = 0
        self.session, self.incarnation, self.abilities = session, session.incarnation, session.abilities
        self.sent = self.obeyed

    def leave(self, now: float, *, awaited: bool) -> None:
        if not self.restless:
            self.away_since = now
        self._fruitless_returns += awaited and self.sent > self.obeyed
        if self.session:
            self.revoked = self.session.revoked
        self.session = None

    def answered(self) -> None:
        """Note that the member has given the answer that the run was waiting for."""
        self._fruitless_returns = 0

    def note_suspicions(self, kind: str, report: pb.Report) -> None:
        self._suspicions[kind] = list(report.suspicions)

    def forget_plan(self) -> None:
        """Drop the suspicions that came from comparing its rows with those of an earlier plan's members."""
        self._suspicions = {"describe": self._suspicions.get("describe", [])}

    def describes_same_rows(self, report: pb.Report) -> bool:
        """Keep the member's description. Return False if an earlier one was of other rows."""
        description = convert.from_message(tables.Description, report.description)
        self.row_changes = report.changes if report.HasField("changes") else None
        if self.description is None:
            same = True
            self.answered()
        elif self.version.digest and report.version.digest:
            same = (report.version.digest, report.version.used) == (self.version.digest, self.version.used)
        else:
            same = replace(description, warnings=()) == replace(self.description, warnings=())
            same = same and not self.version.digest  # its moments were not kept
        if self.description is None or not same:
            self.description, self.version = description, report.version
        return same

    def shows_same_key(self, card: pb.Card) -> bool:
        """Keep the member's signed public key (its card). Return False if it had another key before."""
        same = self.card.key in (b"", card.key)
        self.card, self.has_lost_key = card, self.has_lost_key or not same
        return same

    def measures_same_rows(self, report: pb.Report) -> bool:
        """Return False if the member has no version, and gave other moments for this Measure before."""
        if self.version.digest:
            return True
        earlier = self._moments
        self._moments = (report.id, hashlib.sha256(report.moments.SerializeToString()).digest())
        return earlier[0] != report.id or earlier == self._moments
