"""A fleet of real gRPC agents on loopback, shared among a few worker processes."""

from __future__ import annotations

import asyncio
import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Coroutine, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

from walkfit import background
from walkfit.credentials import throwaway
from walkfit.fleets import local, worker
from walkfit_agent.service import Settings
from walkfit_agent.sources import Source
from walkfit_coordinator.job import Job
from walkfit_coordinator.outcome import Outcome
from walkfit_coordinator.progress import Watch
from walkfit_core.errors import InputError

if TYPE_CHECKING:
    from walkfit_collector.store import Store

_MAX_WORKERS = 16
_MAX_RESTARTS = 3
_POLL_SECONDS = 0.25

#: A worker has this long to send its last telemetry.
_EXIT_SECONDS = 5.0


def conduct(job: Job, sources: Mapping[str, Source], store: Store | None, watch: Watch | None) -> Outcome:
    credentials = throwaway(tls=job.private)

    def hosts(coordinator: str, collector: str | None) -> list[Coroutine[Any, Any, NoReturn]]:
        briefs = [
            (Settings(name, coordinator, security=credentials(name)), sources[name]) for name in sources
        ]
        if job.local_code:
            return [worker.host(briefs)]
        count = min(len(sources), max(2, os.cpu_count() or 1), _MAX_WORKERS)
        return [_supervise(briefs[start::count], gently=collector is not None) for start in range(count)]

    return background.run(local.conduct(job, len(sources), credentials, hosts, store, watch))


async def _supervise(briefs: worker.Briefs, *, gently: bool) -> NoReturn:
    """Keep one worker running until cancelled. A worker exits when its input closes, so none outlives us."""
    environment = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", **os.environ}
    for _ in range(1 + _MAX_RESTARTS):
        # -P keeps the user's folder off the path, and a new session keeps Ctrl-C for the parent.
        command = [sys.executable, "-P", "-m", worker.__name__]
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, env=environment, start_new_session=True
        )
        feeding = asyncio.create_task(asyncio.to_thread(_feed, process, pickle.dumps(briefs)))
        try:
            await asyncio.shield(feeding)
            while process.poll() is None:
                await asyncio.sleep(_POLL_SECONDS)
        finally:
            if not (gently and feeding.done()):
                process.kill()
            await feeding
            await asyncio.to_thread(_stop, process)
    raise InputError(
        f"A process of agents keeps exiting, last with status {process.returncode}; "
        "check that the machine has enough memory for the data."
    )


def _feed(process: subprocess.Popen[bytes], agents: bytes) -> None:
    assert process.stdin is not None
    with contextlib.suppress(BrokenPipeError):
        process.stdin.write(agents)
        process.stdin.flush()


def _stop(process: subprocess.Popen[bytes]) -> None:
    try:
        process.communicate(timeout=_EXIT_SECONDS)  # which closes its input
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
