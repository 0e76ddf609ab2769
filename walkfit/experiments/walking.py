"""A fast driver for the paper's walks, which runs the agents' own rules and routers on a heap of events.

It has the same iterates, counts and model of time as the simulator, but no coordinator.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Mapping
from random import Random

import numpy as np

from walkfit.experiments import sizes
from walkfit.experiments.problem import Instance
from walkfit.experiments.trace import Budget, Point, Trace, thinned
from walkfit.simulator.network import Network
from walkfit_core.maths.admm.routing import ROUTERS
from walkfit_core.maths.admm.rule import Rule, Terms
from walkfit_core.maths.algorithms.registry import WALKS
from walkfit_core.wire.protocol import timing

#: Accuracy is measured this many times per pass.
_CHECKS_PER_PASS = 2


def run(
    instance: Instance,
    algorithm: str,
    parameters: Mapping[str, float],
    budget: Budget,
    *,
    timed_polls: bool = False,
) -> Trace:
    """`parameters` are rho, tau and walks. As in the paper, polls take no time unless `timed_polls`."""
    walks, agents = int(parameters.get("walks", 1)), len(instance.graph)
    fleet = _Fleet(instance, algorithm, walks, parameters["rho"], parameters.get("tau", 0), timed_polls)
    points, status, interval = [], None, max(1, agents // _CHECKS_PER_PASS)
    with np.errstate(all="ignore"):  # a run that overflows is reported as diverged
        while not status:
            seconds = fleet.advance(min(interval, max(1, fleet.hops // 4)))
            accuracy = instance.accuracy([rule.estimate for rule in fleet.rules.values()])
            points.append(Point(fleet.hops, fleet.hops, seconds, accuracy))
            status = budget.verdict(points[-1], agents)
    poll_bytes = fleet.polls * sizes.poll(instance, fleet.hops)
    size = sizes.tokens(instance, walks, fleet.hops, fleet.riding_acks, fleet.lone_acks) + poll_bytes
    return Trace(status, thinned(points), size, fleet.polls, poll_bytes)


class _Fleet:
    def __init__(
        self, instance: Instance, algorithm: str, walks: int, rho: float, tau: float, timed_polls: bool
    ) -> None:
        graph, start, seed = instance.graph, instance.start, instance.seed
        # An exact step needs ρI in full. A tangent step is much quicker with its diagonal alone.
        identity = np.eye(len(start)) if instance.quadratic else np.ones(len(start))
        penalty = len(graph) * rho * identity
        terms = Terms(len(graph), walks, penalty, tau / rho, start, start, imbalance=None, self_tuning=False)
        self.rules = {name: Rule(objective, terms) for name, objective in instance.objectives.items()}
        self.hops = self.polls = self.riding_acks = self.lone_acks = 0
        #: The walks that each agent has yet to acknowledge to each neighbour. Any that no token has carried
        #: by the next tick are sent alone.
        self._owed: dict[tuple[str, str], set[int]] = {}
        self._tick = timing.TICK_SECONDS
        self._instance = instance
        self._timed_polls = timed_polls
        self._network = Network(Random(seed))
        self._poll_delays = np.random.default_rng(seed)
        self._neighbours = {name: sorted(graph[name]) for name in graph}
        self._visits = dict.fromkeys(graph, 0)
        self._busy_until = dict.fromkeys(graph, 0.0)
        # Seeded as a fleet seeds its first epoch, so that a single walk takes the same path in both.
        router = ROUTERS[WALKS[algorithm][1]]
        self._routers = {name: router(self._neighbours[name], Random(f"{seed}/1/{name}")) for name in graph}
        origins = Random(f"{seed}/1").sample(list(graph), walks)
        self._agenda = [(0.0, number, self._walk(number, origin)) for number, origin in enumerate(origins)]

    def advance(self, hops: int) -> float:
        """Make this many more hops, and return the time."""
        goal, agenda, now = self.hops + hops, self._agenda, 0.0
        while self.hops < goal:
            now, number, walk = agenda[0]
            if now >= self._tick:
                self.lone_acks += sum(map(len, self._owed.values()))
                self._owed, self._tick = {}, self._tick + timing.TICK_SECONDS
            heapq.heapreplace(agenda, (next(walk), number, walk))
        return now

    def _walk(self, number: int, agent: str) -> Iterator[float]:
        """Move one token for ever, and yield the time of each event that it must wait for."""
        token, now, visits = self._instance.start, 0.0, self._visits
        compute = self._network.duration(self._instance.numbers)
        while True:
            visits[agent] += 1
            now = self._busy_until[agent] = max(now, self._busy_until[agent]) + compute
            yield now
            token = self.rules[agent].visit(token)
            self.hops += 1
            router, neighbours = self._routers[agent], self._neighbours[agent]
            if router.polls:
                self.polls += len(neighbours)
                for neighbour in neighbours:
                    router.hear(neighbour, visits[neighbour])
                if self._timed_polls:
                    now += self._slowest_round_trip(len(neighbours))
                    yield now
            sender, agent = agent, router.choose()
            self.riding_acks += len(self._owed.pop((sender, agent), ()))
            now += self._network.latency()
            yield now
            self._owed.setdefault((agent, sender), set()).add(number)

    def _slowest_round_trip(self, calls: int) -> float:
        return float(self._poll_delays.uniform(*self._network.delay, (2, calls)).sum(axis=0).max())
