"""The agent's gRPC service, and running one agent."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NoReturn

import grpc

from walkfit_agent.audit.audit_file import AuditFile
from walkfit_agent.audit.auditor import Auditor
from walkfit_agent.control import held_model
from walkfit_agent.control.handler import DeviceState
from walkfit_agent.failover.delegation_store import DelegationStore
from walkfit_agent.failover.standby_role import Loader
from walkfit_agent.run.status import device_id
from walkfit_agent.runtime.processor import RefusedError
from walkfit_agent.secure_aggregation.cohort_store import CohortStore
from walkfit_agent.secure_aggregation.job_secrets import JobSecrets
from walkfit_agent.site.rules import Rules
from walkfit_agent.site.snapshot import Snapshots
from walkfit_agent.site.sources import FileSource, Source
from walkfit_agent.transport.device import Device
from walkfit_core import limits
from walkfit_core.emulation import IDEAL, Emulation
from walkfit_core.errors import InputError
from walkfit_core.wire import addresses, causes
from walkfit_core.wire.agent_pb2 import (
    Ack,
    Frame,
    Greeting,
    HeldModel,
    ModelRequest,
    Summons,
    SummonsAnswer,
    Token,
    VisitCount,
    VisitCountRequest,
)
from walkfit_core.wire.agent_pb2_grpc import AgentServicer, add_AgentServicer_to_server
from walkfit_core.wire.coordinator_pb2_grpc import add_CoordinatorServicer_to_server
from walkfit_core.wire.relay_pb2_grpc import add_RelayServicer_to_server
from walkfit_core.wire.secure_aggregation import cohorts
from walkfit_core.wire.streams import first_message
from walkfit_core.wire.tls import grants
from walkfit_core.wire.tls.security import Context, Security, check_agent_name
from walkfit_core.wire.transport import callers, endpoints


@dataclass(frozen=True)
class Settings:
    """The configuration of one agent: its name, its addresses, its rules and its files."""

    name: str
    coordinator: str
    #: The address to listen on, or None for an agent that only dials out.
    listen: str | None = "127.0.0.1:0"
    advertise: str | None = None
    collector: str | None = None
    rules: Rules = field(default_factory=Rules)
    security: Security = field(default_factory=Security)
    #: Where the rows of the present run and the charter are kept, for a restart.
    state: Path | None = None
    audit: Path | None = None
    emulation: Emulation = IDEAL

    def __post_init__(self) -> None:
        check_agent_name(self.name)
        for address in (self.coordinator, self.listen, self.advertise, self.collector):
            if address is not None:
                addresses.split(address)
        if self.advertise and self.listen is None:
            raise InputError("An agent that only dials out has no address; leave out --advertise.")
        if self.rules.private:
            cohorts.require_tls(self.security)


class _Servicer(AgentServicer):
    def __init__(self, device: Device, security: Security, auditor: Auditor | None) -> None:
        self._device = device
        self._auditor = auditor
        self._security = security

    async def ReceiveToken(self, request: Token, context: Context) -> Ack:
        await self._verify(request.sender, context)
        return self._device.agent.on_token(request.sender, request)

    async def GetVisitCount(self, request: VisitCountRequest, context: Context) -> VisitCount:
        return self._device.agent.visit_count()

    async def GetModel(self, request: ModelRequest, context: Context) -> HeldModel:
        if (model := self._device.control.held.model) is None:
            await context.abort(grpc.StatusCode.NOT_FOUND, "This agent holds no model yet.")
        if self._auditor:
            try:
                await asyncio.to_thread(self._auditor.write_model, self._security.caller(context), model)
            except RefusedError as error:
                await context.abort(grpc.StatusCode.UNAVAILABLE, str(error))
        return HeldModel(document=model.dump())

    async def Summon(self, request: Summons, context: Context) -> SummonsAnswer:
        await self._verify(request.deputy, context)
        try:
            request.address = callers.as_seen(request.address, context.peer())
        except InputError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        return SummonsAnswer(verdict=self._device.control.on_summons(request))

    async def Link(self, request_iterator: AsyncIterator[Frame], context: Context) -> None:  # type: ignore[override]
        links = self._device.links
        first = await first_message(context)
        if first is None or first.greeting.recipient != links.name:
            await context.abort(
                grpc.StatusCode.INVALID_ARGUMENT, "A link must begin with a greeting for this agent."
            )
        sender = first.greeting.sender
        await self._verify(sender, context)
        if (peer := links.peers.get(sender)) is None:
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, f"{causes.NOT_A_NEIGHBOUR}.")
        links.dialled = True
        await context.write(Frame(greeting=Greeting(sender=links.name, recipient=sender)))
        await peer.carry(context)

    async def _verify(self, sender: str, context: Context) -> None:
        if not self._security.identify(context, sender):
            await context.abort(
                grpc.StatusCode.PERMISSION_DENIED, "The sender is not the certificate's name."
            )


async def serve(
    settings: Settings,
    source: Source,
    ready: Callable[[str], None] = lambda address: None,
    *,
    held: held_model.HeldModel | None = None,
    load: Loader | None = None,
) -> NoReturn:
    """Run an agent until cancelled. `ready` gets the address that it listens on, which may be empty.

    Models go to `held`. Without `load` it never leads.
    """
    security = settings.security
    auditor = None
    if settings.audit:
        certified = security.identity is not None
        auditor = Auditor(AuditFile(settings.audit), settings.name, certified, settings.collector)
        await asyncio.to_thread(auditor.begin, settings.rules)
    device_state = DeviceState(
        Snapshots(source, security.identity.key if security.identity else b"", settings.state),
        settings.rules,
        held or held_model.HeldModel(),
        DelegationStore(settings.state),
        partial(grants.signed, security),
        auditor,
        security,
        CohortStore(settings.state),
        JobSecrets(settings.state),
        device_id(settings.state, source.path if isinstance(source, FileSource) else None),
    )
    device = Device(settings.name, device_state, security, settings.collector, load, settings.emulation)

    def register(server: grpc.aio.Server) -> None:
        add_AgentServicer_to_server(_Servicer(device, security, auditor), server)
        add_CoordinatorServicer_to_server(device.standby_role, server)
        add_RelayServicer_to_server(device.standby_role, server)

    async with AsyncExitStack() as stack:
        address = ""
        try:
            if settings.listen is not None:
                address = await stack.enter_async_context(
                    endpoints.serving(
                        "Agent",
                        register,
                        settings.listen,
                        security,
                        max_message=limits.MAX_PEER_MESSAGE_BYTES,
                        emulator=device.emulator,
                    )
                )
            else:  # a server does this itself
                stack.enter_context(security.watching())
            ready(address)
            await device.serve(settings.coordinator, address, settings.advertise)
        finally:
            await device.close()
