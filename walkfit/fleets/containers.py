"""A fleet with one container for each agent. The coordinator and the collector stay in this process.

Nothing of the host is mounted: each container is handed a copy of its own table.
"""

from __future__ import annotations

import asyncio
import pickle
from collections.abc import Coroutine, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

from walkfit import background
from walkfit.credentials import throwaway
from walkfit.deploy import AGENT_PORT, COLLECTOR_PORT, COORDINATOR_PORT, engine, guest, relay
from walkfit.fleets import local
from walkfit_agent.site.sources import HeldSource, Source
from walkfit_agent.transport.service import Settings
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.outcome import Outcome
from walkfit_coordinator.job.progress import Watch
from walkfit_core.emulation import Emulation
from walkfit_core.errors import InputError
from walkfit_core.wire.tls.security import Security

if TYPE_CHECKING:
    from walkfit_collector.store import Store

_RELAY = "relay"
_BRIEF = "/brief.pickle"
_CHECK_SECONDS = 1.0


def conduct(
    job: Job, sources: Mapping[str, Source], store: Store | None, watch: Watch | None, emulation: Emulation
) -> Outcome:
    if job.local_code:
        raise InputError(
            f"The {job.local_code[0]} exists only in this process; install it here and in the image."
        )
    # An agent's name need not be one that a container can have.
    names = {f"agent-{number}": name for number, name in enumerate(sources)}
    credentials = throwaway(tls=job.private, insecure=True)
    with engine.sandbox() as box:

        def start(role: str) -> None:
            if role == _RELAY:
                box.start(role, ["-m", relay.__name__], publish=relay.SPARE_PORT)
            else:
                name = names[role]
                brief = (
                    _settings(box, role, name, credentials(name), emulation),
                    HeldSource(sources[name]()),
                )
                box.start(role, ["-m", guest.__name__, _BRIEF], files={_BRIEF: pickle.dumps(brief)})

        def hosts(coordinator: str, collector: str | None) -> list[Coroutine[Any, Any, NoReturn]]:
            return [_tunnel(box, list(names), coordinator, collector), _supervise(box)]

        box.each(start, [_RELAY, *names])
        return background.run(local.conduct(job, len(names), credentials, hosts, store, watch, emulation))


def _settings(
    box: engine.Sandbox, role: str, name: str, security: Security, emulation: Emulation
) -> Settings:
    return Settings(
        name,
        coordinator=f"{box.host(_RELAY)}:{COORDINATOR_PORT}",
        collector=f"{box.host(_RELAY)}:{COLLECTOR_PORT}",
        listen=f"0.0.0.0:{AGENT_PORT}",
        advertise=f"{box.host(role)}:{AGENT_PORT}",  # the coordinator sees only the tunnel's address
        security=security,
        emulation=emulation,
    )


async def _tunnel(
    box: engine.Sandbox, agents: list[str], coordinator: str, collector: str | None
) -> NoReturn:
    """Carry the containers' calls to the services here, until cancelled."""
    tunnel = await asyncio.to_thread(box.published, _RELAY, relay.SPARE_PORT)
    services = {COORDINATOR_PORT: coordinator} | ({COLLECTOR_PORT: collector} if collector else {})
    answering = asyncio.create_task(relay.answer(tunnel, services))
    try:
        await asyncio.shield(answering)
    finally:
        if collector:
            await asyncio.to_thread(box.stop, agents)  # on its way out, each sends its last telemetry
        answering.cancel()
        await asyncio.wait([answering])


async def _supervise(box: engine.Sandbox) -> NoReturn:
    """Raise an error as soon as a container exits. None is restarted, so waiting for it would be in vain."""
    while True:
        await asyncio.sleep(_CHECK_SECONDS)
        await asyncio.to_thread(box.check)
