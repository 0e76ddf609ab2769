"""`walkfit coordinator`."""

import logging
import math
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from walkfit.cli import flags, job_flags, logs
from walkfit.cli.flags import ADDRESS, Following, Protection
from walkfit.cli.output import Output
from walkfit_core.errors import InputError

_log = logging.getLogger(__name__)


@flags.grouped(
    log=logs.for_service, job=job_flags.every, following=Following, output=Output, protection=Protection
)
def coordinator(
    *,
    listen: Annotated[str, Option(help="Where agents dial in.", metavar=ADDRESS)] = "127.0.0.1:7000",
    expect: Annotated[int, Option(help="How many agents to wait for.", metavar="N")],
    collector: Annotated[str | None, Option(help="Where telemetry goes.", metavar=ADDRESS)] = None,
    state: Annotated[Path | None, Option(help="Keep what a restart needs here.", metavar="DIR")] = None,
    patience: Annotated[float, Option(help="How long to wait for a missing agent.", metavar="SECONDS")] = 120,
    min_agents: Annotated[int | None, Option(help="After that, go on with this many.", metavar="K")] = None,
    takeover: Annotated[
        str, Option(help="A deputy leads once it is gone this long, or never.", metavar="SECONDS")
    ] = "30",
    job: dict[str, Any],
    following: Following,
    output: Output,
    protection: Protection,
    log: logs.Lines,
) -> None:
    """Conduct a job on a fleet, print its result and give every device the model."""
    from walkfit.cli.presenter import Presenter
    from walkfit.cli.progress import showing
    from walkfit.fleets.remote import RemoteFleet
    from walkfit.outputs import Attempts, recording
    from walkfit.result import result_of
    from walkfit_coordinator.job import Attendance, Job
    from walkfit_coordinator.outcome import Outcome
    from walkfit_coordinator.progress import Progress
    from walkfit_coordinator.state import StateFolder
    from walkfit_core.wire.security import COORDINATOR, Security

    if following.follow:
        output.refuse_report("under --follow")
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
    fit, attempts = Job(**job), Attempts()
    with recording(attempts, db=None, report=output.report) as store, showing(log=True) as display:
        presenter = Presenter(output, display, attempts, lasting=following.follow)

        def hear(news: Progress | Outcome) -> None:
            if isinstance(news, Progress):
                display(news)
            else:
                presenter.show(result_of(news), news.run, store)

        try:
            fleet.launch(fit, store, hear, follow=following.seconds, takeover=_seconds(takeover))
        except KeyboardInterrupt:
            if not presenter.fits:
                _log.warning("Stopped before the run had ended.")
    presenter.exit()


def _seconds(takeover: str) -> float | None:
    if takeover.lower() == "never":
        return None
    try:
        seconds = float(takeover)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise InputError(f"--takeover must be a number of seconds above 0, or never, not {takeover!r}.")
    return seconds
