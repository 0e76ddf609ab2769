"""One epoch as the coordinator sees it: open it, let it run a leg at a time, and notice when it cannot."""

from __future__ import annotations

from random import Random

import numpy as np

from walkfit_coordinator.fleet import WORK_LIMIT_SECONDS, Fleet, Session, overdue
from walkfit_coordinator.methods.method import Opening
from walkfit_coordinator.signals import Stalled
from walkfit_core.maths.arrays import Vector
from walkfit_core.maths.topology import Graph
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire import timing
from walkfit_core.wire.convert import vector

#: A walk this many legs behind another has lost its token.
_MAX_LAG = 10


class Epoch:
    def __init__(self, fleet: Fleet, members: list[Session], opening: Opening, hops_left: int) -> None:
        """`opening.order` must have its plan, number, seconds and seed."""
        self._fleet = fleet
        self._members = {session.name: session for session in members}
        self._order = opening.order
        self.number = opening.order.number
        self.walks = opening.walks
        #: The tokens or, in a synchronous method, the agents.
        self._walkers = opening.walks or len(members)
        self._order.last_hop = hops_left // self._walkers
        self._order.leg = max(1, round(opening.passes * len(members) / self._walkers))
        self._order.telemetry_ticks = timing.telemetry_ticks(len(members))
        #: The newest checkpoint of each walker, and those that have not been surveyed yet.
        self._checkpoints: dict[int | str, tuple[Session, int, Vector]] = {}
        self._fresh: set[int | str] = set()
        self._surveyed_hop = 0
        self._overflowed = False
        self._trouble: Exception | None = None
        self._hops = self._quiet_ticks = self._idle_ticks = 0
        self._started = False

    @property
    def exhausted(self) -> bool:
        """Whether the hop limit leaves no room for another leg."""
        return self._surveyed_hop >= self._order.last_hop

    async def open(self, graph: Graph) -> None:
        """Return once every member holds the epoch, so that no token can arrive ahead of it."""
        cards = {
            name: pb.Neighbour(name=name, address=session.address, degree=len(graph[name]))
            for name, session in self._members.items()
        }
        orders = [pb.Order(epoch=self._order) for _ in self._members]
        for name, order in zip(self._members, orders, strict=True):
            order.epoch.neighbours.extend(cards[neighbour] for neighbour in sorted(graph[name]))
        await self._fleet.ask(list(self._members.values()), orders)

    async def run_leg(self) -> Vector | None:
        """The mean of the walkers' next checkpoints, or None if one overflowed."""
        self._go()
        await self._fleet.until(
            lambda: len(self._fresh) == self._walkers or self._overflowed or bool(self._trouble)
        )
        if self._trouble:
            raise self._trouble
        if self._overflowed:
            return None
        checkpoints = [self._checkpoints[walker] for walker in sorted(self._fresh, key=str)]
        self._fresh = {
            walker for walker in self._fresh if self._checkpoints[walker][1] >= self._order.last_hop
        }
        self._surveyed_hop = min(hop for _, hop, _ in checkpoints)
        mean: Vector = np.mean([value for _, _, value in checkpoints], axis=0)
        return mean if np.isfinite(mean).all() else None

    def has(self, session: Session) -> bool:
        return self._members.get(session.name) is session

    def abandon(self, trouble: Exception) -> None:
        self._trouble = self._trouble or trouble

    def on_checkpoint(self, session: Session, checkpoint: pb.Checkpoint) -> None:
        value = vector(checkpoint.value)
        if len(value) != len(self._order.point) or checkpoint.walk >= self._walkers:
            return
        walker = checkpoint.walk if self.walks else session.name
        # A token that walks on reports from several agents, and those reports may arrive in any order.
        if walker not in self._checkpoints or checkpoint.hop > self._checkpoints[walker][1]:
            self._checkpoints[walker] = (session, checkpoint.hop, value)
            self._fresh.add(walker)
        self._overflowed |= not np.isfinite(value).all()
        if (
            checkpoint.hop > self._surveyed_hop + _MAX_LAG * self._order.leg
            and len(self._fresh) < self._walkers
        ):
            self.abandon(Stalled())

    def tick(self) -> None:
        hops = self._fleet.traffic.totals()[0]
        self._hops, self._quiet_ticks = hops, self._quiet_ticks + 1 if hops == self._hops else 0
        busy = [name for name, session in self._members.items() if session.busy]
        if busy and self._quiet_ticks * timing.TICK_SECONDS > WORK_LIMIT_SECONDS:
            self.abandon(overdue(busy[0]))
        self._idle_ticks = 0 if busy or not self._quiet_ticks else self._idle_ticks + 1
        if self._idle_ticks > timing.STALL_TICKS:
            self.abandon(Stalled())

    def _go(self) -> None:
        self._quiet_ticks = self._idle_ticks = 0
        launches: dict[Session, list[int]]
        if self._started:
            launches = {session: [] for session, _, _ in self._checkpoints.values()}
        elif self.walks:
            starts = Random(f"{self._order.seed}/{self.number}").sample(
                list(self._members.values()), self.walks
            )
            launches = {session: [walk] for walk, session in enumerate(starts)}
        else:
            launches = {session: [] for session in self._members.values()}
        self._started = True
        for session, launch in launches.items():
            self._fleet.tell(session, pb.Order(go=pb.Go(epoch=self.number, launch=launch)))
