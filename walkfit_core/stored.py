"""Reading the JSON files that services keep under --state. Each names its format and its version."""

import contextlib
import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from google.protobuf.json_format import ParseError
from google.protobuf.message import DecodeError

from walkfit_core.errors import InputError

_log = logging.getLogger(__name__)


class DamagedError(InputError):
    """An error for a stored file that is not in its format, as when a power cut has left it empty."""


@contextlib.contextmanager
def reading(path: Path, kind: str, newest: int) -> Iterator[dict[str, Any]]:
    """Yield the JSON in a file of the format `kind`, whose version must be at most `newest`.

    An error that the block raises while parsing the document becomes a DamagedError.
    """
    try:
        document = json.loads(path.read_bytes())
        if document["format"] != kind:
            raise ValueError
        if (version := document["version"]) > newest:
            raise InputError(f"{path} has format version {version}, from a newer walkfit; upgrade this one.")
        yield document
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}); check its permissions.") from None
    except (ValueError, TypeError, KeyError, AttributeError, ParseError, DecodeError):
        raise DamagedError(f"{path} is damaged; move it away to go on without it.") from None


@contextlib.contextmanager
def setting_aside_if_damaged(path: Path) -> Iterator[None]:
    """Catch a DamagedError in the block, rename the file and log a warning.

    This is for reading a file that an agent can do without.
    """
    try:
        yield
    except DamagedError:
        aside = path.with_name(f"{path.name}.damaged")
        try:
            path.replace(aside)
        except OSError as error:
            _log.warning("%s is damaged and cannot be moved (%s), so it is ignored.", path, error.strerror)
        else:
            _log.warning("%s is damaged, so it was moved to %s. The agent goes on without it.", path, aside)
