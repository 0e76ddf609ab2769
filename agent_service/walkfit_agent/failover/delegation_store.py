"""Stores the coordinator's delegation (its charter), so that failover still works after a restart."""

from __future__ import annotations

import base64
import json
import logging
from pathlib import Path

from walkfit_core import stored
from walkfit_core.files import write_atomically
from walkfit_core.wire import coordinator_pb2 as pb

_FORMAT = "walkfit-agent-charter"
_VERSION = 1
_MAX_ENDED = 100

_log = logging.getLogger(__name__)


class DelegationStore:
    """An agent's record of the charter of the launch under way, and of the launches that have ended."""

    def __init__(self, folder: Path | None = None) -> None:
        """Keep the record in `folder`, if given. Raises InputError for a newer release's file."""
        self.grant: pb.Grant | None = None
        #: The charter inside `grant`. It is empty if there is no grant.
        self.charter = pb.Charter()
        self.ended: list[str] = []
        self._path = folder / "charter.json" if folder else None
        if self._path and self._path.exists():
            path = self._path
            with stored.setting_aside_if_damaged(path), stored.reading(path, _FORMAT, _VERSION) as document:
                ended, text = [str(launch) for launch in document["ended"]], document["grant"]
                grant = pb.Grant.FromString(base64.b64decode(text)) if text else None
                charter = pb.Charter.FromString(grant.charter if grant else b"")
                self.grant, self.charter, self.ended = grant, charter, ended

    def keep(self, grant: pb.Grant) -> None:
        charter = pb.Charter.FromString(grant.charter)
        if grant != self.grant:
            self.ended = [launch for launch in self.ended if launch != charter.launch]
            self.grant, self.charter = grant, charter
            self._write()

    def forget(self) -> None:
        """Drop a charter that cannot be trusted, without marking its launch as ended."""
        self.grant, self.charter = None, pb.Charter()

    def end(self, launch: str) -> None:
        """Mark this launch as ended, so that its charter is never taken up again."""
        if launch == self.charter.launch:
            self.forget()
        self.ended = [*self.ended, launch][-_MAX_ENDED:]
        self._write()

    def _write(self) -> None:
        if self._path is None:
            return
        grant = base64.b64encode(self.grant.SerializeToString()).decode() if self.grant else None
        document = {"format": _FORMAT, "version": _VERSION, "grant": grant, "ended": self.ended}
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self._path, json.dumps(document, indent=1))
        except OSError as error:
            _log.warning("Cannot keep the charter in %s (%s).", self._path, error.strerror)
