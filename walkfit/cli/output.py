"""Where a run's result goes: the terminal or JSON, a model file, a report, and the exit status."""

import itertools
import json
import logging
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from walkfit.cli import streams
from walkfit.cli.help import option
from walkfit.outputs import Attempts, recording
from walkfit_core.errors import InputError
from walkfit_core.help_groups import Group

if TYPE_CHECKING:
    from walkfit.cli.progress import Display
    from walkfit.result import Result
    from walkfit_collector.store import Store
    from walkfit_coordinator.job.outcome import Outcome
    from walkfit_coordinator.job.progress import Watch

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Output:
    """The group of flags that says where a fit's result goes, with the methods that write it there."""

    out: Annotated[
        Path | None, option(Group.OUTPUT, "Write the model to this file, if the fit converges.", "MODEL")
    ] = None
    report: Annotated[
        Path | None, option(Group.OUTPUT, "Write an HTML report, with convergence curves.", "FILE.html")
    ] = None
    as_json: Annotated[
        bool, option(Group.OUTPUT, "Print the result as JSON.", name="--json", envvar="WALKFIT_JSON")
    ] = False

    def check(self, inputs: Sequence[Path] = (), db: Path | None = None) -> None:
        """Before the run, refuse output paths that cannot be written or that would overwrite another file."""
        from walkfit_core.tables.patterns import is_pattern, would_match

        for pattern, path in itertools.product(filter(is_pattern, inputs), (self.out, self.report, db)):
            if path and would_match(pattern, path):
                raise InputError(f"{path} matches the data's pattern {pattern}; choose another name for it.")
        taken = dict.fromkeys(map(Path.resolve, inputs), "one of the data files")
        if db:
            taken[db.resolve()] = "also given as --db"
        for flag, path in (("--out", self.out), ("--report", self.report)):
            if path is None or _is_stream(path):
                continue
            if not os.access(path.parent, os.W_OK) or path.is_dir():
                raise InputError(f"Cannot write {path}; name a file in a folder that exists and is writable.")
            if use := taken.get(path.resolve()):
                raise InputError(f"{path} is {use}; choose another name for the output.")
            taken[path.resolve()] = f"also given as {flag}"

    def deliver(
        self, conduct: "Callable[[Store | None, Watch | None], Outcome]", *, db: Path | None = None
    ) -> NoReturn:
        """Run a fit by calling `conduct`, write its outputs, and exit with its status."""
        from walkfit.cli.progress import showing
        from walkfit.result import result_of

        attempts = Attempts()
        with recording(attempts, db=db, report=self.report) as store:
            with showing() as watch:
                outcome = conduct(store, watch)
            result = result_of(outcome)
            self.write(result, outcome.run, attempts, store)
        attempts.check()
        raise typer.Exit(0 if result.converged else 1)

    def write(self, result: "Result", run: str, attempts: Attempts, store: "Store | None" = None) -> None:
        """Write each output separately, so that one that fails does not prevent the others."""
        about = logging.LoggerAdapter(_log, {"run": run})
        with attempts.at("the result"):
            self._print(result, about)
        if self.out and result.converged:
            with attempts.at(str(self.out)):
                result.save(self.out)
        elif self.out:
            about.warning("%s was not written, as the fit did not converge.", self.out)
        if self.report and store:
            from walkfit_collector.report import write_report

            with attempts.at(f"the report {self.report}"):
                write_report(store, self.report, run)
                self._point_to(self.report, about)

    def refuse_report(self, why: str) -> None:
        if self.report:
            raise InputError(
                f"--report is not written {why}; leave it out, and see the curves on the dashboard of the "
                "coordinator's --collector."
            )

    def _print(self, result: "Result", log: "logging.LoggerAdapter[logging.Logger]") -> None:
        text = json.dumps(result.to_dict(), allow_nan=False) if self.as_json else result.summary()
        try:
            with streams.standard_output("the result") as stream:
                print(text, file=stream)
        except InputError:
            for line in text.splitlines():  # the log may then hold the only copy of the result
                log.error("%s", line)
            raise
        finally:
            if self.as_json:  # the text summary already includes the reason and the warnings
                if result.reason:
                    log.warning("%s", result.reason)
                for warning in result.warnings:
                    log.warning("%s", warning)

    def _point_to(self, report: Path, log: "logging.LoggerAdapter[logging.Logger]") -> None:
        if self.as_json:
            log.info("Report: %s", report.absolute())
        else:
            with streams.standard_output("the report's name") as stream:
                print(f"Report: {report.absolute()}", file=stream)


class ResultWriter:
    """A writer of a job's successive results, which remembers enough to choose the exit status."""

    def __init__(self, output: Output, display: "Display", attempts: Attempts, *, lasting: bool) -> None:
        """With `lasting`, a failed output is logged at once and is tried again with the next fit."""
        self.fits = 0
        #: Whether any fit has converged.
        self.has_model = False
        self._output, self._display, self._attempts, self._lasting = output, display, attempts, lasting

    def show(self, result: "Result", run: str, store: "Store | None" = None) -> None:
        with _uninterrupted():
            self._display.clear()
            self.fits += 1
            self.has_model |= result.converged
            if self._lasting:
                self._attempts = Attempts()
            self._output.write(result, run, self._attempts, store)
            for failure in self._attempts.failures if self._lasting else ():
                _log.error("%s", failure, extra={"run": run})

    def exit(self) -> NoReturn:
        """Exit with 0 if any fit converged, or else with 1. Raise InputError if an output failed."""
        self._attempts.check()
        raise typer.Exit(0 if self.has_model else 1)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Delay one SIGINT or SIGTERM until the block ends, so that the outputs agree.

    A second one interrupts it.
    """
    asked = False

    def note(number: int, frame: object) -> None:
        nonlocal asked
        if asked:
            raise KeyboardInterrupt
        asked = True

    handlers = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if asked:
        raise KeyboardInterrupt


def _is_stream(path: Path) -> bool:
    """Whether the path is a pipe or a device such as /dev/stdout, whose folder need not be writable."""
    return os.access(path, os.W_OK) and (path.is_char_device() or path.is_fifo())
