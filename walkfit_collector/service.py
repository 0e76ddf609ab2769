"""The collector as a service: telemetry in over gRPC, the dashboard out over HTTP."""

from __future__ import annotations

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import Any

import grpc

from walkfit_collector.inbox import Inbox
from walkfit_collector.store import Store
from walkfit_core import limits
from walkfit_core.wire import collector_pb2 as pb
from walkfit_core.wire import collector_pb2_grpc as rpc
from walkfit_core.wire.security import COORDINATOR, Security
from walkfit_core.wire.transport import serving

_log = logging.getLogger(__name__)

#: A sender that is refused tries again twice a second, so only one refusal in this time is logged.
_REFUSAL_SECONDS = 60.0


@dataclass(frozen=True)
class Endpoints:
    """The HOST:PORT addresses that were bound."""

    grpc: str
    http: str | None


@asynccontextmanager
async def running(
    store: Store, *, listen: str, http: str | None, security: Security
) -> AsyncIterator[Endpoints]:
    """Serve until the block ends. By then every batch that was acknowledged is in the store."""
    inbox = Inbox(store)
    servicer = _Servicer(inbox, security)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(inbox.flush)
        stack.callback(asyncio.create_task(inbox.keep_flushing()).cancel)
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

            http = await stack.enter_async_context(web.serving(store, inbox, http, security))
        yield Endpoints(address, http)


class _Servicer(rpc.CollectorServicer):
    def __init__(self, inbox: Inbox, security: Security) -> None:
        self._inbox = inbox
        self._security = security
        self._refused_at = -math.inf

    async def RecordAgent(
        self, request: pb.AgentBatch, context: grpc.aio.ServicerContext[Any, Any]
    ) -> pb.Recorded:
        await self._accept(request, request.agent, context)
        return pb.Recorded()

    async def RecordRun(
        self, request: pb.RunBatch, context: grpc.aio.ServicerContext[Any, Any]
    ) -> pb.Recorded:
        await self._accept(request, COORDINATOR, context)
        # Samples are soon superseded, but an event is sent once: it is on disk before it is acknowledged.
        await self._inbox.flush()
        if self._inbox.failure is not None:
            await context.abort(grpc.StatusCode.UNAVAILABLE, "The collector cannot write its database.")
        for event in request.events:
            _log_event(request.run, event)
        return pb.Recorded()

    async def _accept(
        self, batch: pb.AgentBatch | pb.RunBatch, sender: str, context: grpc.aio.ServicerContext[Any, Any]
    ) -> None:
        if not self._security.identify(context, sender):
            if time.monotonic() - self._refused_at > _REFUSAL_SECONDS:
                self._refused_at = time.monotonic()
                _log.warning(
                    "Refused telemetry from %s, whose certificate does not name %r.",
                    context.peer(),
                    sender[: limits.MAX_NAME_LENGTH],
                    extra={"run": batch.run[: limits.MAX_NAME_LENGTH]},
                )
            await context.abort(
                grpc.StatusCode.PERMISSION_DENIED,
                "The caller's certificate does not name the batch's sender.",
            )
        await self._inbox.put(batch)


def _log_event(run: str, event: pb.RunEvent) -> None:
    about = {"run": run[: limits.MAX_NAME_LENGTH]}
    if event.HasField("started"):
        _log.info("Recording a run of %.100s.", event.started.algorithm, extra=about)
    elif event.HasField("finished"):
        _log.info("The run has ended: %.100s.", event.finished.status, extra=about)
