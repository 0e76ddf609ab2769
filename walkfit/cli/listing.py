"""A standing fleet's jobs and agents, as tables and as JSON."""

from __future__ import annotations

import json
import shlex
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from walkfit.cli.progress import describe
from walkfit.cli.streams import printable
from walkfit_coordinator.job.options import flag
from walkfit_coordinator.job.progress import Progress
from walkfit_coordinator.job.signals import listed
from walkfit_core.wire.jobs_pb2 import JobStatus, KnownAgent
from walkfit_core.wire.protocol import convert
from walkfit_core.wire.protocol.abilities import Ability


def place(job: JobStatus) -> str:
    """Describe a queued job's place in the queue."""
    text = f"Queued behind {'job' if len(job.ahead) == 1 else 'jobs'} {listed(job.ahead)}."
    if job.followed_ahead:
        text += f" Job {job.followed_ahead} follows its data, and runs until `walkfit cancel` ends it."
    return text


def job_as_json(job: JobStatus) -> dict[str, Any]:
    return {
        "id": job.id,
        "state": _state(job),
        "status": job.fit.status or None,
        "reason": job.reason or job.fit.reason,
        "options": json.loads(job.options),
        "expect": job.expect,
        "follow": job.follow if job.HasField("follow") else None,
        "submitted": _submitted(job).isoformat(timespec="seconds"),
        "fits": job.fit.number,
        "ahead": list(job.ahead),
        "last_converged": (job.fit if job.fit.status == "converged" else job.last_converged).number or None,
    }


def agent_as_json(agent: KnownAgent) -> dict[str, Any]:
    return {
        "name": agent.name,
        "connected": agent.connected,
        "seconds": round(agent.seconds, 1) if agent.HasField("seconds") else None,
        "address": agent.address or None,
        "abilities": list(agent.abilities),
        "has_model": agent.has_model,
        "model": _model_as_json(agent) if agent.holding.digest else None,
        "reports_model": agent.HasField("holding"),
        "problems": list(agent.problems),
        "certificate_expires": _iso(agent.certificate_expires),
    }


def _model_as_json(agent: KnownAgent) -> dict[str, Any]:
    held, origin = agent.holding, agent.holding.provenance
    return {
        "digest": held.digest,
        "target": held.target or None,
        "loss": held.loss,
        "rows": held.rows,
        "run": origin.run or None,
        "leader": origin.leader or None,
        "fitted": _iso(origin.fitted),
        "age": round(agent.model_age, 1) if agent.HasField("model_age") else None,
    }


def jobs_table(jobs: Sequence[JobStatus]) -> str:
    rows = [
        (job.id, f"{_submitted(job):%Y-%m-%d %H:%M}", _state(job), _flags(job), _note(job)) for job in jobs
    ]
    return _table(("ID", "SUBMITTED (UTC)", "STATE", "JOB", "NOTE"), rows) if jobs else "There are no jobs."


def agents_table(agents: Sequence[KnownAgent]) -> str:
    """Format a table with one row per agent, and below it one line per problem."""
    if not agents:
        return "No agent has connected."
    heads = ["NAME", "STATE", "ADDRESS", "LATEST MODEL", "HOLDS", "AGE", "PROBLEMS", "CERTIFICATE EXPIRES"]
    width = len(heads) - (not any(agent.certificate_expires for agent in agents))
    table = _table(heads[:width], [_agent_row(agent)[:width] for agent in agents])
    problems = [printable(f"{agent.name}: {problem}") for agent in agents for problem in agent.problems]
    return "\n".join([table, *[""] * bool(problems), *problems])


def _agent_row(agent: KnownAgent) -> list[str]:
    problems = str(len(agent.problems) or "none")
    if not agent.HasField("seconds"):
        return [agent.name, "away", "", "unknown", "", "", problems, ""]
    state = f"{'connected' if agent.connected else 'away'} for {_duration(agent.seconds)}"
    expiry = (_iso(agent.certificate_expires) or "")[:10]
    return [agent.name, state, agent.address or "dials out", *_model_cells(agent), problems, expiry]


def _model_cells(agent: KnownAgent) -> tuple[str, str, str]:
    """Return whether the agent has the latest model, which model it holds, and how old that is."""
    if Ability.MODEL not in agent.abilities:
        return "needs an upgrade", "", ""
    if not agent.HasField("holding"):
        return "acknowledged" if agent.has_model else "no", "unknown until it is upgraded", ""
    held, latest = agent.holding, "yes" if agent.has_model else "no"
    if not held.digest:
        return latest, "nothing", ""
    what = f"{held.target} on {held.rows:,} rows" if held.target else "a minimum"
    run = f", run {held.provenance.run}" if held.provenance.run else ""
    return latest, what + run, _duration(agent.model_age) if agent.HasField("model_age") else "unknown"


def _duration(seconds: float) -> str:
    units = (("days", 86400), ("h", 3600), ("min", 60))
    name, size = next(((name, size) for name, size in units if seconds >= 2 * size), ("s", 1))
    return f"{seconds / size:,.0f} {name}"


def _iso(seconds: float) -> str | None:
    """Format a Unix time in ISO 8601. Return None for 0, and for a time that is out of range."""
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds") if 0 < seconds < 25e10 else None


def _state(job: JobStatus) -> str:
    return JobStatus.State.Name(job.state).lower().replace("_", "-")


def _submitted(job: JobStatus) -> datetime:
    return datetime.fromtimestamp(job.submitted, UTC)


def _flags(job: JobStatus) -> str:
    words = []
    for name, value in json.loads(job.options).items():
        if isinstance(value, bool):
            words.append(flag(name if value else f"no_{name}"))
        else:
            words += [flag(name), ",".join(value) if isinstance(value, list) else str(value)]
    return shlex.join(words + ["--follow"] * job.HasField("follow"))


def _note(job: JobStatus) -> str:
    """Return the NOTE cell of a job's row.

    A failed refit stays in view while the next one is under way, and after the job is cancelled.
    """
    fit, good = job.fit, job.last_converged.number
    latest = (f"fit {fit.number:,}: " if fit.number > 1 else "") + fit.status
    if fit.number and fit.status != "converged":
        latest = f"{latest}. {fit.reason}".strip() + f" The model is that of fit {good:,}." * bool(good)
    if job.HasField("progress"):
        note = describe(convert.from_message(Progress, job.progress))
    elif not (note := f"behind {job.ahead[-1]}" if job.ahead else job.reason):
        return latest
    return f"{note.removesuffix('.')}; {latest}" if good else note


def _table(heads: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [heads, *(list(map(printable, row)) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
