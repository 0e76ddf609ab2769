"""A deputy over gRPC. It has no server of its own: its agent passes on the calls that come for it."""

from __future__ import annotations

from walkfit_coordinator.failover.standby_leader import Deputy, Summon
from walkfit_coordinator.records.event_log import Sink
from walkfit_coordinator.server.control_servicer import Reception
from walkfit_coordinator.server.relay import Relay
from walkfit_core.wire.coordinator_pb2 import Grant
from walkfit_core.wire.tls.security import Security


class DeputyService:
    def __init__(
        self, name: str, grant: Grant, security: Security, summon: Summon, sinks: list[Sink]
    ) -> None:
        deputy = Deputy(name, grant, summon, sinks)
        self.reception = Reception(deputy.fleet, security)
        self.relay = Relay(security, deputy.fleet.may_relay, deputy.fleet.count_relayed)
        self.lead = deputy.lead
