"""A fleet whose coordinator stays, and runs the jobs that are submitted to it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from walkfit.background import run_with_updates
from walkfit.job_result import pack
from walkfit_coordinator.job.outcome import Outcome
from walkfit_coordinator.job.progress import Progress
from walkfit_coordinator.job.submission import Submission
from walkfit_coordinator.queue.dispatcher import Dispatcher
from walkfit_coordinator.queue.job_store import JobStore
from walkfit_coordinator.server.jobs_service import Defaults
from walkfit_coordinator.server.service import leader_context, serve_jobs
from walkfit_core.wire.tls.security import Security


@dataclass(frozen=True)
class StandingFleet:
    """The settings of a coordinator that keeps running, with a queue of jobs, as under --serve."""

    defaults: Defaults
    listen: str
    security: Security
    collector: str | None = None
    state: Path | None = None
    takeover: float | None = None
    #: Called with the address that the coordinator has bound.
    announce: Callable[[str], None] = lambda address: None

    def serve(self, own: Submission | None, hear: Callable[[Progress | Outcome], None]) -> None:
        """Serve until interrupted.

        `own` is a job from the coordinator's own command line. It is submitted only once, even across
        restarts, and `hear` gets its progress and outcomes.
        """
        run_with_updates(lambda tell: self.coordinate(own, tell), hear)

    async def coordinate(
        self, own: Submission | None = None, hear: Callable[[Progress | Outcome], None] = lambda news: None
    ) -> None:
        async with leader_context(
            self.security, collector=self.collector, sink=None, publish=True, takeover=self.takeover
        ) as context:
            dispatcher = Dispatcher(context, JobStore(self.state), pack, own, hear)
            await serve_jobs(dispatcher, self.defaults, self.listen, self.security, self.announce)
