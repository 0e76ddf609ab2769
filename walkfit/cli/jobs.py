"""The commands that use a coordinator which was started with --serve."""

import json
import logging
import shlex
import signal
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer
from typer import Argument

from walkfit.cli import flags, job_flags, streams
from walkfit.cli.flags import ADDRESS, Following
from walkfit.cli.help import option
from walkfit.cli.output import Output, ResultWriter
from walkfit_core.errors import InputError
from walkfit_core.help_groups import Group

if TYPE_CHECKING:
    from walkfit.client import Client
    from walkfit_core.wire.jobs_pb2 import JobStatus

_INTERRUPTED = 128 + signal.SIGINT

_log = logging.getLogger(__name__)

Id = Annotated[str, Argument(help="A job's id, as `walkfit jobs` lists it.", metavar="ID")]
AsJson = Annotated[
    bool, option(Group.OUTPUT, "Print the output as JSON.", name="--json", envvar="WALKFIT_JSON")
]


@dataclass(frozen=True)
class Remote:
    """The group of flags that says which coordinator to call, and with which certificate."""

    coordinator: Annotated[
        str,
        option(
            Group.CONNECTION, "A coordinator that runs with --serve.", ADDRESS, envvar="WALKFIT_COORDINATOR"
        ),
    ] = "127.0.0.1:7000"
    tls: Annotated[
        Path | None,
        option(
            Group.CONNECTION,
            "An operator's folder from `walkfit certs`, for mutual TLS.",
            "DIR",
            envvar="WALKFIT_TLS",
        ),
    ] = None

    def client(self) -> "Client":
        from walkfit.client import Client

        return Client(self.coordinator, self.tls, _log.warning)

    def command(self, *words: str) -> str:
        """Format another command for the same coordinator, ready for the user to paste."""
        tls = ["--tls", str(self.tls)] if self.tls else []
        return f"`{shlex.join(['walkfit', *words, '--coordinator', self.coordinator, *tls])}`"


@flags.grouped(remote=Remote, job=job_flags.every, following=Following, output=Output)
def submit(
    *,
    remote: Remote,
    expect: Annotated[
        int | None, option(Group.FLEET, "How many agents to wait for. Default: the coordinator's.", "N")
    ] = None,
    patience: Annotated[
        float | None, option(Group.FLEET, "How long to wait for a missing agent.", "SECONDS")
    ] = None,
    min_agents: Annotated[
        int | None,
        option(Group.FLEET, "After --patience, go on if there are at least this many agents.", "K"),
    ] = None,
    job: dict[str, Any],
    following: Following,
    detach: Annotated[
        bool, option(Group.OUTPUT, "Print the job's id, and do not wait for its result.", name="--detach")
    ] = False,
    output: Output,
) -> None:
    """Send a job to a coordinator that runs with --serve."""
    from walkfit.cli import listing
    from walkfit.client import request_for
    from walkfit.summary import count
    from walkfit_coordinator.job.job import Job

    output.refuse_report("for a submitted job")
    if detach and output.out:
        raise InputError("--detach does not wait for a model; give --out to `walkfit result` instead.")
    output.check()
    request = request_for(
        Job(**job), expect=expect, patience=patience, min_agents=min_agents, follow=following.seconds
    )
    client = remote.client()
    try:
        status = client.submit(request)
    except KeyboardInterrupt:
        _log.warning(
            "Stopped before the coordinator answered. If it has the job, %s lists it.", remote.command("jobs")
        )
        raise typer.Exit(_INTERRUPTED) from None
    _log.info("Submitted job %s, for %s.", status.id, count(status.expect, "agent"))
    if not detach:
        _await(remote, status.id, output, known=True, follow=following.follow)
    if status.ahead:
        _log.info("%s", listing.place(status))
    _print(json.dumps(listing.job_as_json(status)) if output.as_json else status.id)


@flags.grouped(remote=Remote, output=Output)
def result(
    id: Id,
    *,
    remote: Remote,
    follow: Annotated[
        bool,
        option(
            Group.OUTPUT, "If the job was submitted with --follow, show each later fit too.", name="--follow"
        ),
    ] = False,
    output: Output,
) -> None:
    """Wait for a submitted job, and show its result."""
    output.refuse_report("for a submitted job")
    output.check()
    _await(remote, id, output, known=False, follow=follow)


@flags.grouped(remote=Remote)
def jobs(remote: Remote, as_json: AsJson = False) -> None:
    """List a coordinator's jobs."""
    from walkfit.cli import listing

    _list(remote.client().jobs(), listing.job_as_json if as_json else None, listing.jobs_table)


@flags.grouped(remote=Remote)
def cancel(id: Id, remote: Remote, as_json: AsJson = False) -> None:
    """End a submitted job, or take it out of the queue."""
    from walkfit.cli import listing

    status = remote.client().cancel(id)
    _print(json.dumps(listing.job_as_json(status)) if as_json else f"Job {status.id} is cancelled.")


@flags.grouped(remote=Remote)
def drop(
    id: Id,
    agents: Annotated[list[str], Argument(help="The agents' names.", metavar="AGENT...")],
    remote: Remote,
    undo: Annotated[
        bool, option(Group.FLEET, "Bring these agents back into the job.", name="--undo")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Leave agents out of a submitted job, as --without does."""
    from walkfit.cli import listing

    names = [name for text in agents for name in flags.names(text)]
    status = remote.client().drop(id, names, undo=undo)
    options = json.loads(status.options)
    if options.get("private"):
        _log.warning("The job is private, so its refits fail until three sites differ from its last total.")
    without = ", ".join(options.get("without", ())) or "no agent"
    _print(json.dumps(listing.job_as_json(status)) if as_json else f"Job {status.id} leaves out {without}.")


@flags.grouped(remote=Remote)
def agents(remote: Remote, as_json: AsJson = False) -> None:
    """List a coordinator's agents."""
    from walkfit.cli import listing

    _list(remote.client().agents(), listing.agent_as_json if as_json else None, listing.agents_table)


def _await(remote: Remote, id: str, output: Output, *, known: bool, follow: bool) -> NoReturn:
    """Show a job's progress and result, and exit as `fit` does. With `follow`, show each refit too."""
    place, ended = "", False

    def on_update(status: "JobStatus") -> None:
        nonlocal place, ended
        ended = has_ended(status)
        if status.ahead and listing.place(status) != place:
            display.clear()
            _log.info("%s", place := listing.place(status))
        fit, good = status.fit, status.last_converged
        if good.HasField("result"):
            writer.show(despite(unpack(good.result), fit), good.run)
        if fit.HasField("result") and (follow or not good.HasField("result")):
            writer.show(unpack(fit.result), fit.run)
        elif status.HasField("progress"):
            display(convert.from_message(Progress, status.progress))

    def enough(status: "JobStatus") -> bool:
        return status.HasField("fit") and not follow

    try:
        from walkfit.cli import listing
        from walkfit.cli.progress import showing
        from walkfit.client import NoResultError, check_ending
        from walkfit.job_result import despite, unpack
        from walkfit.outputs import Attempts
        from walkfit_coordinator.job.progress import Progress
        from walkfit_coordinator.queue.job_store import has_ended
        from walkfit_core.wire.protocol import convert

        with showing(log=True) as display:
            writer = ResultWriter(output, display, Attempts(), lasting=follow)
            try:
                check_ending(remote.client().watch(id, on_update, known=known, enough=enough))
            except NoResultError as error:
                _log.warning("%s", error)
    except KeyboardInterrupt:
        if not ended:
            shows, ends = remote.command("result", id), remote.command("cancel", id)
            _log.warning("Stopped waiting, but job %s goes on. %s shows it, and %s ends it.", id, shows, ends)
        raise typer.Exit(_INTERRUPTED) from None
    writer.exit()


def _list(items: Sequence[Any], as_json: Callable[[Any], object] | None, table: Callable[[Any], str]) -> None:
    _print(json.dumps(list(map(as_json, items))) if as_json else table(items))


def _print(text: str) -> None:
    with streams.standard_output("the answer") as stream:
        print(text, file=stream)
