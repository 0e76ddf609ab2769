"""The wait between the runs of a followed job. The agents watch their own rows, so it costs no message."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping

from walkfit_coordinator.fleet import Fleet, Listener, Session
from walkfit_core.wire import coordinator_pb2 as pb


class Vigil(Listener):
    def __init__(
        self, fleet: Fleet, launch: str, interval: float, versions: Mapping[str, pb.Version]
    ) -> None:
        """`versions` has the rows of each member of the latest model."""
        self._fleet = fleet
        self._launch = launch
        self._interval = interval
        self._versions = versions
        self._cause = ""
        self._any_return_counts = False

    async def keep(self, *, cause: str = "", retry_after: float | None = None) -> str:
        """Wait for a cause to refit, and at least for the interval. Returns the cause.

        After a run that failed, so is any agent's return, and the passing of `retry_after` seconds.
        """
        self._cause, self._any_return_counts = cause, retry_after is not None
        loop = asyncio.get_running_loop()
        began = loop.time()

        def due() -> bool:
            if retry_after is not None and loop.time() - began >= retry_after:
                self._cause = self._cause or "the last run failed"
            return bool(self._cause) and loop.time() - began >= self._interval

        with self._fleet.heard_by(self):
            for session in list(self._fleet.sessions.values()):
                self._post(session)
            await self._fleet.until(due)
        return self._cause

    def on_session(self, session: Session, cause: str) -> None:
        if session.live:
            if session.name not in self._versions or self._any_return_counts:
                self._cause = self._cause or f"{session.name} has connected"
            self._post(session)

    def on_report(self, session: Session, report: pb.Report) -> None:
        if report.HasField("changed"):
            self._cause = self._cause or f"the rows of {session.name} have changed"

    def _post(self, session: Session) -> None:
        watch = pb.Watch(
            launch=self._launch, seconds=self._interval, version=self._versions.get(session.name)
        )
        self._fleet.tell(session, pb.Order(watch=watch))
