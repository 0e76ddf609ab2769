"""Starting the coordinator's gRPC server, for a single job or for a queue of jobs."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from functools import partial
from typing import NoReturn

import grpc

from walkfit_coordinator.fleet.sessions import Fleet
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.job.submission import Submission
from walkfit_coordinator.launch.delegation import Takeover
from walkfit_coordinator.launch.launch import Launch, LeaderContext
from walkfit_coordinator.launch.publisher import Publisher
from walkfit_coordinator.queue.dispatcher import Dispatcher
from walkfit_coordinator.records.event_log import Sink
from walkfit_coordinator.records.state import StateStore
from walkfit_coordinator.server.control_servicer import ControlServicer
from walkfit_coordinator.server.jobs_service import Defaults, JobsService
from walkfit_coordinator.server.relay import Relay
from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.wire import addresses
from walkfit_core.wire.coordinator_pb2_grpc import add_CoordinatorServicer_to_server
from walkfit_core.wire.jobs_pb2_grpc import add_JobsServicer_to_server
from walkfit_core.wire.relay_pb2_grpc import add_RelayServicer_to_server
from walkfit_core.wire.tls import grants
from walkfit_core.wire.tls.security import COLLECTOR, Security
from walkfit_core.wire.transport import endpoints
from walkfit_core.wire.transport.telemetry import TelemetryExporter


@asynccontextmanager
async def serving(
    fleet: Fleet, listen: str, security: Security, jobs: JobsService | None = None
) -> AsyncIterator[str]:
    """Serve the agents of `fleet` and, given `jobs`, operators too. Yields the address that was bound."""
    relay = Relay(security, fleet.may_relay, fleet.count_relayed)

    def register(server: grpc.aio.Server) -> None:
        add_CoordinatorServicer_to_server(ControlServicer(fleet, security), server)
        add_RelayServicer_to_server(relay, server)
        if jobs:
            add_JobsServicer_to_server(jobs, server)

    async with endpoints.serving(
        "Coordinator",
        register,
        listen,
        security,
        max_message=limits.MAX_CONTROL_MESSAGE_BYTES,
        others=["Relay", "Jobs"] if jobs else ["Relay"],
    ) as address:
        try:
            with _keeping_time(fleet):
                yield address
        finally:
            fleet.close()
            relay.close()


@contextmanager
def _keeping_time(fleet: Fleet) -> Iterator[None]:
    """Run the fleet's ticks during the block.

    An error in a tick is raised in the block, whose waits would otherwise never end.
    """
    host, ticking = asyncio.current_task(), asyncio.create_task(fleet.run_ticks())
    assert host is not None
    ticking.add_done_callback(lambda task: task.cancelled() or host.cancel())
    try:
        yield
    except asyncio.CancelledError:
        if ticking.done():
            host.uncancel()
            ticking.result()
        raise
    finally:
        ticking.cancel()


@asynccontextmanager
async def leader_context(
    security: Security, *, collector: str | None, sink: Sink | None, publish: bool, takeover: float | None
) -> AsyncIterator[LeaderContext]:
    """Yield a leader's context with a new fleet. The runs' own telemetry goes to `collector` and `sink`."""
    exporter = informing = None
    if collector:
        addresses.split(collector)
        exporter = TelemetryExporter(collector, security)
        informing = asyncio.create_task(endpoints.push_revocations(collector, COLLECTOR, security))
    fleet = Fleet()
    try:
        yield LeaderContext(
            fleet,
            Publisher(fleet) if publish else None,
            None if takeover is None else Takeover(takeover, partial(grants.sign, security)),
            collector or "",
            list(filter(None, [sink, exporter.send if exporter else None])),
        )
    finally:
        if informing:
            informing.cancel()
        if exporter:
            await exporter.close()


@asynccontextmanager
async def coordinating(
    job: Job,
    quorum: Quorum,
    *,
    listen: str,
    security: Security,
    collector: str | None = None,
    state_store: StateStore | None = None,
    sink: Sink | None = None,
    follow: float | None = None,
    publish: bool = False,
    takeover: float | None = None,
) -> AsyncIterator[tuple[Launch, str]]:
    """Start a server for one job. Yields its launch, which the caller runs, and the address that was bound.

    With `publish` the devices get the model, and with `takeover` there are standby leaders.
    """
    async with leader_context(
        security, collector=collector, sink=sink, publish=publish, takeover=takeover
    ) as context:
        launch = Launch(context, Submission(job, quorum, follow), state_store)
        async with serving(context.fleet, listen, security) as address:
            try:
                yield launch, address
            except asyncio.CancelledError:
                if state_store is None:  # with one, a restart can resume the run
                    await launch.abort("The coordinator was stopped.")
                raise


async def serve_jobs(
    dispatcher: Dispatcher,
    defaults: Defaults,
    listen: str,
    security: Security,
    announce: Callable[[str], None],
) -> NoReturn:
    """Serve a fleet and run its queue of jobs, until cancelled. `announce` is given the bound address."""
    jobs = JobsService(dispatcher, defaults, security)
    try:
        async with serving(dispatcher.fleet, listen, security, jobs) as address:
            announce(address)
            try:
                await dispatcher.work()
            except asyncio.CancelledError:
                await dispatcher.stop()
                raise
    except InputError:  # such as an address that is taken, which is not the running job's fault
        raise
    except Exception as error:
        dispatcher.fail_current_job(error)
        raise
