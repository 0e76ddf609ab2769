"""Writing to standard output and error, which may be full, closed or limited to a narrow encoding."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from walkfit_core.errors import InputError


def escape_unencodable() -> None:
    """Print a letter that the output's encoding lacks as an escape, as Python does on standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def printable(text: str) -> str:
    """Escape text that came from a site or the network, so that it cannot control the terminal."""
    return text if text.isprintable() else ascii(text)


@contextmanager
def standard_output(what: str, *, encoding: str | None = None) -> Iterator[TextIO]:
    """Yield standard output, and raise InputError naming `what` if it cannot be written.

    A reader that closes the pipe early, as `head` does, is not an error.
    """
    stream = sys.stdout or io.StringIO()  # sys.stdout is None if it was closed before the program started
    if encoding and isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(encoding=encoding, errors=stream.errors)
    try:
        yield stream
        stream.flush()
    except OSError as error:
        _abandon(stream)
        if not isinstance(error, BrokenPipeError):
            raise InputError(
                f"Cannot write {what} to standard output ({error.strerror}); send it elsewhere."
            ) from None


def drop_unwritten_errors() -> None:
    try:
        if sys.stderr is not None:
            sys.stderr.flush()
    except OSError:
        _abandon(sys.stderr)


def _abandon(stream: TextIO) -> None:
    """Point a failed stream at the null device.

    Python flushes the stream again at exit, where another failure would print an error and change the status.
    """
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
