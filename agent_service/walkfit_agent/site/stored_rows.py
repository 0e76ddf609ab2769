"""A copy of one run's rows under an agent's --state, as NumPy arrays and a JSON outline. It holds no code.

The copy only spares the fleet a new plan. So one that is damaged, or cannot be written, is no error.
"""

from __future__ import annotations

import contextlib
import dataclasses
import json
import logging
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args, get_type_hints

import numpy as np

from walkfit_core.tables import Table

_FILE = "rows.npz"
#: The copy from an earlier run that never finished. A private job may have to go back to its rows.
_EARLIER = "rows-earlier.npz"
_HEADER = {"format": "walkfit-agent-rows", "version": 1}

_log = logging.getLogger(__name__)


def write(folder: Path, run: str, table: Table) -> None:
    arrays: dict[str, Any] = {}
    outline = json.dumps(_HEADER | {"run": run, "table": _outline(table, arrays)})
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if (folder / _FILE).exists() and not (folder / _EARLIER).exists():
            (folder / _FILE).rename(folder / _EARLIER)
        with open(folder / _FILE, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            np.savez(file, outline=np.frombuffer(outline.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        _log.warning("Cannot keep the rows in %s (%s).", folder, error.strerror, extra={"run": run})


def read(folder: Path, run: str) -> Iterator[Table]:
    """Yield the copies that were made for this run, the latest first."""
    return filter(None, (_read(folder / name, run) for name in (_FILE, _EARLIER)))


def _read(path: Path, run: str) -> Table | None:
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            outline = json.loads(arrays["outline"].tobytes())
            if outline != outline | _HEADER | {"run": run}:
                return None
            table: Table = _rebuilt(Table, outline["table"], arrays)
            return table
    except Exception:  # zipfile and NumPy raise errors of a dozen kinds for damaged bytes
        return None


def remove(folder: Path) -> None:
    for name in (_FILE, _EARLIER):
        with contextlib.suppress(OSError):
            (folder / name).unlink()


def _outline(value: Any, arrays: dict[str, Any]) -> Any:
    """Return `value` in a form that JSON can hold, with each of its arrays moved to `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[key := str(len(arrays))] = value
        return {"array": key}
    if dataclasses.is_dataclass(value):
        return {each.name: _outline(getattr(value, each.name), arrays) for each in dataclasses.fields(value)}
    return [_outline(item, arrays) for item in value] if isinstance(value, tuple) else value


def _rebuilt(kind: Any, outline: Any, arrays: Mapping[str, Any]) -> Any:
    if isinstance(outline, list):
        return tuple(_rebuilt(get_args(kind)[0], item, arrays) for item in outline)
    if not isinstance(outline, dict):
        return outline
    if not dataclasses.is_dataclass(kind):
        return arrays[outline["array"]]
    kinds = get_type_hints(kind)
    return kind(**{name: _rebuilt(kinds[name], item, arrays) for name, item in outline.items()})  # type: ignore[operator]
