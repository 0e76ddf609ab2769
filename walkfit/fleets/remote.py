"""A fleet whose agents run elsewhere, and dial in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from walkfit import background
from walkfit_coordinator.job import Attendance, Job
from walkfit_coordinator.outcome import Outcome
from walkfit_coordinator.progress import Watch
from walkfit_coordinator.service import coordinating
from walkfit_coordinator.state import Keeper
from walkfit_core.wire.security import Security

if TYPE_CHECKING:
    from walkfit_collector.store import Store


@dataclass(frozen=True)
class RemoteFleet:
    attendance: Attendance
    listen: str
    security: Security
    collector: str | None = None
    keeper: Keeper | None = None
    #: Hears the address that the coordinator has bound.
    announce: Callable[[str], None] = lambda address: None

    def conduct(self, job: Job, store: Store | None, watch: Watch | None) -> Outcome:
        """`store` gets the coordinator's own telemetry. The agents' goes only to `collector`."""

        async def coordinate() -> Outcome:
            async with coordinating(
                job,
                self.attendance,
                listen=self.listen,
                security=self.security,
                collector=self.collector,
                keeper=self.keeper,
                sink=store.record_run if store else None,
            ) as (run, address):
                self.announce(address)
                return await run.conduct(watch)

        return background.run(coordinate())
