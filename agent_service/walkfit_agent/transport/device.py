"""The host of an agent on a real network."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn, TypeVar

from walkfit_agent.control.handler import ControlHandler, DeviceState
from walkfit_agent.failover.standby_role import Loader, StandbyRole
from walkfit_agent.transport.compute_thread import ComputeThread
from walkfit_agent.transport.links import Links
from walkfit_agent.transport.uplink import Uplink
from walkfit_core.emulation import IDEAL, Emulation
from walkfit_core.wire import addresses, causes
from walkfit_core.wire.agent_pb2 import Frame, VisitCount
from walkfit_core.wire.collector_pb2 import AgentBatch
from walkfit_core.wire.coordinator_pb2 import Grant, Neighbour, Report
from walkfit_core.wire.protocol import timing
from walkfit_core.wire.tls.security import Security
from walkfit_core.wire.transport.emulator import Emulator
from walkfit_core.wire.transport.telemetry import TelemetryExporter

T = TypeVar("T")


class Device:
    """The `Host` of an agent on a real network, which ties it to gRPC, a timer and a compute thread."""

    def __init__(
        self,
        name: str,
        device_state: DeviceState,
        security: Security,
        collector: str | None,
        load: Loader | None,
        emulation: Emulation = IDEAL,
    ) -> None:
        """`collector` overrides the address that the coordinator gives for telemetry."""
        self.control = ControlHandler(name, secrets.token_hex(4), device_state, self)
        self.agent = self.control.agent
        self.emulator = Emulator(name, emulation) if emulation else None
        self._uplink = Uplink(self.control, security, self.emulator)
        self.links = Links(name, security, self.agent.on_frame, self._uplink, self.emulator)
        self.standby_role = StandbyRole(
            name,
            security,
            load,
            collector,
            lambda launch, ended: self.control.on_led(launch, ended=ended),
            self.emulator,
        )
        #: Where it listens, and that address as others see it. Empty if it only dials out.
        self._bound = self._address = ""
        self._security = security
        self._collector = collector
        self._loop = asyncio.get_running_loop()
        self._thread = ComputeThread()
        self._exporter: TelemetryExporter | None = None

    async def serve(self, coordinator: str, bound: str, advertised: str | None) -> NoReturn:
        """Stay connected to the coordinator, from one run to the next. Raises InputError if it refuses."""
        self._bound, self._address = bound, advertised or bound
        ticker = asyncio.create_task(self._tick())
        try:
            await self._uplink.keep(coordinator, self._address)
        finally:
            ticker.cancel()

    async def close(self) -> None:
        self._uplink.leave_deputy()
        self._thread.close()
        await self.standby_role.close()
        await self.links.close()
        if self.emulator:
            await self.emulator.close()
        if self._exporter:
            await self._exporter.close()

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(timing.TICK_SECONDS)
            if self.emulator:
                await self.emulator.awake()
            self._uplink.tick()
            self.control.tick(dialled=self.links.dialled)

    # The Host protocol.

    def now(self) -> float:
        return self._loop.time()

    def meet(self, neighbours: Sequence[Neighbour]) -> None:
        self.links.meet(neighbours)

    def dial(self, neighbour: str) -> None:
        if peer := self.links.peers.get(neighbour):
            peer.dial()

    def hang_up(self, neighbour: str) -> None:
        if peer := self.links.peers.get(neighbour):
            peer.hang_up()

    def send(self, neighbour: str, frame: Frame) -> None:
        if peer := self.links.peers.get(neighbour):
            peer.send(frame)

    def poll(self, then: Callable[[Mapping[str, VisitCount]], None]) -> None:
        async def ask() -> None:
            then(await self.links.poll())

        self.links.spawn(ask())

    def report(self, report: Report) -> bool:
        return self._uplink.send(report)

    def redial(self) -> None:
        self._uplink.redial(causes.SILENT)

    def attend(self, deputy: Neighbour | None) -> None:
        if deputy is None:
            self._uplink.leave_deputy()
        elif deputy.name == self.control.name:
            # An advertised address may not lead back here. And a wildcard in the hello would be taken for
            # loopback, so neighbours are given the host at which the coordinator saw this agent.
            seen, _ = addresses.split(deputy.address)
            self._uplink.attend(
                deputy.name, _definite(self._bound, "127.0.0.1"), _definite(self._address, seen)
            )
        else:
            self._uplink.attend(deputy.name, deputy.address, self._address)

    def lead(self, grant: Grant) -> None:
        self.standby_role.lead(grant, self._address)

    def stand_down(self) -> None:
        self.standby_role.stand_down()

    def abandon_work(self) -> None:
        self._thread.close()
        self._thread = ComputeThread()

    def record(self, collector: str, batch: AgentBatch) -> None:
        address = self._collector or collector
        if self._exporter is None or self._exporter.address != address:
            if self._exporter:
                self.links.spawn(self._exporter.close())
            self._exporter = TelemetryExporter(address, self._security)
        self._exporter.send(batch)

    def compute(self, work: Callable[[], T], then: Callable[[T], None], numbers: float) -> None:
        self._thread.compute(work, then, numbers)


def _definite(address: str, host: str) -> str:
    """Return `address`, with `host` in place of a wildcard."""
    if address and addresses.is_wildcard((parts := addresses.split(address))[0]):
        return addresses.join(host, parts[1])
    return address
