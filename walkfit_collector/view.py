"""The dashboard's data, built from stored records as JSON. Every list in it has a bounded length."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from walkfit_collector import curves
from walkfit_collector.fleet_status import MODEL_STATES, Device, FleetStatus
from walkfit_collector.records import Launch, Recording, Summary, Track, numbers_in_order
from walkfit_core.wire import collector_pb2 as pb

Json = dict[str, Any]

MAX_LINKS = 12_000
MAX_COEFFICIENTS = 1000
MAX_WARNINGS = 100
MAX_DEVICES = 300
MAX_PROBLEMS = 10

#: An agent is "left-out" if the result does not include it although it is not down, as when it declines the
#: job.
AGENT_STATES = ("up", "down", "silent", "left-out")


def dumps(data: object) -> str:
    return json.dumps(data, allow_nan=False, separators=(",", ":"))


def summary(run: Summary) -> Json:
    return asdict(run)


def build(recording: Recording) -> Json:
    members = agents(recording)
    return {
        **progress(recording),
        "agents": members,
        "graph": _graph(recording, [agent["name"] for agent in members]),
        "coefficients": coefficients(recording, MAX_COEFFICIENTS),
    }


def launch(job: Launch) -> Json:
    """Describe a launch's leaders and its models over time.

    `series` has an entry for each term of the newest model, whose lists line up with those in `models`.
    """
    facts = ("number", "run", "made", "leader", "agents", "rows", "hops")
    failed = job.failed_refit

    def series(term: str) -> Json:
        pairs = [model.terms.get(term, (None, None)) for model in job.models]
        return {"term": term, "value": [pair[0] for pair in pairs], "error": [pair[1] for pair in pairs]}

    return {
        "id": job.id,
        "now": job.now,
        "status": launch_status(job),
        "followed": job.followed,
        "leader": job.current.leader,
        "run": job.current.id,
        "failed_refit": failed and {"run": failed.id, "status": failed.status, "reason": failed.reason},
        "leaders": [{"since": since, "name": name} for since, name in job.leaders],
        "models": {fact: [getattr(model, fact) for model in job.models] for fact in facts},
        "series": [series(term) for term in job.models[-1].terms] if job.models else [],
    }


def launch_status(job: Launch) -> str:
    """Return "following" or "ended" for a followed job that has a model, and otherwise the run's status."""
    if job.followed and job.models:
        return "ended" if job.ended else "following"
    return job.current.status


def fleet(status: FleetStatus | None) -> Json | None:
    """Describe a fleet's status, with its ages brought up to date. Devices that need attention come first."""
    if status is None:
        return None

    def urgency(device: Device) -> tuple[bool, ...]:
        expiring = status.certificate(device) in ("expiring", "expired")
        return bool(device.problems), not device.has_latest, expiring, not device.connected

    def describe(device: Device) -> Json:
        return vars(device) | {
            "seconds": status.aged(device.seconds),
            "model_age": status.aged(device.model_age),
            "problems": device.problems[:MAX_PROBLEMS],
            "problem_count": len(device.problems),
            "certificate": status.certificate(device),
        }

    devices = status.devices
    models = Counter(device.model for device in devices)
    certificates = Counter(map(status.certificate, devices))
    return {
        "launch": status.launch,
        "heard": status.heard,
        "age": status.age,
        "stale": status.stale,
        "count": len(devices),
        "models": {state: models[state] for state in MODEL_STATES},
        "away": sum(not device.connected for device in devices),
        "with_problems": sum(bool(device.problems) for device in devices),
        "expiring": certificates["expiring"],
        "expired": certificates["expired"],
        "agents": list(map(describe, sorted(devices, key=urgency, reverse=True)[:MAX_DEVICES])),
    }


def progress(recording: Recording) -> Json:
    """Describe a run's progress: its summary, its curve, and the surveys, epochs and incidents to mark."""
    curve = curves.measure(recording)
    return {
        **summary(recording.summary),
        "warnings": warnings(recording)[:MAX_WARNINGS],
        "waiting_for": waiting_for(recording),
        "curve": {
            "kind": curve.kind,
            **{
                name: getattr(curve, name).tolist()
                for name in ("seconds", "hops", "vectors", "bytes", "value")
            },
            "gaps": [list(gap) for gap in curve.gaps],
        },
        "surveys": [
            {
                "seconds": event.seconds,
                "hops": event.surveyed.totals.hops,
                "vectors": event.surveyed.totals.vectors,
                "bytes": event.surveyed.totals.bytes,
                "error": _finite(event.surveyed.error),
                "objective": _finite(event.surveyed.objective),
            }
            for event in recording.all("surveyed")
        ],
        "epochs": [
            {"seconds": event.seconds, "number": event.epoch.number, "walks": event.epoch.walks}
            for event in recording.all("epoch")
        ],
        "incidents": [
            {
                "seconds": event.seconds,
                "kind": pb.Incident.Kind.Name(event.incident.kind).lower().replace("_", "-"),
                "agent": event.incident.agent,
                "neighbour": event.incident.neighbour,
            }
            for event in recording.all("incident")
        ],
    }


def warnings(recording: Recording) -> list[str]:
    return list(recording.last("finished").finished.warnings) if recording.summary.finished else []


def waiting_for(recording: Recording) -> list[Json]:
    """List the agents that the leader says it is waiting for, longest wait first. `since` is a Unix time."""
    named = recording.last("waiting").waiting.agents if recording.summary.awaited else []
    return [
        {"name": each.name, "since": each.seconds, "connected": each.connected}
        for each in sorted(named, key=lambda each: each.seconds)
    ]


def agents(recording: Recording) -> list[Json]:
    """List every agent that the run has known, in order of name, each with one of `AGENT_STATES`."""
    tracks: defaultdict[str, list[Track]] = defaultdict(list)
    for track in recording.tracks:
        tracks[track.agent].append(track)
    rows = {name: count for plan in recording.plans for name, count in plan.rows.items()}
    presence = {event.incident.agent: event.incident.kind for event in recording.all("presence")}
    down = {name for name, kind in presence.items() if kind == pb.Incident.AGENT_DOWN}
    missing = recording.last("finished").finished.agents_missing if recording.summary.finished else ()
    names = {*tracks, *rows, *presence, *missing, *recording.last("graph").epoch.agents} - {""}
    states = dict.fromkeys(_silent(recording, names), "silent")
    states |= dict.fromkeys(missing, "left-out") | dict.fromkeys(down, "down")
    return [
        {
            "name": name,
            "state": states.get(name, "up"),
            "down": name in down,
            "rows": rows.get(name),
            "visits": sum(track.hops for track in tracks[name]),
            "vectors": sum(track.vectors for track in tracks[name]),
            "bytes": sum(track.bytes for track in tracks[name]),
            "restarts": max(0, len(tracks[name]) - 1),
        }
        for name in sorted(names, key=numbers_in_order)
    ]


def coefficients(recording: Recording, limit: int | None = None) -> Json:
    """Describe the result's coefficients, or else the newest survey's.

    With a `limit`, only that many are listed: the largest in standardised units.
    """
    result = recording.last("finished").finished
    final = recording.summary.finished and len(result.coefficients) > 0
    values = (result if final else recording.last("estimate").surveyed).coefficients
    if not recording.plans or len(values) != len(recording.plans[-1].terms):
        return {"final": False, "count": 0, "terms": []}
    plan = recording.plans[-1]
    errors = result.standard_errors if final and len(result.standard_errors) == len(values) else None
    effects = plan.effects(values)
    terms = [
        {
            "term": plan.terms[j],
            "value": _finite(values[j]),
            "standard_error": _finite(errors[j]) if errors else None,
            "standardised": _finite(float(effects[j])),
        }
        for j in plan.largest(values, limit)
    ]
    return {"final": final, "count": len(values), "terms": terms}


def _silent(recording: Recording, names: set[str]) -> set[str]:
    """Return the agents whose telemetry has stopped.

    An agent sends telemetry only while it is in an epoch, so agents outside the newest graph are not counted.
    """
    run, tracks = recording.summary, recording.tracks
    if run.epoch is None and not tracks:
        return set()
    running = run.status == "running"
    heard: dict[str, float] = {}
    for track in tracks:
        heard[track.agent] = max(heard.get(track.agent, 0.0), track.heard if running else track.end)
    never = run.began if running else 0.0
    if running and not run.awaited:
        due = recording.now
    elif not run.finished or run.direct_steps:  # the last epoch may be long over
        due = max(heard.values(), default=never)
    else:
        due = run.seconds
    expected = recording.last("graph").epoch.agents or names
    return {name for name in expected if due - heard.get(name, never) > run.silence_seconds}


def _graph(recording: Recording, names: Sequence[str]) -> Json:
    """Describe the newest graph.

    A link is [agent, agent, vectors both ways]. Beyond MAX_LINKS, the busiest are kept.

    `relayed` has the indices in `links` of the links that go through the coordinator. `members` is the number
    of agents in the graph, which holds only those that were awake.
    """
    index = {name: i for i, name in enumerate(names)}
    size = len(names)
    traffic: Counter[int] = Counter()
    for track in recording.tracks:
        i = index[track.agent]
        for neighbour, vectors in track.link_vectors.items():
            if (j := index.get(neighbour, i)) != i:
                traffic[i * size + j if i < j else j * size + i] += vectors
    epoch = recording.last("graph").epoch
    # Without the coordinator's graph, the links that have carried something are all that is known.
    links = (
        _link_keys(epoch.agents, epoch.links, index) if epoch.agents else np.array(sorted(traffic), np.int64)
    )
    count = len(links)
    relayed = np.intersect1d(_link_keys(epoch.agents, epoch.relayed, index), links)
    if count > MAX_LINKS:
        busy = np.array([key for key, _ in traffic.most_common(MAX_LINKS)], np.int64)
        busy = busy[np.isin(busy, links)]
        spread = links[np.linspace(0, count - 1, MAX_LINKS - len(busy), dtype=int)]
        links = np.union1d(busy, spread)
    return {
        "count": count,
        "links": [[*divmod(key, size), traffic[key]] for key in links.tolist()],
        "relayed_count": len(relayed),
        "relayed": np.flatnonzero(np.isin(links, relayed)).tolist(),
        "members": len(index.keys() & set(epoch.agents)) if epoch.agents else size if count else 0,
    }


def _link_keys(members: Sequence[str], ends: Sequence[int], index: dict[str, int]) -> NDArray[np.int64]:
    """Encode each valid link between agents i < j once, as the integer i·N + j."""
    places = np.array([index.get(name, -1) for name in members], np.int64)
    pairs = np.fromiter(ends, np.int64, len(ends) // 2 * 2).reshape(-1, 2)
    i, j = np.sort(places[pairs[(pairs < len(places)).all(axis=1)]], axis=1).T
    return np.unique((i * len(index) + j)[(i >= 0) & (i < j)])


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
