"""Lets an agent act as a standby leader, on its own port. The coordinator's code for that is passed in."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import grpc

from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.wire.agent_pb2 import Summons, SummonsAnswer
from walkfit_core.wire.agent_pb2_grpc import AgentStub
from walkfit_core.wire.collector_pb2 import RunBatch
from walkfit_core.wire.coordinator_pb2 import Charter, Grant, Neighbour, Report
from walkfit_core.wire.coordinator_pb2_grpc import CoordinatorServicer
from walkfit_core.wire.relay_pb2 import Packet
from walkfit_core.wire.relay_pb2_grpc import RelayServicer
from walkfit_core.wire.streams import ENDED, race, spawn
from walkfit_core.wire.tls.revocations import RevokedError
from walkfit_core.wire.tls.security import Context, Security
from walkfit_core.wire.transport import endpoints
from walkfit_core.wire.transport.emulator import Emulator
from walkfit_core.wire.transport.telemetry import TelemetryExporter

_SUMMONS_SECONDS = 10.0

_log = logging.getLogger(__name__)


class Leadership(Protocol):
    """The interface of a leader that conducts one launch, and serves the agents that connect to it."""

    @property
    def servicer(self) -> Any:
        """A `CoordinatorServicer`."""

    @property
    def relay(self) -> Any:
        """A `RelayServicer`."""

    async def lead(self) -> bool:
        """Conduct the launch. Return whether some member says that it had already ended."""


_Summon: TypeAlias = Callable[[Neighbour], Awaitable[SummonsAnswer.Verdict.ValueType]]
_Sinks: TypeAlias = list[Callable[[RunBatch], None]]
Appoint: TypeAlias = Callable[[str, Grant, Security, _Summon, _Sinks], Leadership]

#: A function that imports the leader's code. It is called on another thread, and only when this agent is
#: about to lead.
Loader: TypeAlias = Callable[[], Appoint]


@dataclass
class _Turn:
    leadership: Leadership | None = None
    begun: asyncio.Event = field(default_factory=asyncio.Event)
    over: asyncio.Event = field(default_factory=asyncio.Event)


class StandbyRole(CoordinatorServicer, RelayServicer):
    """The leader's gRPC services on an agent's port. They turn callers away unless the agent leads."""

    def __init__(
        self,
        name: str,
        security: Security,
        load: Loader | None,
        collector: str | None,
        on_led: Callable[[str, bool], None],
        emulator: Emulator | None,
    ) -> None:
        """`on_led` is called if leading stops by itself, with the launch and whether that has ended."""
        self._name = name
        self._security = security
        self._load = load
        self._collector = collector
        self._on_led = on_led
        self._emulator = emulator
        self._turn: _Turn | None = None
        self._tasks: set[asyncio.Task[None]] = set()

    def lead(self, grant: Grant, address: str) -> None:
        """Start to lead, and summon the members to `address`. An agent with no address stops at once."""
        self.stand_down()
        self._turn = _Turn()
        spawn(self._take(self._turn, grant, address), self._tasks)

    def stand_down(self) -> None:
        if turn := self._turn:
            self._turn = None
            turn.begun.set()
            turn.over.set()

    async def close(self) -> None:
        self.stand_down()
        await asyncio.gather(*self._tasks)

    async def Attend(self, request_iterator: AsyncIterator[Report], context: Context) -> None:  # type: ignore[override]
        leadership, over = await self._present(context)
        await race(leadership.servicer.Attend(request_iterator, context), over.wait())

    async def Join(self, request_iterator: AsyncIterator[Packet], context: Context) -> None:  # type: ignore[override]
        leadership, over = await self._present(context)
        await race(leadership.relay.Join(request_iterator, context), over.wait())

    async def _present(self, context: Context) -> tuple[Leadership, asyncio.Event]:
        if turn := self._turn:
            await turn.begun.wait()
        if turn is None or turn is not self._turn or turn.leadership is None:
            # No release treats UNAVAILABLE as a refusal, which would make the calling agent exit.
            await context.abort(grpc.StatusCode.UNAVAILABLE, "it is an agent, and does not lead")
        return turn.leadership, turn.over

    async def _take(self, turn: _Turn, grant: Grant, address: str) -> None:
        charter, ended = Charter.FromString(grant.charter), False
        security = self._security
        about = {"run": charter.launch, "agent": self._name}
        # The members may be too many for a summons, and a deputy is given them when it attends.
        proof = Grant(charter=grant.charter, signature=grant.signature, certificate=grant.certificate)
        summons = Summons(deputy=self._name, address=address, grant=proof.SerializeToString())
        exporter = None
        if charter.collector:
            exporter = TelemetryExporter(self._collector or charter.collector, security, grant=summons.grant)

        async def lead(load: Loader) -> None:
            nonlocal ended
            appoint = await asyncio.to_thread(load)
            sinks: _Sinks = [exporter.send] if exporter else []
            turn.leadership = appoint(
                self._name, grant, security, lambda member: self._summon(member, summons), sinks
            )
            turn.begun.set()
            ended = await turn.leadership.lead()

        try:
            if self._load and address:
                async with security.revocations.unless(lambda: security.is_revoked(grant.certificate)):
                    await race(lead(self._load), turn.over.wait())
        except RevokedError:
            ended = True
            _log.warning("%s gives up its charter, whose signer has been revoked.", self._name, extra=about)
        except InputError as error:
            _log.error("%s cannot lead. %s", self._name, error, extra=about)
        except Exception:
            _log.exception("%s has failed as a leader, and goes on as an agent.", self._name, extra=about)
        if turn is self._turn:
            self.stand_down()
            self._on_led(charter.launch, ended)
        if exporter:
            await exporter.close()

    async def _summon(self, member: Neighbour, summons: Summons) -> SummonsAnswer.Verdict.ValueType:
        with contextlib.suppress(*ENDED, InputError):
            async with endpoints.open_channel(
                member.address,
                member.name,
                self._security,
                max_message=limits.MAX_PEER_MESSAGE_BYTES,
                emulator=self._emulator,
            ) as channel:
                answer: SummonsAnswer = await AgentStub(channel).Summon(summons, timeout=_SUMMONS_SECONDS)
                return answer.verdict
        return SummonsAnswer.VERDICT_UNSPECIFIED
