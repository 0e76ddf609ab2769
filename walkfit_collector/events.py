"""Which of the coordinator's events are kept, and under what key.

The store keeps the newest event of each kind and key. So a key that is a time slot downsamples a series, a
constant key holds the current state, and a repeated or late event changes nothing.

    kind        key     holds
    started             the job
    planned     plan    columns and scaling
    optimum     plan    x*
    epoch       slot    an epoch, without its graph
    graph               the newest graph
    surveyed    slot    a survey, without its coefficients
    estimate            the newest survey that has coefficients
    incident    id      a fault or a recovery
    presence    agent   whether the agent is down
    waiting             whom the run awaits
    finished            the result

A run's clock stands still until its first survey, and may go back when it resumes. So the newest `waiting`
is the last to arrive, a new `started` ends it, and as stored, each `Awaited.seconds` is the Unix time by the
collector's clock at which that wait began.
"""

import math
import sqlite3
from collections.abc import Iterator

import numpy as np

from walkfit_collector import downsampling
from walkfit_core import limits
from walkfit_core.wire import collector_pb2 as pb

#: A kind whose number of keys is otherwise unbounded keeps this many events: half the oldest, and half the
#: newest.
MAX_KEPT = {"planned": 64, "optimum": 64, "incident": 1000, "presence": 2 * limits.MAX_AGENTS}
MAX_SECONDS = 1e9
#: Low enough that a sum over 65,536 incarnations fits SQLite's integers.
MAX_COUNT = 2**47
MAX_AWAITED = 50


def entries(event: pb.RunEvent, now: float) -> Iterator[tuple[str, str, pb.RunEvent]]:
    """Yield the (kind, key, event) rows to store for an event that came at `now`, unless it is malformed."""
    if not 0 <= event.seconds < MAX_SECONDS:
        return
    slot = str(downsampling.slot(event.seconds))
    match event.WhichOneof("what"):
        case "started" | "finished" as kind:
            yield kind, "", event
        case "planned" if _is_usable(event.planned):
            yield "planned", str(event.planned.number), event
        case "optimum" if all(map(math.isfinite, event.optimum.coefficients)):
            yield "optimum", str(event.optimum.plan), event
        case "epoch":
            epoch = pb.EpochOpened(number=event.epoch.number, walks=event.epoch.walks)
            yield "epoch", slot, pb.RunEvent(seconds=event.seconds, epoch=epoch)
            if 0 < len(event.epoch.agents) <= limits.MAX_AGENTS:
                yield "graph", "", event
        case "surveyed":
            survey = event.surveyed
            trimmed = pb.Surveyed(error=survey.error, objective=survey.objective, totals=survey.totals)
            yield "surveyed", slot, pb.RunEvent(seconds=event.seconds, surveyed=trimmed)
            if survey.coefficients:
                yield "estimate", "", event
        case "waiting":
            yield (
                "waiting",
                "",
                pb.RunEvent(id=event.id, seconds=event.seconds, waiting=_dated(event.waiting, now)),
            )
        case "incident" if ends_launch(event):
            return
        case "incident" if event.incident.kind in pb.Incident.Kind.values()[1:]:
            yield "incident", event.id or repr(event.seconds), event
            if event.incident.kind in (pb.Incident.AGENT_DOWN, pb.Incident.AGENT_UP):
                yield "presence", event.incident.agent, event


def ends_launch(event: pb.RunEvent) -> bool:
    """Whether the event marks the end of a launch.

    Such an event belongs to no run, and may arrive under the id of a run that never began.
    """
    return event.incident.kind == pb.Incident.LAUNCH_ENDED


def newest(db: sqlite3.Connection, run: int, kind: str) -> pb.RunEvent:
    """Return a run's newest stored event of a kind, or an empty event if there is none."""
    row = db.execute(
        "SELECT body FROM events WHERE run = ? AND kind = ? ORDER BY seconds DESC, rowid DESC LIMIT 1",
        (run, kind),
    ).fetchone()
    return pb.RunEvent.FromString(row[0] if row else b"")


def is_name(name: str) -> bool:
    return 0 < len(name) <= limits.MAX_NAME_LENGTH


def _dated(waiting: pb.Waiting, now: float) -> pb.Waiting:
    named = [
        pb.Awaited(
            name=each.name[: limits.MAX_NAME_LENGTH], seconds=now - each.seconds, connected=each.connected
        )
        for each in waiting.agents[:MAX_AWAITED]
        if 0 <= each.seconds < MAX_SECONDS
    ]
    others = min(waiting.others + len(waiting.agents) - len(named), limits.MAX_AGENTS)
    return pb.Waiting(agents=named, others=others)


def _is_usable(plan: pb.Planned) -> bool:
    return len(plan.terms) > 0 and all(
        len(vector) in (0, len(plan.terms)) and np.isfinite(vector).all()
        for vector in (plan.means, plan.scales, plan.start)
    )
