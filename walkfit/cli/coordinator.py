"""`walkfit coordinator`."""

import contextlib
import logging
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from walkfit.cli import flags, job_flags, logs
from walkfit.cli.flags import ADDRESS, Protection
from walkfit.cli.output import Output

_log = logging.getLogger(__name__)


@flags.grouped(log=logs.for_service, job=job_flags.every, output=Output, protection=Protection)
def coordinator(
    *,
    listen: Annotated[str, Option(help="Where agents dial in.", metavar=ADDRESS)] = "127.0.0.1:7000",
    expect: Annotated[int, Option(help="How many agents to wait for.", metavar="N")],
    collector: Annotated[str | None, Option(help="Where telemetry goes.", metavar=ADDRESS)] = None,
    state: Annotated[Path | None, Option(help="Keep what a restart needs here.", metavar="DIR")] = None,
    patience: Annotated[float, Option(help="How long to wait for a missing agent.", metavar="SECONDS")] = 120,
    min_agents: Annotated[int | None, Option(help="After that, go on with this many.", metavar="K")] = None,
    job: dict[str, Any],
    output: Output,
    protection: Protection,
    log: logs.Lines,
) -> None:
    """Conduct one run on a fleet, print its result and exit."""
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
        announce=lambda address: _log.info("The coordinator is listening on %s", address),
    )
    fit = Job(**job)
    with contextlib.suppress(KeyboardInterrupt):
        output.deliver(lambda store, watch: fleet.conduct(fit, store, watch), log=True)
    _log.warning("Stopped before the run had ended.")
    raise typer.Exit(1)
