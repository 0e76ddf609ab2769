"""Delegation: choosing the standby leaders of a launch, and authorising them to go on with its job.

The protocol calls a standby leader a deputy, and the delegation a charter. A charter names the job and ranks
the deputies. A grant is a charter with the coordinator's signature and, for a deputy, the members' addresses.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TypeAlias

from walkfit_coordinator.fleet.sessions import Fleet, Listener, Session
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.signals import listed
from walkfit_coordinator.job.submission import Submission
from walkfit_coordinator.problems import problem_of
from walkfit_core.maths.algorithms.registry import WALKS
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.abilities import Ability
from walkfit_core.wire.tls import grants
from walkfit_core.wire.tls.security import COORDINATOR

#: The most standby leaders that a charter names.
DEPUTIES = 3

#: Turns a serialised Charter into a Grant, with the coordinator's signature if there is TLS.
Signer: TypeAlias = Callable[[bytes], pb.Grant]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Takeover:
    """The failover settings: deputies lead once the coordinator has been gone for `seconds`."""

    seconds: float
    sign: Signer = lambda charter: pb.Grant(charter=charter)


class Delegation(Listener):
    """The leader's side of failover: it chooses the standby leaders, and tells every agent who they are.

    The coordinator writes them and the job into a `Charter`, and sends that with its signature as a `Grant`
    to each agent that connects. A standby leader can only pass on the grant that it was given.
    """

    def __init__(self, fleet: Fleet, clock: Callable[[], float], grant: pb.Grant | None = None) -> None:
        self._fleet, self._clock = fleet, clock
        self._grant = grant
        self._charter = pb.Charter.FromString(grant.charter) if grant else pb.Charter()
        #: The latest session of each agent, live or not.
        self._sessions = dict(fleet.sessions)
        #: The reason that was last logged for there being no deputies.
        self._obstacle = ""
        #: The function that signed the grant. It is None for a deputy, which cannot sign.
        self._sign: Signer | None = None

    def on_renewal(self) -> None:
        """Sign the charter again, as a signature lapses with its certificate."""
        if self._sign and self._grant:
            self._charter.edition += 1
            members, self._grant = self._grant.members, self._sign(self._charter.SerializeToString())
            self._grant.members.extend(members)
            for session in list(self._fleet.sessions.values()):
                self._send_grant(session)

    def on_session(self, session: Session, cause: str) -> None:
        if session.live:
            self._sessions[session.name] = session
            self._send_grant(session)

    def unable_to_read(self, job: Job) -> set[str]:
        """Return the agents that could not lead `job`, as their release lacks one of its options."""
        sessions = self._sessions.values() if job.needs_level_3 else ()
        return {session.name for session in sessions if Ability.LEVEL_3 not in session.abilities}

    def revise(
        self, terms: pb.Charter, sign: Signer, members: list[str], unsuitable: Collection[str]
    ) -> None:
        """Issue a charter with these `terms`, if the members or their addresses call for a new one.

        No `unsuitable` agent is made a deputy.
        """
        contacts = [pb.Neighbour(name=name, address=self._sessions[name].address) for name in members]
        charter = pb.Charter()
        charter.CopyFrom(terms)
        charter.edition = self._charter.edition
        charter.deputies.extend(self._choose_deputies(contacts, unsuitable, terms.launch))
        revised, ranks = charter != self._charter, grants.standby_names(charter)
        if self._grant and not revised and list(self._grant.members) == contacts:
            return
        if not ranks and not self._grant:
            return
        if revised:
            # The edition comes from the wall clock, so that it still grows after a restart.
            charter.edition = max(int(self._clock() * 1e9), charter.edition + 1)
            if ranks and ranks != grants.standby_names(self._charter):
                _log.info("The deputies are %s.", ", ".join(ranks), extra={"run": terms.launch})
            self._charter, self._grant = charter, sign(charter.SerializeToString())
            self._sign = sign
        assert self._grant is not None
        del self._grant.members[:]
        self._grant.members.extend(contacts)
        for session in list(self._fleet.sessions.values()):
            if revised or session.name in ranks:
                self._send_grant(session)

    def _choose_deputies(
        self, contacts: list[pb.Neighbour], unsuitable: Collection[str], launch: str
    ) -> list[pb.Neighbour]:
        """Return the deputies in order of rank, from among the members that can be dialled.

        The present deputies keep their order, and after them connected members come first.
        """
        outdated = [
            contact.name
            for contact in contacts
            if Ability.CHARTER not in self._sessions[contact.name].abilities
        ]
        # Without TLS an agent can have the coordinator's name, and no other agent would accept it as leader.
        excluded = {COORDINATOR, *unsuitable}
        able = [
            contact
            for contact in contacts
            if contact.address and contact.name not in excluded and not outdated
        ]
        if not able:
            obstacle = "no agent both can be dialled and has a release that can lead this job"
            obstacle = f"{listed(outdated)} must be upgraded first" if outdated else obstacle
            if obstacle != self._obstacle:
                _log.warning("There are no deputies, as %s.", obstacle, extra={"run": launch})
            self._obstacle = obstacle
        ranks = {name: rank for rank, name in enumerate(grants.standby_names(self._charter))}
        able.sort(
            key=lambda contact: (ranks.get(contact.name, DEPUTIES), not self._sessions[contact.name].live)
        )
        return able[:DEPUTIES]

    def _send_grant(self, session: Session) -> None:
        if self._grant and Ability.CHARTER in session.abilities:
            grant = self._grant
            if session.name not in grants.standby_names(self._charter):
                grant = pb.Grant(
                    charter=grant.charter, signature=grant.signature, certificate=grant.certificate
                )
            self._fleet.tell(session, pb.Order(grant=grant))


def charter_template(launch: str, submission: Submission, takeover: float, collector: str) -> pb.Charter:
    """Return a charter for this submission that lacks only its edition and its deputies."""
    job = submission.job
    return pb.Charter(
        launch=launch,
        takeover=takeover,
        submission=submission.dump_for_deputies(),
        selection=problem_of(job).selection,
        loss=job.loss,
        l1=job.l1,
        l2=job.l2,
        method=WALKS[job.algorithm][job.as_printed] if job.algorithm in WALKS else job.expected_algorithm,
        collector=collector,
        follow=submission.follow or 0,
    )
