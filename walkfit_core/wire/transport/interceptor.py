"""The server's side of certificate revocation: it serves no revoked caller, and shares its list."""

from __future__ import annotations

import asyncio
import inspect
import logging
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import grpc

from walkfit_core.wire import causes
from walkfit_core.wire.revocations_pb2 import Edition
from walkfit_core.wire.revocations_pb2_grpc import RevocationsServicer
from walkfit_core.wire.streams import method_kind, race
from walkfit_core.wire.tls.revocations import RevokedError
from walkfit_core.wire.tls.security import Context, Security
from walkfit_core.wire.transport import callers
from walkfit_core.wire.transport.refusals import REVOKED_CALLER, refuse

_SHARE = "/walkfit.v1.Revocations/Share"

#: The refusals of a caller that keeps trying are logged at most once in this time.
_REPEAT_SECONDS = 60.0

_log = logging.getLogger(__name__)


class RevocationInterceptor(grpc.aio.ServerInterceptor, RevocationsServicer):
    """A gRPC server interceptor that refuses every call from a revoked certificate.

    It also implements the Revocations service, through which callers exchange lists with the server.
    """

    def __init__(self, security: Security) -> None:
        self._security = security
        self._closed = asyncio.Event()
        #: When each caller's refusal was last logged.
        self._logged: dict[str | None, float] = {}

    def close(self) -> None:
        self._closed.set()

    async def Share(self, request_iterator: AsyncIterator[Edition], context: Context) -> None:  # type: ignore[override]
        caller = str(self._security.caller(context))
        await race(self._security.revocations.share(context, caller), self._closed.wait())

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Any]], handler_call_details: grpc.HandlerCallDetails
    ) -> Any:
        if (handler := await continuation(handler_call_details)) is None:
            return None
        kind = method_kind(handler)
        guarded = self._guarded(getattr(handler, kind), sharing=handler_call_details.method == _SHARE)
        return handler._replace(**{kind: guarded})

    def _guarded(self, method: Callable[[Any, Context], Any], *, sharing: bool) -> Callable[..., Any]:
        """Wrap an RPC handler so that it is refused, or aborted, once the caller's certificate is revoked.

        If the server's own certificate is revoked, it refuses everything except the `sharing` of the list.
        """
        security, revocations = self._security, self._security.revocations

        async def serve(request: Any, context: Context) -> Any:
            def caller_is_revoked() -> bool:
                return bool(revocations.held.number) and security.is_revoked(security.certificate(context))

            try:
                async with revocations.unless(
                    lambda: caller_is_revoked() or (revocations.own_is_revoked and not sharing)
                ):
                    if not inspect.isasyncgen(answer := method(request, context)):
                        return await answer
                    async for message in answer:
                        await context.write(message)
                    return None
            except RevokedError:
                if not caller_is_revoked():
                    await context.abort(grpc.StatusCode.UNAVAILABLE, causes.REVOKED)
                self._log_refusal(context)
                await refuse(context, grpc.StatusCode.PERMISSION_DENIED, REVOKED_CALLER)

        return serve

    def _log_refusal(self, context: Context) -> None:
        name, now = self._security.caller(context), time.monotonic()
        if now - self._logged.get(name, -math.inf) > _REPEAT_SECONDS:
            self._logged[name] = now
            _log.warning("Shut out %s at %s: %s.", name, callers.address_of(context.peer()), causes.REVOKED)
