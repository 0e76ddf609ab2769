"""What a serving coordinator keeps across a restart.

DIR/jobs/ID.json        one job, with its latest result
DIR/publication.json    the latest model, for members that have yet to take it
DIR/state.json          the run that is under way: see records/state.py
"""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from google.protobuf import json_format

from walkfit_coordinator.launch.publisher import Publication
from walkfit_coordinator.records.state import StateFolder
from walkfit_core import stored
from walkfit_core.errors import InputError
from walkfit_core.files import write_atomically
from walkfit_core.model import Model
from walkfit_core.wire import jobs_pb2 as pb

_JOB, _PUBLICATION = "walkfit-job", "walkfit-publication"
_VERSION = 1


class StoreError(InputError):
    """The error for a --state folder that cannot be written."""


@dataclass(eq=False)
class Entry:
    """A job in the queue, or one that has ended."""

    #: Its place in the order of submission.
    number: int
    #: The idempotency key of its JobRequest, so that a request that is sent twice makes one job.
    key: str
    #: The submission, as `Submission.dump` writes it.
    submission: str
    #: Its status, without the fields that change by the second: `ahead` and `progress`.
    status: pb.JobStatus

    @property
    def id(self) -> str:
        return self.status.id

    @property
    def ended(self) -> bool:
        return has_ended(self.status)


def has_ended(status: pb.JobStatus) -> bool:
    return status.state not in (status.QUEUED, status.RUNNING)


class JobStore:
    """The files in which a serving coordinator keeps its jobs and its latest model.

    With no folder it keeps nothing. A write is on disk when it returns, or else it raises StoreError.
    """

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self.state_store = StateFolder(folder) if folder else None

    def entries(self) -> list[Entry]:
        if self._folder is None:
            return []
        with self._writing():
            (self._folder / "jobs").mkdir(parents=True, exist_ok=True)
        entries = []
        for path in (self._folder / "jobs").glob("*.json"):
            with stored.reading(path, _JOB, _VERSION) as job:
                status = json_format.ParseDict(job["status"], pb.JobStatus(), ignore_unknown_fields=True)
                if status.id != path.stem:
                    raise ValueError
                entries.append(Entry(int(job["number"]), str(job["key"]), job["submission"], status))
        return sorted(entries, key=lambda entry: entry.number)

    def save(self, entry: Entry) -> None:
        if self._folder:
            status = json_format.MessageToDict(entry.status, preserving_proto_field_name=True)
            self._write(self._folder / "jobs" / f"{entry.id}.json", _JOB, vars(entry) | {"status": status})

    def remove(self, entry: Entry) -> None:
        if self._folder:
            with self._writing():
                (self._folder / "jobs" / f"{entry.id}.json").unlink(missing_ok=True)

    def publication(self) -> Publication | None:
        if self._folder is None or not (path := self._folder / "publication.json").exists():
            return None
        with stored.reading(path, _PUBLICATION, _VERSION) as latest:
            taken = {name: int(count) for name, count in latest["taken"].items()}
            model = Model.parse(latest["model"].encode(), str(path))
            origin = str(latest.get("leader", "")), float(latest.get("fitted", 0))
            return Publication(str(latest["run"]), model, taken, *origin)

    def save_publication(self, latest: Publication) -> None:
        if self._folder:
            content = vars(latest) | {"model": latest.model.dump()}
            self._write(self._folder / "publication.json", _PUBLICATION, content)

    def _write(self, path: Path, kind: str, content: dict[str, Any]) -> None:
        with self._writing():
            write_atomically(
                path, json.dumps({"format": kind, "version": _VERSION, **content}, indent=1) + "\n"
            )

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(
                f"The coordinator cannot write in {self._folder} ({error.strerror}); "
                "give its --state a writable folder."
            ) from None
