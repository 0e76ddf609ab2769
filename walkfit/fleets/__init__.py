"""Ways to run a whole fleet on this machine. Each module in PLACES has a `conduct` of type `Conduct`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, TypeAlias

from walkfit_core.emulation import IDEAL, Emulation
from walkfit_core.errors import InputError

if TYPE_CHECKING:
    from walkfit_agent.site.sources import Source
    from walkfit_collector.store import Store
    from walkfit_coordinator.job.job import Job
    from walkfit_coordinator.job.outcome import Outcome
    from walkfit_coordinator.job.progress import Watch

#: A function that runs a job with one agent per source, and records telemetry in the store if there is one.
Conduct: TypeAlias = "Callable[[Job, Mapping[str, Source], Store | None, Watch | None, Emulation], Outcome]"

PLACES = {"processes": "processes", "docker": "containers", "simulator": "simulated"}


def conduct(
    on: str,
    job: Job,
    sources: Mapping[str, Source],
    store: Store | None = None,
    watch: Watch | None = None,
    emulation: Emulation = IDEAL,
) -> Outcome:
    """Run `job` to its end on a new fleet with one agent per source, in the place that `on` names."""
    if on not in PLACES:
        raise InputError(f"--on must be one of {', '.join(PLACES)}, not {on!r}.")
    job.check_agents(len(sources))
    job.check_without(sources)
    if job.private:
        job, sources = _with_certifiable_names(job, sources)
    place: Conduct = import_module(f"{__name__}.{PLACES[on]}").conduct
    return place(job, sources, store, watch, emulation)


def _with_certifiable_names(job: Job, sources: Mapping[str, Source]) -> tuple[Job, Mapping[str, Source]]:
    """Give the sites names that a certificate can hold, and use those wherever the job names a site."""
    from walkfit.credentials import certifiable
    from walkfit_coordinator.job.topology_file import GivenGraph

    renamed = certifiable(sources)
    new = dict(zip(sources, renamed, strict=True))
    topology = job.topology
    if isinstance(topology, GivenGraph):
        topology = GivenGraph.of((new[one], new[other]) for one, other in topology.links)
    return replace(job, topology=topology, without=tuple(new[name] for name in job.without)), renamed
