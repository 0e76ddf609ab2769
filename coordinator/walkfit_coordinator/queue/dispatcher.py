"""Running the queue's jobs in turn on one fleet. A job that fails does not stop the coordinator."""

from __future__ import annotations

import asyncio
import itertools
import logging
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NoReturn, TypeAlias

from walkfit_coordinator.fleet.sessions import Listener, Session
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.outcome import Outcome
from walkfit_coordinator.job.progress import Progress
from walkfit_coordinator.job.signals import listed
from walkfit_coordinator.job.submission import Submission
from walkfit_coordinator.job.traffic import Traffic
from walkfit_coordinator.launch.launch import Launch, LeaderContext
from walkfit_coordinator.queue.job_queue import JobQueue, logging_failure
from walkfit_coordinator.queue.job_store import Entry, JobStore
from walkfit_coordinator.records.event_log import EventLog
from walkfit_coordinator.records.state import RunState, resume
from walkfit_coordinator.run.data_summary import DataSummary
from walkfit_coordinator.run.summary_run import SummaryRequest, SummaryRun
from walkfit_core.errors import InputError
from walkfit_core.launches import launch_of, new_run
from walkfit_core.wire import coordinator_pb2, jobs_pb2
from walkfit_core.wire.jobs_pb2 import JobStatus
from walkfit_core.wire.tls.security import COORDINATOR

#: Turns an outcome into what a client is given.
Render: TypeAlias = Callable[[Outcome], jobs_pb2.JobResult]

_log = logging.getLogger(__name__)


class Dispatcher(Listener):
    """The runner of a serving coordinator's queue: it launches one job at a time and records the results."""

    def __init__(
        self,
        context: LeaderContext,
        store: JobStore,
        render: Render,
        own: Submission | None = None,
        on_news: Callable[[Progress | Outcome], None] = lambda news: None,
    ) -> None:
        """Resume the launch that was under way, if any. Create the dispatcher before any agent can connect.

        `own` is the job on the coordinator's command line. `on_news` is given its progress and its outcomes.
        """
        assert context.publisher is not None
        assert context.registry is not None
        self._context = replace(context, serves=True)
        self.fleet, self._publisher = context.fleet, context.publisher
        self._store, self._render, self._on_news = store, render, on_news
        self.queue, self.registry = JobQueue(store), context.registry
        if publication := store.publication():
            self._publisher.publish(publication)
            since = itertools.dropwhile(lambda entry: entry.id != launch_of(publication.run), self.queue)
            self._publisher.later_launches.update(entry.id for entry in since)
        if started := [entry for entry in self.queue if entry.status.state != JobStatus.QUEUED]:
            # Until a run starts, the collector would otherwise take the coordinator to be gone.
            self.registry.report_through(
                EventLog(started[-1].id, Traffic(), lambda: 0.0, context.sinks), COORDINATOR
            )
        self._own = self.queue.submit_own(own) if own else None
        self.fleet.listeners.append(self)
        self._idle_listeners = list(self.fleet.listeners)
        self._current = self._launch_next()

    async def work(self) -> NoReturn:
        """Run the jobs in the order of their submission, until cancelled."""
        while True:
            if self._current:
                await self._run_job(*self._current)
            elif not self.queue.pending():
                await self.queue.next_change().wait()
            self._current = self._launch_next()

    async def stop(self) -> None:
        """Clean up after `work` was cancelled.

        Without --state, the pending jobs are cancelled. With it, they are left to the standby leaders and to
        a restart.
        """
        if self._store.state_store is None:
            reason = "The coordinator was stopped, and has no --state."
            for entry in self.queue.pending():
                self.queue.end(entry, JobStatus.CANCELLED, reason)
            if self._current:
                await self._current[1].abort(reason)

    def drop(self, id: str, names: Collection[str], *, undo: bool) -> Entry:
        """Leave these agents out of a job from now on or, with `undo`, take them back."""
        entry, known = self.queue.find(id), self.registry.names()
        submission = Submission.load(entry.submission)
        before = submission.job.without
        if undo and (others := [name for name in names if name not in before]):
            raise InputError(
                f"Job {id} does not leave out {listed(others)}; `walkfit jobs` shows whom it does."
            )
        without = [name for name in before if name not in names] if undo else [*before, *names]
        amended = submission.leaving_out(without, len({*known, *before}))
        amended.job.check_without({*known, *before})
        launch = self._current[1] if self._current and self._current[0] is entry else None
        members, least = set(launch.run.state.members if launch else ()), amended.quorum.min_agents or 1
        if not undo and members & set(names) and len(left := members - set(without)) < least:
            raise InputError(
                f"That would leave {len(left):,} of the agents that take part, and the job needs {least:,}; "
                "mend those that are out first, or submit a job with a lower --min-agents."
            )
        if amended.job != submission.job or entry.ended:
            self.queue.amend(entry, amended)
            if launch:
                launch.amend(amended)
        return entry

    async def describe(self, request: SummaryRequest, *, expect: int, patience: float) -> DataSummary:
        """Describe the fleet's data, as soon as no run is under way."""
        async with self._context.run_lock:
            launch = self._current[1] if self._current and not self._current[0].ended else None
            if launch and launch.run.state.circles:
                raise InputError(
                    f"The private job {launch.id} is running, and a description's totals, set beside that "
                    "job's, could give a row away; cancel the job first."
                )
            return await SummaryRun(
                self.fleet,
                request,
                self.registry.names(),
                expect=expect,
                patience=patience,
                launch=launch.id if launch else "",
            ).conduct()

    def fail_current_job(self, error: Exception) -> None:
        """Fail the running job when `error` ends the coordinator, so that a restart does not repeat it."""
        if self._current:
            self._fail(self._current[0], error)

    def on_session(self, session: Session, cause: str) -> None:
        """Tell an agent that connects between jobs to finish, as it may have slept through a run's end."""
        if session.live and (self._current is None or self._current[0].ended):
            finish = coordinator_pb2.Order(id=self.fleet.next_id(), finish=coordinator_pb2.Nothing())
            self.fleet.tell(session, finish)

    def _launch_next(self) -> tuple[Entry, Launch] | None:
        for entry in self.queue.pending():
            try:
                submission = Submission.load(entry.submission)
            except Exception as error:
                self._fail(entry, error)
                continue
            state = self._state_of(entry, submission.job)
            try:
                self.queue.start(entry)
                return entry, Launch(self._context, submission, self._store.state_store, state=state)
            except Exception as error:
                self._fail(entry, error)
        return None

    def _state_of(self, entry: Entry, job: Job) -> RunState:
        """Return the state from which a job's launch starts.

        Only a job that was running has a state to resume. If that state is lost, the job gets a new run id,
        as no id may be used twice.
        """
        if entry.status.state == JobStatus.QUEUED:
            return replace(resume(None, job), run=entry.id)
        state = resume(self._store.state_store, job)
        if launch_of(state.run) == entry.id:
            return state
        return replace(resume(None, job), run=new_run(entry.id), refits=entry.status.fit.number)

    async def _run_job(self, entry: Entry, launch: Launch) -> None:
        def watch(progress: Progress) -> None:
            self.queue.show(progress)
            if entry is self._own:
                self._on_news(progress)

        running = asyncio.create_task(
            launch.conduct(watch, lambda outcome: self._on_fit(entry, launch, outcome))
        )
        cancelled = asyncio.create_task(self._until_cancelled(entry))
        try:
            await asyncio.wait([running, cancelled], return_when=asyncio.FIRST_COMPLETED)
        finally:
            cancelled.cancel()
            running.cancel()
            await asyncio.wait([running])
        if not running.cancelled() and (error := running.exception()):
            self._fail(entry, error)
        try:
            await launch.abort(entry.status.reason)
        except Exception:
            _log.exception("The job could not be ended in good order.", extra={"run": entry.id})
            self.fleet.listeners[:] = self._idle_listeners
            self.fleet.announce_launch("")

    async def _until_cancelled(self, entry: Entry) -> None:
        while entry.status.state != JobStatus.CANCELLED:
            await self.queue.next_change().wait()

    def _on_fit(self, entry: Entry, launch: Launch, outcome: Outcome) -> None:
        if outcome.status == "converged" and self._publisher.latest:
            with logging_failure(outcome.run):
                self._store.save_publication(self._publisher.latest)
        self.queue.record(entry, outcome, self._render(outcome), last=not launch.goes_on_after(outcome))
        if entry is self._own:
            self._on_news(outcome)

    def _fail(self, entry: Entry, error: BaseException) -> None:
        if isinstance(error, InputError):
            self.queue.end(entry, JobStatus.BAD_INPUT, str(error))
        else:
            _log.error("The job met an error.", exc_info=error, extra={"run": entry.id})
            self.queue.end(entry, JobStatus.FAULT, f"The coordinator met an error ({error!r}); see its log.")
