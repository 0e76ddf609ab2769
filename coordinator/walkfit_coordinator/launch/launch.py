"""A launch: one job from its start to its end, on a fleet that may outlive it.

    run  →  publish the model  →  if followed, wait for rows to change  →  run again, from that model

The coordinator and a standby leader (a deputy) run a launch with the same code. They differ only in where the
delegation (the charter) comes from. A job is followed if it has --follow.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from walkfit_coordinator.fleet.mesh import Mesh
from walkfit_coordinator.fleet.sessions import Fleet
from walkfit_coordinator.job.outcome import Outcome, model_of
from walkfit_coordinator.job.progress import Watch
from walkfit_coordinator.job.signals import Ended, listed
from walkfit_coordinator.job.submission import Submission
from walkfit_coordinator.launch.delegation import Delegation, Takeover, charter_template
from walkfit_coordinator.launch.publisher import Publication, Publisher
from walkfit_coordinator.launch.refit_trigger import RefitTrigger
from walkfit_coordinator.launch.status_registry import StatusRegistry
from walkfit_coordinator.problems import problem_of
from walkfit_coordinator.records.event_log import Sink
from walkfit_coordinator.records.run_record import RunRecord
from walkfit_coordinator.records.state import RunState, StateStore, resume
from walkfit_coordinator.run.last_model import LastModel
from walkfit_coordinator.run.run import Run
from walkfit_core.errors import InputError
from walkfit_core.launches import launch_of
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.tls.security import COORDINATOR

#: The first and the longest wait before a failed refit is tried again. The wait doubles each time.
_RETRY_SECONDS = (60.0, 3600.0)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LeaderContext:
    """The fleet, settings and services that a leader keeps from one launch to the next."""

    fleet: Fleet
    #: None where the devices get no model, as in a local fleet.
    publisher: Publisher | None = None
    #: None where there are to be no deputies.
    takeover: Takeover | None = None
    #: Agents send their telemetry to the address `collector`, and each run its own to `sinks`.
    collector: str = ""
    sinks: Sequence[Sink] = ()
    #: Whether the leader keeps serving after a launch. If not, it waits for sleepers to take their model.
    serves: bool = False
    #: The time in seconds since 1970, which dates models and charters.
    clock: Callable[[], float] = field(default=time.time)
    #: The agents' status. Every leader that has a publisher has one.
    registry: StatusRegistry | None = None
    #: Held for the length of a run, as an agent takes part in only one at a time.
    run_lock: asyncio.Lock = field(default_factory=asyncio.Lock)

    def __post_init__(self) -> None:
        if self.publisher and self.registry is None:
            object.__setattr__(self, "registry", StatusRegistry(self.fleet, self.publisher, self.clock))


@dataclass(frozen=True)
class FailoverState:
    """What a standby leader brings to a launch: its own name, and the grant that authorises it to lead."""

    deputy: str
    grant: pb.Grant


class Launch:
    """One job on a fleet, from its first run to its end, with its refits and the delivery of its models."""

    def __init__(
        self,
        context: LeaderContext,
        submission: Submission,
        state_store: StateStore | None = None,
        *,
        state: RunState | None = None,
        failover: FailoverState | None = None,
    ) -> None:
        """Start from `state` if that is given, and otherwise from what `state_store` holds of this job.

        Create the launch before any agent can connect. Agents drop the charter of any launch but the one that
        the fleet announces, and this constructor sets that.
        """
        self._context, self._submission, self._state_store = context, submission, state_store
        self._leader = failover.deputy if failover else COORDINATOR
        self._mesh = Mesh(submission.job, submission.links)
        self._delegation = Delegation(context.fleet, context.clock, failover.grant if failover else None)
        state = state or resume(state_store, submission.job)
        self.id = launch_of(state.run)
        self._charter_template = self._new_charter_template()
        #: The wait between refits, if there is one, and whether the job was amended since a run last began.
        self._trigger: RefitTrigger | None = None
        self._amended = False
        #: The members in the latest charter.
        self._members: list[str] = []
        #: The run that is under way, or else the next.
        self.run = self._new_run(state, recall=bool(failover or state.epochs))
        self._run_under_way = False
        context.fleet.listeners.append(self._delegation)
        context.fleet.announce_launch(self.id)
        if context.publisher:
            context.publisher.later_launches.add(self.id)

    async def conduct(
        self, watch: Watch | None = None, on_fit: Callable[[Outcome], None] = lambda outcome: None
    ) -> Outcome:
        """Run the job, and return its outcome. `on_fit` is called with that of each run as soon as it ends.

        Raises InputError for a job or data that cannot be fitted. Once a followed job has a model, it goes on
        through every failure, and this does not return until it is cancelled.
        """
        try:
            outcome = await self._fit(watch, on_fit)
            if self._submission.follow and self.goes_on_after(outcome):
                await self._follow(self._submission.follow, outcome, watch, on_fit)
        except InputError:
            await self._end()
            raise
        if self._leader != COORDINATOR and outcome.status == "failed" and outcome.absent:
            # Nobody would see a deputy's failure, so the charter stays valid and the job is tried again.
            return outcome
        if outcome.status == "converged" and not self._context.serves:
            await self._await_sleepers()
        await self._end()
        return outcome

    def goes_on_after(self, outcome: Outcome) -> bool:
        """Whether a refit may follow the run that has just ended: the job is followed, and has a model."""
        return bool(self._submission.follow and (outcome.status == "converged" or self.run.state.refits))

    async def abort(self, reason: str) -> None:
        """End a launch whose `conduct` was cancelled, so that neither walks nor deputies go on with it."""
        if self._run_under_way:
            await self.run.abort(reason)
        await self._end()

    def amend(self, submission: Submission) -> None:
        """Go on with `submission`, which differs only in the agents that it leaves out."""
        self._submission, self._amended = submission, True
        self._charter_template = self._new_charter_template()
        self.run.leave_out(submission.job.without)
        if members := [name for name in self._members if name not in submission.job.without]:
            self._revise_charter(members)  # now, or a deputy would go on with the job as it was
        if self._trigger:
            self._update_trigger(self._trigger)

    async def _fit(self, watch: Watch | None, on_fit: Callable[[Outcome], None]) -> Outcome:
        """Carry out the next run as soon as no other is under way, and publish its model."""
        context = self._context
        async with context.run_lock:
            self._run_under_way, self._amended = True, False
            if context.registry:
                context.registry.report_through(self._record.events, self._leader)
            try:
                outcome = await self.run.conduct(watch)
            except InputError:
                if self.run.outcome is None:
                    raise
                outcome = self.run.outcome
                if not self.goes_on_after(outcome):
                    self._publish(outcome)
                    raise
            self._run_under_way = False
            self._publish(outcome)
            if not self.run.withheld:
                on_fit(outcome)
            return outcome

    def _publish(self, outcome: Outcome) -> None:
        """Publish the model of a run that has one, and bring the agents' status up to date."""
        context = self._context
        if outcome.status == "converged" and context.publisher:
            taken = {name: version.taken for name, version in self.run.versions.items()}
            model = model_of(outcome, with_sites=True)
            context.publisher.publish(Publication(outcome.run, model, taken, self._leader, context.clock()))
        if context.registry:
            context.registry.on_run_ended(outcome, self.run.data_checks.by_site())

    async def _follow(
        self, interval: float, outcome: Outcome, watch: Watch | None, on_fit: Callable[[Outcome], None]
    ) -> None:
        """Wait for a cause to refit and then refit, until cancelled. `outcome` is that of the first run."""
        versions: dict[str, pb.Version] = {}
        retry_after = None
        order = pb.Watch(launch=self.id, seconds=interval, private=self._submission.job.private)
        if self._submission.job.last:
            order.selection.CopyFrom(problem_of(self._submission.job).selection)
        while True:
            ended = self.run
            order.last_clock = ended.state.clock
            if outcome.status == "converged":
                versions, retry_after = ended.versions, None
            elif not ended.withheld:
                retry_after = min(2 * retry_after, _RETRY_SECONDS[1]) if retry_after else _RETRY_SECONDS[0]
            state = ended.state.successor(self._submission.quorum.expect)
            self.run = self._new_run(state, recall=False, settled=None if retry_after else versions)
            with contextlib.suppress(Ended):  # the next run will fail for the same cause, and say so
                self._record.save()
            trigger = self._trigger = RefitTrigger(self._context.fleet, order, versions, self._context.clock)
            self._update_trigger(trigger)
            cause = await trigger.wait(ended.latecomers, retry_after=retry_after)
            self._trigger = None
            _log.info("Refitting, as %s.", cause, extra={"run": self.run.state.run})
            outcome = await self._fit(watch, on_fit)

    def _update_trigger(self, trigger: RefitTrigger) -> None:
        trigger.ignore(self._submission.job.without)
        if self._amended:
            trigger.demand_refit("the agents to leave out have changed", at_once=True)

    def _new_charter_template(self) -> pb.Charter | None:
        takeover, collector = self._context.takeover, self._context.collector
        return charter_template(self.id, self._submission, takeover.seconds, collector) if takeover else None

    def _last_model(self) -> LastModel:
        publisher = self._context.publisher
        latest = publisher.latest if publisher else None
        model = latest.model if latest and launch_of(latest.run) == self.id else None
        return LastModel.of(self.id, model, self._context.fleet)

    def _new_run(
        self, state: RunState, *, recall: bool, settled: Mapping[str, pb.Version] | None = None
    ) -> Run:
        context = self._context
        record = self._record = RunRecord(state, self._state_store, context.sinks)
        return Run(
            context.fleet,
            self._submission,
            record,
            self._mesh,
            collector=context.collector,
            leader=self._leader,
            clock=context.clock,
            recall=recall,
            on_members=self._revise_charter,
            last_model=self._last_model,
            settled=settled,
        )

    def _revise_charter(self, members: list[str]) -> None:
        self._members = members
        if self._charter_template and self._context.takeover:
            unfit = self._mesh.suspects | self._delegation.unable_to_read(self._submission.job)
            self._delegation.revise(self._charter_template, self._context.takeover.sign, members, unfit)

    async def _await_sleepers(self) -> None:
        patience = self._submission.quorum.patience
        if self._context.publisher and (lacking := await self._context.publisher.delivered(patience)):
            about = {"run": self.run.state.run}
            _log.warning("%s did not come for the model in %g s.", listed(lacking), patience, extra=about)

    async def _end(self) -> None:
        """Void the charter. Agents that are awake hear of that from the leader, and the others from them."""
        fleet = self._context.fleet
        if self._delegation in fleet.listeners:
            fleet.listeners.remove(self._delegation)
            fleet.announce_launch("")
            if self._submission.follow:
                self._record.events.launch_ended()
            if self._context.publisher or self._context.takeover:
                await fleet.flush()
            if self._context.registry:
                self._context.registry.tell_collector()
