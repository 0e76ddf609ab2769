"""What a run keeps as it goes: its saved state, its clock and its telemetry."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence

from walkfit_coordinator.job.signals import Ended
from walkfit_coordinator.records.event_log import EventLog, Sink
from walkfit_coordinator.records.state import RunState, StateStore


class RunRecord:
    """The records of one run: its state, which is saved for a restart, its event log, and its clock."""

    def __init__(self, state: RunState, state_store: StateStore | None, sinks: Sequence[Sink]) -> None:
        self.state = state
        self.events = EventLog(self.state.run, self.state.traffic, self.age, sinks)
        self._state_store = state_store
        self._started_at: float | None = None

    def start_clock(self) -> None:
        """Start timing the run, at its first survey. A coordinator's downtime is not counted."""
        if self._started_at is None:
            self._started_at = asyncio.get_running_loop().time() - self.state.seconds

    def stop_clock(self) -> None:
        self.state.seconds, self._started_at = self.age(), None

    def age(self) -> float:
        """Return the seconds for which the run's clock has run."""
        return (
            self.state.seconds
            if self._started_at is None
            else asyncio.get_running_loop().time() - self._started_at
        )

    def next_plan(self) -> int:
        self.state.plans += 1
        self.save()
        return self.state.plans

    def next_epoch(self) -> int:
        """Return a new epoch number. It is saved first, so that a restarted coordinator cannot reuse it."""
        self.state.epochs += 1
        self.save()
        return self.state.epochs

    def save(self) -> None:
        """Write the state to the store, if there is one. Raises Ended the first time that this fails."""
        if self._state_store is not None:
            self.state.seconds = self.age()
            try:
                self._state_store.write(self.state.dump())
            except OSError as error:
                state_store, self._state_store = self._state_store, None
                raise Ended(
                    "failed",
                    f"Cannot write {state_store} ({error.strerror}); give --state a writable folder.",
                ) from None
