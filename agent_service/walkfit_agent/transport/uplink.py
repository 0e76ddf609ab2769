"""Keeps an agent connected to its leader, and logs why a connection was lost."""

from __future__ import annotations

import asyncio
import logging
import random
import time
from functools import partial
from typing import NoReturn

from walkfit_agent.control.handler import ControlHandler
from walkfit_agent.transport.connection import Connection
from walkfit_core.errors import InputError
from walkfit_core.wire import causes
from walkfit_core.wire.coordinator_pb2 import Order, Report
from walkfit_core.wire.protocol import timing
from walkfit_core.wire.streams import race
from walkfit_core.wire.tls.security import COORDINATOR, Security
from walkfit_core.wire.transport.channel import Channel
from walkfit_core.wire.transport.emulator import Emulator

#: If the time of day gains this much on the monotonic clock, the machine was suspended or its clock was set.
_SUSPENDED_SECONDS = 5.0

#: A connection that keeps breaking in the same way is logged this seldom.
_REPEAT_SECONDS = 60.0

#: Such a connection counts as a failed dial if it also breaks within this time.
_FLEETING_SECONDS = 2.0

_log = logging.getLogger(__name__)


def pause(failures: int, heartbeat_seconds: float) -> float:
    """Return the seconds to wait before the next dial, after so many dials in a row have failed.

    The first pause is under a second. Later ones grow to the time between heartbeats, which a coordinator
    sets to what it can bear from its whole fleet. All are random, so that agents which were dropped together
    do not dial together.
    """
    longest = max(heartbeat_seconds, 1.0)
    first = min(longest / 8, 0.8)
    if not failures:
        return random.uniform(0, first)
    return random.uniform(0.5, 1) * min(first * 2 ** min(failures, 16), longest)


class Uplink:
    """An agent's connections to leaders. It redials the coordinator for ever, and a deputy when told to."""

    def __init__(self, control: ControlHandler, security: Security, emulator: Emulator | None) -> None:
        self._control = control
        self._security = security
        self._emulator = emulator
        #: The latest connection to the coordinator, and to a deputy.
        self._coordinator: Connection | None = None
        self._deputy: Connection | None = None
        self._attending: asyncio.Task[None] | None = None
        #: The last deputy's refusal that was logged.
        self._refusal = ""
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
    def channel(self) -> Channel | None:
        """The channel to the leader, for relayed links, or None while there is no leader."""
        return self._present.channel if self._present else None

    @property
    def _present(self) -> Connection | None:
        return self._coordinator if self._control.leader in ("", COORDINATOR) else self._deputy

    @property
    def context(self) -> dict[str, str]:
        """The run and the agent, for the log."""
        return {"agent": self._control.name} | ({"run": self._run} if self._run else {})

    async def keep(self, coordinator: str, address: str) -> NoReturn:
        """Stay connected to `coordinator`, as the agent at `address`. Raises InputError if it refuses."""
        failures = 0
        while True:
            if self._emulator:
                await self._emulator.awake()
            began = time.monotonic()
            connection = self._coordinator = Connection(
                self._control, self._security, COORDINATOR, coordinator, self._emulator
            )
            cause = await connection.attend(address, partial(self._obey, connection))
            if connection.refused:
                raise InputError(f"The coordinator refused this agent: {cause}")
            if self._emulator and self._emulator.woke_at > began:
                _log.debug("Lost the coordinator in its sleep: %s.", cause, extra=self.context)
                continue
            if cause == causes.RENEWED:
                continue
            served = connection.served
            self._tell(coordinator, served, cause)
            fleeting = self._flapping and time.monotonic() - began < _FLEETING_SECONDS
            failures = failures + 1 if fleeting or not served else 0
            await race(asyncio.sleep(pause(failures, self._heartbeat_seconds)), self._woken.wait())
            if self._woken.is_set():
                self._woken.clear()
                failures = 0

    def attend(self, deputy: str, at: str, address: str) -> None:
        """Dial `deputy` once, as the agent at `address`, in place of any other deputy."""
        self.leave_deputy()
        self._deputy = Connection(self._control, self._security, deputy, at, self._emulator)
        self._attending = asyncio.create_task(self._attend_deputy(self._deputy, address))

    def leave_deputy(self) -> None:
        if self._deputy and self._attending:
            self._deputy.drop()
            self._attending.cancel()
        self._deputy = self._attending = None

    def send(self, report: Report) -> bool:
        return self._present is not None and self._present.send(report)

    def ask_to_be_dialled(self, neighbour: str) -> None:
        self._control.agent.report(Report(dial_me=neighbour))

    def redial(self, cause: str) -> None:
        if self._present:
            self._present.hang_up(cause)

    def tick(self) -> None:
        """Dial again after a renewal, so that the leader learns the new date, and after a suspension.

        A connection that has slept looks sound, long after the coordinator or a NAT has forgotten it.
        """
        if self._present and self._present.outdated:
            self.redial(causes.RENEWED)
        before, self._clock_offset = self._clock_offset, time.time() - time.monotonic()
        if self._clock_offset - before > _SUSPENDED_SECONDS:
            self.redial("this machine has been asleep")
            self._woken.set()

    async def _attend_deputy(self, connection: Connection, address: str) -> None:
        """Take a deputy's orders until the connection ends, and log that if it was unexpected.

        A deputy that does not lead, or that hangs up between runs, is expected. No deputy can make the agent
        exit.
        """
        deputy = f"{connection.leader} at {connection.address}"
        try:
            cause = await connection.attend(address, partial(self._obey, connection))
        except InputError as error:  # its address is none
            self._control.on_lost(connection.leader)
            cause = str(error)
        if connection.refused and cause != self._refusal:
            self._refusal = cause
            _log.warning("Deputy %s refused this agent: %s", deputy, cause, extra=self.context)
        elif connection.served and cause != causes.RENEWED and (self._run or cause not in causes.ABSENT):
            _log.warning("Lost deputy %s: %s.", deputy, cause, extra=self.context)
        else:
            _log.debug("Not attending deputy %s: %s.", deputy, cause, extra=self.context)

    def _obey(self, connection: Connection, order: Order) -> None:
        if connection is self._coordinator and not connection.served:
            level = logging.DEBUG if self._flapping else logging.INFO
            _log.log(level, "Connected to the coordinator at %s.", connection.address, extra=self.context)
        self._control.on_order(connection.leader, order)
        match order.WhichOneof("content"):
            case "pace" if connection is self._coordinator:
                self._heartbeat_seconds = order.pace.heartbeat_ticks * timing.TICK_SECONDS
            case "describe" if self._run != order.describe.run == self._control.agent.meter.run:
                self._run = order.describe.run
                _log.info("Joined run %s.", self._run, extra=self.context)
            case "finish" if self._run:
                _log.info("Run %s is over.", self._run, extra=self.context)
                self._run = ""

    def _tell(self, coordinator: str, served: bool, cause: str) -> None:
        """Log why the coordinator cannot be reached, once per cause. Between runs that is no warning."""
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
