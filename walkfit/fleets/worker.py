"""A worker process, which hosts several agents.

Its parent writes their settings and sources to its standard input, and closes that to stop it.
"""

from __future__ import annotations

import asyncio
import gc
import os
import pickle
import sys
import traceback
from collections.abc import Mapping, Sequence
from concurrent.futures import CancelledError, Future
from typing import NoReturn, TypeAlias

from walkfit.background import Background
from walkfit_agent.site.sources import Source
from walkfit_agent.transport.service import Settings, serve

Briefs: TypeAlias = Sequence[tuple[Settings, Source]]


async def host(briefs: Briefs) -> NoReturn:
    """Run the agents until cancelled. Each has its own server, port and connections, as on a device."""
    async with asyncio.TaskGroup() as agents:
        for settings, source in briefs:
            agents.create_task(serve(settings, source))
    raise AssertionError("an agent serves until it is cancelled")


def main(held: Mapping[str, Source] = {}) -> None:
    """Run the worker. `held` has the sources that a fork inherited, which may have read their files."""
    try:
        briefs = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        return  # the parent has gone already
    gc.freeze()
    gc.set_threshold(20_000)  # links make many objects that last, and searching them finds nothing
    agents = Background(host([(settings, held.get(settings.name, source)) for settings, source in briefs]))

    def exit_with_agents(future: Future[NoReturn]) -> None:
        if not isinstance(error := future.exception(), CancelledError):
            traceback.print_exception(error)
        os._exit(not isinstance(error, CancelledError))

    agents.future.add_done_callback(exit_with_agents)
    sys.stdin.buffer.read()
    agents.stop()


if __name__ == "__main__":
    main()
