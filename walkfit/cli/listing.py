"""A standing fleet's jobs and agents, as tables and as JSON."""

from __future__ import annotations

import json
import shlex
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from walkfit.cli.progress import describe
from walkfit_coordinator.options import flag
from walkfit_coordinator.progress import Progress
from walkfit_coordinator.signals import listed
from walkfit_core.wire import convert
from walkfit_core.wire.abilities import Ability
from walkfit_core.wire.jobs_pb2 import JobStatus, KnownAgent


def place(job: JobStatus) -> str:
    """What a queued job waits for."""
    text = f"Queued behind {'job' if len(job.ahead) == 1 else 'jobs'} {listed(job.ahead)}."
    if job.followed_ahead:
        text += f" Job {job.followed_ahead} follows its data, and runs until `walkfit cancel` ends it."
    return text


def job_as_json(job: JobStatus) -> dict[str, Any]:
    return {
        "id": job.id,
        "state": _state(job),
        "status": job.fit.status or None,
        "reason": job.reason,
        "options": json.loads(job.options),
        "expect": job.expect,
        "follow": job.follow if job.HasField("follow") else None,
        "submitted": _submitted(job).isoformat(timespec="seconds"),
        "fits": job.fit.number,
        "ahead": list(job.ahead),
    }


def agent_as_json(agent: KnownAgent) -> dict[str, Any]:
    return {
        "name": agent.name,
        "connected": agent.connected,
        "seconds": round(agent.seconds, 1) if agent.HasField("seconds") else None,
        "address": agent.address or None,
        "abilities": list(agent.abilities),
        "has_model": agent.has_model,
    }


def jobs_table(jobs: Sequence[JobStatus]) -> str:
    rows = [
        (job.id, f"{_submitted(job):%Y-%m-%d %H:%M}", _state(job), _flags(job), _note(job)) for job in jobs
    ]
    return _table(("ID", "SUBMITTED (UTC)", "STATE", "JOB", "NOTE"), rows) if jobs else "There are no jobs."


def agents_table(agents: Sequence[KnownAgent]) -> str:
    def row(agent: KnownAgent) -> tuple[str, ...]:
        if not agent.HasField("seconds"):
            return agent.name, "away", "", ""
        state = f"{'connected' if agent.connected else 'away'} for {agent.seconds:,.0f} s"
        lacking = "no" if Ability.MODEL in agent.abilities else "needs an upgrade"
        return agent.name, state, agent.address or "dials out", "yes" if agent.has_model else lacking

    heads = ("NAME", "STATE", "ADDRESS", "LATEST MODEL")
    return _table(heads, list(map(row, agents))) if agents else "No agent has connected."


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
    if job.HasField("progress"):
        return describe(convert.from_message(Progress, job.progress))
    if job.ahead:
        return f"behind {job.ahead[-1]}"
    return job.reason or (f"fit {job.fit.number:,}: " if job.fit.number > 1 else "") + job.fit.status


def _table(heads: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The cells come from the network, so none may steer the terminal."""
    lines = [heads, *([cell if cell.isprintable() else ascii(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
