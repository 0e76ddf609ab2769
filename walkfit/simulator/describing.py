"""`walkfit describe` on files: the run that a standing fleet would have, among simulated agents."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping

from walkfit.credentials import certifiable
from walkfit.simulator.clock import run_virtually
from walkfit.simulator.world import World
from walkfit_agent.site.sources import Source
from walkfit_coordinator.fleet.sessions import Fleet
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.run.data_summary import DataSummary
from walkfit_coordinator.run.summary_run import SummaryRequest, SummaryRun


class DescribedWorld(World):
    """A simulated fleet whose coordinator has no job, and only describes the data."""

    def __init__(self, request: SummaryRequest, sources: Mapping[str, Source]) -> None:
        # The job is never launched. It says only whether the agents need certificates.
        super().__init__(
            Job(target="none", private=request.private), certifiable(sources) if request.private else sources
        )
        self._request = request

    def start_coordinator(self) -> None:
        self.fleet = Fleet()

    def describe(self) -> DataSummary:
        async def main() -> DataSummary:
            self._start(lambda world: None)
            assert self.fleet is not None
            ticking = asyncio.create_task(self.fleet.run_ticks())
            try:
                return await SummaryRun(self.fleet, self._request, list(self._sources)).conduct()
            finally:
                ticking.cancel()

        return run_virtually(main())
