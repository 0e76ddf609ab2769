"""The leader's side of one epoch: the order that opens it, and the progress of its legs.

An epoch is a graph on the members that are awake, with a fresh state for each. A leg is the hops between two
surveys. At the end of a leg each token, or each agent of a synchronous method, reports its value as a
checkpoint.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random

import numpy as np

from walkfit_coordinator.fleet.mesh import EpochGraph
from walkfit_coordinator.fleet.sessions import Fleet, Session
from walkfit_coordinator.members.roster import WORK_LIMIT_SECONDS
from walkfit_coordinator.methods.method import Opening
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Metric, Vector
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import timing
from walkfit_core.wire.protocol.abilities import Ability
from walkfit_core.wire.protocol.convert import to_bytes, vector

#: A walk that is this many legs behind another is taken to have lost its token.
_MAX_LAG = 10

#: The cause that is given for a leg that stopped although no member or link is known to have failed.
STALLED = "the walks have stalled"


@dataclass(frozen=True)
class Leg:
    """The result of one leg: its checkpoints, their mean, and what cut it short, if anything did."""

    #: The mean of the checkpoints that arrived. It is None if none did or if their values are private, and it
    #: is not finite if one overflowed.
    mean: Vector | None
    #: What cut the leg short. It is empty for a whole leg.
    trouble: str
    #: The checkpoints that arrived, each with the name of its sender.
    checkpoints: Sequence[tuple[str, pb.Checkpoint]] = ()


class Epoch:
    """The leader's record of one open epoch: its members, their checkpoints, and whether it has stalled.

    No method waits. The caller calls `open` once. For each leg it waits until `opened`, calls `begin_leg`,
    waits until `leg_is_over`, and calls `end_leg`.
    """

    def __init__(
        self,
        fleet: Fleet,
        links: EpochGraph,
        order: pb.Epoch,
        passes: float,
        hops_left: int,
        *,
        tolerant: bool,
        private: bool,
    ) -> None:
        """Complete `order` for legs of `passes` hops per agent, and at most `hops_left` hops in all.

        A `tolerant` epoch goes on when a member or a token is lost. Any other ends its leg at once.
        """
        self.number = order.number
        self.links = links
        self._fleet = fleet
        self._tolerant, self._private = tolerant, private
        self._sessions = {name: fleet.sessions[name] for name in links.graph}
        self._order = order
        self._walks = order.walks.walks
        #: The number of tokens or, in a synchronous method, of agents. Each reports one checkpoint per leg.
        self.walkers = self._walks or len(self._sessions)
        order.last_hop = hops_left // self.walkers
        order.leg = max(1, round(passes * len(self._sessions) / self.walkers))
        if order.walks.agents > len(self._sessions):
            # Walks among only some of the members do not lead to the optimum, so they stop after one leg,
            # even if the leader is gone.
            order.last_hop = min(order.last_hop, order.leg)
        order.telemetry_ticks = timing.telemetry_ticks(len(self._sessions))
        order.resend_ticks = timing.resend_ticks(max(each.round_trip for each in self._sessions.values()))
        order.rest_until_go = True
        self._heartbeat_ticks = max(session.heartbeat_ticks for session in self._sessions.values())
        self._id = fleet.next_id()
        self._opening: set[Session] = set()
        #: The newest checkpoint of each walker, and the walkers whose checkpoints are not yet surveyed.
        self._checkpoints: dict[int | str, tuple[Session, pb.Checkpoint]] = {}
        self._unsurveyed: set[int | str] = set()
        self._surveyed_hop = 0
        self._trouble = ""
        self._started = self._cut_short = False
        #: Four counts of ticks in this leg: in all, up to its latest checkpoint, since a hop was last
        #: reported, and since a hop was last reported or an agent was busy.
        self._ticks = self._checkpoint_ticks = self._quiet_ticks = self._idle_ticks = 0
        self._hops = 0

    @property
    def exhausted(self) -> bool:
        """Whether the hop limit leaves no room for another leg."""
        return self._surveyed_hop >= self._order.last_hop

    @property
    def broken(self) -> str:
        """The first thing that went wrong in the epoch, during a leg or between two, or else ""."""
        return self._trouble

    def has(self, session: Session) -> bool:
        return self._sessions.get(session.name) is session

    def open(self, encode: Callable[[pb.Epoch, Session], None]) -> None:
        """Send each member the epoch's order and its neighbours. `encode` adapts each member's copy."""
        graph = self.links.graph
        self._fleet.relayed_links = self.links.relayed
        self._opening = set(self._sessions.values())
        for name, session in self._sessions.items():
            order = pb.Order(id=self._id, epoch=self._order)
            encode(order.epoch, session)
            for other in sorted(graph[name]):
                order.epoch.neighbours.add(
                    name=other,
                    address=self._sessions[other].address,
                    degree=len(graph[other]),
                    relayed=frozenset((name, other)) in self.links.relayed,
                )
            self._fleet.tell(session, order)

    def opened(self) -> bool:
        """Whether every remaining member has the epoch, so that no token can reach a member too early."""
        return not self._opening or self._cut_short

    def begin_leg(self) -> None:
        """Start the walkers on the first leg, or tell the agents at which they rest to go on."""
        self._ticks = self._checkpoint_ticks = self._quiet_ticks = self._idle_ticks = 0
        sessions = list(self._sessions.values())
        launches: dict[Session, list[int]] = {}
        if self._cut_short:
            return
        if self._started:
            launches = {session: [] for session, _ in self._checkpoints.values()}
        elif self._walks:
            random = Random(f"{self._order.seed}/{self.number}")
            starts = random.sample(sessions, min(self._walks, len(sessions)))
            for walk in range(self._walks):
                launches.setdefault(starts[walk % len(starts)], []).append(walk)
        else:
            launches = {session: [] for session in sessions}
        self._started = True
        for session, launch in launches.items():
            self._fleet.tell(session, pb.Order(go=pb.Go(epoch=self.number, launch=launch)))

    def leg_is_over(self) -> bool:
        return len(self._unsurveyed) == self.walkers or self._cut_short

    def end_leg(self) -> Leg:
        came = [self._checkpoints[walker] for walker in sorted(self._unsurveyed, key=str)]
        if not came:
            return Leg(None, self._trouble)
        self._unsurveyed = {
            walker for walker in self._unsurveyed if self._checkpoints[walker][1].hop >= self._order.last_hop
        }
        self._surveyed_hop = min(checkpoint.hop for _, checkpoint in came)
        mean = None
        if not self._private:
            mean = np.mean([vector(checkpoint.value) for _, checkpoint in came], axis=0)
        elif any(checkpoint.overflowed for _, checkpoint in came):
            mean = np.full(len(self._order.point), np.inf)
        return Leg(mean, self._trouble, [(session.name, checkpoint) for session, checkpoint in came])

    def on_lost(self, session: Session) -> None:
        """Take a member out of the epoch. In a tolerant epoch, its neighbours are told that it has left."""
        name = session.name
        del self._sessions[name]
        self._opening.discard(session)
        self.on_trouble(f"{name} has left")
        if not self._sessions:
            self._cut_short = True
        elif self._tolerant:
            for neighbour in sorted(self.links.graph[name]):
                if neighbour in self._sessions:
                    self._fleet.tell(self._sessions[neighbour], pb.Order(gone=name))

    def on_trouble(self, cause: str) -> None:
        self._trouble = self._trouble or cause
        self._cut_short |= not self._tolerant

    def on_answer(self, session: Session, report: pb.Report) -> bool:
        """Note a member's answer to the opening order, and return whether `report` is such an answer."""
        if report.id == self._id:
            self._opening.discard(session)
        return report.id == self._id

    def on_checkpoint(self, session: Session, checkpoint: pb.Checkpoint) -> None:
        value = vector(checkpoint.value)
        if len(value) != (0 if self._private else len(self._order.point)) or checkpoint.walk >= self.walkers:
            return
        walker = checkpoint.walk if self._walks else session.name
        # A token that walks on reports from several agents, and those reports may arrive in any order.
        if walker not in self._checkpoints or checkpoint.hop > self._checkpoints[walker][1].hop:
            self._checkpoints[walker] = session, checkpoint
            self._unsurveyed.add(walker)
            self._checkpoint_ticks = self._ticks
        if checkpoint.stranded:
            self.on_trouble(f"a token is stranded at {session.name}")
        if checkpoint.overflowed or not np.isfinite(value).all():
            self._checkpoints[walker], self._cut_short = (session, checkpoint), True
            self._unsurveyed.add(walker)
        elif checkpoint.hop > self._surveyed_hop + _MAX_LAG * self._order.leg and not self.leg_is_over():
            self._stall()

    def tick(self) -> None:
        """Check for a stall. Call this at each tick while the epoch is opening or a leg is under way."""
        # The set's own order follows memory addresses, and would make a seeded simulation vary.
        opening = [each for each in self._sessions.values() if each in self._opening] if self._opening else []
        for session in opening:
            if not session.awake and self._tolerant:
                self.on_lost(session)
        hops = self._fleet.traffic.totals()[0]
        self._ticks += 1
        self._hops, self._quiet_ticks = hops, self._quiet_ticks + 1 if hops == self._hops else 0
        busy = bool(self._opening) or any(each.busy and each.awake for each in self._sessions.values())
        self._idle_ticks = 0 if busy or not self._quiet_ticks else self._idle_ticks + 1
        if (
            self._idle_ticks > self._idle_limit()
            or self._quiet_ticks * timing.TICK_SECONDS > WORK_LIMIT_SECONDS
        ):
            self._stall()
        # Once half the walks have reported, those that take twice as long are taken to be lost.
        most = len(self._unsurveyed) >= math.ceil(self.walkers / 2)
        if self._trouble and most and self._ticks > 2 * self._checkpoint_ticks + self._order.resend_ticks:
            self._stall()

    def _idle_limit(self) -> int:
        """Return how many idle ticks count as a stall. It is fewer once something is known to be lost."""
        if self._trouble:
            return timing.quiet_ticks(self._heartbeat_ticks) + self._order.resend_ticks
        return timing.stall_ticks(self._heartbeat_ticks, self._order.resend_ticks)

    def _stall(self) -> None:
        self.on_trouble(STALLED)
        self._cut_short = True


class DeltaEncoder:
    """An encoder that leaves out of an epoch's order whatever the member already has.

    That is the total penalty ΣP, if it has not changed, and the point, if the member was just surveyed there.
    It tracks sessions and not members, because a member that reconnects may have forgotten everything.
    """

    def __init__(self) -> None:
        #: The sessions that have the latest ΣP.
        self.holders: set[Session] = set()
        self._total_penalty: Metric | None = None
        self._whole = self._shortest = b""
        self._anchor: list[float] = []
        self._just_surveyed = False

    def begin(self, opening: Opening, *, just_surveyed: bool) -> None:
        """Prepare for a new epoch. `just_surveyed` is whether its point is that of the latest survey."""
        total = opening.total_penalty
        self._just_surveyed = just_surveyed and total is not None
        self._anchor = [] if opening.anchor is None else opening.anchor.tolist()
        if total is None or (self._total_penalty is not None and np.array_equal(total, self._total_penalty)):
            return
        self._total_penalty, self.holders = total, set()
        self._whole = self._shortest = to_bytes(arrays.pack(total))
        if total.ndim == 2 and not np.triu(total, 1).any():
            self._shortest = to_bytes(arrays.diagonal(total))

    def encode(self, order: pb.Epoch, session: Session) -> None:
        """Change `order` in place, so that it holds only what this session needs."""
        able = Ability.ANCHOR in session.abilities
        if self._total_penalty is not None and session not in self.holders:
            order.walks.total_penalty = self._shortest if able else self._whole
            order.walks.anchor.extend(self._anchor)
        # A total waits for every member, so a session that has answered any survey has answered the latest.
        if able and self._just_surveyed and session.round_trips:
            order.ClearField("point")
