"""One gRPC connection from an agent to a leader."""

from __future__ import annotations

from collections.abc import Callable

import grpc

from walkfit_agent.control.handler import ControlHandler
from walkfit_core import limits
from walkfit_core.wire import causes
from walkfit_core.wire.coordinator_pb2 import Order, Report
from walkfit_core.wire.coordinator_pb2_grpc import CoordinatorStub
from walkfit_core.wire.protocol.abilities import Ability
from walkfit_core.wire.streams import ENDED, Stream, StreamError, ending
from walkfit_core.wire.tls.security import Security
from walkfit_core.wire.transport import endpoints, refusals
from walkfit_core.wire.transport.channel import Channel
from walkfit_core.wire.transport.emulator import Emulator
from walkfit_core.wire.transport.parts import InParts


class Connection:
    """One call of a leader's Attend method, from dialling it to finding out why the call ended."""

    def __init__(
        self,
        control: ControlHandler,
        security: Security,
        leader: str,
        address: str,
        emulator: Emulator | None,
    ) -> None:
        """Under TLS, only a certificate for the name `leader` is accepted at `address`."""
        self.leader, self.address = leader, address
        #: The channel to the leader, which relayed links share. It is None before the first order and after
        #: the end.
        self.channel: Channel | None = None
        #: Whether the leader has given any order, and whether it has turned the agent away.
        self.served = self.refused = False
        self._control = control
        self._security = security
        self._identity = security.current
        self._emulator = emulator
        self._stream: Stream[Report] | None = None
        self._hung_up_because = ""
        self._dropped = False

    @property
    def outdated(self) -> bool:
        """Whether the agent's certificate has been renewed since the dial. A leader sees only the old one."""
        return self._identity is not self._security.current

    def send(self, report: Report) -> bool:
        if self._stream:
            self._stream.send(report)
        return self._stream is not None

    def hang_up(self, cause: str) -> None:
        """End the stream. A dial that is under way goes on, as on a slow link the next is no quicker."""
        if self._stream:
            self._hung_up_because = cause
            self._stream.close()

    def drop(self) -> None:
        """Stop passing on this connection's orders, and do not report its end."""
        self._dropped = True

    async def attend(self, own_address: str, obey: Callable[[Order], None]) -> str:
        """Pass each order to `obey` until the connection ends. Returns the cause."""
        channel = endpoints.open_channel(
            self.address,
            self.leader,
            self._security,
            max_message=limits.MAX_CONTROL_MESSAGE_BYTES,
            keepalive=True,
            emulator=self._emulator,
        )
        self._identity = self._security.current
        async with channel:
            await (
                channel.sync_revocations()
            )  # an agent that has slept learns who is revoked before it takes an order
            call = CoordinatorStub(channel).Attend()
            ends = InParts(call, self._heard)

            def receive(order: Order) -> None:
                if order.HasField("pace"):  # it comes first, and a deputy's port takes no large message whole
                    ends.splitting = Ability.PARTS in order.pace.abilities
                if not self._dropped:
                    self.channel = channel
                    obey(order)
                    self.served = True

            stream: Stream[Report] = Stream()
            try:
                async with channel.guarded():
                    await ends.write(Report(hello=self._control.hello(own_address)))
                    self._stream = stream
                    self._heard()  # the time that the dial took was no silence
                    await stream.pump(ends, receive)
            except ENDED:
                pass
            except StreamError as error:
                self._hung_up_because = str(error)
            finally:
                self.channel = self._stream = None
                if not self._dropped:
                    self._control.on_lost(self.leader)
            if self._hung_up_because:
                return self._hung_up_because
            code, details = await ending(call)
            if refusals.is_refusal(code, details, await call.trailing_metadata()):
                self._security.refresh()  # a revoked certificate may have been replaced a moment ago
                self.refused = not self.outdated
                return details if self.refused else causes.RENEWED
        if code == grpc.StatusCode.INTERNAL and ends.bytes_written >= causes.PROXY_CAP_BYTES:
            return causes.PROXY_CAP
        return channel.explain(details)

    def _heard(self) -> None:
        if self._control.leader in ("", self.leader):
            self._control.heard()
