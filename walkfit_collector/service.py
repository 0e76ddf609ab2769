"""The collector as a service: telemetry in over gRPC, the dashboard out over HTTP."""

from __future__ import annotations

import asyncio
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
        return pb.Recorded()

    async def _accept(
        self, batch: pb.AgentBatch | pb.RunBatch, sender: str, context: grpc.aio.ServicerContext[Any, Any]
    ) -> None:
        if not self._security.identify(context, sender):
            await context.abort(
                grpc.StatusCode.PERMISSION_DENIED,
                "The caller's certificate does not name the batch's sender.",
            )
        await self._inbox.put(batch)
