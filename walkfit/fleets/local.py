"""The coordinator and the collector of a fleet on this machine. Both run in this process, on loopback."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

from walkfit.credentials import Credentials
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.job.outcome import Outcome
from walkfit_coordinator.job.progress import Watch
from walkfit_coordinator.server.service import coordinating
from walkfit_core.emulation import Emulation
from walkfit_core.wire.tls.security import COLLECTOR, COORDINATOR

if TYPE_CHECKING:
    from walkfit_collector.store import Store

_ANY_PORT = "127.0.0.1:0"

#: A function that takes the addresses of the coordinator and any collector, and returns the coroutines that
#: keep the agents running. They are cancelled when the run is over, and one that raises ends the run.
Hosts: TypeAlias = Callable[[str, str | None], Sequence[Coroutine[Any, Any, NoReturn]]]


async def conduct(
    job: Job,
    agents: int,
    credentials: Credentials,
    hosts: Hosts,
    store: Store | None,
    watch: Watch | None,
    emulation: Emulation,
) -> Outcome:
    async with contextlib.AsyncExitStack() as stack:
        collector = None
        if store is not None:
            from walkfit_collector.service import running

            serving = running(store, listen=_ANY_PORT, http=None, security=credentials(COLLECTOR))
            collector = (await stack.enter_async_context(serving)).grpc
        security = credentials(COORDINATOR)
        launch, address = await stack.enter_async_context(
            coordinating(
                job,
                Quorum(agents, emulation.patience(Quorum.patience)),
                listen=_ANY_PORT,
                security=security,
                collector=collector,
            )
        )
        conducting = asyncio.create_task(launch.conduct(watch))
        tasks: list[asyncio.Task[Outcome]] = [
            conducting,
            *map(asyncio.create_task, hosts(address, collector)),
        ]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        return (conducting if conducting in done else done.pop()).result()
