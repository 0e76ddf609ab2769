"""The operator's client for the Jobs service of a coordinator that was started with --serve."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import json
import logging
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from pathlib import Path
from typing import Any

import grpc

from walkfit import background
from walkfit.background import run_with_updates
from walkfit_coordinator.job.job import NEIGHBOURS_LEARN, Job
from walkfit_coordinator.job.submission import MAX_JOB_BYTES, check_size, options_of, portable_options_of
from walkfit_coordinator.job.topology_file import links_of
from walkfit_coordinator.queue.job_queue import MAX_KEPT, MAX_PENDING
from walkfit_coordinator.queue.job_store import has_ended
from walkfit_coordinator.run.data_summary import DataSummary
from walkfit_coordinator.run.summary_run import SummaryRequest
from walkfit_coordinator.server.jobs_service import PULSE_SECONDS
from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.maths.models import losses
from walkfit_core.wire import addresses, causes
from walkfit_core.wire import jobs_pb2 as pb
from walkfit_core.wire.jobs_pb2_grpc import JobsStub
from walkfit_core.wire.tls.revocations import RevokedError
from walkfit_core.wire.tls.security import COORDINATOR, Security
from walkfit_core.wire.transport import endpoints

#: How long `submit` waits for an absent coordinator, which may be starting.
_STARTING_SECONDS = 15.0
#: How long `watch` waits for an absent coordinator that is not known to have the job. Its machine may be
#: restarting.
_RESTARTING_SECONDS = 120.0
_RETRY_SECONDS = 0.5
_CALL_SECONDS = 60.0

#: The largest answer is a list of every job that is kept, each as large as a request.
_MAX_ANSWER_BYTES = 3 * (MAX_PENDING + MAX_KEPT) * MAX_JOB_BYTES

#: The status codes with which the coordinator itself refuses a call. Others mean a failed connection.
_REFUSALS = (
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.NOT_FOUND,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.FAILED_PRECONDITION,
    grpc.StatusCode.PERMISSION_DENIED,
)


class NoResultError(RuntimeError):
    """The error for a job that was cancelled, lost, or ended by a fault in the coordinator."""


class _UnknownJobError(InputError):
    pass


class _UnimplementedError(InputError):
    pass


class _UnreachableError(InputError):
    def __init__(self, address: str, cause: str, *, connected: bool) -> None:
        super().__init__(f"Cannot reach the coordinator at {address}: {cause}.")
        self.cause = cause
        #: Whether the request may have arrived.
        self.connected = connected


def request_for(
    job: Job,
    *,
    expect: int | None,
    patience: float | None,
    min_agents: int | None,
    follow: float | None = None,
) -> pb.JobRequest:
    """Build the request that submits `job`. Its random key lets it be sent again without making two jobs."""
    for flag, count in (("--expect", expect), ("--min-agents", min_agents)):
        if count is not None and not 1 <= count <= limits.MAX_AGENTS:
            raise InputError(f"{flag} must be from 1 to {limits.MAX_AGENTS:,}, not {count:,}.")
    given, portable = options_of(job), portable_options_of(job)
    request = pb.JobRequest(
        key=secrets.token_hex(16),
        options=json.dumps(portable),
        given_options="" if given == portable else json.dumps(given),
        own_loss=job.loss in losses.BUILT_IN and not losses.find(job.loss).built_in,
        expect=expect,
        patience=patience,
        min_agents=min_agents,
        follow=follow,
        links=[pb.JobLink(one=one, other=other) for one, other in links_of(job)],
    )
    check_size(request)
    if job.private and not job.is_central:  # the result of a released coordinator would not say so
        logging.getLogger(__name__).warning(NEIGHBOURS_LEARN)
    return request


def check_ending(status: pb.JobStatus) -> None:
    """Raise the matching exception if the job was refused, was cancelled or met a fault."""
    if status.state == status.BAD_INPUT:
        raise InputError(status.reason)
    if status.state in (status.FAULT, status.CANCELLED):
        raise NoResultError(f"Job {status.id} has ended. {status.reason}")


class Client:
    """A blocking client of one coordinator's Jobs service. Each call opens its own channel."""

    def __init__(
        self, address: str, tls: Path | None, say: Callable[[str], None] = lambda text: None
    ) -> None:
        """`say` is called with a sentence for the user when the coordinator is lost, and when it is back."""
        addresses.split(address)
        self.address, self._say = address, say
        self._security = Security.load(tls, None)

    def submit(self, request: pb.JobRequest) -> pb.JobStatus:
        """Submit a job. If the request may have arrived, it is sent again until there is an answer."""

        async def insist() -> pb.JobStatus:
            loop, in_doubt, said = asyncio.get_running_loop(), False, ""
            deadline = loop.time() + _STARTING_SECONDS
            while True:
                try:
                    async with self._stub() as stub:
                        status: pb.JobStatus = await stub.SubmitJob(request, timeout=_CALL_SECONDS)
                        return status
                except _UnreachableError as error:
                    in_doubt |= error.connected
                    if not in_doubt and (error.cause not in causes.ABSENT or loop.time() > deadline):
                        raise
                    if error.cause != said:
                        said = error.cause
                        self._say(f"Waiting for the coordinator at {self.address}: {said}.")
                await asyncio.sleep(_RETRY_SECONDS)

        return background.run(insist())

    def watch(
        self,
        id: str,
        hear: Callable[[pb.JobStatus], None] = lambda status: None,
        *,
        known: bool = True,
        enough: Callable[[pb.JobStatus], bool] = lambda status: False,
    ) -> pb.JobStatus:
        """Pass each status to `hear` until the job has ended or a status is `enough`, and return the last.

        If the coordinator is `known` to have the job, this waits through an absence of any length. Otherwise
        it waits only as long as a restart may take. Each result is delivered once.
        """

        async def follow(tell: Callable[[pb.JobStatus], None]) -> pb.JobStatus:
            seen, found, lost, loop = 0, known, False, asyncio.get_running_loop()
            deadline = loop.time() + _RESTARTING_SECONDS
            while True:
                try:
                    async with self._stub() as stub:
                        call = stub.WatchJob(pb.WatchJobRequest(id=id, seen=seen))
                        while status := await _next(call):
                            if lost:
                                self._say("The coordinator is back.")
                            seen, found, lost = status.fit.number, True, False
                            tell(status)
                            if has_ended(status) or enough(status):
                                return status
                except _UnknownJobError:
                    if not found:
                        raise
                    raise NoResultError(
                        f"The coordinator no longer has job {id}, as after a restart with no --state; "
                        "submit it again."
                    ) from None
                except _UnreachableError as error:
                    may_return = error.cause in causes.ABSENT and loop.time() < deadline
                    if not (found or may_return):
                        raise
                    if not lost:
                        news = "Lost" if found else "Cannot reach"
                        self._say(f"{news} the coordinator at {self.address}: {error.cause}. Waiting for it.")
                    lost = True
                await asyncio.sleep(_RETRY_SECONDS)

        return run_with_updates(follow, hear)

    def jobs(self) -> list[pb.JobStatus]:
        return list(self._ask(lambda stub: stub.ListJobs, pb.ListJobsRequest()).jobs)

    def cancel(self, id: str) -> pb.JobStatus:
        status: pb.JobStatus = self._ask(lambda stub: stub.CancelJob, pb.CancelJobRequest(id=id))
        return status

    def drop(self, id: str, agents: Sequence[str], *, undo: bool = False) -> pb.JobStatus:
        self.jobs()  # so that a coordinator which does not serve is not taken for one of an earlier release
        request = pb.DropAgentsRequest(id=id, agents=agents, undo=undo)
        try:
            status: pb.JobStatus = self._ask(lambda stub: stub.DropAgents, request)
        except _UnimplementedError:
            raise InputError("The coordinator's release cannot drop agents from a job; upgrade it.") from None
        return status

    def agents(self) -> list[pb.KnownAgent]:
        return list(self._ask(lambda stub: stub.ListAgents, pb.ListAgentsRequest()).agents)

    def describe(
        self, asked: SummaryRequest, *, expect: int | None = None, patience: float | None = None
    ) -> DataSummary:
        """Ask for a summary of the fleet's data.

        The call has no time limit, because it waits for any run that is under way, and for sleeping agents.
        """
        request = pb.DescribeDataRequest(**dataclasses.asdict(asked), expect=expect, patience=patience)
        self.jobs()  # as in `drop`
        try:
            answer = self._ask(lambda stub: stub.DescribeData, request, seconds=None)
        except _UnimplementedError:
            raise InputError(
                "The coordinator's release cannot describe its fleet's data; upgrade it."
            ) from None
        summary: DataSummary = json.loads(answer.json)
        return summary

    def _ask(
        self,
        method: Callable[[Any], Callable[..., Awaitable[Any]]],
        request: object,
        seconds: float | None = _CALL_SECONDS,
    ) -> Any:
        async def ask() -> Any:
            async with self._stub() as stub:
                return await method(stub)(request, timeout=seconds)

        return background.run(ask())

    @contextlib.asynccontextmanager
    async def _stub(self) -> AsyncIterator[Any]:
        """Yield a stub on a new channel, and turn a call that fails in the block into an InputError."""
        channel = endpoints.open_channel(
            self.address, COORDINATOR, self._security, max_message=_MAX_ANSWER_BYTES, keepalive=True
        )
        try:
            async with channel:
                await channel.sync_revocations()
                async with channel.guarded():
                    yield JobsStub(channel)
        except RevokedError:
            raise _UnreachableError(self.address, causes.REVOKED, connected=True) from None
        except grpc.aio.AioRpcError as error:
            code, details = error.code(), error.details() or ""
            if code == grpc.StatusCode.UNIMPLEMENTED:
                raise _UnimplementedError(
                    f"The service at {self.address} takes no jobs; start the coordinator with --serve."
                ) from None
            if code in _REFUSALS:
                raise (_UnknownJobError if code == grpc.StatusCode.NOT_FOUND else InputError)(
                    details
                ) from None
            cause = channel.explain(details)
            connected = "failed to connect" not in details and "resol" not in details
            raise _UnreachableError(self.address, cause, connected=connected) from None
        except TimeoutError:
            raise _UnreachableError(self.address, causes.SILENT, connected=True) from None


async def _next(call: Any) -> pb.JobStatus | None:
    async with asyncio.timeout(30 * PULSE_SECONDS):  # a large result may be on a slow link
        status = await call.read()
    return status if isinstance(status, pb.JobStatus) else None
