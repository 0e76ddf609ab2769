"""A deputy over gRPC. It has no server of its own: its agent passes on the calls that come for it."""

from __future__ import annotations

from walkfit_coordinator.deputy import Deputy, Summon
from walkfit_coordinator.event_log import Sink
from walkfit_coordinator.reception import Reception
from walkfit_coordinator.relay import Relay
from walkfit_core.wire.coordinator_pb2 import Grant
from walkfit_core.wire.security import Security


class DeputyService:
    def __init__(
        self, name: str, grant: Grant, security: Security, summon: Summon, sinks: list[Sink]
    ) -> None:
        deputy = Deputy(name, grant, summon, sinks)
        self.reception = Reception(deputy.fleet, security)
        self.relay = Relay(security, deputy.fleet.may_relay, deputy.fleet.count_relayed)
        self.lead = deputy.lead
