"""The commands that compare algorithms."""

import contextlib
import logging
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from walkfit.cli import flags, job_flags, streams
from walkfit.cli.data import Data
from walkfit.cli.flags import Emulating, Protection
from walkfit.cli.help import option
from walkfit.outputs import Attempts
from walkfit_coordinator.job.job import NEIGHBOURS_LEARN, Job, Quorum
from walkfit_core.errors import InputError
from walkfit_core.help_groups import Group

if TYPE_CHECKING:
    from walkfit_collector.store import Store
    from walkfit_coordinator.job.outcome import Outcome
    from walkfit_coordinator.job.progress import Watch

_log = logging.getLogger(__name__)


def reproduce(
    out: Annotated[Path, Option(help="The folder for the figures and tables.", metavar="DIR")],
    quick: Annotated[bool, Option("--quick", help="One small network and one seed, as a check.")] = False,
    across_networks: Annotated[
        bool,
        Option("--networks", help="Instead, time the algorithms under varied delay, bandwidth and sleep."),
    ] = False,
    jobs: Annotated[
        int | None,
        Option(
            help="How many processes to use. Default: one per core, or 1 with --quick.", metavar="N", min=1
        ),
    ] = None,
) -> None:
    """Run the paper's experiments, and draw its Figures 2, 3 and 4."""
    from walkfit.experiments import networks, reproduce, studies

    _make_folder(out)
    began = time.monotonic()

    def progress(done: int, total: int) -> None:
        if done * 10 // total > (done - 1) * 10 // total:
            _log.info("%d of %d studies after %.0f s", done, total, time.monotonic() - began)

    jobs = jobs or (1 if quick else os.cpu_count() or 1)
    if across_networks:
        models = networks.QUICK_MODELS if quick else networks.MODELS
        networks.write(reproduce.time_networks(models, jobs, progress), out)
        print(f"Wrote networks.png and networks.csv in {out.absolute()}.")
        return
    trials = reproduce.measure(studies.QUICK if quick else studies.FULL, jobs, progress)
    reproduce.write(trials, out, ["png"] if quick else ["png", "pdf"])
    print(f"Wrote {out.absolute()}. Start with summary.png and costs.md.")


@dataclass(frozen=True)
class Running:
    """The group of flags with which `compare` uses agents that are already running."""

    expect: Annotated[
        int | None,
        option(Group.FLEET, "Use this many agents that are already running, instead of files.", "N"),
    ] = None
    listen: Annotated[
        str | None,
        option(
            Group.FLEET, "The address on which those agents connect. Default: 127.0.0.1:7000.", "HOST:PORT"
        ),
    ] = None
    patience: Annotated[float, option(Group.FLEET, "How long to wait for a missing agent.", "SECONDS")] = 120

    def conductor(self, protection: Protection) -> "Callable[[Job, Store, Watch | None], Outcome]":
        from walkfit.fleets.remote import RemoteFleet
        from walkfit_core.wire.tls.security import COORDINATOR, Security

        assert self.expect is not None
        security = Security.load(protection.tls, COORDINATOR, insecure=protection.insecure)
        quorum = Quorum(self.expect, self.patience)
        fleet = RemoteFleet(quorum, self.listen or "127.0.0.1:7000", security)

        def announce(address: str) -> None:
            nonlocal fleet
            _log.info("The coordinator is listening on %s", address)
            # If the system chose the port, the agents will look for the next run on the same one.
            fleet = replace(fleet, listen=address, announce=lambda address: None)

        fleet = replace(fleet, announce=announce)
        return lambda job, store, watch: fleet.conduct(job, store, watch)


@flags.grouped(
    data=Data,
    job=job_flags.shared,
    reading=flags.reading,
    emulating=Emulating,
    running=Running,
    protection=Protection,
)
def compare(
    *,
    data: Data,
    algorithms: Annotated[
        str | None,
        option(
            Group.ALGORITHM,
            "The algorithms to compare, like ipw-admm,extra,d-admm:rho=0.1. Default: all built-in ones, "
            "or with --private the central ones.",
            "A,B",
        ),
    ] = None,
    out: Annotated[Path, option(Group.OUTPUT, "The folder for the table and plot.", "DIR")] = Path(
        "comparison"
    ),
    as_json: Annotated[bool, option(Group.OUTPUT, "Print the table as JSON.", name="--json")] = False,
    on: Annotated[
        str | None,
        option(Group.FLEET, "Where the agents run: processes (default), docker or simulator.", "PLACE"),
    ] = None,
    job: dict[str, Any],
    reading: Any,
    emulating: Emulating,
    running: Running,
    protection: Protection,
) -> None:
    """Compare algorithms on the same data or fleet."""
    from tempfile import TemporaryDirectory

    from walkfit import fleets
    from walkfit.cli.progress import showing
    from walkfit.experiments import compare
    from walkfit_collector.store import Store

    if running.expect is not None:
        if data != Data() or on:
            raise InputError("--expect uses agents that have their own data; leave out the data and --on.")
        if emulating != Emulating():
            raise InputError("Running agents emulate for themselves; give each its own --link and --sleep.")
        base, conduct = Job(**job), running.conductor(protection)
    elif running.listen or protection != Protection():
        raise InputError("--listen, --tls and --insecure are for a running fleet; give --expect too.")
    else:
        base, sources = data.load(job, reading)

        def conduct(job: Job, store: Store, watch: "Watch | None", /) -> "Outcome":
            return fleets.conduct(
                on or "processes", job, sources, store, watch, emulating.emulation(job.seed)
            )

    chosen = flags.names(algorithms) or compare.usable(base)
    jobs = {name: replace(base, **job_flags.of_algorithm(name)) for name in chosen}
    for each in jobs.values():
        each.check_agents(len(sources) if running.expect is None else running.expect)
    _make_folder(out)
    if base.private and not all(each.is_central for each in jobs.values()):
        _log.warning(NEIGHBOURS_LEARN)
    entries = []
    with TemporaryDirectory() as scratch:
        db = Path(scratch, "runs.db")
        for name, each in jobs.items():
            with showing(log=running.expect is not None) as watch, Store(db) as store:
                outcome = conduct(each, store, watch)
            _log.info("%s", f"{name}: {outcome.status}. {outcome.reason}".strip())
            entries.append(compare.Entry.read(name, outcome, db))
            if outcome.status == "failed" and running.expect is not None:
                break  # the fleet is at fault, and each further run would wait out --patience
    attempts = Attempts()
    with attempts.at("the table"), streams.standard_output("the table") as stream:
        stream.write(compare.as_json(entries) if as_json else compare.table(entries))
    with attempts.at(f"in {out}"):
        compare.write(entries, out, simulated=on == "simulator")
        _log.info("Wrote comparison.png, .csv and .json in %s", out.absolute())
    attempts.check()
    if any(entry.outcome.status == "failed" for entry in entries):
        sys.exit(1)


def _make_folder(folder: Path) -> None:
    """Make the output folder, or refuse it. Call this before the runs, so that their results are not lost."""
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write in {folder}; give --out a folder that is writable, or can be made.")
