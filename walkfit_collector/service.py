"""The collector as a service: telemetry in over gRPC, the dashboard out over HTTP."""

from __future__ import annotations

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

import grpc
from google.protobuf.message import DecodeError

from walkfit_collector.access import Access
from walkfit_collector.batch_queue import BatchQueue
from walkfit_collector.launches import launch_id
from walkfit_collector.store import Store
from walkfit_core import limits
from walkfit_core.wire import collector_pb2 as pb
from walkfit_core.wire import collector_pb2_grpc as rpc
from walkfit_core.wire.coordinator_pb2 import Charter, Grant
from walkfit_core.wire.tls import grants
from walkfit_core.wire.tls.security import COORDINATOR, Context, Security
from walkfit_core.wire.transport.endpoints import serving

_log = logging.getLogger(__name__)

#: A sender that is refused tries again twice a second, so only one refusal in this time is logged.
_REFUSAL_SECONDS = 60.0


@dataclass(frozen=True)
class Endpoints:
    """The HOST:PORT addresses on which a running collector listens."""

    grpc: str
    http: str | None


@asynccontextmanager
async def running(
    store: Store, *, listen: str, http: str | None, security: Security, access: Access | None = None
) -> AsyncIterator[Endpoints]:
    """Serve until the block ends. By then every batch that was acknowledged is in the store."""
    queue = BatchQueue(store)
    servicer = _Servicer(queue, security)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(queue.flush)
        stack.callback(asyncio.create_task(queue.keep_flushing()).cancel)
        address = await stack.enter_async_context(
            serving(
                "Collector",
                lambda server: rpc.add_CollectorServicer_to_server(servicer, server),
                listen,
                security,
                max_message=limits.MAX_TELEMETRY_MESSAGE_BYTES,
            )
        )
        if http is not None:
            from walkfit_collector import web  # aiohttp is slow to import, and most fits serve no page

            http = await stack.enter_async_context(
                web.serving(store, queue, http, security, access or Access())
            )
        yield Endpoints(address, http)


class _Servicer(rpc.CollectorServicer):
    def __init__(self, queue: BatchQueue, security: Security) -> None:
        self._queue = queue
        self._security = security
        self._refused_at = -math.inf

    async def RecordAgent(self, request: pb.AgentBatch, context: Context) -> pb.Recorded:
        if not self._security.identify(context, request.agent):
            name = request.agent[: limits.MAX_NAME_LENGTH]
            await self._refuse(request.run, f"certificate does not name {name!r}", context)
        await self._queue.put(request)
        return pb.Recorded()

    async def RecordRun(self, request: pb.RunBatch, context: Context) -> pb.Recorded:
        if not (self._security.identify(context, COORDINATOR) or self._is_from_deputy(request, context)):
            fault = "certificate names neither the coordinator nor a deputy for this run"
            await self._refuse(request.run, fault, context)
        await self._queue.put(request)
        # Samples are soon superseded, but an event is sent once: it is on disk before it is acknowledged.
        await self._queue.flush()
        if self._queue.failure is not None:
            await context.abort(grpc.StatusCode.UNAVAILABLE, "The collector cannot write its database.")
        for event in request.events:
            _log_event(request.run, event)
        return pb.Recorded()

    def _is_from_deputy(self, batch: pb.RunBatch, context: Context) -> bool:
        """Whether the caller is a standby leader (deputy) that is authorised to report this run.

        It must hold a signed delegation (charter) for the run's launch, and lead under its own name. It may
        never report the launch's first run.
        """
        try:
            grant = Grant.FromString(batch.grant)
            charter = Charter.FromString(grant.charter)
        except DecodeError:
            return False
        caller = [each.name for each in charter.deputies if self._security.identify(context, each.name)]
        return (
            bool(caller)
            and launch_id(batch.run) == charter.launch != batch.run
            and all(event.started.leader in caller for event in batch.events if event.HasField("started"))
            and grants.signed(self._security, grant)
        )

    async def _refuse(self, run: str, fault: str, context: Context) -> None:
        if time.monotonic() - self._refused_at > _REFUSAL_SECONDS:
            self._refused_at = time.monotonic()
            about = {"run": run[: limits.MAX_NAME_LENGTH]}
            _log.warning("Refused telemetry from %s, whose %s.", context.peer(), fault, extra=about)
        await context.abort(grpc.StatusCode.PERMISSION_DENIED, f"The caller's {fault}.")


def _log_event(run: str, event: pb.RunEvent) -> None:
    about = {"run": run[: limits.MAX_NAME_LENGTH]}
    if event.HasField("started"):
        _log.info("Recording a run of %.100s.", event.started.algorithm, extra=about)
    elif event.HasField("finished"):
        _log.info("The run has ended: %.100s.", event.finished.status, extra=about)
