"""`walkfit sample`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from walkfit.cli import streams


def sample(folder: Annotated[Path, Argument(help="A new or empty folder.", metavar="DIR")]) -> None:
    """Write generated CSV files to try the other commands on."""
    from walkfit import demo_data

    written = demo_data.write_sample(folder)
    with streams.standard_output("the list of files") as out:
        for path, rows in written.items():
            print(f"{path}: {rows:,} rows", file=out)
