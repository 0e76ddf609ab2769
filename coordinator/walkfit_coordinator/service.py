"""The coordinator's gRPC service, and conducting one run over it."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from urllib.parse import unquote

import grpc

from walkfit_coordinator.fleet import Fleet, NameTakenError, Session
from walkfit_coordinator.job import Attendance, Job
from walkfit_coordinator.journal import Sink
from walkfit_coordinator.run import Run
from walkfit_coordinator.state import Keeper
from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.wire import addresses, transport
from walkfit_core.wire.coordinator_pb2 import Order, Report
from walkfit_core.wire.coordinator_pb2_grpc import CoordinatorServicer, add_CoordinatorServicer_to_server
from walkfit_core.wire.security import Context, Security
from walkfit_core.wire.streams import Stream
from walkfit_core.wire.telemetry import Courier

_HELLO_SECONDS = 10.0


class _Servicer(CoordinatorServicer):
    def __init__(self, fleet: Fleet, security: Security) -> None:
        self._fleet = fleet
        self._security = security

    async def Attend(self, request_iterator: AsyncIterator[Report], context: Context) -> None:  # type: ignore[override]
        try:
            first = await asyncio.wait_for(context.read(), _HELLO_SECONDS)
        except TimeoutError:
            await context.abort(grpc.StatusCode.DEADLINE_EXCEEDED, "No hello came.")
        if not isinstance(first, Report) or not first.HasField("hello"):
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "The first report must be a hello.")
        if not self._security.identify(context, first.hello.name):
            await context.abort(
                grpc.StatusCode.PERMISSION_DENIED, "Its name is not the one in its certificate."
            )
        stream: Stream[Order] = Stream()
        try:
            first.hello.address = _as_seen(first.hello.address, context.peer())
            session: Session = await self._fleet.join(first.hello, stream.send, stream.close)
        except NameTakenError as error:
            await context.abort(grpc.StatusCode.ALREADY_EXISTS, str(error))
        except InputError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        try:
            await stream.pump(context, lambda report: self._fleet.receive(session, report))
        finally:
            self._fleet.leave(session)


def _as_seen(address: str, peer: str) -> str:
    """Replace a wildcard host with the one that the agent dialled from. `peer` is like ipv4:10.0.0.2:4711."""
    if not address:
        return address
    host, port = addresses.split(address)
    if addresses.is_wildcard(host):
        host, _ = addresses.split(unquote(peer).partition(":")[2])
    return addresses.join(host, port)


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
) -> AsyncIterator[tuple[Run, str]]:
    """Yields a run that agents can attend and that is ready to be conducted, and its address.

    The run's own telemetry goes to `collector` and to `sink`.
    """
    courier = None
    if collector:
        addresses.split(collector)
        courier = Courier(collector, security)
    sinks = list(filter(None, [sink, courier.send if courier else None]))
    run = Run(job, attendance, keeper=keeper, collector=collector or "", sinks=sinks)
    servicer = _Servicer(run.fleet, security)
    async with transport.serving(
        "Coordinator",
        lambda server: add_CoordinatorServicer_to_server(servicer, server),
        listen,
        security,
        max_message=limits.MAX_CONTROL_MESSAGE_BYTES,
    ) as address:
        try:
            yield run, address
        except asyncio.CancelledError:
            if keeper is None:  # with one, a restart can resume the run
                await run.call_off()
            raise
        finally:
            run.fleet.close()
            if courier:
                await courier.close()
