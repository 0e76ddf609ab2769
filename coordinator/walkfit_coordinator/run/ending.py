"""Building the `Outcome` of a run that has ended, with all its warnings."""

from __future__ import annotations

import math

from walkfit_coordinator.fleet.sessions import Fleet
from walkfit_coordinator.job.job import NEIGHBOURS_LEARN, Job
from walkfit_coordinator.job.outcome import Outcome
from walkfit_coordinator.job.signals import Ending, listed
from walkfit_coordinator.members.roster import Roster
from walkfit_coordinator.records.state import RunState
from walkfit_coordinator.run.data_checks import DataChecks
from walkfit_coordinator.secure_aggregation.cohort_selection import CohortSelector
from walkfit_coordinator.solver.descent import Descent


def outcome_of(
    job: Job,
    ending: Ending,
    state: RunState,
    descent: Descent | None,
    *,
    fleet: Fleet,
    roster: Roster,
    data_checks: DataChecks,
    cohort_selector: CohortSelector | None,
    unlinked: list[str],
) -> Outcome:
    """Return the outcome of a run that has ended. Every warning that the user will see is collected here.

    `unlinked` names the members that were surveyed, but that the last walks could not reach.
    """
    answer = descent.answer() if descent and ending.status in ("converged", "not-converged") else None
    agents = descent.plan.members if descent and answer else roster.present()
    absent, traffic = roster.others(agents), state.traffic
    unseen = roster.expected - len(agents) - len(absent) if answer else 0
    shortage = f"{unseen} of the {roster.expected} expected agents never connected." if unseen > 0 else ""
    warnings = data_checks.warnings(ending.reason)
    warnings += answer.warnings if answer else descent.plan.warnings if descent else ()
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
    warnings += _name_warnings(agents, fleet, roster, is_refit=bool(state.refits))
    if cohort_selector:
        warnings += cohort_selector.warnings(agents)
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


def _name_warnings(agents: list[str], fleet: Fleet, roster: Roster, *, is_refit: bool) -> list[str]:
    """Warn of a name that two devices have used, and of a name in --without that seems to be misspelt."""
    warnings = [fleet.name_clash(fleet.sessions[name]) for name in agents if name in fleet.sessions]
    unknown = sorted(roster.without - fleet.sessions.keys())
    if unknown and not is_refit and len(agents) + len(roster.without) > roster.expected:
        warnings.append(
            f"--without names {listed(unknown)}, and yet more agents took part than --expect leaves "
            "room for; check the spelling."
        )
    return list(filter(None, warnings))
