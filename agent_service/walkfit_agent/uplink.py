"""An agent's connection to the coordinator: dialling it, dialling again, and saying why in the log."""

from __future__ import annotations

import asyncio
import logging
import random
import time
from typing import NoReturn

import grpc

from walkfit_agent.liaison import Liaison
from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.wire import causes, refusals, timing, transport
from walkfit_core.wire.abilities import Ability
from walkfit_core.wire.coordinator_pb2 import Order, Report
from walkfit_core.wire.coordinator_pb2_grpc import CoordinatorStub
from walkfit_core.wire.parts import InParts
from walkfit_core.wire.security import COORDINATOR, Security
from walkfit_core.wire.streams import ENDED, Stream, StreamError, ending, race

#: The time of day gains this much on the monotonic clock only if the machine was suspended, or its clock set.
_SUSPENDED_SECONDS = 5.0

#: A connection that keeps breaking in the same way is logged this seldom.
_REPEAT_SECONDS = 60.0

#: One that also breaks this soon counts as a dial that failed.
_FLEETING_SECONDS = 2.0

_log = logging.getLogger(__name__)


def pause(failures: int, heartbeat_seconds: float) -> float:
    """Seconds before the next dial, after so many in a row have failed.

    The first is under a second. Later ones grow to the time between heartbeats, which a coordinator sets to
    what it can bear from its whole fleet. All are random, so that agents which were dropped together part.
    """
    longest = max(heartbeat_seconds, 1.0)
    first = min(longest / 8, 0.8)
    if not failures:
        return random.uniform(0, first)
    return random.uniform(0.5, 1) * min(first * 2 ** min(failures, 16), longest)


class Uplink:
    def __init__(self, liaison: Liaison, security: Security) -> None:
        #: Relayed links share it. None until the coordinator has given an order on it.
        self.channel: grpc.aio.Channel | None = None
        self._liaison = liaison
        self._security = security
        self._stream: Stream[Report] | None = None
        self._hung_up_because = ""
        self._heartbeat_seconds = 0.0
        self._clock_offset = time.time() - time.monotonic()
        self._woken = asyncio.Event()
        #: The run that the agent has joined and not been told to finish.
        self._run = ""
        #: The causes that need no line in the log until the coordinator is reached again.
        self._told: set[str] = set()
        #: The cause and the time of the last loss that was logged, and whether it has recurred since.
        self._loss = ("", 0.0)
        self._flapping = False

    @property
    def context(self) -> dict[str, str]:
        """The run and the agent, for the log."""
        return {"agent": self._liaison.name} | ({"run": self._run} if self._run else {})

    async def keep(self, coordinator: str, address: str) -> NoReturn:
        """Attend `coordinator` for good, as the agent at `address`. Raises InputError if it refuses."""
        failures = 0
        while True:
            began = time.monotonic()
            served, cause = await self._attend(coordinator, address)
            self._tell(coordinator, served, cause)
            fleeting = self._flapping and time.monotonic() - began < _FLEETING_SECONDS
            failures = failures + 1 if fleeting or not served else 0
            await race(asyncio.sleep(pause(failures, self._heartbeat_seconds)), self._woken.wait())
            if self._woken.is_set():
                self._woken.clear()
                failures = 0

    def send(self, report: Report) -> bool:
        if self._stream:
            self._stream.send(report)
        return self._stream is not None

    def ask_to_be_dialled(self, neighbour: str) -> None:
        self._liaison.agent.report(Report(dial_me=neighbour))

    def redial(self, cause: str) -> None:
        """A dial that is under way goes on: on a slow link the next would be no quicker."""
        if self._stream:
            self._hung_up_because = cause
            self._stream.close()

    def tick(self) -> None:
        """A connection that has slept looks sound, long after the coordinator or a NAT has forgotten it."""
        before, self._clock_offset = self._clock_offset, time.time() - time.monotonic()
        if self._clock_offset - before > _SUSPENDED_SECONDS:
            self.redial("this machine has been asleep")
            self._woken.set()

    async def _attend(self, coordinator: str, address: str) -> tuple[bool, str]:
        """Whether the coordinator gave any order, and why the connection ended."""
        channel = transport.open_channel(
            coordinator,
            COORDINATOR,
            self._security,
            max_message=limits.MAX_CONTROL_MESSAGE_BYTES,
            keepalive=True,
        )
        async with channel:
            call = CoordinatorStub(channel).Attend()
            ends = InParts(call, self._liaison.heard)

            def obey(order: Order) -> None:
                if self.channel is None:
                    self.channel = channel
                    level = logging.DEBUG if self._flapping else logging.INFO
                    _log.log(level, "Connected to the coordinator at %s.", coordinator, extra=self.context)
                self._note(order, ends)
                self._liaison.on_order(COORDINATOR, order)

            stream: Stream[Report] = Stream()
            self._hung_up_because = ""
            try:
                await ends.write(Report(hello=self._liaison.hello(address)))
                self._stream = stream
                self._liaison.heard()  # the time that the dial took was no silence
                await stream.pump(ends, obey)
            except ENDED:
                pass
            except StreamError as error:
                self._hung_up_because = str(error)
            finally:
                served, self.channel, self._stream = self.channel is not None, None, None
                self._liaison.on_lost(COORDINATOR)
            if self._hung_up_because:
                return served, self._hung_up_because
            code, details = await ending(call)
            if refusals.is_refusal(code, details, await call.trailing_metadata()):
                raise InputError(f"The coordinator refused this agent: {details}")
        if code == grpc.StatusCode.INTERNAL and ends.bytes_written >= causes.PROXY_CAP_BYTES:
            return served, causes.PROXY_CAP
        return served, causes.explain(details, tls=self._security.identity is not None)

    def _note(self, order: Order, ends: InParts) -> None:
        match order.WhichOneof("content"):
            case "pace":
                ends.splitting = Ability.PARTS in order.pace.abilities
                self._heartbeat_seconds = order.pace.heartbeat_ticks * timing.TICK_SECONDS
            case "describe" if order.describe.run != self._run:
                self._run = order.describe.run
                _log.info("Joined run %s.", self._run, extra=self.context)
            case "finish" if self._run:
                _log.info("Run %s is over.", self._run, extra=self.context)
                self._run = ""

    def _tell(self, coordinator: str, served: bool, cause: str) -> None:
        """Log each cause once an absence. Between runs it is no news that the coordinator is not there."""
        absent = cause in causes.ABSENT
        if served and absent and not self._run:
            self._told, self._flapping = set(causes.ABSENT), False
            _log.info("The coordinator has gone. Waiting for the next run.", extra=self.context)
        elif served:
            self._told = {cause}
            self._flapping = cause == self._loss[0] and time.monotonic() < self._loss[1] + _REPEAT_SECONDS
            if not self._flapping:
                self._loss = (cause, time.monotonic())
            level = logging.DEBUG if self._flapping else logging.WARNING
            _log.log(level, "Lost the coordinator at %s: %s.", coordinator, cause, extra=self.context)
        elif cause not in self._told:
            self._told.add(cause)
            self._flapping = False
            level = logging.INFO if absent and not self._run else logging.WARNING
            _log.log(level, "Waiting for the coordinator at %s: %s.", coordinator, cause, extra=self.context)
