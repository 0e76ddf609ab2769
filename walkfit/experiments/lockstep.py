"""A fast driver for the synchronous baselines, which runs the agents' own generators without messages.

It has the same iterates, counts and model of time as the simulator, but no coordinator.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from random import Random

import numpy as np

from walkfit.experiments import sizes
from walkfit.experiments.problem import Instance
from walkfit.experiments.trace import Budget, Point, Trace, thinned
from walkfit.simulator.network import Network
from walkfit_core.maths.algorithms.algorithm import generator_of
from walkfit_core.maths.algorithms.baselines import BASELINES
from walkfit_core.maths.algorithms.node import Node, metropolis


def run(instance: Instance, algorithm: str, parameters: Mapping[str, float], budget: Budget) -> Trace:
    points, agents = [], len(instance.graph)
    with np.errstate(all="ignore"):  # a run that overflows is reported as diverged
        for point in _exchanges(instance, algorithm, parameters):
            points.append(point)
            if status := budget.verdict(point, agents):
                break
    held_back = point.hops // agents * 2 * instance.graph.number_of_edges() - point.vectors
    size = point.vectors * sizes.share(instance, point.hops, held_back=False)
    size += held_back * sizes.share(instance, point.hops, held_back=True)
    assert status is not None
    return Trace(status, thinned(points), size)


def _exchanges(instance: Instance, algorithm: str, parameters: Mapping[str, float]) -> Iterator[Point]:
    graph, network = instance.graph, Network(Random(instance.seed))
    index = {name: place for place, name in enumerate(graph)}
    neighbours = [sorted(graph[name]) for name in graph]
    nodes = [
        Node(
            instance.objectives[name],
            metropolis([len(graph[n]) for n in around]),
            instance.start,
            agents=len(graph),
            tangent=True,
        )
        for name, around in zip(graph, neighbours, strict=True)
    ]
    methods = [generator_of(BASELINES[algorithm])(node, **parameters) for node in nodes]
    outgoing = [next(method) for method in methods]

    # One row for each direction of each link, grouped by recipient.
    senders = np.array([index[name] for around in neighbours for name in around])
    firsts = np.cumsum([0, *map(len, neighbours[:-1])])
    heard = np.empty((len(senders), len(instance.start)))
    inboxes = np.split(heard, firsts[1:])

    random, compute = np.random.default_rng(instance.seed), network.duration(instance.numbers)
    sent, clocks = [instance.start] * len(nodes), np.zeros(len(nodes))
    hops = vectors = 0
    while True:
        for place, value in enumerate(outgoing):
            if value is not None:
                sent[place] = value
                vectors += len(neighbours[place])
        np.take(np.array(sent), senders, axis=0, out=heard, mode="clip")
        outgoing = [method.send(inbox) for method, inbox in zip(methods, inboxes, strict=True)]
        arrivals = clocks[senders] + random.uniform(*network.delay, len(senders))
        clocks = np.maximum(clocks, np.maximum.reduceat(arrivals, firsts)) + compute
        hops += len(nodes)
        yield Point(hops, vectors, float(clocks.max()), instance.accuracy([node.estimate for node in nodes]))
