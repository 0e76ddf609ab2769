"""A fleet of real gRPC agents on loopback, shared among a few worker processes."""

from __future__ import annotations

import asyncio
import pickle
from collections.abc import Coroutine, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

from walkfit import background
from walkfit.credentials import throwaway
from walkfit.fleets import local, worker, workers
from walkfit_agent.site.sources import Source, is_local
from walkfit_agent.transport.service import Settings
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.outcome import Outcome
from walkfit_coordinator.job.progress import Watch
from walkfit_core.emulation import Emulation
from walkfit_core.errors import InputError

if TYPE_CHECKING:
    from walkfit_collector.store import Store

_MAX_RESTARTS = 3
_POLL_SECONDS = 0.25

#: A worker has this long to send its last telemetry.
_EXIT_SECONDS = 5.0


def conduct(
    job: Job, sources: Mapping[str, Source], store: Store | None, watch: Watch | None, emulation: Emulation
) -> Outcome:
    credentials = throwaway(tls=job.private)

    def hosts(coordinator: str, collector: str | None) -> list[Coroutine[Any, Any, NoReturn]]:
        briefs = [
            (Settings(name, coordinator, security=credentials(name), emulation=emulation), sources[name])
            for name in sources
        ]
        if job.local_code or any(map(is_local, sources.values())):
            return [worker.host(briefs)]
        count = workers.count_for(len(sources))
        return [_supervise(briefs[start::count], gently=collector is not None) for start in range(count)]

    return background.run(local.conduct(job, len(sources), credentials, hosts, store, watch, emulation))


async def _supervise(briefs: worker.Briefs, *, gently: bool) -> NoReturn:
    """Keep one worker process running until cancelled, and restart it a few times if it exits.

    If `gently`, the worker is given time to send its last telemetry before it is killed.
    """
    for _ in range(1 + _MAX_RESTARTS):
        process = workers.start()
        feeding = asyncio.create_task(asyncio.to_thread(workers.feed, process, pickle.dumps(briefs)))
        try:
            await asyncio.shield(feeding)
            while process.poll() is None:
                await asyncio.sleep(_POLL_SECONDS)
        finally:
            if not (gently and feeding.done()):
                process.kill()
            await feeding
            await asyncio.to_thread(workers.stop, process, _EXIT_SECONDS)
    raise InputError(
        f"A process of agents keeps exiting, last with status {process.returncode}; "
        "check that the machine has enough memory for the data."
    )
