"""Locates a failure in a user's code. The error's text could quote the data, so it stays in the log."""

import traceback
from pathlib import Path


def place(error: BaseException) -> str:
    """Return words that give the last line of a user's code in the traceback of `error`, or ""."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if not frame.f_globals.get("__name__", "").startswith(("walkfit_core.", "walkfit_agent.", "numpy.")):
            return f" at line {line} of {Path(frame.f_code.co_filename).name}"
    return ""
