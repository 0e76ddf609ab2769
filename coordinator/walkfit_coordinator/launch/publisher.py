"""Handing each converged model to its members, whenever they are next connected."""

from __future__ import annotations

import asyncio
import logging
from dataclasses import dataclass, replace

from walkfit_coordinator.fleet.sessions import Fleet, Listener, Session
from walkfit_coordinator.job.signals import listed
from walkfit_core.launches import launch_of
from walkfit_core.model import Model, digest_of
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.abilities import Ability

#: With more members than this, each device's copy of the model names only its own rows.
_MAX_NAMED = 1000

#: A shorter wait for members is not worth a line in the log.
_NOTABLE_SECONDS = 2.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Publication:
    """A converged model, with what its members need in order to keep it."""

    run: str
    model: Model
    #: By member, the counter `Version.taken` of its rows in the model, by which it orders its models.
    taken: dict[str, int]
    #: Who fitted the model, and when, in seconds since 1970. An earlier release stored neither.
    leader: str = ""
    fitted: float = 0.0


class Publisher(Listener):
    """The sender of the latest model to each of its members that does not hold it yet.

    It outlives a launch, so that a member which sleeps through the end of one still gets its model.
    """

    def __init__(self, fleet: Fleet) -> None:
        self.latest: Publication | None = None
        #: The launches that began after the latest model's. A deputy may have given devices a model of one of
        #: them, which must not be replaced.
        self.later_launches: set[str] = set()
        self._fleet = fleet
        self._document = self._digest = ""
        #: By agent, its `_delivery_state` when it answered the delivery of the latest model.
        self._answered: dict[str, tuple[str, ...]] = {}
        self._refused: set[str] = set()
        #: The agents that have a use for a model, and the members among them that lack the latest.
        self._wanting = {session.name for session in fleet.sessions.values() if session.wants_model}
        self._undelivered: set[str] = set()
        self._id = 0
        fleet.listeners.append(self)

    def publish(self, publication: Publication) -> None:
        self.latest, self._answered, self.later_launches = publication, {}, set()
        self._document, self._digest = publication.model.dump(), digest_of(publication.model)
        self._id, self._undelivered = self._fleet.next_id(), self._wanting.intersection(publication.taken)
        for session in list(self._fleet.sessions.values()):
            self._deliver(session)

    async def delivered(self, seconds: float) -> list[str]:
        """Wait until each member that wants the model has it. Return those that lack it after `seconds`."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + seconds
        notice = min(deadline, loop.time() + _NOTABLE_SECONDS)
        await self._fleet.until(lambda: not self._undelivered or loop.time() > notice)
        if self._undelivered and self.latest and loop.time() <= deadline:
            names, about = listed(sorted(self._undelivered)), {"run": self.latest.run}
            _log.info("Waiting up to %g s for %s to take the model.", seconds, names, extra=about)
            await self._fleet.until(lambda: not self._undelivered or loop.time() > deadline)
        return sorted(self._undelivered)

    def has_latest(self, session: Session) -> bool:
        """Whether the agent holds the latest model or, if its release cannot say, has acknowledged it."""
        if self.latest is None:
            return False
        if session.status is not None:
            return session.status.holding.digest == self._digest
        # Such a release acknowledges a model whose `taken` is 0, and yet may keep its earlier model.
        kept = session.name not in self._refused and self.latest.taken.get(session.name, 0) > 0
        return kept and self._answered.get(session.name) == _delivery_state(session)

    def on_session(self, session: Session, cause: str) -> None:
        if session.live:
            (self._wanting.add if session.wants_model else self._wanting.discard)(session.name)
            if not session.wants_model:
                self._undelivered.discard(session.name)
            self._deliver(session)

    def on_status(self, session: Session) -> None:
        if self._id not in session.asked:  # or else the model is on its way
            self._deliver(session)

    def on_report(self, session: Session, report: pb.Report) -> None:
        if self.latest and report.id == self._id:
            self._answered[session.name] = _delivery_state(session)
            self._undelivered.discard(session.name)
            self._refused.discard(session.name)
            if report.HasField("refusal"):
                self._refused.add(session.name)
                about = {"run": self.latest.run, "agent": session.name}
                _log.warning("It has not kept the model. %s", report.refusal.message, extra=about)

    def _deliver(self, session: Session) -> None:
        latest, name = self.latest, session.name
        if latest is None or name not in latest.taken or Ability.MODEL not in session.abilities:
            return
        held_run = session.status.holding.provenance.run if session.status else ""
        superseded = launch_of(held_run) in self.later_launches - {launch_of(latest.run)}
        if superseded or (held_run == latest.run and self.has_latest(session)):
            self._undelivered.discard(name)
        elif self._answered.get(name) != _delivery_state(session):
            document = self._document
            if len(latest.taken) > _MAX_NAMED:
                document = replace(latest.model, sites={name: latest.model.sites[name]}).dump()
            origin = pb.Provenance(run=latest.run, leader=latest.leader, fitted=latest.fitted)
            delivery = pb.Delivery(document=document, taken=latest.taken[name], provenance=origin)
            self._fleet.tell(session, pb.Order(id=self._id, model=delivery))


def _delivery_state(session: Session) -> tuple[str, ...]:
    """Return what must change before it is worth sending an agent the same model again."""
    holding = session.status.holding if session.status else pb.Holding()
    return session.incarnation, holding.digest, holding.provenance.run
