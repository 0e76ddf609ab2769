"""The jobs of a serving coordinator: those that wait, the one that runs, and the latest that have ended.

    QUEUED  →  RUNNING  →  FINISHED, BAD_INPUT or FAULT          either of the first two  →  CANCELLED

A change that a caller asks for is stored before it is acknowledged. A job's id is that of its launch.
"""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
import json
import logging
import time
from collections.abc import Iterator
from dataclasses import replace

from walkfit_coordinator.job.outcome import Outcome
from walkfit_coordinator.job.progress import Progress
from walkfit_coordinator.job.submission import Submission, options_of
from walkfit_coordinator.queue.job_store import Entry, JobStore, StoreError
from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.launches import new_launch
from walkfit_core.wire import jobs_pb2 as pb
from walkfit_core.wire.protocol import convert

#: The most jobs that may be waiting or running, and the most that are kept after their end.
MAX_PENDING = 100
MAX_KEPT = 100

#: The prefix of the key of the job on the coordinator's command line. No request can have so long a key.
_OWN = "command line ".ljust(limits.MAX_NAME_LENGTH + 1, "-")

_log = logging.getLogger(__name__)


class UnknownJobError(InputError):
    """The error for an id that no job has."""


class QueueFullError(InputError):
    """The error for a job that is submitted when no more jobs can wait."""


class JobEndedError(InputError):
    """The error for cancelling or changing a job that has ended already."""


class JobQueue:
    """The queue of a serving coordinator's jobs, with the status of each. It is kept in a `JobStore`."""

    def __init__(self, store: JobStore) -> None:
        self._store = store
        #: By id, in the order of submission.
        self._entries = {entry.id: entry for entry in store.entries()}
        self._progress: Progress | None = None
        self._changed = asyncio.Event()

    def __iter__(self) -> Iterator[Entry]:
        return iter(list(self._entries.values()))

    def pending(self) -> list[Entry]:
        """Return the jobs that have not ended. The first of them is running, or about to."""
        return [entry for entry in self if not entry.ended]

    def find(self, id: str) -> Entry:
        if id not in self._entries:
            raise UnknownJobError(
                f"The coordinator has no job {id!r}; `walkfit jobs` lists those that it has."
            )
        return self._entries[id]

    def with_key(self, key: str) -> Entry | None:
        """Return the job that was submitted with this idempotency key, if there is one."""
        return next((entry for entry in self if key and entry.key == key), None)

    def submit(self, submission: Submission, key: str) -> Entry:
        if len(self.pending()) >= MAX_PENDING:
            raise QueueFullError(
                f"The queue is full, at {MAX_PENDING} jobs; wait, or make room with `walkfit cancel`."
            )
        return self._add(submission, key)

    def submit_own(self, submission: Submission) -> Entry:
        """Queue the job on the coordinator's command line, unless an earlier start has queued the same job.

        A different job from an earlier command line is cancelled.
        """
        key = _OWN + hashlib.sha256(submission.dump().encode()).hexdigest()
        if entry := self.with_key(key):
            if entry.ended:
                _log.warning(
                    "The job on the command line has ended already; `walkfit result %s` shows how, "
                    "and `walkfit submit` runs it again.",
                    entry.id,
                )
            return entry
        for entry in self:
            if entry.key.startswith(_OWN):
                if not entry.ended:
                    self.cancel(entry.id, "The coordinator was started with another job in its place.")
                entry.key = ""
                self._store.save(entry)
        return self._add(submission, key)

    def cancel(self, id: str, reason: str) -> Entry:
        entry = self.find(id)
        if not entry.ended:
            status = pb.JobStatus()
            status.CopyFrom(entry.status)
            status.state, status.reason = pb.JobStatus.CANCELLED, reason
            self._store.save(replace(entry, status=status))
            entry.status = status
            self._on_end(entry)
        elif entry.status.state != pb.JobStatus.CANCELLED:
            raise _ended(id)
        return entry

    def amend(self, entry: Entry, submission: Submission) -> None:
        """Replace the submission of a job that has not ended."""
        if entry.ended:
            raise _ended(entry.id)
        status = pb.JobStatus()
        status.CopyFrom(entry.status)
        status.options, status.expect = json.dumps(options_of(submission.job)), submission.quorum.expect
        self._store.save(replace(entry, submission=submission.dump(), status=status))
        entry.submission, entry.status = submission.dump(), status
        _log.info("The job is now: %s", status.options, extra={"run": entry.id})
        self._notify()

    def start(self, entry: Entry) -> None:
        entry.status.state, self._progress = pb.JobStatus.RUNNING, None
        self._store.save(entry)
        self._notify()

    def show(self, progress: Progress) -> None:
        self._progress = progress
        self._notify()

    def record(self, entry: Entry, outcome: Outcome, result: pb.JobResult, *, last: bool) -> None:
        """Record the result of a run.

        If the run is the job's `last`, the same write ends the job, so that no restart repeats it.
        """
        if entry.ended:
            return
        fit = entry.status.fit
        if outcome.status == "converged":
            entry.status.ClearField("last_converged")
        elif fit.status == "converged":
            entry.status.last_converged.CopyFrom(fit)
        ending = {"run": outcome.run, "status": outcome.status, "reason": outcome.reason}
        fit.CopyFrom(pb.JobFit(number=fit.number + 1, result=result, **ending))
        self._progress = None
        if last:
            self.end(entry, pb.JobStatus.FINISHED)
        else:
            with logging_failure(entry.id):
                self._store.save(entry)
            self._notify()

    def end(self, entry: Entry, state: pb.JobStatus.State.ValueType, reason: str = "") -> None:
        """End a job in this `state`, unless it has ended already."""
        if not entry.ended:
            entry.status.state, entry.status.reason = state, reason.encode(errors="replace").decode()
            with logging_failure(entry.id):
                self._store.save(entry)
            self._on_end(entry)

    def status(self, entry: Entry, *, seen: int | None = None) -> pb.JobStatus:
        """Return a job's status for a client. Results are included only for fits later than number `seen`."""
        status = pb.JobStatus()
        status.CopyFrom(entry.status)
        for fit in (status.fit, status.last_converged):
            if fit.number and (seen is None or fit.number <= seen):
                fit.ClearField("result")
        if status.state == pb.JobStatus.QUEUED:
            ahead = [other for other in self.pending() if other.number < entry.number]
            status.ahead.extend(other.id for other in ahead)
            status.followed_ahead = next((other.id for other in ahead if other.status.HasField("follow")), "")
        elif status.state == pb.JobStatus.RUNNING and self._progress:
            status.progress.CopyFrom(convert.to_message(pb.JobProgress, self._progress))
        return status

    def next_change(self) -> asyncio.Event:
        """Return an event that is set by the first change to the queue after this call."""
        return self._changed

    def _add(self, submission: Submission, key: str) -> Entry:
        status = pb.JobStatus(
            id=new_launch(),
            state=pb.JobStatus.QUEUED,
            options=json.dumps(options_of(submission.job)),
            expect=submission.quorum.expect,
            follow=submission.follow,
            submitted=time.time(),
        )
        entry = Entry(max((entry.number for entry in self), default=0) + 1, key, submission.dump(), status)
        self._store.save(entry)
        self._entries[entry.id] = entry
        _log.info("A job is queued: %s", status.options, extra={"run": entry.id})
        self._notify()
        return entry

    def _on_end(self, entry: Entry) -> None:
        status = entry.status
        level = logging.ERROR if status.state in (status.BAD_INPUT, status.FAULT) else logging.INFO
        _log.log(
            level,
            "The job has ended. %s",
            status.reason or f"Its status is {status.fit.status}.",
            extra={"run": entry.id},
        )
        others = [each for each in self if each.ended and each is not entry and not each.key.startswith(_OWN)]
        for old in others[: max(len(others) + 1 - MAX_KEPT, 0)]:
            del self._entries[old.id]
            with logging_failure(old.id):
                self._store.remove(old)
        self._notify()

    def _notify(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()


def _ended(id: str) -> JobEndedError:
    return JobEndedError(f"Job {id} has already ended; `walkfit result {id}` shows how.")


@contextlib.contextmanager
def logging_failure(run: str) -> Iterator[None]:
    """Log a StoreError instead of raising it, for a write whose failure must not lose a result in memory."""
    try:
        yield
    except StoreError as error:
        _log.error("%s", error, extra={"run": run})
