"""The wait between the runs of a followed job. The agents watch their own rows, so it costs no message."""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Mapping, Sequence

from walkfit_coordinator.fleet.sessions import Fleet, Listener, Session
from walkfit_coordinator.job.signals import listed
from walkfit_core.wire import coordinator_pb2 as pb


class RefitTrigger(Listener):
    def __init__(self, fleet: Fleet, watch: pb.Watch, versions: Mapping[str, pb.Version]) -> None:
        """`versions` has the rows of each member of the latest model."""
        self._fleet = fleet
        self._watch = watch
        self._versions = versions
        self._cause = ""
        self._at_once = self._any_return_counts = False
        self._ignored: Collection[str] = ()

    def ignore(self, names: Collection[str]) -> None:
        """Take no news from these agents, which the job leaves out."""
        self._ignored = names

    def demand_refit(self, cause: str, *, at_once: bool = False) -> None:
        """End the wait once the interval has passed, or else `at_once`."""
        self._cause, self._at_once = self._cause or cause, self._at_once or at_once

    async def wait(self, latecomers: Sequence[str], *, retry_after: float | None = None) -> str:
        """Wait for a cause to refit, and at least for the interval. Returns the cause.

        After a run that failed, so is any agent's return, and the passing of `retry_after` seconds.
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
        self._fleet.tell(session, pb.Order(watch=watch))
