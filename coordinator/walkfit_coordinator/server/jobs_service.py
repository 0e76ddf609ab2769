"""The gRPC service through which operators use a serving coordinator."""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
from collections.abc import AsyncIterator
from dataclasses import dataclass

import grpc

from walkfit_coordinator.job.job import Quorum
from walkfit_coordinator.job.submission import Submission, check_size
from walkfit_coordinator.queue.dispatcher import Dispatcher
from walkfit_coordinator.queue.job_queue import JobEndedError, QueueFullError, UnknownJobError
from walkfit_coordinator.queue.job_store import StoreError
from walkfit_coordinator.run.summary_run import SummaryRequest
from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.wire import jobs_pb2 as pb
from walkfit_core.wire.jobs_pb2_grpc import JobsServicer
from walkfit_core.wire.protocol import convert
from walkfit_core.wire.secure_aggregation import cohorts
from walkfit_core.wire.tls.security import Context, Security

#: A client that watches a job gets its status at least this often, so each end can tell if the other is gone.
PULSE_SECONDS = 10.0

#: Agents that were waiting for a coordinator have all dialled it this long after its start.
_SETTLING_SECONDS = 3.0

#: gRPC drops a status whose details are much longer.
_MAX_DETAILS = 600

_CODES = {
    UnknownJobError: grpc.StatusCode.NOT_FOUND,
    QueueFullError: grpc.StatusCode.RESOURCE_EXHAUSTED,
    JobEndedError: grpc.StatusCode.FAILED_PRECONDITION,
    StoreError: grpc.StatusCode.FAILED_PRECONDITION,
}

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Defaults:
    """The coordinator's own --expect, --patience and --min-agents, which apply to a job that omits them."""

    expect: int | None = None
    patience: float = Quorum.patience
    min_agents: int | None = None

    def __post_init__(self) -> None:
        if self.expect is not None and not 1 <= self.expect <= limits.MAX_AGENTS:
            raise InputError(f"--expect must be from 1 to {limits.MAX_AGENTS:,}, not {self.expect:,}.")
        Quorum(self.expect or limits.MAX_AGENTS, self.patience, self.min_agents)


class JobsService(JobsServicer):
    """The gRPC servicer through which operators submit, watch and cancel jobs, and inspect the fleet."""

    def __init__(self, dispatcher: Dispatcher, defaults: Defaults, security: Security) -> None:
        self._dispatcher, self._defaults, self._security = dispatcher, defaults, security
        self._queue, self._registry = dispatcher.queue, dispatcher.registry
        self._agents_known_at = asyncio.get_running_loop().time() + _SETTLING_SECONDS

    async def SubmitJob(self, request: pb.JobRequest, context: Context) -> pb.JobStatus:
        async with self._operator_call(context):
            check_size(request)
            await self._await_agents(request)
            if (entry := self._queue.with_key(request.key)) is None:
                submission = Submission.of_request(request, self._quorum(request))
                if len(known := self._registry.names()) >= submission.quorum.expect:
                    submission.job.check_without(known)
                if submission.job.private:
                    cohorts.require_tls(self._security)
                entry = self._queue.submit(submission, request.key)
            return self._queue.status(entry)

    async def WatchJob(self, request: pb.WatchJobRequest, context: Context) -> AsyncIterator[pb.JobStatus]:
        async with self._operator_call(context):
            entry = self._queue.find(request.id)
        seen, last, due, loop = request.seen, None, 0.0, asyncio.get_running_loop()
        while True:
            change, ended = self._queue.next_change(), entry.ended
            if (current := self._queue.status(entry)) != last or loop.time() >= due:
                yield self._queue.status(entry, seen=seen)
                seen, last, due = current.fit.number, current, loop.time() + PULSE_SECONDS
            if ended:
                return
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(due):
                    await change.wait()

    async def ListJobs(self, request: pb.ListJobsRequest, context: Context) -> pb.JobList:
        async with self._operator_call(context):
            return pb.JobList(jobs=map(self._queue.status, self._queue))

    async def CancelJob(self, request: pb.CancelJobRequest, context: Context) -> pb.JobStatus:
        async with self._operator_call(context):
            operator = self._security.operator(context)
            reason = f"{operator} cancelled the job." if operator else "The job was cancelled."
            return self._queue.status(self._queue.cancel(request.id, reason))

    async def DropAgents(self, request: pb.DropAgentsRequest, context: Context) -> pb.JobStatus:
        async with self._operator_call(context):
            return self._queue.status(self._dispatcher.drop(request.id, request.agents, undo=request.undo))

    async def ListAgents(self, request: pb.ListAgentsRequest, context: Context) -> pb.AgentList:
        async with self._operator_call(context):
            return self._registry.agents()

    async def DescribeData(self, request: pb.DescribeDataRequest, context: Context) -> pb.DataDescription:
        async with self._operator_call(context):
            asked = convert.from_message(SummaryRequest, request)
            if asked.private:
                cohorts.require_tls(self._security)
            given = {
                name: getattr(request, name) for name in ("expect", "patience") if request.HasField(name)
            }
            await self._await_agents(waiting := pb.JobRequest(**given))
            quorum = self._quorum(waiting)
            summary = await self._dispatcher.describe(asked, expect=quorum.expect, patience=quorum.patience)
            return pb.DataDescription(json=json.dumps(summary))

    async def _await_agents(self, request: pb.JobRequest) -> None:
        """Just after the start, give agents time to connect, if --expect is to default to their number."""
        if not request.HasField("expect") and self._defaults.expect is None:
            await asyncio.sleep(self._agents_known_at - asyncio.get_running_loop().time())

    def _quorum(self, request: pb.JobRequest) -> Quorum:
        defaults = self._defaults
        if request.HasField("expect"):
            expect = request.expect
        elif not (expect := defaults.expect or len(self._registry.names())):
            raise InputError("The coordinator knows no agents yet; start them first, or give --expect.")
        fewest = None if defaults.min_agents is None else min(defaults.min_agents, expect)
        return Quorum(
            expect,
            request.patience if request.HasField("patience") else defaults.patience,
            request.min_agents if request.HasField("min_agents") else fewest,
        )

    @contextlib.asynccontextmanager
    async def _operator_call(self, context: Context) -> AsyncIterator[None]:
        """Admit only an operator, and turn the block's errors into the call's status."""
        if self._security.identity and not self._security.operator(context):
            _log.warning("Refused a call for jobs from %s, which is no operator.", context.peer())
            await context.abort(
                grpc.StatusCode.PERMISSION_DENIED,
                "This certificate is not an operator's; make one with `walkfit certs DIR --operator NAME`.",
            )
        try:
            yield
        except InputError as error:
            code = _CODES.get(type(error), grpc.StatusCode.INVALID_ARGUMENT)
            await context.abort(code, _shortened(str(error)))
        except Exception as error:
            _log.exception("A call for jobs met an error.")
            reason = f"The coordinator met an error ({error!r}); see its log."
            await context.abort(grpc.StatusCode.FAILED_PRECONDITION, _shortened(reason))


def _shortened(text: str) -> str:
    """Shorten an error's text for a gRPC status. The middle is cut, because the remedy is at the end."""
    half = _MAX_DETAILS // 2
    return text if len(text) <= _MAX_DETAILS else f"{text[:half]}...{text[-half:]}"
