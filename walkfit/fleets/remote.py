"""A fleet whose agents run elsewhere, and dial in."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from walkfit import background
from walkfit.background import run_with_updates
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.job.outcome import Outcome
from walkfit_coordinator.job.progress import Progress, Watch
from walkfit_coordinator.launch.launch import Launch
from walkfit_coordinator.records.state import StateStore
from walkfit_coordinator.server.service import coordinating
from walkfit_core.wire.tls.security import Security

if TYPE_CHECKING:
    from walkfit_collector.store import Store


@dataclass(frozen=True)
class RemoteFleet:
    """The settings of a coordinator that runs one job in this process, for agents that connect to it."""

    quorum: Quorum
    listen: str
    security: Security
    collector: str | None = None
    state_store: StateStore | None = None
    #: Called with the address that the coordinator has bound.
    announce: Callable[[str], None] = lambda address: None

    def conduct(self, job: Job, store: Store | None, watch: Watch | None) -> Outcome:
        """Run `job` to its end. `store` gets the coordinator's telemetry, but not the agents'."""

        async def coordinate() -> Outcome:
            async with self._coordinating(job, store) as (launch, address):
                self.announce(address)
                return await launch.conduct(watch)

        return background.run(coordinate())

    def launch(
        self,
        job: Job,
        store: Store | None,
        hear: Callable[[Progress | Outcome], None],
        *,
        follow: float | None,
        takeover: float | None,
    ) -> None:
        """Run `job`, deliver each model to the devices, and pass the progress and outcomes to `hear`.

        `follow` is the least time between refits. Deputies (standby leaders) take over after `takeover`
        seconds without the coordinator.
        """

        async def coordinate(tell: Callable[[Progress | Outcome], None]) -> None:
            async with self._coordinating(job, store, follow=follow, publish=True, takeover=takeover) as (
                launch,
                address,
            ):
                self.announce(address)
                await launch.conduct(tell, tell)

        run_with_updates(coordinate, hear)

    def _coordinating(
        self, job: Job, store: Store | None, **more: Any
    ) -> AbstractAsyncContextManager[tuple[Launch, str]]:
        return coordinating(
            job,
            self.quorum,
            listen=self.listen,
            security=self.security,
            collector=self.collector,
            state_store=self.state_store,
            sink=store.record_run if store else None,
            **more,
        )
