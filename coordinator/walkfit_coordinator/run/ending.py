"""Putting together what a run hands back."""

from __future__ import annotations

import math

from walkfit_coordinator.job.job import NEIGHBOURS_LEARN, Job
from walkfit_coordinator.job.outcome import Outcome
from walkfit_coordinator.job.signals import Ending, listed
from walkfit_coordinator.members.roster import Roster
from walkfit_coordinator.records.state import RunState
from walkfit_coordinator.solver.descent import Descent


def outcome_of(
    job: Job, ending: Ending, state: RunState, descent: Descent | None, roster: Roster, unlinked: list[str]
) -> Outcome:
    """`unlinked` names the members that were surveyed, but that the last walks could not reach."""
    answer = descent.answer() if descent and ending.status in ("converged", "not-converged") else None
    agents = descent.plan.members if descent and answer else roster.present()
    absent, traffic = roster.others(agents), state.traffic
    unseen = roster.expected - len(agents) - len(absent) if answer else 0
    shortage = f"{unseen} of the {roster.expected} expected agents never connected." if unseen > 0 else ""
    warnings = list(answer.warnings if answer else descent.plan.warnings if descent else ())
    part = "objective" if job.start else "rows"
    if answer and (missed := [name for name in absent if name not in roster.without]):
        warnings.append(f"The fit leaves out the {part} of {listed(missed)}.")
    if answer and unlinked:
        warnings.append(
            f"No working link joined {listed(unlinked)} to the other agents, which slowed the walks. "
            f"The fit includes their {part} all the same."
        )
    if job.private and (not job.is_central or state.epochs):  # a resumed run may have walked before
        warnings.append(NEIGHBOURS_LEARN)
    warnings += roster.expiries.warnings([*agents, *absent])
    hops, vectors, size = traffic.totals()
    return Outcome(
        run=state.run,
        job=job,
        algorithm=descent.plan.algorithm if descent else job.expected_algorithm,
        status=ending.status,
        reason=f"{ending.reason} {shortage}".strip(),
        answer=answer,
        agents=agents,
        warnings=tuple(warnings),
        absent=absent,
        rows=descent.plan.rows if descent else 0,
        rows_dropped=descent.plan.rows_dropped if descent else 0,
        walks=state.walks,
        epochs=state.epochs,
        direct_steps=state.direct_steps,
        seconds=state.seconds,
        hops=hops,
        vectors=vectors,
        bytes=size,
        control_bytes=traffic.control_bytes,
        relayed_bytes=traffic.relayed_bytes,
        control_vectors=math.ceil(traffic.control_numbers / descent.plan.basis.size) if descent else 0,
    )
