"""Handing each converged model to its members, whenever they are next connected."""

from __future__ import annotations

import asyncio
import logging
from dataclasses import dataclass, replace

from walkfit_coordinator.fleet import Fleet, Listener, Session
from walkfit_coordinator.signals import listed
from walkfit_core.model import Model
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.abilities import Ability

#: With more members than this, each device's copy of the model names only its own rows.
_MAX_NAMED = 1000

#: A shorter wait for members is not worth a line in the log.
_NOTABLE_SECONDS = 2.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Publication:
    run: str
    model: Model
    #: By member, `Version.taken` of its rows in the model.
    taken: dict[str, int]


class Publisher(Listener):
    """It outlives a launch, so that a member which sleeps through the end of one is not passed over."""

    def __init__(self, fleet: Fleet) -> None:
        self.latest: Publication | None = None
        self._fleet = fleet
        self._document = ""
        #: By name, the process that has the latest model, and the agents that have a use for one.
        self._given: dict[str, str] = {}
        self._keen = {session.name for session in fleet.sessions.values() if session.wants_model}
        self._owed: set[str] = set()
        self._refused: set[str] = set()
        self._id = 0
        fleet.listeners.append(self)

    def publish(self, publication: Publication) -> None:
        self.latest, self._document, self._given = publication, publication.model.dump(), {}
        self._id, self._owed = self._fleet.next_id(), self._keen.intersection(publication.taken)
        for session in list(self._fleet.sessions.values()):
            self._give(session)

    async def delivered(self, seconds: float) -> list[str]:
        """Wait for every member that has a use for the model. Returns those who lack it after `seconds`."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + seconds
        notice = min(deadline, loop.time() + _NOTABLE_SECONDS)
        await self._fleet.until(lambda: not self._owed or loop.time() > notice)
        if self._owed and self.latest and loop.time() <= deadline:
            names, about = listed(sorted(self._owed)), {"run": self.latest.run}
            _log.info("Waiting up to %g s for %s to take the model.", seconds, names, extra=about)
            await self._fleet.until(lambda: not self._owed or loop.time() > deadline)
        return sorted(self._owed)

    def has_given(self, session: Session) -> bool:
        """Whether the agent's present process has the latest model."""
        return self._given.get(session.name) == session.incarnation and session.name not in self._refused

    def on_session(self, session: Session, cause: str) -> None:
        if session.live:
            (self._keen.add if session.wants_model else self._keen.discard)(session.name)
            if not session.wants_model:
                self._owed.discard(session.name)
            self._give(session)

    def on_report(self, session: Session, report: pb.Report) -> None:
        if self.latest and report.id == self._id:
            self._given[session.name] = session.incarnation
            self._owed.discard(session.name)
            self._refused.discard(session.name)
            if report.HasField("refusal"):
                self._refused.add(session.name)
                about = {"run": self.latest.run, "agent": session.name}
                _log.warning("It has not kept the model. %s", report.refusal.message, extra=about)

    def _give(self, session: Session) -> None:
        latest, name = self.latest, session.name
        if latest is None or name not in latest.taken or Ability.MODEL not in session.abilities:
            return
        if self._given.get(name) != session.incarnation:
            document = self._document
            if len(latest.taken) > _MAX_NAMED:
                document = replace(latest.model, sites={name: latest.model.sites[name]}).dump()
            delivery = pb.Delivery(document=document, taken=latest.taken[name])
            self._fleet.tell(session, pb.Order(id=self._id, model=delivery))
