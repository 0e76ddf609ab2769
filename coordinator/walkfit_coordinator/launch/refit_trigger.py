"""The wait between the runs of a followed job. Agents watch their own rows, so the leader does not poll."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Collection, Mapping, Sequence

from walkfit_coordinator.fleet.sessions import Fleet, Listener, Session
from walkfit_coordinator.job.signals import listed
from walkfit_core.wire import coordinator_pb2 as pb


class RefitTrigger(Listener):
    """The trigger of a followed job's next refit.

    It fires when an agent reports that its rows have changed, or when an agent that is not in the model
    connects.
    """

    def __init__(
        self, fleet: Fleet, watch: pb.Watch, versions: Mapping[str, pb.Version], clock: Callable[[], float]
    ) -> None:
        """`watch` is the order to send each agent, and `versions` has each member's rows in the model."""
        self._fleet = fleet
        self._clock = clock
        self._watch = watch
        self._versions = versions
        self._cause = ""
        self._at_once = self._any_return_counts = False
        self._ignored: Collection[str] = ()

    def ignore(self, names: Collection[str]) -> None:
        """Ignore the changes and connections of these agents, which the job leaves out."""
        self._ignored = names

    def demand_refit(self, cause: str, *, at_once: bool = False) -> None:
        """Give a cause to refit. The wait ends when the interval has passed or, with `at_once`, now."""
        self._cause, self._at_once = self._cause or cause, self._at_once or at_once

    async def wait(self, latecomers: Sequence[str], *, retry_after: float | None = None) -> str:
        """Wait until there is a cause to refit and the job's interval has passed. Return the cause.

        Give `retry_after` if the last run failed. Then any agent's return is also a cause, and so is the
        passing of that many seconds.
        """
        self._any_return_counts = retry_after is not None
        if latecomers:
            self.demand_refit(f"{listed(latecomers)} came too late for the last run")
        loop = asyncio.get_running_loop()
        began = loop.time()

        def due() -> bool:
            if retry_after is not None and loop.time() - began >= retry_after:
                self.demand_refit("the last run failed")
            return bool(self._cause) and (self._at_once or loop.time() - began >= self._watch.seconds)

        with self._fleet.listening(self):
            for session in list(self._fleet.sessions.values()):
                self._send_watch(session)
            await self._fleet.until(due)
        return self._cause

    def on_session(self, session: Session, cause: str) -> None:
        if session.live and session.name not in self._ignored:
            if self._any_return_counts or session.name not in self._versions:
                self.demand_refit(f"{session.name} has connected")
            self._send_watch(session)

    def on_report(self, session: Session, report: pb.Report) -> None:
        if report.HasField("changed") and session.name not in self._ignored:
            self.demand_refit(f"the rows of {session.name} have changed")

    def _send_watch(self, session: Session) -> None:
        watch = pb.Watch(version=self._versions.get(session.name))
        watch.MergeFrom(self._watch)
        if watch.selection.last:
            watch.clock = self._clock()
        self._fleet.tell(session, pb.Order(watch=watch))
