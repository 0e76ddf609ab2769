"""The three services. Each takes its flags from WALKFIT_* variables too, and stops cleanly on SIGTERM."""

import asyncio
import contextlib
import logging
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from walkfit.cli import flags
from walkfit.cli.flags import Protection
from walkfit.cli.output import Output
from walkfit_core.errors import InputError

_ADDRESS = "HOST:PORT"


def _announce(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@flags.grouped(reading=flags.reading, protection=Protection)
def agent(
    *,
    name: Annotated[str, Option("--name", help="Unique in the fleet.", metavar="NAME")],
    data: Annotated[Path | None, Option(help="This device's table.", metavar="FILE")] = None,
    coordinator: Annotated[str, Option(help="Where to dial the coordinator.", metavar=_ADDRESS)],
    listen: Annotated[str, Option(help="Where neighbours connect.", metavar=_ADDRESS)] = "127.0.0.1:0",
    advertise: Annotated[str | None, Option(help="That address, as they see it.", metavar=_ADDRESS)] = None,
    dial_only: Annotated[bool, Option("--dial-only", help="Do not listen, as behind NAT.")] = False,
    collector: Annotated[str | None, Option(help="Instead of the coordinator's.", metavar=_ADDRESS)] = None,
    min_rows: Annotated[int, Option(help="Take no part with fewer complete rows.", metavar="K")] = 0,
    state: Annotated[
        Path | None, Option(help="Keep each run's rows here, if they change.", metavar="DIR")
    ] = None,
    demo_site: Annotated[
        int | None, Option(help="Use generated data, not --data.", metavar="I", min=0)
    ] = None,
    reading: Any,
    protection: Protection,
) -> None:
    """Serve one device's data, from one run to the next."""
    from walkfit import demo_data
    from walkfit.embedding import start_agent

    if (data is None) == (demo_site is None):
        raise InputError("Give the agent its table with --data FILE, or else --demo-site.")
    logging.getLogger("walkfit_agent").setLevel(logging.INFO)
    with (
        contextlib.suppress(KeyboardInterrupt),
        start_agent(
            name,
            data if demo_site is None else demo_data.site(demo_site),
            coordinator=coordinator,
            listen=None if dial_only else listen,
            advertise=advertise,
            collector=collector,
            min_rows=min_rows,
            state=state,
            reading=reading,
            tls=protection.tls,
            insecure=protection.insecure,
        ) as running,
    ):
        _announce(
            f"Agent {name} " + (f"is listening on {running.address}" if running.address else "only dials out")
        )
        running.wait()


@flags.grouped(job=flags.job, output=Output, protection=Protection)
def coordinator(
    *,
    listen: Annotated[str, Option(help="Where agents dial in.", metavar=_ADDRESS)] = "127.0.0.1:7000",
    expect: Annotated[int, Option(help="How many agents to wait for.", metavar="N")],
    collector: Annotated[str | None, Option(help="Where telemetry goes.", metavar=_ADDRESS)] = None,
    state: Annotated[Path | None, Option(help="Keep what a restart needs here.", metavar="DIR")] = None,
    patience: Annotated[float, Option(help="How long to wait for a missing agent.", metavar="SECONDS")] = 120,
    min_agents: Annotated[int | None, Option(help="After that, go on with this many.", metavar="K")] = None,
    job: dict[str, Any],
    output: Output,
    protection: Protection,
) -> None:
    """Conduct one run on a fleet, print its result and exit."""
    from walkfit.cli.progress import showing
    from walkfit.fleets import recorded
    from walkfit.fleets.remote import RemoteFleet
    from walkfit_coordinator.job import Attendance, Job
    from walkfit_coordinator.state import StateFolder
    from walkfit_core.wire.security import COORDINATOR, Security

    output.check()
    security = Security.load(protection.tls, COORDINATOR, insecure=protection.insecure)
    fleet = RemoteFleet(
        Attendance(expect, patience, min_agents),
        listen,
        security,
        collector,
        StateFolder(state) if state else None,
        announce=lambda address: _announce(f"The coordinator is listening on {address}"),
    )
    fit = Job(**{"target": "", **job})
    with contextlib.suppress(KeyboardInterrupt):
        with showing(log=True) as watch:
            outcome = recorded(lambda store: fleet.conduct(fit, store, watch), report=output.report)
        output.finish(outcome)
    _announce("Stopped before the run had ended.")
    raise typer.Exit(1)


@flags.grouped(protection=Protection)
def collector(
    *,
    listen: Annotated[str, Option(help="Where telemetry comes in.", metavar=_ADDRESS)] = "127.0.0.1:7001",
    http: Annotated[str, Option(help="Where to serve the dashboard.", metavar=_ADDRESS)] = "127.0.0.1:8000",
    db: Annotated[Path, Option(help="The SQLite log.", metavar="FILE")] = Path("walkfit.db"),
    protection: Protection,
) -> None:
    """Log accuracy and communication, and serve the dashboard and metrics."""
    from walkfit import background
    from walkfit_collector.service import running
    from walkfit_collector.store import Store
    from walkfit_core.wire.security import COLLECTOR, Security

    security = Security.load(protection.tls, COLLECTOR, insecure=protection.insecure)

    async def serve(store: Store) -> None:
        async with running(store, listen=listen, http=http, security=security) as endpoints:
            _announce(
                f"The collector is listening on {endpoints.grpc}, with its dashboard at http://{endpoints.http}/"
            )
            await asyncio.Event().wait()

    with contextlib.suppress(KeyboardInterrupt), Store(db) as store:
        background.run(serve(store))
