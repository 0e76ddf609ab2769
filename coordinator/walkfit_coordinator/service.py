"""The coordinator's gRPC service, and conducting one run over it."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import grpc

from walkfit_coordinator.fleet import Fleet
from walkfit_coordinator.job import Attendance, Job
from walkfit_coordinator.journal import Sink
from walkfit_coordinator.launch import Launch, Office
from walkfit_coordinator.reception import Reception
from walkfit_coordinator.relay import Relay
from walkfit_coordinator.state import Keeper
from walkfit_coordinator.submission import Submission
from walkfit_core import limits
from walkfit_core.wire import addresses, transport
from walkfit_core.wire.coordinator_pb2_grpc import add_CoordinatorServicer_to_server
from walkfit_core.wire.relay_pb2_grpc import add_RelayServicer_to_server
from walkfit_core.wire.security import Security
from walkfit_core.wire.telemetry import Courier


@asynccontextmanager
async def serving(fleet: Fleet, listen: str, security: Security) -> AsyncIterator[str]:
    """Let agents attend `fleet`. Yields the address that was bound."""
    relay = Relay(security, fleet.may_relay, fleet.count_relayed)

    def register(server: grpc.aio.Server) -> None:
        add_CoordinatorServicer_to_server(Reception(fleet, security), server)
        add_RelayServicer_to_server(relay, server)

    async with transport.serving(
        "Coordinator",
        register,
        listen,
        security,
        max_message=limits.MAX_CONTROL_MESSAGE_BYTES,
        others=["Relay"],
    ) as address:
        ticking = asyncio.create_task(fleet.keep_time())
        try:
            yield address
        finally:
            ticking.cancel()
            fleet.close()
            relay.close()


@asynccontextmanager
async def coordinating(
    job: Job,
    attendance: Attendance,
    *,
    listen: str,
    security: Security,
    collector: str | None = None,
    keeper: Keeper | None = None,
    sink: Sink | None = None,
) -> AsyncIterator[tuple[Launch, str]]:
    """Yields a launch that agents can attend and that is ready to be conducted, and its address.

    The run's own telemetry goes to `collector` and to `sink`.
    """
    courier = None
    if collector:
        addresses.split(collector)
        courier = Courier(collector, security)
    sinks = list(filter(None, [sink, courier.send if courier else None]))
    office = Office(Fleet(), collector=collector or "", sinks=sinks)
    launch = Launch(office, Submission(job, attendance), keeper)
    try:
        async with serving(office.fleet, listen, security) as address:
            try:
                yield launch, address
            except asyncio.CancelledError:
                if keeper is None:  # with one, a restart can resume the run
                    await launch.call_off("The coordinator was stopped.")
                raise
    finally:
        if courier:
            await courier.close()
