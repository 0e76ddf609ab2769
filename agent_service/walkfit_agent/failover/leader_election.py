"""Leader election: an agent obeys the coordinator if it can, and else the highest-ranked standby leader.

The protocol calls a standby leader a deputy, its delegation a charter, and its announcement that it leads a
summons. To attend a leader is to connect to it and take its orders. Each event below has its response:

the coordinator gives an order      attend it, hang up on any deputy, and stand down
it has been gone for the takeover   dial each deputy in turn; one that does not lead hangs up
no leader at all for that long      the first deputy leads, and each of the others after a further gap
a summons comes                     attend its sender, unless the present leader outranks it, or it was
                                    dialled in vain after its last summons
a leader names another launch       drop the charter
"""

from __future__ import annotations

import logging
from collections.abc import Callable

from google.protobuf.message import DecodeError

from walkfit_agent.failover.delegation_store import DelegationStore
from walkfit_agent.runtime.host import Host
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.agent_pb2 import Summons, SummonsAnswer
from walkfit_core.wire.protocol import timing
from walkfit_core.wire.tls import grants
from walkfit_core.wire.tls.security import COORDINATOR

#: Each deputy waits half a takeover longer than the one before it, and at least this long.
_MIN_GAP_SECONDS = 4.0

#: A deputy that has given no order this long after it was dialled is passed over.
_CALL_TICKS = 30

_log = logging.getLogger(__name__)


class LeaderElection:
    """The state machine that decides which leader one agent obeys, and when it should itself lead."""

    def __init__(
        self, name: str, host: Host, store: DelegationStore, signed: Callable[[pb.Grant], bool]
    ) -> None:
        """`signed` says whether the coordinator signed a grant. Without TLS every grant is believed."""
        #: Whose orders the agent takes just now: `COORDINATOR`, a deputy, or nobody.
        self.leader = ""
        self._name = name
        self._host = host
        self._store = store
        self._signed = signed
        self._leading = False
        #: Whether this agent lets the other deputies try first. It does so after its own lead has failed, and
        #: after a restart, when it may have a new address that agents which only dial out cannot know.
        self._yielding = store.grant is not None
        #: The deputies that have summoned this agent and then given it no order, as happens with one behind
        #: NAT.
        self._unreached: set[str] = set()
        #: The name and address of the deputy that is being dialled or attended. Then come the ticks since it
        #: was dialled, and the number of dials so far.
        self._calling = self._calling_at = ""
        self._call_ticks = self._calls = 0
        #: The ticks since the agent last had the coordinator, and since it last had any leader.
        self._bereft_ticks = self._orphan_ticks = 0
        if store.grant and not signed(store.grant):  # it may date from before the fleet had TLS
            store.forget()

    @property
    def charter(self) -> pb.Charter:
        return self._store.charter

    def admits(self, leader: str) -> bool:
        """Whether to obey an order from `leader`. If so, that becomes the agent's leader."""
        if leader == self.leader:
            return True
        if leader == COORDINATOR:
            if self.leader:
                self._say(logging.INFO, "The coordinator is back, and leads again.")
            self._stand_down()
            self._call(None)
        elif leader == self._calling:
            self._say(logging.INFO, f"Deputy {leader} leads.")
        else:
            return False
        self.leader, self._orphan_ticks, self._yielding = leader, 0, False
        self._unreached.discard(leader)
        return True

    def on_lost(self, leader: str) -> None:
        """Note that a connection to `leader` has ended, or could not be made."""
        if leader == self.leader:
            self.leader = ""
        if leader == self._calling:
            self._calling = ""

    def on_launch(self, launch: str) -> None:
        """Note which launch the leader says is under way ("" for none), and drop any other's charter."""
        if self._store.grant and launch != self.charter.launch:
            self._store.end(self.charter.launch)

    def on_grant(self, grant: pb.Grant) -> None:
        if self.leader == COORDINATOR:
            self._store.keep(grant)
        elif (charter := self._verified(grant)) and charter.launch == self.charter.launch:
            self._adopt(grant, charter)

    def on_summons(self, summons: Summons) -> SummonsAnswer.Verdict.ValueType:
        """Answer a deputy's announcement that it leads. The host has authenticated the deputy's name."""
        try:
            grant = pb.Grant.FromString(summons.grant)
        except DecodeError:
            return SummonsAnswer.REFUSED
        charter, deputy, held = self._verified(grant), summons.deputy, self.charter
        if charter is None or deputy not in grants.standby_names(charter):
            return SummonsAnswer.REFUSED
        if charter.launch in self._store.ended:
            return SummonsAnswer.ENDED
        if self.leader == COORDINATOR:
            return SummonsAnswer.LED
        if held.launch and held.launch != charter.launch:
            if held.edition > charter.edition:
                return SummonsAnswer.ENDED
            self._store.end(held.launch)
            self._stand_down()
            self._call(None)
        self._adopt(grant, charter)
        ranks, present = grants.standby_names(self.charter), self._name if self._leading else self.leader
        if deputy not in ranks:
            return SummonsAnswer.LED
        if present in ranks and (ranks.index(present) < ranks.index(deputy) or deputy in self._unreached):
            return SummonsAnswer.LED
        if deputy != self.leader and (deputy, summons.address) != (self._calling, self._calling_at):
            self._stand_down()
            self._call(pb.Neighbour(name=deputy, address=summons.address))
        if deputy != self.leader:
            self._unreached.add(deputy)
        return SummonsAnswer.COMING

    def on_led(self, launch: str, *, ended: bool) -> None:
        """Note that this agent has stopped leading `launch`, without having been told to stand down."""
        self._leading, self._orphan_ticks, self._yielding = False, 0, True
        if ended and launch == self.charter.launch:
            self._store.end(launch)

    def tick(self) -> None:
        self._bereft_ticks = 0 if self.leader == COORDINATOR else self._bereft_ticks + 1
        self._orphan_ticks = 0 if self.leader else self._orphan_ticks + 1
        self._call_ticks += 1
        grant, charter = self._store.grant, self.charter
        if self.leader or grant is None or not charter.deputies:
            return
        ranks = grants.standby_names(charter)
        deputies = [deputy for deputy in charter.deputies if deputy.name in ranks]
        if not self._leading and self._name in ranks and grant.members:
            place = ranks.index(self._name) + (len(ranks) if self._yielding else 0)
            wait = charter.takeover + place * max(charter.takeover / 2, _MIN_GAP_SECONDS)
            if self._orphan_ticks * timing.TICK_SECONDS >= wait:
                self._leading = True
                self._host.lead(grant)
                self._call(deputies[ranks.index(self._name)])
        due = self._call_ticks >= (_CALL_TICKS if self._calling else timing.HEARTBEAT_TICKS)
        if due and self._bereft_ticks * timing.TICK_SECONDS >= charter.takeover:
            others = [each for each in deputies if (each.name == self._name) == self._leading]
            if others:
                self._call(others[self._calls % len(others)])

    def _verified(self, grant: pb.Grant) -> pb.Charter | None:
        try:
            charter = pb.Charter.FromString(grant.charter)
        except DecodeError:
            return None
        return charter if charter.launch and self._signed(grant) else None

    def _adopt(self, grant: pb.Grant, charter: pb.Charter) -> None:
        """Keep a grant that a deputy has passed on, if it is a later edition or adds the members."""
        held = self._store.grant
        if held is None or (charter.edition, bool(grant.members)) > (
            self.charter.edition,
            bool(held.members),
        ):
            self._store.keep(grant)

    def _call(self, deputy: pb.Neighbour | None) -> None:
        """Dial `deputy` in place of any other. With None, only hang up on the present one."""
        if deputy or self._calling:
            self.leader = "" if self.leader != COORDINATOR else self.leader
            self._calling, self._call_ticks = deputy.name if deputy else "", 0
            self._calling_at = deputy.address if deputy else ""
            self._calls += 1
            self._host.attend(deputy)

    def _stand_down(self) -> None:
        if self._leading:
            self._leading, self._orphan_ticks = False, 0
            self._host.stand_down()

    def _say(self, level: int, message: str) -> None:
        _log.log(level, "%s", message, extra={"run": self.charter.launch, "agent": self._name})
