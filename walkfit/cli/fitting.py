"""The commands that fit and predict on this machine."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from walkfit.cli import flags
from walkfit.cli.data import Data
from walkfit.cli.output import Output

Place = Annotated[str, Option(help="processes, docker or simulator.", metavar="PLACE")]


@flags.grouped(data=Data, job=flags.job, reading=flags.reading, output=Output)
def fit(
    data: Data,
    job: dict[str, Any],
    reading: Any,
    output: Output,
    on: Place = "processes",
    db: Annotated[Path | None, Option(help="Add the run to a collector's database.", metavar="FILE")] = None,
) -> None:
    """Fit a model, with the whole fleet on this machine."""
    from walkfit import fleets
    from walkfit.cli.progress import showing

    output.check(data.files or ())
    with showing() as watch:
        outcome = fleets.conduct(on, *data.load(job, reading), db=db, report=output.report, watch=watch)
    output.finish(outcome)


@flags.grouped(output=Output)
def demo(output: Output, on: Place = "processes") -> None:
    """Fit generated data on a local fleet, and leave a report."""
    from walkfit import demo_data, fleets
    from walkfit.cli.progress import showing
    from walkfit_agent.sources import HeldSource
    from walkfit_coordinator.job import Job

    output = replace(output, report=output.report or Path("walkfit-demo.html"))
    output.check()
    sources = {f"building-{index}": HeldSource(demo_data.site(index)) for index in range(demo_data.SITES)}
    with showing() as watch:
        outcome = fleets.conduct(on, Job(target=demo_data.TARGET), sources, report=output.report, watch=watch)
    output.finish(outcome)


@flags.grouped(reading=flags.reading)
def predict(
    model: Annotated[Path, Argument(help="A file that --out wrote.")],
    file: Annotated[Path, Argument(help="A table with the model's features.")],
    reading: Any,
) -> None:
    """Print a file as CSV, with a last column of predictions."""
    from walkfit.model import Model, write_predictions

    loaded = Model.load(model)
    if loaded.status != "converged":
        print(f"The fit that made {model} did not converge, so its predictions may be poor.", file=sys.stderr)
    write_predictions(loaded, file, reading, sys.stdout)
