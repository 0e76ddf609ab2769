"""Where a run's result goes: the terminal or JSON, a model file, a report, and the exit status."""

import json
import os
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer
from typer import Option

from walkfit_core.errors import InputError

if TYPE_CHECKING:
    from walkfit_coordinator.outcome import Outcome


@dataclass(frozen=True)
class Output:
    out: Annotated[Path | None, Option(help="Write the model here, if it converges.", metavar="MODEL")] = None
    report: Annotated[Path | None, Option(help="Write the run's curves here.", metavar="FILE.html")] = None
    as_json: Annotated[bool, Option("--json", envvar="WALKFIT_JSON", help="Print the result as JSON.")] = (
        False
    )

    def check(self, inputs: Iterable[Path] = ()) -> None:
        """Refuse before the run what would lose its result, or the user's data, after it."""
        for path in filter(None, (self.out, self.report)):
            if path.is_dir() or not os.access(path.parent, os.W_OK):
                raise InputError(f"Cannot write {path}; name a file in a folder that exists and is writable.")
            if any(path.resolve() == file.resolve() for file in inputs):
                raise InputError(f"{path} is one of the data files; choose another name for the output.")

    def finish(self, outcome: "Outcome") -> NoReturn:
        from walkfit.result import result_of

        result = result_of(outcome)
        print(json.dumps(result.to_dict(), allow_nan=False) if self.as_json else result.summary(), flush=True)
        if self.as_json and result.reason:
            print(result.reason, file=sys.stderr)
        if self.report:
            print(f"Report: {self.report.absolute()}", file=sys.stderr if self.as_json else sys.stdout)
        if self.out and result.converged:
            result.save(self.out)
        elif self.out:
            print(f"{self.out} was not written, as the fit did not converge.", file=sys.stderr)
        raise typer.Exit(0 if result.converged else 1)
