"""A run: one fit of a fleet's rows, as a state machine. Each transition is logged with its cause.

A plan fixes the members, columns and coordinates. A survey totals the members' loss, gradient and curvature
at one point. A leg is the token hops between two surveys. A direct step is a Newton or L-BFGS step that the
leader takes by itself. A sleeper is a member that is offline for now.

    from        to          when
    GATHERING   PLANNING    every member has described its rows, or patience has run out
                JUDGING     the same, and the plan still holds, as no newcomer could be included
                GATHERING   some members' columns differ from the others', and they are left out
                GATHERING   in a private run, the members differ too little from those of an earlier total
                ENDED       in a private refit, the members are the last model's, and too few rows changed
    PLANNING    JUDGING     the members have agreed a plan, and answered a first survey
                GATHERING   a newcomer or a member with an overflow has spoilt the plan, and is left out
    JUDGING     ENDED       the current survey shows convergence, or that there can be none
                GATHERING   an agent has joined
                PLANNING    the fit needs other coordinates, or full curvature
                STEPPING    waiting for sleepers is the main cost, or the algorithm is a central reference
                WALKING     otherwise
    WALKING     JUDGING     a leg has ended, whole or cut short, and been surveyed
                ENDED       the hop limit has come, or no leg can be run
    STEPPING    JUDGING     the survey's own step has lowered the objective
                WALKING     it has not; a central reference ends instead
    any         GATHERING   a member is gone for good, or has other rows: `Interrupted`
                ENDED       a fault that the run cannot survive: `Ended`, bad input, or the timeout

A member that sleeps, restarts or reconnects changes no state. It only makes a total take longer.

A private refit in which too few rows have changed is withheld, because comparing its totals with the last
model's could reveal those rows. That is no failure, so neither the user nor the collector is told of a run:
the events of such a refit are held until it reaches PLANNING, and the launch skips one that is `withheld`.
"""

from __future__ import annotations

import asyncio
import contextlib
import enum
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from walkfit_coordinator.fleet.mesh import Mesh
from walkfit_coordinator.fleet.sessions import Fleet, Listener, Session
from walkfit_coordinator.job.outcome import Outcome
from walkfit_coordinator.job.progress import Watch
from walkfit_coordinator.job.signals import Ended, Ending, Interrupted, listed
from walkfit_coordinator.job.submission import Submission
from walkfit_coordinator.job.traffic import Traffic
from walkfit_coordinator.members.members import Members
from walkfit_coordinator.members.roster import Roster
from walkfit_coordinator.problems import problem_of
from walkfit_coordinator.records.run_record import RunRecord
from walkfit_coordinator.run.column_conflicts import find_conflicts
from walkfit_coordinator.run.data_checks import DataChecks
from walkfit_coordinator.run.ending import outcome_of
from walkfit_coordinator.run.last_model import LastModel
from walkfit_coordinator.run.progress_reporter import ProgressReporter
from walkfit_coordinator.run.walk_driver import WalkDriver, recalled_estimate
from walkfit_coordinator.secure_aggregation.cohort_selection import CohortSelector, TooFewChanges
from walkfit_coordinator.solver.descent import Descent
from walkfit_coordinator.solver.forecast import Forecast
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.problem import Replan, Stall
from walkfit_coordinator.solver.totals import Totals
from walkfit_core.errors import InputError
from walkfit_core.maths.algorithms.registry import BUILT_IN, CENTRAL_LBFGS, CENTRAL_NEWTON, REFERENCES
from walkfit_core.tables import Description
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.abilities import Ability
from walkfit_core.wire.secure_aggregation import cohorts

_STALLS = {
    CENTRAL_NEWTON: "Newton's method has stopped making progress; raise --tolerance.",
    CENTRAL_LBFGS: "L-BFGS has stopped making progress; raise --tolerance, or add --l2.",
}

_OUT_OF_MEMORY = (
    "The coordinator has too little memory for this job; fit a smaller model, use --curvature diagonal, or "
    "allow walkfit more memory."
)


class State(enum.StrEnum):
    """A state of a run. The table at the top of this module lists the transitions between the states."""

    GATHERING = enum.auto()
    PLANNING = enum.auto()
    JUDGING = enum.auto()
    WALKING = enum.auto()
    STEPPING = enum.auto()


@dataclass(frozen=True)
class Transition:
    """A move to the next state, with the cause that is logged for it."""

    to: State
    cause: str
    #: On the way to PLANNING, a plan that is ready and need only be sent to the members.
    plan: Plan | None = None


class Run(Listener):
    """One fit, from gathering the members to its `Outcome`.

    It needs an event loop for its timers, but does no network I/O: the gRPC server or the simulator connects
    agents to the fleet.
    """

    def __init__(
        self,
        fleet: Fleet,
        submission: Submission,
        record: RunRecord,
        mesh: Mesh,
        *,
        collector: str,
        leader: str,
        clock: Callable[[], float],
        recall: bool,
        on_members: Callable[[list[str]], None],
        last_model: Callable[[], LastModel],
        settled: Mapping[str, pb.Version] | None = None,
    ) -> None:
        """Set up a run in which agents send their telemetry to the address `collector`.

        With `recall`, the agents are first asked where their walks have got to, and the fit may start there.
        `on_members` is called with the members' names after each gathering, and before each leg or direct
        step. A refit is compared with the `last_model`. `settled` has the version of each member's rows in
        that model, provided that no refit has failed since. A window counts back from the time that `clock`
        gives when the run begins.
        """
        self.fleet, self.state = fleet, record.state
        #: How the run ended. This is set even if `conduct` raised InputError.
        self.outcome: Outcome | None = None
        #: Whether the run was a private refit that was withheld, as too few rows had changed.
        self.withheld = False
        #: By member of the latest plan, the version of its rows.
        self.versions: dict[str, pb.Version] = {}
        self._job = job = submission.job
        self._quorum, self._followed = submission.quorum, submission.follow is not None
        self._collector, self._leader, self._recall, self._on_members = collector, leader, recall, on_members
        self._clock = clock
        self._mesh, self._record, self._events = mesh, record, record.events
        self._roster = Roster(
            self._quorum, self._events, self.state.members, self.state.absent, fleet.expiries
        )
        self._problem = problem_of(job)
        self._members = Members(self.fleet, self._roster, self._needed_abilities())
        self._members.leave_out(job.without)
        self.data_checks = DataChecks(job, self._problem, self._members)
        self._last_model, self._may_be_withheld = last_model, bool(settled and job.private)
        self._cohort_selector = None
        if job.private:
            last = {name: cohorts.rows_of(version) for name, version in (settled or {}).items()}
            self._cohort_selector = CohortSelector(
                self._members, self._roster, record, self._quorum.min_agents, last
            )
        #: The source of the present plan's totals: the members or, in a private run, their masked sum.
        self._totals: Totals = self._members
        self._descriptions: dict[str, Description] = {}
        self._descent: Descent | None = None
        self._walk_driver: WalkDriver | None = None
        self._forecast: Forecast | None = None
        #: Whether to whiten the columns, as a diagonal curvature has proved too slow without that.
        self._whiten = False
        self._progress = ProgressReporter(fleet, self._members, self._roster, record)
        self._earlier_steps = self.state.direct_steps
        #: Agents outside the plan that connected while the run was being ended.
        self._late_connections: list[str] = []

    async def conduct(self, watch: Watch | None = None) -> Outcome:
        """Run to the end. Raises InputError for a job or data that cannot be fitted."""
        self._progress.watch = watch
        try:
            with self.fleet.listening(self), np.errstate(all="ignore"):  # a diverging run overflows
                async with asyncio.timeout(self._job.timeout) as limit:
                    ending = await self._run_state_machine()
                await self._publish_optimum(ending, limit.when())
        except TimeoutError:
            ending = self._progress.timeout_ending(self._job.timeout, surveyed=bool(self._descent))
        except Ended as fault:
            ending = fault.ending
        except TooFewChanges:
            self.withheld, ending = True, Ending("failed", f"There is no refit yet, as {cohorts.RULE}.")
        except MemoryError:
            ending = Ending("failed", _OUT_OF_MEMORY)
        except InputError as error:
            error.args = (self.data_checks.explain(str(error)),)
            await self._finish(Ending("failed", str(error)))
            raise
        return await self._finish(ending)

    async def abort(self, reason: str) -> None:
        """End a run whose `conduct` was cancelled, so that its tokens do not walk on with no leader."""
        if self.outcome is None:
            await self._finish(Ending("failed", reason))

    def leave_out(self, names: Collection[str]) -> None:
        """Leave these agents out from now on. They replace the names that the job gave before."""
        self._members.leave_out(names)

    @property
    def latecomers(self) -> list[str]:
        """The agents that connected too late to be in this run. They are a reason to refit."""
        return [
            name
            for name in self._roster.newcomers() + self._late_connections
            if name not in self._roster.without
        ]

    def _needed_abilities(self) -> dict[Ability, str]:
        """Return the abilities that every member's release must have, each with the option that needs it."""
        job, needs = self._job, self._problem.needs
        needs |= {Ability.WATCH: "--follow"} if self._followed else {}
        if job.expected_algorithm not in BUILT_IN:
            needs |= {Ability.ALGORITHMS: f"--algorithm {job.algorithm}"}
        return needs | ({Ability.PRIVATE: "--private"} if job.private else {})

    async def _run_state_machine(self) -> Ending:
        steps = {
            State.GATHERING: self._gather,
            State.PLANNING: self._plan,
            State.JUDGING: self._judge,
            State.WALKING: self._walk,
            State.STEPPING: self._step,
        }
        transition: Transition | Ending = self._begin()
        while isinstance(transition, Transition):
            self._events.entered(transition.to, transition.cause)
            try:
                transition = await steps[transition.to](transition)
            except Interrupted as interruption:
                transition = Transition(State.GATHERING, str(interruption))
        return transition

    def _begin(self) -> Transition:
        state, resumed = self.state, bool(self.state.plans)
        if self._may_be_withheld:
            self._events.hold()  # until `_plan`, or the end of a run that is not withheld
        self._events.started(self._job, self._leader, followed=self._followed, resumed=resumed)
        if self._job.last and not resumed:
            state.clock = self._clock()
        self._record.save()
        self.fleet.run, self.fleet.traffic = state.run, state.traffic
        describe = pb.Describe(run=state.run, selection=self._problem.selection, collector=self._collector)
        describe.has_epochs, describe.clock = not self._job.is_central, state.clock
        self._members.begin_run(describe, recall=self._recall and not self._job.private)
        return Transition(State.GATHERING, "the run is resumed" if resumed else "the run is new")

    async def _gather(self, transition: Transition) -> Transition:
        roster = self._roster
        self._descriptions = self.data_checks.descriptions = await self._members.gather()
        if not self.state.members and not roster.absent and len(self._descriptions) == self._quorum.expect:
            self._mesh.check_covers(list(self._descriptions))
        last_model = None if self._descent else self._last_model()
        if conflicts := find_conflicts(
            self._descriptions, self._problem.check, roster.planned, last_model, self._quorum.min_agents
        ):
            return self._refuse(conflicts)
        if self._cohort_selector:
            self._cohort_selector.check(self._descriptions)
        self._on_members(list(self._descriptions))
        if self._descent and self._members.names == list(self._descriptions) == self._descent.plan.members:
            return Transition(State.JUDGING, "the plan still holds")
        return Transition(State.PLANNING, f"{len(self._descriptions):,} members have described their rows")

    async def _plan(self, transition: Transition) -> Transition:
        members, record, state = self._members, self._record, self.state
        self._events.release()
        self._walk_driver, number = None, record.next_plan()
        if transition.plan:
            plan = replace(transition.plan, number=number)
        else:
            members.select(self._descriptions)
            if self._cohort_selector:
                self.data_checks.enforce()  # before any total, after which one site alone cannot change
                self._totals = self._cohort_selector.open(self._descriptions)
            try:
                plan = await self._problem.draw_up(
                    self._totals, number, self._descriptions, force_dense=state.force_dense or self._whiten
                )
            except InputError as error:
                members.select(())
                return self._leave_out_after(error)
            if self._whiten and not state.force_dense:
                plan = plan.thinned()
            if self._followed:
                absent = len(self._roster.absent)
                self.data_checks.of_refit = self._last_model().warnings(plan, self._descriptions, absent)
        members.tell(pb.Order(prepare=plan.order))
        state.members, self._roster.planned = plan.members, set(plan.members)
        self.versions = {name: self._roster.members[name].version for name in plan.members}
        record.start_clock()
        self._events.planned(plan)
        descent = await self._survey_start(plan)
        if not self._job.is_central:
            self._walk_driver = WalkDriver(self.fleet, members, self._totals, self._mesh, record, descent)
        self._forecast = Forecast(plan)
        rows = f"{plan.rows:,} rows and " * bool(plan.rows)
        return Transition(State.JUDGING, f"plan {number} has {rows}{len(plan.terms):,} terms")

    async def _survey_start(self, plan: Plan) -> Descent:
        """Take the first survey of a plan, and move to any better start that is known from before."""
        verifier = await self._problem.begin(self._totals, plan)
        self.data_checks.enforce()
        descent = await Descent.begin(verifier, lambda survey: self._events.surveyed(plan, survey))
        self._count_steps()
        self._descent, self._earlier_steps = descent, self.state.direct_steps
        if plan.quadratic and plan.dense and descent.current.certain:
            self._events.optimum(plan, descent.current.point + descent.current.step)
        if plan.resume is None:
            await descent.consider(self.state.best)
            await descent.consider(recalled_estimate(self._roster.described(), plan))
        if plan.number == 1 and descent.best is not descent.current:
            self._events.starts_from(plan, descent.best.point)
        descent.current = descent.best
        return descent

    async def _judge(self, transition: Transition) -> Transition | Ending:
        descent, walk_driver = self._current_descent(), self._walk_driver
        self.state.best = descent.best_coefficients()
        self._progress.report(self._descent)
        if newcomers := self._roster.newcomers():
            return Transition(State.GATHERING, f"{listed(newcomers)} joined")
        match await descent.verdict():
            case Ending() as ending:
                return ending
            case Replan(plan):
                return self._replan(plan, "the fit needs other coordinates")
        self._on_members(descent.plan.members)
        if walk_driver is None:
            return Transition(State.STEPPING, f"the algorithm is {REFERENCES[descent.plan.algorithm]}")
        sleepers = walk_driver.sleepers_cost_most()
        if descent.plan.can_turn_dense and (
            replanning := self._replan_if_diagonal_is_slow(walk_driver, sleepers=sleepers)
        ):
            return replanning
        if sleepers and descent.plan.dense:
            return Transition(State.STEPPING, "waiting for sleepers is the main cost")
        return Transition(State.WALKING, "the tolerance is not met")

    async def _walk(self, transition: Transition) -> Transition | Ending:
        assert self._walk_driver is not None
        trouble = await self._walk_driver.walk()
        self.state.walks = max(self.state.walks, self._walk_driver.walks)
        if isinstance(trouble, Ending):
            return await self._current_descent().explain(trouble)
        return Transition(
            State.JUDGING, f"a leg was cut short, as {trouble}" if trouble else "a leg has ended"
        )

    async def _step(self, transition: Transition) -> Transition | Ending:
        descent = self._current_descent()
        if await descent.step_directly():
            self.state.best = descent.best_coefficients()
            self._count_steps()
            self._record.save()
            return Transition(State.JUDGING, "a direct step has lowered the objective")
        if self._walk_driver is None:
            return await descent.explain(Stall("not-converged", _STALLS[descent.plan.algorithm]))
        return Transition(State.WALKING, "no direct step helps")

    def _replan_if_diagonal_is_slow(self, walk_driver: WalkDriver, *, sleepers: bool) -> Transition | None:
        """Return a transition to a plan with whitened columns or full curvature, if the fit needs one."""
        descent, forecast = self._current_descent(), self._forecast
        assert forecast is not None
        forecast.note(descent.current, self.state.traffic)
        needs_full_curvature = sleepers or walk_driver.wants_full_curvature()
        if not (needs_full_curvature or forecast.is_slow()):
            return None
        if needs_full_curvature or not descent.plan.can_whiten:
            return self._replan(None, "a diagonal curvature needs too many surveys")
        self._whiten = True
        return Transition(State.PLANNING, "the columns are too correlated to go unwhitened")

    def _replan(self, plan: Plan | None, cause: str) -> Transition:
        """Return the transition to `plan` or, if that is None, to a new plan with full curvature.

        Columns that are whitened already are not measured again.
        """
        descent = self._current_descent()
        self.state.best = descent.best_coefficients()
        self.state.force_dense |= plan is None
        if plan is None and self._whiten and not descent.plan.can_whiten:
            plan = replace(descent.plan, dense=True, resume=descent.plan.basis.raw(descent.best.point))
        return Transition(State.PLANNING, cause, plan)

    def _leave_out_after(self, error: InputError) -> Transition:
        """Leave out the members that are likely to have made planning fail, or else raise its `error`.

        Those are the sites with an overflow or a missing-value code, or else the newcomers, as a late agent's
        bad file must not end a run that was going well without it.
        """
        if reasons := self.data_checks.sites_with_bad_values(self._quorum.min_agents):
            return self._refuse(reasons)
        planned = self._roster.planned
        newcomers = [
            name for name in self._descriptions if name not in planned and name in self._roster.members
        ]
        if not planned or not newcomers:
            raise error
        return self._refuse(dict.fromkeys(newcomers, f"The run could not include it. {error}"))

    def _refuse(self, reasons: dict[str, str]) -> Transition:
        for name, reason in reasons.items():
            self._members.refuse(name, reason)
        return Transition(State.GATHERING, f"{listed(list(reasons))} could not be included")

    def _current_descent(self) -> Descent:
        assert self._descent is not None
        return self._descent

    def _count_steps(self) -> None:
        self.state.direct_steps = self._earlier_steps + (self._descent.direct_steps if self._descent else 0)

    async def _publish_optimum(self, ending: Ending, deadline: float | None) -> None:
        """Find the exact optimum and send it to the collector, for its accuracy curves.

        This traffic is not charged to the run. An unconverged run skips it if a member is asleep.
        """
        descent, traffic = self._descent, self.state.traffic
        if descent is None or ending.status == "failed" or not self._events.has_sinks:
            return
        charged = traffic.control_bytes, traffic.control_numbers
        with contextlib.suppress(Interrupted, Ended, TimeoutError):
            can_survey = ending.status == "converged" or len(self._members.awake()) == len(
                descent.plan.members
            )
            async with asyncio.timeout_at(deadline):
                if can_survey and (optimum := await descent.optimum()) is not None:
                    self._events.optimum(descent.plan, optimum)
        traffic.control_bytes, traffic.control_numbers = charged

    async def _finish(self, ending: Ending) -> Outcome:
        """End the run at the agents, build its outcome, and record that it has ended."""
        self._record.stop_clock()
        self._count_steps()
        known = self.fleet.sessions.keys() | self.versions
        await self.fleet.finish_run()
        self._late_connections = sorted(self.fleet.sessions.keys() - known)
        outcome = self.outcome = outcome_of(
            self._job,
            ending,
            self.state,
            self._descent,
            fleet=self.fleet,
            roster=self._roster,
            data_checks=self.data_checks,
            cohort_selector=self._cohort_selector,
            unlinked=self._walk_driver.unlinked if self._walk_driver else [],
        )
        if self.withheld:
            self._progress.report_withheld(ending.reason, len(outcome.agents))
        else:
            self._events.finished(outcome)
        self.fleet.traffic = Traffic()  # nothing more is charged to this run
        self.state.finished = True
        with contextlib.suppress(Ended):  # failing to save the state must not lose the answer
            self._record.save()
        return outcome

    def on_tick(self) -> None:
        self._members.tick()
        if self._walk_driver:
            self._walk_driver.tick()
        self._progress.report(self._descent)

    def on_session(self, session: Session, cause: str) -> None:
        if self._descent:
            self._events.session(session)
        if session.live:
            self._mesh.on_return(session.name)
        elif self._walk_driver:
            self._walk_driver.on_session(session)
        self._members.on_session(session)

    def on_report(self, session: Session, report: pb.Report) -> None:
        self._members.on_report(session, report)
        if self._walk_driver:
            self._walk_driver.on_report(session, report)
