"""A run: muster the agents, agree a plan, and descend until a survey shows convergence.

Every fault has the same cure. A lost token, a crash, a join, a cut link and a restart of the coordinator all
raise `Interrupted`, and the run goes back to the muster, surveys, and opens the next epoch.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import networkx as nx
import numpy as np

from walkfit_coordinator.descent import Descent, Replan
from walkfit_coordinator.fleet import Fleet, Members, Session, objection
from walkfit_coordinator.job import Attendance, Job
from walkfit_coordinator.journal import Sink
from walkfit_coordinator.ledger import Ledger
from walkfit_coordinator.mesh import Mesh
from walkfit_coordinator.moves import Moves
from walkfit_coordinator.outcome import Outcome
from walkfit_coordinator.plan import INTERCEPT, Plan, draw_up, prepare
from walkfit_coordinator.progress import Progress, Watch
from walkfit_coordinator.roster import Roster
from walkfit_coordinator.signals import Ended, Ending, Interrupted, LinkDown, Stalled, listed
from walkfit_coordinator.state import Keeper
from walkfit_core import tables
from walkfit_core.errors import InputError
from walkfit_core.maths.topology import Graph
from walkfit_core.wire import convert, timing
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.collector_pb2 import Incident

#: This many interruptions with no progress between them fail the run.
_MAX_INTERRUPTIONS = 100

#: Finding each bad link takes seconds, so links get at least this long whatever the patience.
_MIN_LINK_PATIENCE = 30.0


class Run:
    """It needs an event loop for its timers, but knows no network: a driver connects agents to `fleet`."""

    def __init__(
        self,
        job: Job,
        attendance: Attendance,
        *,
        keeper: Keeper | None = None,
        collector: str = "",
        sinks: Sequence[Sink] = (),
    ) -> None:
        """Agents send their telemetry to the address `collector`, and the run its own to `sinks`."""
        job.check_agents(attendance.expect)
        self._job, self._attendance, self._collector = job, attendance, collector
        self._mesh = Mesh(job)
        self._ledger = Ledger(job, keeper, sinks)
        self._state, self._journal = self._ledger.state, self._ledger.journal
        self.fleet = Fleet(self._state.run, self._state.traffic)
        self.fleet.on_session, self.fleet.on_notice = self._on_session, self._on_notice
        self._roster = Roster(self.fleet, attendance, self._state.members, self._state.absent)
        self._descent: Descent | None = None
        self._moves: Moves | None = None
        #: The plan that the agents are known to hold.
        self._adopted: Plan | None = None
        self._interruptions = 0
        self._watch: Watch | None = None

    async def conduct(self, watch: Watch | None = None) -> Outcome:
        """Run to the end. Raises InputError for a job or data that cannot be fitted."""
        self._watch = watch
        self._journal.started(self._job)
        if self._state.epochs:
            self._journal.incident(Incident.COORDINATOR_RESUMED)
        ticker = asyncio.create_task(self._tick())
        try:
            async with asyncio.timeout(self._job.timeout):
                with np.errstate(all="ignore"):  # a diverging run overflows, and is reported as diverged
                    await self._persevere()
        except TimeoutError:
            return await self._finish(self._timed_out(), hurry=True)
        except Ended as ending:
            return await self._finish(ending)
        except InputError as error:
            await self._finish(Ended("failed", str(error)))
            raise
        finally:
            ticker.cancel()

    async def call_off(self) -> None:
        """End a run whose `conduct` was cancelled, so that its walks do not go on unheard."""
        if not self._state.finished:
            await self._finish(Ended("failed", "The coordinator was stopped."))

    async def _persevere(self) -> NoReturn:
        self._ledger.save()
        redrawn: Plan | None = None
        while True:
            try:
                request = await self._attempt(redrawn)
                if isinstance(request, Ending):
                    raise Ended(request.status, request.reason)
                self._adopted, redrawn = None, request.plan
                self._state.force_dense |= request.plan is None
            except LinkDown:
                pass  # patience bounds these
            except Interrupted as interruption:
                if isinstance(interruption, Stalled):
                    self._journal.incident(Incident.WALKS_STALLED)
                self._interruptions += 1
                if self._interruptions > _MAX_INTERRUPTIONS:
                    raise Ended(
                        "failed",
                        f"The run was interrupted {_MAX_INTERRUPTIONS} times with no progress; "
                        "look for an agent that keeps restarting or losing its connection.",
                    ) from None

    async def _attempt(self, redrawn: Plan | None) -> Ending | Replan:
        members = await self._roster.muster()
        graph = self._connect(members)
        recalled = await self._recall(members)
        if (
            self._descent is None
            or self._moves is None
            or self._adopted is None
            or self._moves.members.sessions != members
        ):
            self._adopted = None
            if redrawn and self._moves and self._moves.members.sessions == members:
                plan = replace(redrawn, number=self._ledger.next_plan())
                prepare(Members(self.fleet, members), plan)
            else:
                plan = await self._plan(members)
            self._ledger.start_clock()
            self._journal.planned(plan)
            self._descent = await Descent.begin(
                Members(self.fleet, members), plan, lambda survey: self._journal.surveyed(plan, survey)
            )
            if plan.quadratic and (first := self._descent.standing).certain and plan.dense:
                self._journal.optimum(plan, first.point + first.step)
            self._moves = Moves(Members(self.fleet, members), self._ledger, self._descent)
            self._adopted = plan
            await self._descent.consider(self._state.best)
        await self._descent.consider(recalled)

        def after_leg(progress: bool) -> None:
            if progress:
                self._interruptions = 0
                self._mesh.on_progress()
            self._show_progress()
            if set(self._roster.present()) - set(members):
                raise Interrupted

        return await self._moves.proceed(graph, after_leg)

    def _connect(self, members: list[Session]) -> Graph:
        """The next epoch's graph. Agents that cannot be joined to it are left out, if that is allowed."""
        if not self._state.members and not self._roster.absent and len(members) == self._attendance.expect:
            self._mesh.check_covers([session.name for session in members])
        graph, since = self._mesh.graph(members), self._mesh.troubled_since
        patience = max(self._attendance.patience, _MIN_LINK_PATIENCE)
        if nx.is_connected(graph) and (since is None or asyncio.get_running_loop().time() - since < patience):
            return graph
        outside = self._mesh.cut_off()
        newcomers = bool(self._state.members) and not set(outside) & set(self._state.members)
        if not newcomers and not self._roster.may_go_on_with(len(members) - len(outside)):
            raise Ended(
                "failed",
                f"No working link joins {listed(outside)} to the other agents; check their --listen and "
                "--advertise addresses and the topology, or allow a fit with fewer through --min-agents.",
            )
        for name in outside:
            self._roster.set_aside(self.fleet.sessions[name], "No working link joins it to the other agents.")
        raise Interrupted

    async def _recall(self, members: list[Session]) -> dict[str, float]:
        """Stop any walks, and average the estimates that they have left."""
        if not self._state.epochs:
            return {}
        reports = await self.fleet.ask(members, pb.Order(recall=pb.Nothing()))
        estimates = [report.estimate for report in reports if report.estimate.coefficients]
        if not estimates:
            return {}
        terms = [INTERCEPT] * self._job.intercept + list(estimates[0].terms)
        alike = [
            e.coefficients[:]
            for e in estimates
            if e.terms == estimates[0].terms and len(e.coefficients) == len(terms)
        ]
        return dict(zip(terms, np.mean(alike, axis=0).tolist(), strict=True)) if alike else {}

    async def _plan(self, members: list[Session]) -> Plan:
        state = self._state
        selection = convert.to_message(pb.Selection, self._job.selection)
        order = pb.Order(describe=pb.Describe(run=state.run, selection=selection, collector=self._collector))
        try:
            reports = dict(zip(members, await self.fleet.ask(members, order), strict=True))
            if declined := {
                session: report for session, report in reports.items() if report.HasField("refusal")
            }:
                for session, report in declined.items():
                    self._roster.set_aside(session, report.refusal.message)
                raise Interrupted
            descriptions = {
                session.name: convert.from_message(tables.Description, report.description)
                for session, report in reports.items()
            }
            number = self._ledger.next_plan()
            plan = await draw_up(
                Members(self.fleet, members), self._job, number, descriptions, force_dense=state.force_dense
            )
        except InputError as error:
            # A latecomer's bad file must not end a run that was going well without it.
            newcomers = [session for session in members if session.name not in state.members]
            if not state.members or not newcomers:
                raise
            for session in newcomers:
                self._roster.set_aside(session, f"It joined late, and could not be included. {error}")
            raise Interrupted from None
        state.members = [session.name for session in members]
        return plan

    def _timed_out(self) -> Ended:
        waiting = self._roster.shortfall()
        reason = f"The --timeout of {self._job.timeout:g} s passed "
        if waiting:
            return Ended("failed", f"{reason}while waiting for {waiting}; start the missing agents.")
        return Ended(
            "not-converged" if self._descent else "failed", f"{reason}before the tolerance was met; raise it."
        )

    async def _finish(self, ending: Ended, *, hurry: bool = False) -> Outcome:
        state, descent = self._state, self._descent
        self._ledger.stop_clock()
        if descent and self._adopted and ending.status != "failed" and not hurry and self._journal.kept:
            traffic = state.traffic
            charged = traffic.control_bytes, traffic.control_numbers
            with contextlib.suppress(Interrupted, Ended):
                if (optimum := await descent.optimum()) is not None:
                    self._journal.optimum(descent.plan, optimum)
            traffic.control_bytes, traffic.control_numbers = charged
        await self.fleet.dismiss()
        sites = descent.plan.descriptions if descent else {}
        hops, vectors, size = state.traffic.totals()
        answer = descent.answer() if descent and ending.status in ("converged", "not-converged") else None
        agents = list(sites) if answer else [session.name for session in self._roster.present()]
        absent, expected = self._roster.others(agents), self._attendance.expect
        unseen = expected - len(agents) - len(absent) if answer else 0
        shortage = f"{unseen} of the {expected} expected agents never connected." if unseen > 0 else ""
        outcome = Outcome(
            run=state.run,
            job=self._job,
            status=ending.status,
            reason=f"{ending.reason} {shortage}".strip(),
            answer=answer,
            agents=agents,
            absent=absent,
            rows=sum(site.rows for site in sites.values()),
            rows_dropped=sum(site.rows_dropped for site in sites.values()),
            walks=self._moves.walks if self._moves else 0,
            direct_steps=descent.direct_steps if descent else 0,
            relayed_bytes=state.traffic.relayed_bytes,
            warnings=answer.warnings if answer else (),
            epochs=state.epochs,
            seconds=state.seconds,
            hops=hops,
            vectors=vectors,
            bytes=size,
            control_bytes=state.traffic.control_bytes,
            control_vectors=math.ceil(state.traffic.control_numbers / descent.plan.basis.size)
            if descent
            else 0,
        )
        self._journal.finished(outcome)
        state.finished = True
        with contextlib.suppress(Ended):  # an answer in hand is worth more than the note that it exists
            self._ledger.save()
        return outcome

    async def _tick(self) -> NoReturn:
        while True:
            await asyncio.sleep(timing.TICK_SECONDS)
            if self._moves and self._moves.epoch:
                self._moves.epoch.tick()
            self.fleet.tick()
            self._show_progress()

    def _show_progress(self) -> None:
        if self._watch:
            error = self._descent.standing.error if self._descent else math.inf
            waiting, agents = self._roster.shortfall(), len(self.fleet.sessions)
            self._watch(Progress(waiting, agents, self._state.epochs, self._state.traffic.totals()[0], error))

    def _on_session(self, session: Session) -> None:
        if self._moves is None or self._state.finished:
            return
        self._journal.incident(Incident.AGENT_UP if session.live else Incident.AGENT_DOWN, session.name)
        if (epoch := self._moves.epoch) and epoch.has(session):
            epoch.abandon(Interrupted())

    def _on_notice(self, session: Session, report: pb.Report) -> None:
        if not (self._moves and (epoch := self._moves.epoch) and epoch.has(session)):
            return
        match report.WhichOneof("content"):
            case "checkpoint" if report.checkpoint.epoch == epoch.number:
                epoch.on_checkpoint(session, report.checkpoint)
            case "stuck" if report.stuck.epoch == epoch.number:
                neighbour = self.fleet.sessions.get(report.stuck.neighbour)
                # A neighbour that has gone quiet itself is about to be dropped, and the link is not to blame.
                if (
                    neighbour
                    and epoch.has(neighbour)
                    and neighbour.silent_ticks <= 2 * timing.HEARTBEAT_TICKS
                ):
                    if self._mesh.on_stuck(session, neighbour, asyncio.get_running_loop().time()):
                        self._journal.incident(Incident.LINK_DOWN, session.name, neighbour.name)
                    epoch.abandon(LinkDown())
            case "refusal":
                epoch.abandon(objection(session, report.refusal))
