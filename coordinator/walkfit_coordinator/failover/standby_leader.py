"""Leading a launch in the coordinator's absence.

Leaders are ranked: first the coordinator, and then the standby leaders (deputies) in the order of the
delegation (the charter). An agent connects to the highest that it can reach. No consensus is needed, because
two leaders at once can only waste work: each has runs of its own, and a model is made only from a survey of
all the members that it names.
"""

from __future__ import annotations

import asyncio
import itertools
import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeAlias

from walkfit_coordinator.fleet.sessions import Fleet
from walkfit_coordinator.job.submission import Submission
from walkfit_coordinator.launch.launch import FailoverState, Launch, LeaderContext
from walkfit_coordinator.launch.publisher import Publisher
from walkfit_coordinator.records.event_log import Sink
from walkfit_coordinator.records.state import RunState
from walkfit_core.errors import InputError
from walkfit_core.launches import new_run
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.agent_pb2 import SummonsAnswer
from walkfit_core.wire.protocol import timing

#: A function that sends a member this deputy's leader announcement (a summons), with its grant, and returns
#: the member's verdict. The verdict is unspecified if no answer comes in time.
Summon: TypeAlias = Callable[[pb.Neighbour], Awaitable[SummonsAnswer.Verdict.ValueType]]

#: The most members that are summoned at once.
_MAX_CALLS = 64

_log = logging.getLogger(__name__)


class StandbyLeader:
    """An agent's role as leader while the coordinator is gone: it runs the charter's job on its own fleet."""

    def __init__(
        self,
        name: str,
        grant: pb.Grant,
        summon: Summon,
        sinks: Sequence[Sink] = (),
        clock: Callable[[], float] = time.time,
    ) -> None:
        """Prepare to lead. The caller must connect agents to `fleet`.

        Raises InputError for a job that this release cannot read.
        """
        charter = pb.Charter.FromString(grant.charter)
        self.fleet = Fleet()
        self._name, self._grant, self._summon = name, grant, summon
        self._about = {"run": charter.launch, "agent": name}
        submission = Submission.load(charter.submission)
        state = RunState("", new_run(charter.launch), members=[member.name for member in grant.members])
        state.refits = int(bool(submission.follow))  # a followed job must not end with a deputy's failure
        context = LeaderContext(
            self.fleet, Publisher(self.fleet), collector=charter.collector, sinks=sinks, clock=clock
        )
        self.launch = Launch(context, submission, state=state, failover=FailoverState(name, grant))

    async def lead(self) -> bool:
        """Lead until the launch ends, fails for want of members, or is found to have another leader.

        Returns whether some member says that the launch had ended already.
        """
        _log.warning("%s leads, as the coordinator is gone.", self._name, extra=self._about)
        summoning = asyncio.create_task(self._summon_absent_members())
        tasks = [
            summoning,
            asyncio.create_task(self._run_launch()),
            asyncio.create_task(self.fleet.run_ticks()),
        ]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            return any(task.result() for task in done)
        finally:
            for task in tasks:
                task.cancel()
            self.fleet.close()
            _log.info("%s no longer leads.", self._name, extra=self._about)

    async def _run_launch(self) -> bool:
        try:
            await self.launch.conduct()
        except InputError as error:
            _log.error("%s", error, extra=self._about)
        return False

    async def _summon_absent_members(self) -> bool:
        """Keep announcing this leader to the members that are not connected to it.

        A member that has restarted may know of no deputy, and one that leads may know of no rival. This
        returns True when a member says that the job is over, and False when one says that it has a leader.
        """
        members = [member for member in self._grant.members if member.address and member.name != self._name]
        pause = 2 * timing.heartbeat_ticks(len(members)) * timing.TICK_SECONDS
        while True:
            absent = (member for member in members if member.name not in self.fleet.sessions)
            while batch := list(itertools.islice(absent, _MAX_CALLS)):
                verdicts = await asyncio.gather(*map(self._summon, batch))
                for member, verdict in zip(batch, verdicts, strict=True):
                    if verdict in (SummonsAnswer.ENDED, SummonsAnswer.LED):
                        news = "the job is over" if verdict == SummonsAnswer.ENDED else "it has a leader"
                        _log.info("%s says that %s.", member.name, news, extra=self._about)
                        return verdict == SummonsAnswer.ENDED
            await asyncio.sleep(pause)
