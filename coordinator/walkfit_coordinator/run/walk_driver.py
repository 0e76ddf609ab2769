"""Driving the walks of one plan: opening epochs, running legs, and surveying the end of each leg."""

from __future__ import annotations

import asyncio
import math

import numpy as np

from walkfit_coordinator import methods
from walkfit_coordinator.fleet.mesh import EpochGraph, Mesh
from walkfit_coordinator.fleet.sessions import Fleet, Session
from walkfit_coordinator.job.signals import Ending
from walkfit_coordinator.members.member import Member
from walkfit_coordinator.members.members import Members
from walkfit_coordinator.records.run_record import RunRecord
from walkfit_coordinator.run.epoch import STALLED, DeltaEncoder, Epoch, Leg
from walkfit_coordinator.solver.descent import Descent
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.totals import Question, Totals
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import timing
from walkfit_core.wire.protocol.convert import vector
from walkfit_core.wire.secure_aggregation.cohorts import LEAST

#: The hop limit per agent, for a job that sets none.
DEFAULT_PASSES = 20_000

#: The run fails when this many legs have been cut short since its error last halved.
_MAX_SHORT_LEGS = 100


class WalkDriver:
    """The driver of a plan's decentralised method, which runs it one leg at a time.

    It opens an epoch whenever one is needed, surveys the point at which each leg ends, and gives that survey
    to the method. It also measures the time lost to sleeping members, so that the run can choose a direct
    step instead of the next leg.
    """

    def __init__(
        self, fleet: Fleet, members: Members, totals: Totals, mesh: Mesh, record: RunRecord, descent: Descent
    ) -> None:
        self.walks = 0
        #: Members that were awake, but that no link joined to the latest epoch.
        self.unlinked: list[str] = []
        self._fleet = fleet
        self._members = members
        self._totals = totals
        self._mesh = mesh
        self._record = record
        self._descent = descent
        self._plan = plan = descent.plan
        self._method = methods.choose(plan, descent.surveyor, descent.current)
        self._hop_limit = plan.job.max_hops or DEFAULT_PASSES * len(plan.members)
        self._epoch: Epoch | None = None
        self._under_way = False
        self._short_legs, self._halved_error = 0, math.inf
        self._delta_encoder = DeltaEncoder()
        #: In seconds: the length of the last whole leg, the members' total wait for sleepers at the last call
        #: of `sleepers_cost_most`, and the length of the legs since then that sleepers cut short.
        self._leg_seconds = self._waited = self._wasted = 0.0
        #: How many legs or direct steps in a row sleepers have held up.
        self._held_up = 0

    def wants_full_curvature(self) -> bool:
        return self._method.wants_full_curvature()

    def sleepers_cost_most(self) -> bool:
        """Whether waiting for sleepers has just taken longer than a leg does, and is likely to again.

        Call this once before each leg or direct step. A single outage that has ended does not count.
        """
        lost = self._members.seconds_waited - self._waited + self._wasted
        self._waited, self._wasted = self._members.seconds_waited, 0.0
        self._held_up = self._held_up + 1 if lost > self._leg_seconds else 0
        asleep = len(self._members.awake()) < len(self._plan.members)
        return self._plan.job.self_tuning and self._held_up + asleep > 1

    async def walk(self) -> Ending | str:
        """Run one leg and survey where it ends. Returns an ending, or else what cut the leg short."""
        descent, method = self._descent, self._method
        method.current, best = descent.current, descent.best
        if (self._epoch is None or method.reopens or self._epoch.broken) and (ending := await self._open()):
            return ending
        assert self._epoch is not None
        if self._epoch.exhausted:
            return self._out_of_hops()
        leg = await self._run_leg(self._epoch)
        if ending := await self._review(leg):
            return ending
        self._short_legs += bool(self._epoch.broken)
        if descent.best is not best and descent.best.error <= self._halved_error:
            self._short_legs, self._halved_error = 0, descent.best.error / 2
            self._mesh.on_progress()
        if self._short_legs > _MAX_SHORT_LEGS:
            cause = self._epoch.broken
            return Ending(
                "failed",
                f"{_MAX_SHORT_LEGS} legs were cut short with little progress, the last as {cause}; "
                "look for an agent that keeps sleeping, restarting or losing its links.",
            )
        return leg.trouble

    # The run passes the fleet's events on to these methods.

    def tick(self) -> None:
        if self._epoch and self._under_way:
            self._epoch.tick()

    def on_session(self, session: Session) -> None:
        self._delta_encoder.holders.discard(session)
        if self._epoch and self._epoch.has(session) and (self._under_way or not self._method.reopens):
            self._epoch.on_lost(session)

    def on_report(self, session: Session, report: pb.Report) -> None:
        if (epoch := self._epoch) is None or not epoch.has(session):
            return
        opened = epoch.on_answer(session, report)
        match report.WhichOneof("content"):
            case "checkpoint" if report.checkpoint.epoch == epoch.number:
                epoch.on_checkpoint(session, report.checkpoint)
            case "stuck" if report.stuck.epoch == epoch.number:
                self._on_stuck(epoch, session, report.stuck.neighbour)
            case "refusal" if opened or not report.id:
                self._members.on_refusal(session, report.refusal)
            case "done" if opened:
                self._delta_encoder.holders.add(session)

    def _on_stuck(self, epoch: Epoch, session: Session, name: str) -> None:
        """Handle an agent's report that it cannot reach its neighbour `name`.

        The link is taken to be broken only if that neighbour answers the leader's ping promptly.
        """
        epoch.on_trouble(f"{session.name} cannot reach {name}")
        neighbour, loop = self._fleet.sessions.get(name), asyncio.get_running_loop()
        if not (neighbour and neighbour.awake and epoch.has(neighbour)):
            return
        if frozenset((session.name, name)) in epoch.links.relayed:
            return
        due = loop.time() + timing.resend_ticks(neighbour.round_trip) * timing.TICK_SECONDS

        def report_broken_link(answered: asyncio.Future[bool]) -> None:
            prompt = not answered.cancelled() and answered.result() and loop.time() <= due
            if prompt and self._mesh.on_stuck(session, neighbour):
                self._record.events.link_down(session.name, name)

        self._fleet.ping(neighbour).add_done_callback(report_broken_link)

    async def _open(self) -> Ending | None:
        """Open a new epoch, or return the ending of the run if none can be opened."""
        plan, record = self._plan, self._record
        if isinstance(links := await self._links(), Ending):
            return links
        opening = self._method.open(links.graph)
        order, agents = opening.order, len(links.graph)
        if opening.walks:
            order.walks.walks = max(1, round(opening.walks * agents / len(plan.members)))
        hops_left = self._hop_limit - self._fleet.traffic.totals()[0]
        if hops_left < (order.walks.walks or agents):
            return self._out_of_hops()
        order.plan, order.number, order.seed = plan.number, record.next_epoch(), plan.job.seed
        order.seconds = record.age()
        self.walks = max(self.walks, order.walks.walks)
        record.events.opened(order.number, order.walks.walks, links, len(plan.members))
        self._epoch = Epoch(
            self._fleet,
            links,
            order,
            opening.passes,
            hops_left,
            tolerant=plan.job.self_tuning,
            private=plan.job.private,
        )
        self._delta_encoder.begin(opening, just_surveyed=order.point == self._descent.surveyor.latest)
        self._epoch.open(self._delta_encoder.encode)
        return None

    async def _links(self) -> EpochGraph | Ending:
        """Wait until enough members are awake, and return the graph of links for the next epoch.

        Self-tuning walks use whichever members are awake and can be linked. Other methods need every member.
        """
        members, job, names = self._members, self._plan.job, self._plan.members
        if job.self_tuning:
            await members.wake(1, math.inf)
        elif not await members.wake(len(names), 2 * members.patience + 1):
            return Ending(
                "failed",
                f"{job.algorithm} with these flags needs all its agents awake at once, and they never were; "
                f"use the default algorithm{', with no --rho' if job.rho else ''}.",
            )
        awake = members.awake()
        links = self._mesh.links(names, awake)
        self.unlinked = [session.name for session in awake if session.name not in links.graph]
        if self.unlinked and not job.self_tuning:
            raise members.give_up(
                dict.fromkeys(self.unlinked, "No working link joins it to the other agents."),
                "check its --listen and --advertise addresses and the topology",
                refused=True,
            )
        return links

    async def _run_leg(self, epoch: Epoch) -> Leg:
        loop = asyncio.get_running_loop()
        began, self._under_way = loop.time(), True
        private = PrivateLeg(self._fleet, self._totals, self._plan, epoch) if self._plan.job.private else None
        try:
            await self._members.until(epoch.opened)
            epoch.begin_leg()
            await self._members.until(epoch.leg_is_over)
        finally:
            self._under_way = False
        leg = epoch.end_leg()
        if not leg.trouble:
            self._leg_seconds = loop.time() - began
        elif len(self._members.awake()) < len(self._plan.members):
            self._wasted += loop.time() - began
        if leg.trouble == STALLED:
            self._record.events.stalled()
        return await private.end(leg) if private else leg

    async def _review(self, leg: Leg) -> Ending | None:
        """Survey the point at which a leg ended, and return an ending if the method gives up.

        The method learns only from whole legs, because a leg that a fault cut short says nothing about it.
        """
        descent, method = self._descent, self._method
        ending = None
        if leg.mean is not None and not np.isfinite(leg.mean).all():
            ending = method.review(None)
        elif not leg.trouble and leg.mean is not None:
            # A survey that keeps the curvature may have to be repeated, which costs sleepers a wake cycle.
            awake = len(self._members.awake()) == len(self._plan.members) and not self._members.seconds_waited
            survey = descent.survey_onward if awake else descent.survey
            ending = method.review(await survey(method.point(leg.mean)))
        else:
            await descent.survey(descent.best.point if leg.mean is None else method.point(leg.mean))
            method.current = descent.best
            if not method.reopens:
                self._method = methods.choose(self._plan, descent.surveyor, descent.best)
        setback = not (ending or leg.trouble) and method.current is descent.current
        if setback and method.current.anchor is not None:  # a reused curvature may be the cause
            method.current = await descent.survey(method.current.point)
        descent.current = method.current
        return ending

    def _out_of_hops(self) -> Ending:
        return Ending(
            "not-converged",
            f"The limit of {self._hop_limit:,} hops came before the tolerance; "
            f"raise --max-hops, or {self._method.remedy()}.",
        )


class PrivateLeg:
    """One leg of a private run, in which the members keep the checkpoints and reveal only their masked sum.

    Create it just before the leg begins, as it counts the members that the tokens visit from then on.
    """

    def __init__(self, fleet: Fleet, totals: Totals, plan: Plan, epoch: Epoch) -> None:
        self._fleet = fleet
        self._totals = totals
        self._plan = plan
        self._epoch = epoch
        self._before = dict(fleet.traffic.tallies)

    async def end(self, leg: Leg) -> Leg:
        """Return the leg with its mean, unless that mean might depend on only one or two sites."""
        if leg.mean is not None:  # a checkpoint has overflowed
            return leg
        if len(leg.checkpoints) < self._epoch.walkers:  # the counted visits may be a lost token's
            return leg
        if self._members_visited() < LEAST:
            await self._fleet.flush()  # which brings the tallies up to date
        if self._members_visited() < LEAST:
            return self._discard(f"its walks met fewer than {LEAST} members")
        places = {name: place for place, name in enumerate(self._plan.members)}
        gather = pb.Gather(epoch=self._epoch.number, size=self._plan.basis.size)
        for holder, checkpoint in leg.checkpoints:
            gather.holders.append(places[holder])
            gather.walks.append(checkpoint.walk)
            gather.hops.append(checkpoint.hop)
        (summed,) = await self._totals.total(Question(pb.Order(gather=gather), lambda r: list(r.values())))
        if np.isnan(total := vector(summed.gathered.sum)).any():
            return self._discard("a member has lost its checkpoint")
        return Leg(total / len(leg.checkpoints), leg.trouble)

    def _members_visited(self) -> int:
        """Return how many members have reported a hop since the leg began."""
        tallies = self._fleet.traffic.tallies.items()
        return len({key.partition(" ")[2] for key, now in tallies if now[0] > self._before.get(key, (0,))[0]})

    def _discard(self, cause: str) -> Leg:
        self._epoch.on_trouble(cause)
        return Leg(None, self._epoch.broken)


def recalled_estimate(members: list[Member], plan: Plan) -> dict[str, float]:
    """Return the mean of the estimates that the members' walks reached while they had no leader, by term.

    The members' estimates are cleared, so they serve only one plan.
    """
    estimates = [member.estimate for member in members if member.estimate.coefficients]
    for member in members:
        member.estimate = pb.Estimate()
    if not estimates:
        return {}
    terms = plan.terms_for(estimates[0].terms)
    alike = [
        each.coefficients[:]
        for each in estimates
        if each.terms == estimates[0].terms and len(each.coefficients) == len(terms)
    ]
    return dict(zip(terms, np.mean(alike, axis=0).tolist(), strict=True)) if alike else {}
