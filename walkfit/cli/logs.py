"""Logging to standard error. All that a command writes there goes through `logging`, one record per line.

A service's lines carry the time, the level, and the run and agent that a record names in its `extra`.
"""

import json
import logging
import re
import sys
from datetime import UTC, datetime
from typing import Annotated

from walkfit.cli.help import option
from walkfit.log_choices import FORMATS, LEVELS
from walkfit_core.errors import InputError
from walkfit_core.help_groups import Group

_SERVICES = ("walkfit_agent", "walkfit_coordinator", "walkfit_collector")

#: Characters that could end a line, control a terminal or reorder text. They are escaped, because names and
#: reasons come from the network.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


class ServiceFormatter(logging.Formatter):
    """The formatter for a service's log, which writes each record as one line of text or JSON."""

    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json
        #: The agent's name to show for a record that names none.
        self.agent: str | None = None

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
        about = {"run": getattr(record, "run", None), "agent": getattr(record, "agent", None) or self.agent}
        known = {key: str(value) for key, value in about.items() if value}
        if not self._as_json:
            labels = [f"{key}={_quoted(value)}" for key, value in known.items()]
            return " ".join([time, f"{record.levelname:7}", *labels, _PlainFormatter().format(record)])
        line = {"time": time, "level": record.levelname.lower(), **known, "message": record.getMessage()}
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps({**line, "logger": record.name})


class _PlainFormatter(logging.Formatter):
    """A formatter for the bare message. Tracebacks are indented, so that no line can pass for a record."""

    def format(self, record: logging.LogRecord) -> str:
        trace = self.formatException(record.exc_info).split("\n") if record.exc_info else []
        return "\n    ".join(map(_escaped, [record.getMessage(), *trace]))


class _StandardErrorHandler(logging.Handler):
    """A handler that looks up `sys.stderr` for each record, because a live progress line replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            if sys.stderr is not None:
                sys.stderr.write(self.format(record) + "\n")
                sys.stderr.flush()
        except OSError:
            pass  # there is nowhere left to say so, and the work must go on
        except Exception:
            self.handleError(record)


def log_plainly() -> None:
    """Set up logging for an interactive command: its own messages, and only the errors of its services."""
    _install(_PlainFormatter(), {"walkfit.cli": logging.INFO, **dict.fromkeys(_SERVICES, logging.ERROR)})


def for_service(
    log_level: Annotated[str, option(Group.LOGGING, "debug, info, warning or error.", "LEVEL")] = "info",
    log_format: Annotated[
        str, option(Group.LOGGING, "text, or json for one object per line.", "FORMAT")
    ] = "text",
) -> ServiceFormatter:
    """Set up a service's logging from its two flags.

    This is a group for `flags.grouped`. List it first, so that errors in the other groups are logged in the
    chosen format.
    """
    if log_format.lower() not in FORMATS:
        raise InputError(f"--log-format must be one of {', '.join(FORMATS)}, not {log_format!r}.")
    if log_level.lower() not in LEVELS:
        raise InputError(f"--log-level must be one of {', '.join(LEVELS)}, not {log_level!r}.")
    lines, level = ServiceFormatter(as_json=log_format.lower() == "json"), getattr(logging, log_level.upper())
    levels = dict.fromkeys(("walkfit", "walkfit.cli", "walkfit_core", *_SERVICES), level)
    # Other libraries log only warnings and errors.
    _install(lines, levels | {"root": max(level, logging.WARNING)})
    logging.captureWarnings(True)
    return lines


def _install(formatter: logging.Formatter, levels: dict[str, int]) -> None:
    handler = _StandardErrorHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(handlers=[handler], force=True)
    for name, level in levels.items():
        logging.getLogger(name).setLevel(level)


def _escaped(text: str) -> str:
    return _CONTROLS.sub(lambda control: control[0].encode("unicode_escape").decode(), text)


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[\w.-]+", name) else _escaped(json.dumps(name, ensure_ascii=False))
