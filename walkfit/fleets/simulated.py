"""A fleet in the simulator."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from walkfit.simulator.world import World
from walkfit_agent.site.sources import Source
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.outcome import Outcome
from walkfit_coordinator.job.progress import Watch
from walkfit_core.emulation import Emulation

if TYPE_CHECKING:
    from walkfit_collector.store import Store


def conduct(
    job: Job, sources: Mapping[str, Source], store: Store | None, watch: Watch | None, emulation: Emulation
) -> Outcome:
    world = World(job, sources, store=store, watch=watch, emulation=emulation)
    if not _in_event_loop():
        return world.play()
    with ThreadPoolExecutor(1) as thread:  # a thread runs one loop, and a notebook's already has one
        return thread.submit(world.play).result()


def _in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
