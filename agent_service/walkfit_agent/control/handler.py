"""Handles the control stream to the leader: heartbeats, delegations, delivered models and data watches.

Every order arrives here first, and is refused if it is undeclared or if a standby leader may not give it. The
orders of a run then go to the `Agent`. Neither class does any network I/O.
"""

from __future__ import annotations

import logging
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from walkfit_agent.audit.auditor import Auditor
from walkfit_agent.control.data_watcher import DataWatcher
from walkfit_agent.control.held_model import Copy, HeldModel
from walkfit_agent.failover import authorisation
from walkfit_agent.failover.delegation_store import DelegationStore
from walkfit_agent.failover.leader_election import LeaderElection
from walkfit_agent.problems import site_for
from walkfit_agent.run.agent import Agent
from walkfit_agent.runtime.host import Host
from walkfit_agent.secure_aggregation.cohort_store import CohortStore
from walkfit_agent.secure_aggregation.job_secrets import JobSecrets
from walkfit_agent.site.rules import Rules
from walkfit_agent.site.site import Site
from walkfit_agent.site.snapshot import Snapshots
from walkfit_core.errors import InputError
from walkfit_core.launches import launch_of
from walkfit_core.maths.models.local import LocalObjective
from walkfit_core.model import Model
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.agent_pb2 import Summons, SummonsAnswer
from walkfit_core.wire.protocol import abilities, convert, questions, timing
from walkfit_core.wire.tls.security import COORDINATOR, Security

if TYPE_CHECKING:
    from walkfit_agent.secure_aggregation.masking import Masker

#: A model that could not be written is tried again this often.
_REWRITE_TICKS = 20

_UNDECLARED = (
    "The order is of a kind that this release of walkfit does not declare, so the agent cannot obey it."
)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DeviceState:
    """Everything that a device keeps from one run to the next: its data, rules, model and stores."""

    snapshots: Snapshots
    rules: Rules = field(default_factory=Rules)
    model: HeldModel = field(default_factory=HeldModel)
    charters: DelegationStore = field(default_factory=DelegationStore)
    #: Whether the coordinator signed a grant. Without TLS every grant is believed.
    signed: Callable[[pb.Grant], bool] = lambda grant: True
    auditor: Auditor | None = None
    #: The next three are needed only in a private run.
    security: Security = field(default_factory=Security)
    circles: CohortStore = field(default_factory=CohortStore)
    secrets: JobSecrets = field(default_factory=JobSecrets)
    #: A hash that identifies the device, from `device_id`.
    device: str = ""


class ControlHandler:
    """The agent's end of the control stream, which checks each order and sends the heartbeats.

    In its methods, `leader` is `COORDINATOR` or the name of a standby leader (a deputy). The host has already
    authenticated that name.
    """

    def __init__(self, name: str, incarnation: str, device_state: DeviceState, host: Host) -> None:
        self.name = name
        self.held = device_state.model
        snapshots, rules, self._auditor = device_state.snapshots, device_state.rules, device_state.auditor
        self._device_state = device_state
        new_site = partial(site_for, snapshots, rules)
        self.agent = Agent(
            name, incarnation, new_site, self.held.next_taken, host, self._auditor, self._masker
        )
        self._host = host
        self._election = LeaderElection(name, host, device_state.charters, device_state.signed)
        self._watcher = DataWatcher(rules.applied_to(snapshots), self.agent, host.now)
        self._clock_check = authorisation.ClockCheck(lambda: self.held.clock())
        #: The timers that the present leader has set. A coordinator of the first release sets none.
        self._pace = pb.Pace()
        self._silent_ticks = 0
        #: The status that the present leader was last sent.
        self._told: pb.AgentStatus | None = None
        self._ticks = zlib.crc32(name.encode())  # so that a fleet does not all report on the same tick

    @property
    def leader(self) -> str:
        return self.agent.leader

    def hello(self, address: str) -> pb.Hello:
        """Return the first report to send on each connection to a leader."""
        self.held.look(self.agent.about())
        return pb.Hello(
            version=convert.PROTOCOL_VERSION,
            name=self.name,
            incarnation=self.agent.incarnation,
            address=address,
            abilities=abilities.ALL,
            wants_model=self.held.wanted,
            status=self._status(),
            device=self._device_state.device,
        )

    def heard(self) -> None:
        """Note that something has arrived from the leader, if only a part of an order."""
        self._silent_ticks = 0

    def tick(self, *, dialled: bool) -> None:
        """Advance the timers by `timing.TICK_SECONDS`. `dialled` says if a neighbour has dialled in."""
        self._ticks += 1
        self._silent_ticks += 1
        if self._silent_ticks > self._pace.silence_ticks > 0:
            self._pace = pb.Pace()
            self._host.redial()
        if self._ticks % (self._pace.heartbeat_ticks or timing.HEARTBEAT_TICKS) == 0:
            self.held.look(self.agent.about())
            heartbeat = pb.Heartbeat(busy=self.agent.processor.queued > 0, dialled=dialled)
            self._report_with_status(pb.Report(heartbeat=heartbeat))
        if self._ticks % _REWRITE_TICKS == 0:
            self.held.catch_up(self.agent.about())
        self._election.tick()
        self._follow_election()
        self._watcher.tick()
        self.agent.tick()

    def on_lost(self, leader: str) -> None:
        """Note that a connection to `leader` has ended, or could not be made."""
        self._election.on_lost(leader)
        self._follow_election()

    def on_summons(self, summons: Summons) -> SummonsAnswer.Verdict.ValueType:
        verdict = self._election.on_summons(summons)
        self._follow_election()
        return verdict

    def on_led(self, launch: str, *, ended: bool) -> None:
        """Note that this agent has stopped leading by itself. `ended` says that the launch is over."""
        self._election.on_led(launch, ended=ended)

    def on_order(self, leader: str, order: pb.Order) -> None:
        if not self._election.admits(leader):
            return
        self._follow_election()
        self.heard()
        if questions.declaration(order) is None:
            self._refuse(order, _UNDECLARED, "undeclared")
            return
        charter = None if leader == COORDINATOR else self._election.charter
        if charter is None:
            self._clock_check.note(order)
        elif not authorisation.allows(charter, order, self.agent.meter.run):
            self._refuse(order, authorisation.REFUSAL, authorisation.RULE)
            return
        elif not self._clock_check.allows(charter, order):
            self._refuse(order, authorisation.WRONG_CLOCK, authorisation.RULE)
            return
        match order.WhichOneof("content"):
            case "pace":
                self._pace = order.pace
                self._election.on_launch(order.pace.launch)
                self._device_state.secrets.on_launch(order.pace.launch)
                if not order.pace.launch:
                    self._watcher.stop()
            case "grant":
                self._election.on_grant(order.grant)
            case "model":
                self._take_model(order, charter)
            case "watch":
                if order.watch.private or not self._device_state.rules.private:
                    self._watcher.start(order.watch)
            case "recall" if charter and launch_of(self.agent.meter.run) != charter.launch:
                self.agent.report(pb.Report(id=order.id, estimate=pb.Estimate()))
            case "describe" if not order.describe.selection.summary:  # which leaves a job and its watch alone
                self._watcher.stop()
                self._election.on_launch(launch_of(order.describe.run))
                self.agent.on_order(order)
            case _:
                self.agent.on_order(order, charter.selection if charter else None)

    def _masker(self, order: pb.Describe, site: Site[LocalObjective]) -> Masker | None:
        if not order.selection.private:
            return None
        from walkfit_agent.secure_aggregation.masking import Masker  # only a private run loads the ciphers

        own, old = self._device_state, abilities.Ability.LEVEL_3 not in self._pace.abilities
        return Masker(self.name, order.run, site, own.security, own.circles, own.secrets, old_leader=old)

    def _take_model(self, order: pb.Order, charter: pb.Charter | None) -> None:
        try:
            model = Model.parse(order.model.document.encode(), "The model that came")
            if charter is not None and not authorisation.allows_model(charter, model, self.name):
                self._refuse(order, authorisation.REFUSAL, authorisation.RULE)
                return
            origin = order.model.provenance
            copy = Copy(model, order.model.taken, self.name, origin.run, origin.leader, origin.fitted)
            self.held.offer(copy, self.agent.about())
        except InputError as error:
            refusal = pb.Refusal(cause=pb.Refusal.FAULT, message=str(error))
            self._report_with_status(pb.Report(id=order.id, refusal=refusal))
        else:
            self._report_with_status(pb.Report(id=order.id, done=pb.Nothing()))

    def _status(self) -> pb.AgentStatus:
        return pb.AgentStatus(holding=self.held.holding(), data_problem=self.agent.data_problem.reason)

    def _report_with_status(self, report: pb.Report) -> None:
        """Send a report, and attach the agent's status if the leader has not yet been told it."""
        if self.leader and (status := self._status()) != self._told:
            report.status.CopyFrom(status)
            self._told = status
        self.agent.report(report)

    def _refuse(self, order: pb.Order, message: str, rule: str) -> None:
        _log.warning("Refused an order from %s. %s", self.leader, message, extra=self.agent.about())
        refusal = pb.Refusal(cause=pb.Refusal.FAULT, message=message)
        self.agent.report(pb.Report(id=order.id, refusal=refusal))
        if auditor := self._auditor:  # the refusal owes nothing to the rows, so it need not wait for its line
            entry = auditor.asked(self.leader, self.agent.meter.run, order)
            entry |= {"event": "refusal", "rule": rule}
            self.agent.processor.run(lambda: auditor.write(entry), lambda _: None, math.inf, lambda _: None)

    def _follow_election(self) -> None:
        if self.leader != self._election.leader:
            lost, self.agent.leader, self._pace = self.leader, self._election.leader, pb.Pace()
            self._told = None
            if lost:
                self._watcher.on_leader_lost()
                self.agent.on_leader_lost()
