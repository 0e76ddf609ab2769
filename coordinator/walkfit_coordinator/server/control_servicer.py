"""The gRPC servicer of the control stream, which each agent dials to get orders and send reports."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import AsyncIterator
from functools import partial
from typing import NoReturn

import grpc

from walkfit_coordinator.fleet.sessions import Fleet, Listener, NameTakenError
from walkfit_core.errors import InputError
from walkfit_core.wire import causes
from walkfit_core.wire.coordinator_pb2 import Order, Report
from walkfit_core.wire.coordinator_pb2_grpc import CoordinatorServicer
from walkfit_core.wire.protocol.abilities import Ability
from walkfit_core.wire.streams import Stream, StreamError, first_message
from walkfit_core.wire.tls import expiry
from walkfit_core.wire.tls.security import Context, Security
from walkfit_core.wire.transport import callers
from walkfit_core.wire.transport.parts import InParts
from walkfit_core.wire.transport.refusals import WRONG_NAME, refuse

_OPERATOR = (
    "Its certificate is an operator's; make an agent's, under another name, with `walkfit certs DIR NAME`."
)

_log = logging.getLogger(__name__)


class ControlServicer(CoordinatorServicer, Listener):
    """The servicer that turns each agent's call into a session of the fleet."""

    def __init__(self, fleet: Fleet, security: Security) -> None:
        self._fleet = fleet
        self._security = security
        self._identity = security.current
        fleet.expiries.security = security
        #: By agent, the streams that ended just where a proxy's cap would end them.
        self._capped: Counter[str] = Counter()
        fleet.listeners.append(self)

    def on_tick(self) -> None:
        if self._identity is not (identity := self._security.current):
            self._identity = identity
            for listener in list(self._fleet.listeners):
                listener.on_renewal()
        self._end_expired_sessions()

    def _end_expired_sessions(self) -> None:
        """End the sessions whose certificates have expired, as TLS checks dates only at a handshake.

        Such an agent could open no link to a neighbour, and every run would wait for those links to time out.
        """
        for session in list(self._fleet.sessions.values()):
            if (expires := session.certificate_expires) is not None and expiry.has_passed(expires):
                cause = f"its certificate {expiry.phrase(expires)}"
                _log.warning("Hung up on %s: %s.", session.name, cause, extra={"agent": session.name})
                self._fleet.leave(session, cause)

    async def Attend(self, request_iterator: AsyncIterator[Report], context: Context) -> None:  # type: ignore[override]
        if (first := await first_message(context)) is None:
            await context.abort(grpc.StatusCode.DEADLINE_EXCEEDED, "No hello came.")
        if not first.HasField("hello"):
            await refuse(context, grpc.StatusCode.INVALID_ARGUMENT, "The first report must be a hello.")
        hello = first.hello
        if self._security.operator(context) is not None:
            await self._refuse(context, grpc.StatusCode.PERMISSION_DENIED, _OPERATOR)
        if not self._security.identify(context, hello.name):
            await self._refuse(context, grpc.StatusCode.PERMISSION_DENIED, WRONG_NAME)
        certificate = self._security.certificate(context)
        expires = expiry.of_certificate(certificate) if certificate else None
        if expires is not None and expiry.has_passed(expires):
            # The status is UNAVAILABLE, because a refusal would stop an agent that need only wait for its
            # certificate to be renewed.
            await context.abort(
                grpc.StatusCode.UNAVAILABLE, f"this agent's certificate {expiry.phrase(expires)}"
            )
        stream: Stream[Order] = Stream()
        try:
            hello.address = hello.address and callers.as_seen(hello.address, context.peer())
            session = await self._fleet.join(hello, stream.send, stream.close)
        except NameTakenError as error:
            await self._refuse(context, grpc.StatusCode.ALREADY_EXISTS, str(error))
        except InputError as error:
            await self._refuse(context, grpc.StatusCode.INVALID_ARGUMENT, str(error))
        ends = InParts(context, session.heard, splitting=Ability.PARTS in session.abilities)
        session.revoked = partial(self._security.is_revoked, certificate)
        if expires is not None:
            session.certificate_expires = self._fleet.expiries.agents[hello.name] = expires
        try:
            await stream.pump(ends, lambda report: self._fleet.receive(session, report))
        except StreamError as error:
            _log.warning("Hung up on %s: %s.", hello.name, error, extra={"agent": hello.name})
        finally:
            if session.revoked():
                self._fleet.leave(session, causes.REVOKED)
            else:
                self._fleet.leave(session)
            if 0.85 * causes.PROXY_CAP_BYTES < ends.bytes_read <= causes.PROXY_CAP_BYTES:
                self._capped[hello.name] += 1
                if self._capped[hello.name] == 2:  # a single case may be chance
                    _log.warning(
                        "Lost %s again: %s.", hello.name, causes.PROXY_CAP, extra={"agent": hello.name}
                    )

    async def _refuse(self, context: Context, code: grpc.StatusCode, reason: str) -> NoReturn:
        _log.warning("Refused the agent at %s. %s", callers.address_of(context.peer()), reason)
        await refuse(context, code, reason)
