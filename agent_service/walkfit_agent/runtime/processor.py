"""The agent's queue of computations, and what may leave the device when one of them fails."""

from __future__ import annotations

import contextvars
import logging
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from walkfit_agent.runtime.host import Host
from walkfit_core.errors import InputError
from walkfit_core.wire.coordinator_pb2 import Circle, Refusal, Report

T = TypeVar("T")

_STUCK_TICKS = 4

_OUT_OF_MEMORY = (
    "The agent has too little memory for this job; fit a smaller model, split its data among several "
    "machines, or allow walkfit more memory."
)

_log = logging.getLogger(__name__)


class RefusedError(Exception):
    """The exception with which a computation answers its order with a refusal."""

    def __init__(
        self, cause: Refusal.Cause.ValueType, message: str, rule: str = "", earlier: Circle | None = None
    ) -> None:
        """`rule` is the name of the site's rule that refuses, if one does."""
        super().__init__(message)
        self.refusal = Refusal(cause=cause, message=message, earlier=earlier)
        self.cause = cause
        self.rule = rule


def place(error: BaseException) -> str:
    """Return words that give the last line of a user's code in the traceback of `error`, or ""."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if not frame.f_globals.get("__name__", "").startswith(("walkfit_core.", "walkfit_agent.", "numpy.")):
            return f" at line {line} of {Path(frame.f_code.co_filename).name}"
    return ""


class Processor:
    """A queue that runs work through the host, and turns exceptions into refusals that quote no data."""

    def __init__(self, host: Host, report: Callable[[Report], bool]) -> None:
        self._host = host
        self._report = report
        self.queued = 0
        #: How many ticks the work at the head of the queue has taken.
        self._busy_ticks = 0
        #: A new run's work, which the host gets only once an earlier run's has ended or been dropped.
        self._held: list[Callable[[], None]] | None = None
        # A diverging run overflows, and is reported as diverged. numpy need not warn of it as well.
        self._quiet = contextvars.copy_context()
        self._quiet.run(np.seterr, all="ignore")

    def tick(self) -> None:
        self._busy_ticks += bool(self.queued)
        self._admit_held()

    def abandon(self) -> None:
        """Drop the work of an earlier run, once it has taken long: it may be stuck in a user's function."""
        self._held = []
        self._admit_held()

    def run(
        self,
        work: Callable[[], T],
        then: Callable[[T], None],
        numbers: float,
        refuse: Callable[[Report], object] | None = None,
    ) -> None:
        """Queue `work`, as `Host.compute` does. A refusal goes to `refuse`, or else to the leader."""
        if self._held is not None:
            self._held.append(lambda: self.run(work, then, numbers, refuse))
            return
        quiet = self._quiet

        def guarded() -> T | Refusal:
            try:
                return quiet.run(work)
            except RefusedError as error:
                return error.refusal
            except InputError as error:
                return Refusal(cause=Refusal.BAD_INPUT, message=str(error))
            except MemoryError:
                _log.warning("%s", _OUT_OF_MEMORY)
                return Refusal(cause=Refusal.BAD_INPUT, message=_OUT_OF_MEMORY)
            except Exception as error:
                # Its text could quote the data, so only the device's own log gets that.
                _log.exception("A computation failed")
                message = f"A computation raised {type(error).__name__}; see the agent's log."
                return Refusal(cause=Refusal.FAULT, message=message)

        def finish(result: T | Refusal) -> None:
            self.queued, self._busy_ticks = self.queued - 1, 0
            if isinstance(result, Refusal):
                (refuse or self._report)(Report(refusal=result))
            else:
                then(result)
            self._admit_held()

        self.queued += 1
        self._host.compute(guarded, finish, numbers)

    def _admit_held(self) -> None:
        if self._held is None or (self.queued and self._busy_ticks < _STUCK_TICKS):
            return
        if self.queued:
            self._host.abandon_work()
            self.queued = self._busy_ticks = 0
            self._quiet = self._quiet.copy()  # stuck work has entered the old one
        held, self._held = self._held, None
        for start in held:
            start()
