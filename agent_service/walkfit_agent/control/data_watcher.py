"""Watches the device's rows between the runs of a followed job, and tells the leader when they change."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from walkfit_agent.run.agent import Agent
from walkfit_agent.site.snapshot import Snapshots, unreadable
from walkfit_core import tables
from walkfit_core.errors import InputError
from walkfit_core.tables.pipeline import rows_before_window
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert, timing


class _Look(NamedTuple):
    """What one reading of the data found."""

    digest: str
    #: How many of the rows are too old for the job's window, and how many were at its last run.
    expired: int = 0
    expired_before: int = 0


class DataWatcher:
    """A timer that reads the device's data at intervals, and reports each change of it once.

    Rows that leave the job's window are a change too.
    """

    def __init__(self, snapshots: Snapshots, agent: Agent, now: Callable[[], float]) -> None:
        """`now` gives monotonic seconds. The device's time of day plays no part, as it may be wrong."""
        self._now = now
        self._started = 0.0
        self._snapshots = snapshots
        self._agent = agent
        self._processor = agent.processor
        self._watch: pb.Watch | None = None
        self._ticks_left = 0.0
        #: The version of the rows in the model, and the digest and the expired rows that were last seen under
        #: it. Each change from those is reported once, even a change back, as a refit may have failed on the
        #: rows in between.
        self._seen: tuple[pb.Version, tuple[str, int]] | None = None
        #: The launch, the table and the digest of the last look. An unchanged file gives the same table
        #: object, which then needs no new digest.
        self._digested: tuple[str, Callable[[], tables.Table | None], str] = ("", lambda: None, "")

    def start(self, watch: pb.Watch) -> None:
        self._watch, self._ticks_left, self._started = watch, 0, self._now()

    def stop(self) -> None:
        self._watch = None

    def on_leader_lost(self) -> None:
        """Forget what was reported, because the next leader may not have heard of it."""
        self._watch = self._seen = None

    def tick(self) -> None:
        self._ticks_left -= 1
        if (watch := self._watch) and self._ticks_left <= 0 and not self._processor.queued:
            self._ticks_left = watch.seconds / timing.TICK_SECONDS
            clock = watch.clock + self._now() - self._started
            self._processor.run(
                lambda: self._look(watch, clock), lambda now: self._compare(watch, now), float("inf")
            )

    def _look(self, watch: pb.Watch, clock: float) -> _Look:
        try:
            table = self._snapshots.read()
        except Exception as error:  # the refit that this brings about will say what is wrong
            return _Look(unreadable(error))
        digest = self._digest(watch.launch, table)
        if watch.selection.last:
            with suppress(InputError):  # unreadable times have failed the last run, or will fail the next
                selection = convert.from_message(tables.Selection, watch.selection)
                expired = (rows_before_window(table, selection, at) for at in (clock, watch.last_clock))
                return _Look(digest, *expired)
        return _Look(digest)

    def _digest(self, launch: str, table: tables.Table) -> str:
        if self._digested[0] != launch or self._digested[1]() is not table:
            self._digested = launch, weakref.ref(table), self._snapshots.version(launch, table).digest
        return self._digested[2]

    def _compare(self, watch: pb.Watch, look: _Look) -> None:
        if watch is not self._watch:
            return
        if not watch.version.digest:  # it was left out, so the rows that the last run found will not do
            watch.version.digest = self._snapshots.last_taken.get(watch.launch, look.digest)
        found, fitted = (look.digest, look.expired), (watch.version.digest, look.expired_before)
        if found == (self._seen[1] if self._seen and self._seen[0] == watch.version else fitted):
            self._seen = watch.version, found
            return

        def tell(report: pb.Report) -> None:
            """Send the report. If the audit has withheld it, the next look finds the change again."""
            if watch is self._watch and report.HasField("changed"):
                self._seen = watch.version, found
                self._agent.report(report)

        self._agent.disclose(pb.Order(watch=watch), pb.Report(changed=pb.Nothing()), tell)
