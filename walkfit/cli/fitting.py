"""The commands that fit and predict on this machine."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from walkfit.cli import flags, job_flags, streams
from walkfit.cli.data import Data
from walkfit.cli.help import option
from walkfit.cli.output import Output
from walkfit_core.emulation import IDEAL, Emulation
from walkfit_core.help_groups import Group

if TYPE_CHECKING:
    from walkfit_agent.site.sources import Source
    from walkfit_coordinator.job.job import Job

_log = logging.getLogger(__name__)

Place = Annotated[str, option(Group.FLEET, "Where the agents run: processes, docker or simulator.", "PLACE")]


@flags.grouped(
    data=Data, job=job_flags.every, reading=flags.reading, output=Output, emulating=flags.Emulating
)
def fit(
    data: Data,
    job: dict[str, Any],
    reading: Any,
    output: Output,
    emulating: flags.Emulating,
    on: Place = "processes",
    db: Annotated[Path | None, option(Group.OUTPUT, "Add the run to a collector's database.", "FILE")] = None,
) -> None:
    """Fit a model, with the whole fleet on this machine."""
    output.check(data.files or (), db)
    checked, sources = data.load(job, reading)
    _deliver(on, checked, sources, output, db, emulating.emulation(checked.seed))


@flags.grouped(output=Output)
def demo(output: Output, on: Place = "processes") -> None:
    """Fit generated data on a local fleet, and leave a report."""
    from walkfit import demo_data
    from walkfit_agent.site.sources import HeldSource
    from walkfit_coordinator.job.job import Job

    output = replace(output, report=output.report or Path("walkfit-demo.html"))
    output.check()
    sources = {f"building-{index}": HeldSource(demo_data.site(index)) for index in range(demo_data.SITES)}
    _deliver(on, Job(target=demo_data.TARGET), sources, output)


def _deliver(
    on: str,
    job: "Job",
    sources: "Mapping[str, Source]",
    output: Output,
    db: Path | None = None,
    emulation: Emulation = IDEAL,
) -> None:
    from walkfit import fleets

    if on == "processes":
        from walkfit.fleets import workers

        workers.fork_ahead(sources)  # fork now, before the progress line and the store start their threads
    output.deliver(lambda store, watch: fleets.conduct(on, job, sources, store, watch, emulation), db=db)


@flags.grouped(reading=flags.reading)
def predict(
    model: Annotated[Path, Argument(help="A file that --out wrote.")],
    file: Annotated[Path, Argument(help="A table with the model's features.")],
    reading: Any,
) -> None:
    """Print a file as CSV, with predictions added."""
    from walkfit_core.model import Model, write_predictions

    loaded = Model.load(model)
    if loaded.status != "converged":
        _log.warning("The fit that made %s did not converge, so its predictions may be poor.", model)
    # The rows are data, so no cell may be changed to suit a narrow encoding.
    with streams.standard_output("the predictions", encoding="utf-8") as out:
        write_predictions(loaded, file, reading, out)
