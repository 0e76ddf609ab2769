"""Grouping runs into launches, and tracking each launch's current run, leaders and history of models.

A launch is one job from its start to its end. Its first run is kept for ever, and an ordinary job has no
other. Refits and runs under standby leaders are unlimited in number, so only the last few are kept in full,
and each one that converged leaves a model in a history of bounded size.
"""

import json
import math
import re
import sqlite3
from collections.abc import Sequence

from walkfit_collector import downsampling, events
from walkfit_collector.records import Scaling
from walkfit_core import limits
from walkfit_core.launches import launch_of
from walkfit_core.wire import collector_pb2 as pb

KEPT_RUNS = 8
#: This many of the newest models are all kept. At most as many earlier ones are kept too, evenly spaced.
KEPT_MODELS = 200
KEPT_TERMS = 24
KEPT_LEADERS = 100

#: The form of the id of a launch's later run. Any other id is a launch of its own, even if it has a dash.
_LATER_RUN = re.compile(r"[0-9a-f]{12}-[0-9a-f]{8}")


def launch_id(run: str) -> str:
    return launch_of(run) if _LATER_RUN.fullmatch(run) else run


class Launches:
    """The writer of the tables `launches` and `models`, which works in the caller's transaction.

    Some methods return the row numbers of runs that are no longer needed, which the caller must delete.
    """

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def enrol(self, run: int, name: str, now: float) -> list[int]:
        """Attach a new run to its launch, and return the runs to delete.

        The run becomes current only while the launch has had no leader, so that an agent's late batch cannot
        make a deleted run current again.
        """
        key = launch_id(name)
        self._db.execute("INSERT OR IGNORE INTO launches (id, since) VALUES (?, ?)", (key, now))
        query = "SELECT launch, leaders FROM launches WHERE id = ?"
        launch, leaders = self._db.execute(query, (key,)).fetchone()
        self._db.execute("UPDATE runs SET launch = ?, counted = ? WHERE run = ?", (launch, name == key, run))
        if not json.loads(leaders):
            self._make_current(launch, run, now)
        return self._surplus(launch)

    def note(self, run: int, new_events: Sequence[pb.RunEvent], now: float) -> list[int]:
        """Update a run's launch from the leader's newly stored events, and return the runs to delete."""
        launch, name = self._db.execute("SELECT launch, id FROM runs WHERE run = ?", (run,)).fetchone()
        kinds = {event.WhichOneof("what") for event in new_events}
        modelled = bool(kinds & {"planned", "finished"}) and self._keep_model(launch, run, name, now)
        if "started" in kinds or modelled or (kinds and self._outlasts_current(launch, run, now)):
            self._make_current(launch, run, now)
        if "finished" in kinds:
            self._db.execute("UPDATE launches SET settled = ? WHERE current = ?", (run, run))
        if "started" not in kinds:
            return []
        self._db.execute("UPDATE launches SET ended = 0 WHERE launch = ?", (launch,))
        return self._surplus(launch)

    def end(self, name: str) -> None:
        """Mark the launch of the run `name` as ended, so that no more runs are expected in it."""
        self._db.execute("UPDATE launches SET ended = 1 WHERE id = ?", (launch_id(name),))

    def _outlasts_current(self, launch: int, run: int, now: float) -> bool:
        """Whether this run should become current because the current run has gone silent.

        When two leaders overlap, the one that began later may be the one that steps down.
        """
        current, heard, fleet = self._db.execute(
            "SELECT run, heard, largest_fleet FROM launches JOIN runs ON run = current "
            "WHERE launches.launch = ?",
            (launch,),
        ).fetchone()
        quiet = run != current and now - heard > downsampling.silence_seconds(fleet)
        return quiet and events.newest(self._db, run, "started").HasField("started")

    def _make_current(self, launch: int, run: int, now: float) -> None:
        self._db.execute("UPDATE runs SET counted = 1 WHERE run = ?", (run,))
        started = events.newest(self._db, run, "started").started
        query = "SELECT leaders FROM launches WHERE launch = ?"
        leaders = json.loads(self._db.execute(query, (launch,)).fetchone()[0])
        leader = started.leader[: limits.MAX_NAME_LENGTH]
        if leader and (not leaders or leaders[-1][1] != leader):
            leaders.append([now, leader])
        self._db.execute(
            """UPDATE launches SET since = CASE WHEN current = :run THEN since ELSE :now END, current = :run,
                followed = followed OR :followed, leaders = :leaders WHERE launch = :launch""",
            {
                "launch": launch,
                "run": run,
                "now": now,
                "followed": started.followed,
                "leaders": json.dumps(leaders[-KEPT_LEADERS:]),
            },
        )

    def _keep_model(self, launch: int, run: int, name: str, now: float) -> bool:
        """Add the run's model to the launch's history if it converged. Return whether a model was added."""
        start, planned, end = (events.newest(self._db, run, k) for k in ("started", "planned", "finished"))
        plan, result = Scaling.of(planned), end.finished
        if result.status != "converged" or not 0 < len(result.coefficients) == len(plan.terms):
            return False
        query = "SELECT ifnull(max(number) + 1, 0) FROM models WHERE launch = ?"
        (number,) = self._db.execute(query, (launch,)).fetchone()
        leader = start.started.leader[: limits.MAX_NAME_LENGTH]
        counts = (min(n, events.MAX_COUNT) for n in (len(plan.rows), plan.all_rows, result.totals.hops))
        added = self._db.execute(
            "INSERT OR IGNORE INTO models VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (launch, number, name, now, leader, *counts, json.dumps(_terms(plan, result))),
        ).rowcount
        if added and (earlier := number + 1 - KEPT_MODELS) > KEPT_MODELS:
            stride = 1 << ((earlier - 1) // KEPT_MODELS).bit_length()
            self._db.execute(
                "DELETE FROM models WHERE launch = ? AND number < ? AND number % ?", (launch, earlier, stride)
            )
        return bool(added)

    def _surplus(self, launch: int) -> list[int]:
        """Return the runs of a launch that are beyond the number kept.

        Runs with no `started` event are counted separately, so that they cannot push out runs that have one.

        The run of the last model stays, however many refits fail after it.
        """
        rows = self._db.execute(
            """SELECT run, run IN (current, ifnull(settled, current)) OR runs.id = (
                    SELECT models.run FROM models WHERE models.launch = :launch ORDER BY number DESC LIMIT 1),
                EXISTS (SELECT 1 FROM events WHERE events.run = runs.run AND kind = 'started')
            FROM runs JOIN launches USING (launch) WHERE launch = :launch AND runs.id != launches.id
            ORDER BY run DESC""",
            {"launch": launch},
        ).fetchall()
        groups = ([row for row in rows if row[2] == announced] for announced in (True, False))
        return [run for group in groups for run, needed, _ in group[KEPT_RUNS:] if not needed]


def _terms(plan: Scaling, result: pb.Finished) -> dict[str, list[float | None]]:
    errors = result.standard_errors[:]
    errors = errors if len(errors) == len(plan.terms) else [math.nan] * len(plan.terms)
    return {
        plan.terms[j]: [each if math.isfinite(each) else None for each in (result.coefficients[j], errors[j])]
        for j in plan.largest(result.coefficients, KEPT_TERMS)
    }
