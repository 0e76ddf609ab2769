"""`walkfit coordinator`."""

import contextlib
import logging
import math
from pathlib import Path
from typing import Annotated, Any

from walkfit.cli import flags, job_flags, logs
from walkfit.cli.flags import ADDRESS, Following, Protection
from walkfit.cli.help import option
from walkfit.cli.output import Output, ResultWriter
from walkfit_core.errors import InputError
from walkfit_core.help_groups import Group

_log = logging.getLogger(__name__)


@flags.grouped(
    log=logs.for_service, job=job_flags.every, following=Following, output=Output, protection=Protection
)
def coordinator(
    *,
    listen: Annotated[
        str, option(Group.CONNECTION, "The address on which agents connect.", ADDRESS)
    ] = "127.0.0.1:7000",
    serve: Annotated[
        bool, option(Group.CONNECTION, "Keep running, and accept jobs from `walkfit submit`.", name="--serve")
    ] = False,
    expect: Annotated[int | None, option(Group.FLEET, "How many agents to wait for.", "N")] = None,
    collector: Annotated[
        str | None, option(Group.CONNECTION, "The collector to send telemetry to.", ADDRESS)
    ] = None,
    state: Annotated[
        Path | None, option(Group.OUTPUT, "Keep the state needed after a restart in this folder.", "DIR")
    ] = None,
    patience: Annotated[float, option(Group.FLEET, "How long to wait for a missing agent.", "SECONDS")] = 120,
    min_agents: Annotated[
        int | None,
        option(Group.FLEET, "After --patience, go on if there are at least this many agents.", "K"),
    ] = None,
    takeover: Annotated[
        str,
        option(
            Group.FLEET,
            'An agent takes over as leader once the coordinator has been gone this long. "never" turns '
            "that off.",
            "SECONDS",
        ),
    ] = "30",
    job: dict[str, Any],
    following: Following,
    output: Output,
    protection: Protection,
    log: logs.ServiceFormatter,
) -> None:
    """Lead one job on a fleet of agents, or many with --serve."""
    from walkfit.cli.progress import showing
    from walkfit.fleets.remote import RemoteFleet
    from walkfit.fleets.standing import StandingFleet
    from walkfit.outputs import Attempts, recording
    from walkfit.result import result_of
    from walkfit_coordinator.job.job import Job, Quorum
    from walkfit_coordinator.job.outcome import Outcome
    from walkfit_coordinator.job.progress import Progress
    from walkfit_coordinator.job.submission import Submission
    from walkfit_coordinator.records.state import StateFolder, locking_folder
    from walkfit_coordinator.server.jobs_service import Defaults
    from walkfit_core.wire.secure_aggregation import cohorts
    from walkfit_core.wire.tls.security import COORDINATOR, Security

    if lasting := serve or following.follow:
        output.refuse_report("under --serve" if serve else "under --follow")
    output.check()
    security = Security.load(protection.tls, COORDINATOR, insecure=protection.insecure, state=state)
    if job.get("private"):
        cohorts.require_tls(security)
    seconds, attempts = _seconds(takeover), Attempts()

    def quorum() -> Quorum:
        if expect is None:
            raise InputError("Say how many agents the job is to wait for, with --expect.")
        return Quorum(expect, patience, min_agents)

    def announce(address: str) -> None:
        _log.info("The coordinator is listening on %s", address)
        if serve and state is None:
            _log.warning("With no --state, no job or result will survive a restart.")
        if serve and security.insecure:
            _log.warning("With no --tls, whoever can reach this port can submit jobs and read their results.")

    def on_update(update: Progress | Outcome) -> None:
        if isinstance(update, Progress):
            display(update)
        else:
            writer.show(result_of(update), update.run, store)

    with (
        locking_folder(state, alone=lasting),
        recording(attempts, db=None, report=output.report) as store,
        showing(log=True) as display,
    ):
        writer = ResultWriter(output, display, attempts, lasting=lasting)
        with contextlib.suppress(KeyboardInterrupt):
            if serve:
                display.clear()
                has_job = job or following.follow or output.out
                own = Submission(Job(**job), quorum(), following.seconds) if has_job else None
                defaults = Defaults(expect, patience, min_agents)
                StandingFleet(defaults, listen, security, collector, state, seconds, announce).serve(
                    own, on_update
                )
            else:
                state_store = StateFolder(state) if state else None
                fleet = RemoteFleet(quorum(), listen, security, collector, state_store, announce)
                fleet.launch(Job(**job), store, on_update, follow=following.seconds, takeover=seconds)
    if not serve:
        if not writer.fits:
            _log.warning("Stopped before the run had ended.")
        writer.exit()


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
