"""A standby leader over gRPC. It has no server of its own: its agent passes on the calls that come for it."""

from __future__ import annotations

from walkfit_coordinator.failover.standby_leader import StandbyLeader, Summon
from walkfit_coordinator.records.event_log import Sink
from walkfit_coordinator.server.control_servicer import ControlServicer
from walkfit_coordinator.server.relay import Relay
from walkfit_core.wire.coordinator_pb2 import Grant
from walkfit_core.wire.tls.security import Security


class StandbyService:
    """A `StandbyLeader` together with the gRPC servicers through which agents reach it."""

    def __init__(
        self, name: str, grant: Grant, security: Security, summon: Summon, sinks: list[Sink]
    ) -> None:
        deputy = StandbyLeader(name, grant, summon, sinks)
        self.servicer = ControlServicer(deputy.fleet, security)
        self.relay = Relay(security, deputy.fleet.may_relay, deputy.fleet.count_relayed)
        self.lead = deputy.lead
