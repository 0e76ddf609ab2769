"""The `walkfit` command. A subcommand is a function, registered in `_COMMANDS`.

Only the subcommand that runs is imported, so that an agent on a small device loads nothing else.
"""

from __future__ import annotations

import gc
import logging
import os
import signal
import sys
from importlib import import_module
from types import FrameType
from typing import Annotated, NoReturn

import typer

from walkfit.cli.help import GroupedCommand
from walkfit.cli.logs import log_plainly
from walkfit.cli.streams import drop_unwritten_errors, escape_unencodable
from walkfit_core.errors import InputError
from walkfit_core.installs import needing_full_install

_log = logging.getLogger(__name__)

#: The exit status for bad input, and for an output that could not be written.
BAD_INPUT = 2

#: The long-running commands. They also read their flags from WALKFIT_* variables, and stop cleanly on
#: SIGTERM.
_SERVICES = ("agent", "coordinator", "collector")

#: Each command's module, in the order of --help.
_COMMANDS = {
    "sample": "sample",
    "describe": "describing",
    **dict.fromkeys(("demo", "fit", "predict"), "fitting"),
    **dict.fromkeys(("reproduce", "compare"), "research"),
    **{service: service for service in _SERVICES},
    **dict.fromkeys(("submit", "result", "jobs", "cancel", "drop", "agents"), "jobs"),
    **dict.fromkeys(("certs", "deploy", "health"), "operations"),
}


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"walkfit {version('walkfit')}")
        raise typer.Exit


def _app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )

    @app.callback()
    def walkfit(
        version: Annotated[
            bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
        ] = False,
    ) -> None:
        """Fit one model to data that stays on many devices."""

    first = sys.argv[1] if sys.argv[1:] else ""
    for name in [first] if first in _COMMANDS else [] if first == "--version" else _COMMANDS:
        command = getattr(import_module(f"{__name__}.{_COMMANDS[name]}"), name)
        settings = {"auto_envvar_prefix": "WALKFIT"} if name in _SERVICES else {}
        app.command(cls=GroupedCommand, context_settings=settings)(command)
    return app


def _interrupt(number: int, frame: FrameType | None) -> NoReturn:
    raise KeyboardInterrupt


def main() -> None:
    # Many agents may share a machine, and BLAS threads that spin would starve them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(20_000)  # imports create many objects but no garbage, so collect less often
    escape_unencodable()
    log_plainly()
    # A shell starts background commands with SIGINT ignored, and PID 1 ignores what it does not handle.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)
    try:
        with needing_full_install("This command"):
            _app()(prog_name="walkfit")
    except InputError as error:
        _log.error("%s", error)
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    finally:
        drop_unwritten_errors()
        gc.freeze()  # otherwise the interpreter scans every object once more at exit
