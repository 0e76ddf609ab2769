"""Reading the JSON files that services keep under --state. Each names its format and its version."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from google.protobuf.json_format import ParseError
from google.protobuf.message import DecodeError

from walkfit_core.errors import InputError


@contextlib.contextmanager
def reading(path: Path, kind: str, newest: int) -> Iterator[dict[str, Any]]:
    """Yields a file of the format `kind`. Whatever the block finds amiss in it becomes an InputError."""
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
        raise InputError(f"{path} is damaged; move it away to go on without it.") from None
