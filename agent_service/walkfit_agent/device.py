"""The host of an agent on a real network."""

from __future__ import annotations

import asyncio
import logging
import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn, TypeVar

import grpc

from walkfit_agent.agent import Agent
from walkfit_agent.compute_thread import ComputeThread
from walkfit_agent.links import Links
from walkfit_agent.site import Site
from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.wire import timing, transport
from walkfit_core.wire.agent_pb2 import Frame, VisitCount
from walkfit_core.wire.collector_pb2 import AgentBatch
from walkfit_core.wire.coordinator_pb2 import Hello, Neighbour, Order, Report
from walkfit_core.wire.coordinator_pb2_grpc import CoordinatorStub
from walkfit_core.wire.security import COORDINATOR, Security
from walkfit_core.wire.streams import Stream
from walkfit_core.wire.telemetry import Courier

T = TypeVar("T")

_REDIAL_SECONDS = (0.1, 1.0)

#: The coordinator's answers that dialling again would not change.
_REFUSED = (
    grpc.StatusCode.ALREADY_EXISTS,
    grpc.StatusCode.PERMISSION_DENIED,
    grpc.StatusCode.INVALID_ARGUMENT,
)

_log = logging.getLogger(__name__)


class Device:
    def __init__(
        self, name: str, new_site: Callable[[], Site], security: Security, collector: str | None
    ) -> None:
        """`collector` overrides the address that the coordinator gives for telemetry."""
        self.agent = Agent(name, secrets.token_hex(4), new_site, self)
        self.links = Links(
            name,
            security,
            self.agent.on_frame,
            lambda neighbour: self.agent.report(Report(dial_me=neighbour)),
        )
        self._security = security
        self._collector = collector
        self._loop = asyncio.get_running_loop()
        self._thread = ComputeThread()
        self._control: Stream[Report] | None = None
        self._courier: Courier | None = None

    async def attend(self, coordinator: str, address: str) -> NoReturn:
        """Stay connected to the coordinator, from one run to the next. Raises InputError if it refuses."""
        hello = self.agent.hello(address)
        ticker = asyncio.create_task(self._tick())
        pause, complaint = _REDIAL_SECONDS[0], ""
        try:
            while True:
                served, cause = await self._attend_once(coordinator, hello)
                pause = _REDIAL_SECONDS[0] if served else min(2 * pause, _REDIAL_SECONDS[1])
                if cause != complaint and not served:
                    _log.info("Waiting for the coordinator at %s (%s).", coordinator, cause)
                complaint = cause
                await asyncio.sleep(pause)
        finally:
            ticker.cancel()

    async def close(self) -> None:
        self._thread.close()
        await self.links.close()
        if self._courier:
            await self._courier.close()

    async def _attend_once(self, coordinator: str, hello: Hello) -> tuple[bool, str]:
        """Whether the coordinator gave any order, and why the connection ended."""
        stream: Stream[Report] = Stream()
        stream.send(Report(hello=hello))

        served = False

        def obey(order: Order) -> None:
            nonlocal served
            if order.HasField("describe") and order.describe.run != self.agent.meter.run:
                _log.info("Joined run %s.", order.describe.run)
            served = True
            self.agent.on_order(order)

        channel = transport.open_channel(
            coordinator,
            COORDINATOR,
            self._security,
            max_message=limits.MAX_CONTROL_MESSAGE_BYTES,
            keepalive=True,
        )
        async with channel:
            call = CoordinatorStub(channel).Attend()
            self._control = stream
            try:
                await stream.pump(call, obey)
            finally:
                self._control = None
                self.agent.on_coordinator_lost()
            # The status follows the last message closely, but does not come at all if this end hung up.
            self._loop.call_later(0.1, call.cancel)
            code, details = await call.code(), await call.details()
        if code in _REFUSED:
            raise InputError(f"The coordinator refused this agent: {details}")
        return served, details or code.name

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(timing.TICK_SECONDS)
            self.agent.tick(dialled=self.links.dialled)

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
        if self._control:
            self._control.send(report)
        return self._control is not None

    def redial(self) -> None:
        if self._control:
            self._control.close()

    def abandon_work(self) -> None:
        self._thread.close()
        self._thread = ComputeThread()

    def record(self, collector: str, batch: AgentBatch) -> None:
        address = self._collector or collector
        if self._courier is None or self._courier.address != address:
            if self._courier:
                self.links.spawn(self._courier.close())
            self._courier = Courier(address, self._security)
        self._courier.send(batch)

    def compute(self, work: Callable[[], T], then: Callable[[T], None], numbers: float) -> None:
        self._thread.compute(work, then, numbers)
