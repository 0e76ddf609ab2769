"""Stores the cohorts (circles) in which an agent has answered, during its latest private launch."""

from __future__ import annotations

import json
from pathlib import Path

from walkfit_agent.runtime.processor import RefusedError
from walkfit_core import stored
from walkfit_core.files import write_atomically
from walkfit_core.wire.coordinator_pb2 import Refusal
from walkfit_core.wire.secure_aggregation import cohorts
from walkfit_core.wire.secure_aggregation.cohorts import Circle

_FORMAT = "walkfit-agent-circles"
#: Version 2 adds each member's size, which is not known in a file of version 1.
_VERSION = 2


class CohortStore:
    """An agent's record of its recent cohorts, by which it refuses one that is too like an earlier one."""

    def __init__(self, folder: Path | None = None) -> None:
        """Keep the record in `folder`, if given. Raises InputError for a newer release's file."""
        self._launch = ""
        self._circles: list[Circle] = []
        self._path = folder / "circles.json" if folder else None
        if self._path and self._path.exists():
            path = self._path
            with stored.setting_aside_if_damaged(path), stored.reading(path, _FORMAT, _VERSION) as document:
                self._launch, self._circles = str(document["launch"]), cohorts.from_json(document["circles"])

    def of(self, launch: str) -> list[Circle]:
        return self._circles if launch == self._launch else []

    def keep(self, launch: str, circle: Circle) -> None:
        """Record a cohort before an answer leaves in it. Raises RefusedError if it cannot be stored."""
        kept = cohorts.remembering(self.of(launch), circle)
        if self._path:
            document = {"format": _FORMAT, "version": _VERSION, "launch": launch, "circles": kept}
            write_state(self._path, json.dumps(document))
        self._launch, self._circles = launch, kept


def write_state(path: Path, text: str) -> None:
    """Write a file of a private job, which only its owner can read. Raises RefusedError if that fails."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, text, mode=0o600)
    except OSError as error:
        message = f"Its --state cannot be written ({error.strerror}); have the site's owner mend that."
        raise RefusedError(Refusal.FAULT, message) from None
