"""Counters over every run that a database has recorded. They never fall, as Prometheus requires.

A run's leader and its agents count the same traffic, and either may be ahead or may lose its last report.
So a run adds the greater of the two counts. Before a run is deleted, its counts move to the table `retired`.

A refit counts only once it has been its launch's current run. Otherwise an agent's late batch for a refit
that was deleted would count that work a second time.
"""

import sqlite3
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, fields

from walkfit_collector import events
from walkfit_collector.records import Totals
from walkfit_core.wire import collector_pb2 as pb

_TRAFFIC = [field.name for field in fields(Totals)]


@dataclass(frozen=True)
class Counters:
    """The traffic, token visits and models of all runs, including those that have been deleted."""

    traffic: Totals
    #: The number of token visits, by agent.
    visits: Mapping[str, int]
    models: int


def read(db: sqlite3.Connection) -> Counters:
    counts = _count(db, "counted")
    for counter, agent, value in db.execute("SELECT counter, agent, value FROM retired"):
        counts[counter, agent] += int(value)
    # Models are numbered from 0 in each launch, and the newest is never deleted.
    per_launch = db.execute("SELECT max(number) + 1 FROM models GROUP BY launch")
    return Counters(
        traffic=Totals(*(counts[name, ""] for name in _TRAFFIC)),
        visits={agent: value for (counter, agent), value in counts.items() if counter == "visits"},
        models=sum(made for (made,) in per_launch),
    )


def note(db: sqlite3.Connection, run: int, new_events: Iterable[pb.RunEvent]) -> None:
    """Record the highest totals that a run's leader has sent.

    A leader that resumes a run may send lower ones.
    """
    reported = (
        Totals.of(event.finished.totals if event.HasField("finished") else event.surveyed.totals)
        for event in new_events
        if event.WhichOneof("what") in ("surveyed", "finished")
    )
    db.executemany(
        f"UPDATE runs SET {', '.join(f'{name} = max({name}, ?)' for name in _TRAFFIC)} WHERE run = ?",
        [(*(min(count, events.MAX_COUNT) for count in astuple(totals)), run) for totals in reported],
    )


def note_stored(db: sqlite3.Connection) -> None:
    """Fill in the leaders' totals from stored events, when migrating a database from before format 3."""
    for run, body in db.execute("SELECT run, body FROM events WHERE kind IN ('surveyed', 'finished')"):
        note(db, run, [pb.RunEvent.FromString(body)])


def retire(db: sqlite3.Connection, run: int) -> None:
    """Keep the counts of a run that is about to be deleted."""
    db.executemany(
        """INSERT INTO retired VALUES (?, ?, ?)
        ON CONFLICT (counter, agent) DO UPDATE SET value = value + excluded.value""",
        [(*key, float(value)) for key, value in _count(db, "counted AND run = ?", run).items()],
    )


def _count(db: sqlite3.Connection, condition: str, *values: int) -> Counter[tuple[str, str]]:
    """Return the counts of the runs that meet an SQL condition, keyed by counter and agent.

    A counter of the whole fleet has an empty agent name.
    """
    counts: Counter[tuple[str, str]] = Counter()
    for row in db.execute(_PER_RUN.format(condition), values):
        counts.update({(name, ""): int(value) for name, value in zip(_TRAFFIC, row, strict=True)})
    for agent, visits in db.execute(_PER_AGENT.format(condition), values):
        counts["visits", agent] = int(visits)
    return counts


_PER_RUN = """SELECT max(runs.hops, total(tracks.hops)), max(runs.vectors, total(tracks.vectors)),
    max(runs.bytes, total(tracks.bytes)), control_bytes, relayed_bytes
    FROM runs LEFT JOIN tracks USING (run) WHERE {} GROUP BY run"""
_PER_AGENT = "SELECT agent, total(tracks.hops) FROM runs JOIN tracks USING (run) WHERE {} GROUP BY agent"
