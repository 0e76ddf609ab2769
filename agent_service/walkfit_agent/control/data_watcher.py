"""Watches the device's rows between the runs of a followed job, and tells the leader when they change."""

from __future__ import annotations

import weakref
from collections.abc import Callable

from walkfit_agent.run.agent import Agent
from walkfit_agent.site.snapshot import Snapshots, unreadable
from walkfit_core import tables
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import timing


class DataWatcher:
    """A timer that reads the device's data at intervals, and reports each change of it once."""

    def __init__(self, snapshots: Snapshots, agent: Agent) -> None:
        self._snapshots = snapshots
        self._agent = agent
        self._processor = agent.processor
        self._watch: pb.Watch | None = None
        self._ticks_left = 0.0
        #: The version of the rows in the model, and the digest that was last seen under that model. Each
        #: change from that digest is reported once, even a change back, as a refit may have failed on the
        #: rows in between.
        self._seen: tuple[pb.Version, str] | None = None
        #: The launch, the table and the digest of the last look. An unchanged file gives the same table
        #: object, which then needs no new digest.
        self._digested: tuple[str, Callable[[], tables.Table | None], str] = ("", lambda: None, "")

    def start(self, watch: pb.Watch) -> None:
        self._watch, self._ticks_left = watch, 0

    def stop(self) -> None:
        self._watch = None

    def on_leader_lost(self) -> None:
        """Forget what was reported, because the next leader may not have heard of it."""
        self._watch = self._seen = None

    def tick(self) -> None:
        self._ticks_left -= 1
        if (watch := self._watch) and self._ticks_left <= 0 and not self._processor.queued:
            self._ticks_left = watch.seconds / timing.TICK_SECONDS
            self._processor.run(
                lambda: self._digest(watch.launch), lambda now: self._compare(watch, now), float("inf")
            )

    def _digest(self, launch: str) -> str:
        try:
            table = self._snapshots.read()
        except Exception as error:  # the refit that this brings about will say what is wrong
            return unreadable(error)
        if self._digested[0] != launch or self._digested[1]() is not table:
            self._digested = launch, weakref.ref(table), self._snapshots.version(launch, table).digest
        return self._digested[2]

    def _compare(self, watch: pb.Watch, digest: str) -> None:
        if watch is not self._watch:
            return
        if not watch.version.digest:  # it was left out, so the rows that the last run found will not do
            watch.version.digest = self._snapshots.last_taken.get(watch.launch, digest)
        last = self._seen[1] if self._seen and self._seen[0] == watch.version else watch.version.digest
        if digest == last:
            self._seen = watch.version, digest
            return

        def tell(report: pb.Report) -> None:
            """Send the report. If the audit has withheld it, the next look finds the change again."""
            if watch is self._watch and report.HasField("changed"):
                self._seen = watch.version, digest
                self._agent.report(report)

        self._agent.disclose(pb.Order(watch=watch), pb.Report(changed=pb.Nothing()), tell)
