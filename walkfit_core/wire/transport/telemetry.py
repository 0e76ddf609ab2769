"""Sending telemetry in the background.

If the collector is down, telemetry may be lost but the fit goes on.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections import deque

import grpc

from walkfit_core import limits
from walkfit_core.wire.collector_pb2 import AgentBatch, RunBatch
from walkfit_core.wire.collector_pb2_grpc import CollectorStub
from walkfit_core.wire.tls.security import COLLECTOR, Security
from walkfit_core.wire.transport import endpoints
from walkfit_core.wire.transport.channel import Channel

_CALL_SECONDS = 5.0
_RETRY_SECONDS = 1.0
_FLUSH_SECONDS = 3.0

#: A run's events are gathered for this long, to go in one call.
_GATHER_SECONDS = 0.2

_MAX_AGENT_BATCHES = 8
_MAX_WAITING_BYTES = limits.MAX_TELEMETRY_MESSAGE_BYTES // 2

_log = logging.getLogger(__name__)


def _is_status(batch: AgentBatch | RunBatch) -> bool:
    """Whether a batch is a fleet status, of which only the latest is worth delivering."""
    return isinstance(batch, RunBatch) and len(batch.events) == 1 and batch.events[0].HasField("agents")


class TelemetryExporter:
    """A bounded queue that sends one service's telemetry to a collector, and retries after a failure."""

    def __init__(self, address: str, security: Security, *, grant: bytes = b"") -> None:
        """A standby leader passes the serialised `grant` that authorises it to report runs."""
        self.address = address
        self._grant = grant
        self._security = security
        self._waiting: deque[AgentBatch | RunBatch] = deque()
        self._waiting_bytes = 0
        self._channel: Channel | None = None
        self._task: asyncio.Task[None] | None = None
        self._hurry = asyncio.Event()
        self._failing = False

    def send(self, batch: AgentBatch | RunBatch) -> None:
        if _is_status(batch) and (outdated := next(filter(_is_status, self._waiting), None)):
            self._waiting.remove(outdated)
            self._waiting_bytes -= outdated.ByteSize()
        self._waiting.append(batch)
        self._waiting_bytes += batch.ByteSize()
        while len(self._waiting) > 1 and (
            self._waiting_bytes > _MAX_WAITING_BYTES
            or (isinstance(batch, AgentBatch) and len(self._waiting) > _MAX_AGENT_BATCHES)
        ):
            self._drop_one()
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._deliver())

    async def close(self) -> None:
        """Make one last, brief try to deliver what is waiting."""
        self._hurry.set()
        if self._task:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._task, _FLUSH_SECONDS)
        if self._channel:
            await self._channel.close()

    def _drop_one(self) -> None:
        """Drop the oldest batch of surveys, or else the oldest batch.

        A run's other events are needed to read it.
        """
        surveys = (b for b in self._waiting if isinstance(b, RunBatch) and b.events[0].HasField("surveyed"))
        dropped = next(surveys, self._waiting[0])
        self._waiting.remove(dropped)
        self._waiting_bytes -= dropped.ByteSize()
        if isinstance(oldest := self._waiting[0], AgentBatch) and not oldest.after_gap:
            self._waiting_bytes -= oldest.ByteSize()
            oldest.after_gap = True
            self._waiting_bytes += oldest.ByteSize()

    async def _deliver(self) -> None:
        while self._waiting:
            if self._failing or isinstance(self._waiting[0], RunBatch):
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(
                        self._hurry.wait(), _RETRY_SECONDS if self._failing else _GATHER_SECONDS
                    )
            taken = [self._waiting.popleft()]
            while self._waiting and isinstance(taken[0], RunBatch) and self._waiting[0].run == taken[0].run:
                taken.append(self._waiting.popleft())
            size = sum(batch.ByteSize() for batch in taken)
            self._waiting_bytes -= size
            if not await self._call(taken):
                if self._hurry.is_set():
                    return
                self._waiting.extendleft(reversed(taken))
                self._waiting_bytes += size

    async def _call(self, batches: list[AgentBatch | RunBatch]) -> bool:
        """Send the batches in one call. Return False if the call failed and is worth retrying."""
        self._channel = self._channel or endpoints.open_channel(
            self.address, COLLECTOR, self._security, max_message=limits.MAX_PEER_MESSAGE_BYTES
        )
        stub = CollectorStub(self._channel)
        try:
            if isinstance(batches[0], AgentBatch):
                await stub.RecordAgent(batches[0], timeout=_CALL_SECONDS)
            else:
                events = [event for batch in batches if isinstance(batch, RunBatch) for event in batch.events]
                merged = RunBatch(run=batches[0].run, events=events, grant=self._grant)
                await stub.RecordRun(merged, timeout=_CALL_SECONDS)
        except grpc.aio.AioRpcError as error:
            if not self._failing:
                cause = self._channel.explain(error.details() or "")
                _log.warning("The collector at %s is not taking telemetry: %s.", self.address, cause)
            self._failing, channel, self._channel = True, self._channel, None
            await channel.close()
            return error.code() in (grpc.StatusCode.RESOURCE_EXHAUSTED, grpc.StatusCode.INVALID_ARGUMENT)
        self._failing = False
        return True
