"""Writing telemetry batches to the database. Every write is idempotent, and batches may come in any order.

The SQL must suit SQLite 3.26, as Python uses the system's library: an upsert names its conflict target.
"""

import heapq
import json
import math
import sqlite3
import struct
from collections import Counter
from collections.abc import Sequence

import numpy as np

from walkfit_collector import counters, downsampling, events, fleet_status
from walkfit_collector.launches import Launches, launch_id
from walkfit_collector.records import Scaling
from walkfit_core import limits
from walkfit_core.wire import collector_pb2 as pb

_MAX_LINKS_PER_TRACK = 256
_SAMPLE_OVERHEAD_BYTES = 64


class Writer:
    """The writer of telemetry batches to one SQLite connection.

    The caller holds the lock and the transaction.
    """

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._launches = Launches(db)
        self._unmeasured_bytes: Counter[int] = Counter()
        self._last_plan: tuple[bytes, Scaling] | None = None

    def agent(self, batch: pb.AgentBatch, now: float) -> None:
        samples = [sample for sample in batch.samples if _is_usable(sample)]
        if not (samples and events.is_name(batch.run) and events.is_name(batch.agent)):
            return
        samples.sort(key=lambda sample: (sample.seconds, sample.hops))
        run, fleet, coarseness = self._run(batch.run, samples[-1].seconds, 0, now)
        track = self._track(run, batch, samples, downsampling.silence_seconds(fleet), now)
        rows = [
            (run, slot, track, s.seconds, s.plan, s.hops, s.vectors, s.bytes, *self._estimate(run, s))
            for slot, s in {downsampling.slot(s.seconds, coarseness): s for s in samples}.items()
        ]
        self._db.executemany(
            """INSERT INTO samples VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
            ON CONFLICT (run, slot, track) DO UPDATE SET
                seconds = excluded.seconds, plan = excluded.plan, hops = excluded.hops,
                vectors = excluded.vectors, bytes = excluded.bytes,
                sketched = excluded.sketched, estimate = excluded.estimate
            WHERE (excluded.seconds, excluded.hops) >= (seconds, hops)""",
            rows,
        )
        self._unmeasured_bytes[run] += sum(len(row[-1]) + _SAMPLE_OVERHEAD_BYTES for row in rows)
        # Measuring a run's size scans all its samples.
        if self._unmeasured_bytes[run] > downsampling.SAMPLE_BUDGET_BYTES / 4:
            del self._unmeasured_bytes[run]
            self._keep_to_budget(run, coarseness)

    def run(self, batch: pb.RunBatch, now: float) -> None:
        self._events(batch, now)
        statuses = [event for event in batch.events if event.HasField("agents")]
        if statuses and events.is_name(batch.run):
            fleet_status.keep(self._db, launch_id(batch.run), statuses[-1], now)
        if any(map(events.ends_launch, batch.events)):
            self._launches.end(batch.run)

    def _events(self, batch: pb.RunBatch, now: float) -> None:
        entries = [entry for event in batch.events for entry in events.entries(event, now)]
        if not (entries and events.is_name(batch.run)):
            return
        fleet = max(len(event.planned.rows) or len(event.epoch.agents) for _, _, event in entries)
        run, _, _ = self._run(batch.run, max(event.seconds for _, _, event in entries), fleet, now)
        new_events = []
        for kind, key, event in entries:
            if kind in ("started", "waiting"):
                if event.id and event.id == events.newest(self._db, run, kind).id:
                    continue
                self._db.execute("DELETE FROM events WHERE run = ? AND kind = 'waiting'", (run,))
            self._db.execute(
                """INSERT INTO events VALUES (?, ?, ?, ?, ?) ON CONFLICT (run, kind, key) DO UPDATE
                SET seconds = excluded.seconds, body = excluded.body WHERE excluded.seconds >= seconds""",
                (run, kind, key, event.seconds, event.SerializeToString()),
            )
            new_events.append(event)
            if kind == "planned" and (plan := Scaling.of(event)).wide:
                self._sketch_early_samples(run, plan)
        for kind in events.MAX_KEPT.keys() & {kind for kind, _, _ in entries}:
            self._db.execute(
                """DELETE FROM events WHERE rowid IN (
                    SELECT rowid FROM events WHERE run = :run AND kind = :kind ORDER BY seconds
                    LIMIT max(0, (SELECT count(*) FROM events WHERE run = :run AND kind = :kind) - :kept)
                    OFFSET :kept / 2)""",
                {"run": run, "kind": kind, "kept": events.MAX_KEPT[kind]},
            )
        counters.note(self._db, run, new_events)
        self._delete_runs(self._launches.note(run, new_events, now))

    def _delete_runs(self, runs: Sequence[int]) -> None:
        for run in runs:
            self._unmeasured_bytes.pop(run, None)
            counters.retire(self._db, run)
            for table in ("samples", "tracks", "events", "runs"):
                self._db.execute(f"DELETE FROM {table} WHERE run = ?", (run,))

    def _run(self, name: str, seconds: float, fleet: int, now: float) -> tuple[int, int, int]:
        """Create or update a run's row, and return its row number, largest fleet size and coarseness."""
        self._db.execute(
            """INSERT INTO runs (id, began, heard, seconds, largest_fleet) VALUES (?, ?, ?, ?, ?)
            ON CONFLICT (id) DO UPDATE SET heard = excluded.heard, seconds = max(seconds, excluded.seconds),
                largest_fleet = max(largest_fleet, excluded.largest_fleet)""",
            (name, now - seconds, now, seconds, fleet),
        )
        query = "SELECT run, largest_fleet, coarseness, launch FROM runs WHERE id = ?"
        run, fleet, coarseness, launch = self._db.execute(query, (name,)).fetchone()
        if launch is None:
            self._delete_runs(self._launches.enrol(run, name, now))
        return run, fleet, coarseness

    def _track(
        self, run: int, batch: pb.AgentBatch, samples: Sequence[pb.Sample], silence: float, now: float
    ) -> int:
        key = (run, batch.agent, batch.incarnation[: limits.MAX_NAME_LENGTH])
        track, known = self._db.execute(
            "SELECT track, spans FROM tracks WHERE (run, agent, incarnation) = (?, ?, ?)", key
        ).fetchone() or (None, "[]")
        last = samples[-1]
        span = downsampling.Span(samples[0].seconds, last.seconds, batch.after_gap)
        spans = downsampling.merge_spans([*map(downsampling.Span._make, json.loads(known)), span], silence)
        counts = (last.hops, last.vectors, last.bytes)
        cursor = self._db.execute(
            """INSERT INTO tracks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
            ON CONFLICT (run, agent, incarnation) DO UPDATE SET
                heard = excluded.heard, spans = excluded.spans, seconds = max(seconds, excluded.seconds),
                hops = max(hops, excluded.hops), vectors = max(vectors, excluded.vectors),
                bytes = max(bytes, excluded.bytes),
                links = CASE WHEN (excluded.seconds, excluded.hops) >= (seconds, hops)
                    THEN excluded.links ELSE links END""",
            (*key, now, last.seconds, *counts, json.dumps(spans), _links(batch)),
        )
        return int(track or cursor.lastrowid or 0)

    def _estimate(self, run: int, sample: pb.Sample) -> tuple[bool, bytes]:
        """Encode a sample's estimate, and return whether it is sketched and its bytes.

        One that is too long or not finite is stored empty.
        """
        values = sample.estimate[:]
        if len(values) > 2 * limits.MAX_FEATURES or not all(map(math.isfinite, values)):
            return False, b""
        estimate = struct.pack(f"<{len(values)}d", *values)
        if len(values) > downsampling.SKETCH_WIDTH and (plan := self._plan(run, sample.plan)):
            return True, _sketched(plan, estimate)
        return False, estimate

    def _plan(self, run: int, number: int) -> Scaling | None:
        row = self._db.execute(
            "SELECT body FROM events WHERE (run, kind, key) = (?, 'planned', ?)", (run, str(number))
        ).fetchone()
        if row is None:
            return None
        if self._last_plan is None or self._last_plan[0] != row[0]:
            self._last_plan = (row[0], Scaling.of(pb.RunEvent.FromString(row[0])))
        return self._last_plan[1]

    def _sketch_early_samples(self, run: int, plan: Scaling) -> None:
        """Sketch the estimates that arrived before their plan.

        They were stored whole, as a sketch needs the scaling.
        """
        early = self._db.execute(
            "SELECT rowid, estimate FROM samples WHERE run = ? AND plan = ? AND NOT sketched",
            (run, plan.number),
        )
        self._db.executemany(
            "UPDATE samples SET sketched = 1, estimate = ? WHERE rowid = ?",
            [(_sketched(plan, estimate), rowid) for rowid, estimate in early],
        )

    def _keep_to_budget(self, run: int, coarseness: int) -> None:
        size_query = f"SELECT total(length(estimate) + {_SAMPLE_OVERHEAD_BYTES}) FROM samples WHERE run = ?"
        while (
            coarseness < downsampling.MAX_COARSENESS
            and self._db.execute(size_query, (run,)).fetchone()[0] > downsampling.SAMPLE_BUDGET_BYTES
        ):
            # Each odd slot moves into the next one, except where the track has a later sample there.
            odd = {"run": run, "step": 1 << coarseness}
            self._db.execute(
                "UPDATE OR IGNORE samples SET slot = slot + :step WHERE run = :run AND slot & :step", odd
            )
            self._db.execute("DELETE FROM samples WHERE run = :run AND slot & :step", odd)
            coarseness += 1
            self._db.execute("UPDATE runs SET coarseness = ? WHERE run = ?", (coarseness, run))


def _is_usable(sample: pb.Sample) -> bool:
    return (
        0 <= sample.seconds < events.MAX_SECONDS
        and max(sample.hops, sample.vectors, sample.bytes) < events.MAX_COUNT
    )


def _sketched(plan: Scaling, estimate: bytes) -> bytes:
    values = np.frombuffer(estimate, "<f8")
    return plan.embed(values).astype("<f8").tobytes() if plan.wide and len(values) == len(plan.terms) else b""


def _links(batch: pb.AgentBatch) -> bytes:
    links = batch.link_vectors
    if len(links) > _MAX_LINKS_PER_TRACK:
        busiest = heapq.nlargest(_MAX_LINKS_PER_TRACK, links.items(), key=lambda link: link[1])
        return pb.AgentBatch(link_vectors=dict(busiest)).SerializeToString()
    # Copying the whole message stays in C, and is several times faster than copying the map alone.
    only = pb.AgentBatch()
    only.CopyFrom(batch)
    for field in ("run", "agent", "incarnation", "samples", "after_gap"):
        only.ClearField(field)
    return only.SerializeToString()
