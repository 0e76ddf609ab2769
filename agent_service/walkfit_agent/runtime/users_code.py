"""What may be said of a failure in a user's code. Its text could quote the data, and so stays in the log."""

import traceback
from pathlib import Path


def place(error: BaseException) -> str:
    """The last line of a user's code on the way to `error`."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if not frame.f_globals.get("__name__", "").startswith(("walkfit_core.", "walkfit_agent.", "numpy.")):
            return f" at line {line} of {Path(frame.f_code.co_filename).name}"
    return ""
