"""The collector's store, which records the telemetry of every run and answers queries about it."""

from __future__ import annotations

import json
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from walkfit_collector import counters, database, downsampling, events, fleet_status
from walkfit_collector.records import Launch, Model, Recording, Sample, Scaling, Summary, Totals, Track
from walkfit_collector.writing import Writer
from walkfit_core.errors import InputError
from walkfit_core.wire import collector_pb2 as pb

#: Most refits end before anyone could read their page. Until a refit has lasted this long, the dashboard goes
#: on showing the last finished run.
BRIEF_SECONDS = 5.0


class UnknownRunError(InputError):
    """An error for a request that names a run or a launch that the store does not have."""


class Store:
    """A thread-safe SQLite store of telemetry, in the file `path`, or in memory if that is None.

    Batches may be repeated, late or out of order. Malformed parts of a batch are dropped.
    """

    def __init__(self, path: Path | None, *, clock: Callable[[], float] = time.time) -> None:
        self._db = database.connect(path)
        self._writer = Writer(self._db)
        self._lock = threading.Lock()
        self._clock = clock

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def record_agent(self, batch: pb.AgentBatch) -> None:
        self.record([batch])

    def record_run(self, batch: pb.RunBatch) -> None:
        self.record([batch])

    def record(self, batches: Iterable[pb.AgentBatch | pb.RunBatch]) -> None:
        """Write batches in one transaction."""
        with self._lock, self._db:
            self._db.execute("BEGIN IMMEDIATE")
            now = self._clock()
            for batch in batches:
                if isinstance(batch, pb.AgentBatch):
                    self._writer.agent(batch, now)
                else:
                    self._writer.run(batch, now)

    def runs(self, limit: int = 100) -> list[Summary]:
        """Return summaries of the runs of the newest launches, newest first."""
        with self._snapshot():
            return [self._summary(name)[1] for (name,) in self._db.execute(_NEWEST, (limit,)).fetchall()]

    def launch(self, launch: str) -> Launch:
        with self._snapshot():
            row = self._db.execute(_LAUNCH, (launch,)).fetchone()
            if row is None:
                raise UnknownRunError(f"The collector has no launch {launch!r}; choose one that it lists.")
            number, current, settled, followed, ended, leaders = row
            return Launch(
                id=launch,
                now=self._clock(),
                followed=bool(followed),
                ended=bool(ended),
                current=self._summary(current)[1],
                settled=self._summary(settled)[1] if settled else None,
                leaders=json.loads(leaders),
                models=[_model(row) for row in self._db.execute(_MODELS, (number,))],
            )

    def fleet(self, launch: str | None = None) -> fleet_status.FleetStatus | None:
        """Return a launch's fleet status, if any.

        The default is the newest launch's, or else the last to arrive.
        """
        with self._snapshot():
            return fleet_status.read(self._db, launch, self._clock())

    def counters(self) -> counters.Counters:
        with self._snapshot():
            return counters.read(self._db)

    def summary(self, run: str) -> Summary:
        with self._snapshot():
            return self._summary(run)[1]

    def recording(self, run: str, *, samples: bool = True) -> Recording:
        """Return everything that is stored about a run. The samples are most of that, and can be left out."""
        with self._snapshot():
            number, summary = self._summary(run)
            event_rows, track_rows, sample_rows = (
                self._db.execute(query, (number,)).fetchall() if wanted else []
                for wanted, query in ((True, _EVENTS), (True, _TRACKS), (samples, _SAMPLES))
            )
        by_kind: dict[str, list[pb.RunEvent]] = {}
        for kind, body in event_rows:
            by_kind.setdefault(kind, []).append(pb.RunEvent.FromString(body))
        return Recording(
            summary=summary,
            now=self._clock(),
            events=by_kind,
            plans=[Scaling.of(event) for event in by_kind.get("planned", ())],
            tracks=[_track(row, summary.silence_seconds) for row in track_rows],
            samples=list(map(Sample._make, sample_rows)),
        )

    @contextmanager
    def _snapshot(self) -> Iterator[None]:
        """Open a read transaction, which sees one consistent state even if another process is writing."""
        with self._lock, self._db:
            self._db.execute("BEGIN")
            yield

    def _summary(self, name: str) -> tuple[int, Summary]:
        row = self._db.execute(_RUN, (name,)).fetchone()
        if row is None:
            raise UnknownRunError(f"The collector has no run {name!r}; choose one that it lists.")
        run, began, heard, seconds, largest_fleet, launch, current, since, settled, followed = row
        start, plan, epoch, survey, end = (
            events.newest(self._db, run, kind)
            for kind in ("started", "planned", "epoch", "surveyed", "finished")
        )
        agents, hops, vectors, size = self._db.execute(_SUMS, (run,)).fetchone()
        agent_totals = replace(Totals.of(survey.surveyed.totals), hops=hops, vectors=vectors, bytes=size)
        waiting = events.newest(self._db, run, "waiting").waiting
        silence = downsampling.silence_seconds(max(largest_fleet, agents))
        # A coordinator that resumes a run which had failed starts it again.
        finished = end.HasField("finished") and end.seconds >= start.seconds
        error = end.finished.error if finished else survey.surveyed.error
        running = not finished and run == current
        just_begun = followed and settled is not None and self._clock() - since < BRIEF_SECONDS
        return run, Summary(
            id=name,
            launch=launch,
            status=(end.finished.status or "failed") if finished else "running" if running else "superseded",
            leader=start.started.leader,
            followed=bool(followed),
            shown=run == (settled if just_begun else current),
            reason=end.finished.reason if finished else "",
            algorithm=start.started.algorithm,
            loss=start.started.loss,
            target=start.started.target,
            tolerance=start.started.tolerance if 0 < start.started.tolerance < math.inf else None,
            began=began,
            heard=heard,
            seconds=end.seconds if finished else seconds,
            silent=running and self._clock() - heard > silence,
            silence_seconds=silence,
            fleet_size=len(plan.planned.rows) or agents,
            epoch=epoch.epoch.number if epoch.HasField("epoch") else None,
            walks=epoch.epoch.walks if epoch.HasField("epoch") else None,
            direct_steps=end.finished.direct_steps if finished else None,
            awaited=len(waiting.agents) + waiting.others if running else 0,
            error=error if (finished or survey.HasField("surveyed")) and math.isfinite(error) else None,
            totals=Totals.of(end.finished.totals) if finished else agent_totals,
            agent_totals=agent_totals,
        )


_NEWEST = "SELECT id FROM runs ORDER BY launch DESC, run DESC LIMIT ?"
_RUN = """SELECT run, began, heard, seconds, largest_fleet, launches.id, current, since, settled, followed
    FROM runs JOIN launches USING (launch) WHERE runs.id = ?"""
_LAUNCH = """SELECT launches.launch, runs.id, (SELECT id FROM runs WHERE run = settled),
    followed, ended, leaders FROM launches JOIN runs ON run = current WHERE launches.id = ?"""
_MODELS = """SELECT number, run, made, leader, agents, row_count, hops, terms
    FROM models WHERE launch = ? ORDER BY number"""
_EVENTS = "SELECT kind, body FROM events WHERE run = ? ORDER BY seconds, rowid"
_TRACKS = "SELECT track, agent, heard, hops, vectors, bytes, spans, links FROM tracks WHERE run = ?"
_SAMPLES = f"SELECT {', '.join(Sample._fields)} FROM samples WHERE run = ? ORDER BY slot"
_SUMS = """SELECT count(DISTINCT agent), ifnull(sum(hops), 0), ifnull(sum(vectors), 0), ifnull(sum(bytes), 0)
    FROM tracks WHERE run = ?"""


def _model(row: Sequence[Any]) -> Model:
    number, run, made, leader, agents, rows, hops, terms = row
    return Model(number, run, made, leader, agents, rows, hops, json.loads(terms))


def _track(row: Sequence[Any], silence: float) -> Track:
    number, agent, heard, hops, vectors, size, spans, links = row
    # The spans are merged again, because the silence allowed grows with the fleet, whose size may not have
    # been known when they were written.
    covered = downsampling.merge_spans(map(downsampling.Span._make, json.loads(spans)), silence)
    link_vectors = pb.AgentBatch.FromString(links).link_vectors
    return Track(number, agent, heard, hops, vectors, size, covered, link_vectors)
