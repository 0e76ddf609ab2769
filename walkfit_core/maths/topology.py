"""Connected graphs on agents."""

from __future__ import annotations

import heapq
import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import combinations, pairwise
from random import Random
from typing import TypeAlias

import numpy as np

from walkfit_core.maths.graph import Partition, Undirected
from walkfit_core.maths.numerics.arrays import Matrix

Graph: TypeAlias = Undirected[str]
_Numbered: TypeAlias = Undirected[int]

#: The mean degree of a random or geometric graph whose density is not given.
DEFAULT_DEGREE = 8


def build(kind: str, names: Sequence[str], density: float | None, seed: int) -> Graph:
    """A graph of this `kind`. A random or geometric one has about density · N(N − 1)/2 links."""
    count = len(names)
    pairs = count * (count - 1) // 2
    links = min(pairs, count * DEFAULT_DEGREE // 2) if density is None else round(density * pairs)
    numbered = TOPOLOGIES[kind](count, links, Random(seed)) if count > 2 else _complete(count)
    return from_links(names, [(names[one], names[other]) for one, other in numbered.edges])


def from_links(names: Sequence[str], links: Sequence[tuple[str, str]]) -> Graph:
    """The graph on `names` with those of `links` that join two of them."""
    graph = Graph(names)
    graph.add_edges_from(link for link in links if link[0] in graph and link[1] in graph)
    return graph


def adjacency(graph: Graph) -> Matrix:
    return np.array([[other in graph[one] for other in graph] for one in graph], np.float64)


def thin(graph: Graph, degree: int, seed: int) -> Graph:
    """A connected subgraph in which few agents have more than `degree` links.

    Such a graph mixes about as well as a dense one, and each of its links is a connection worth opening.
    """
    links = graph.edges
    Random(seed).shuffle(links)
    kept = Graph(graph)
    room = dict.fromkeys(graph, degree)
    parts = Partition[str]()

    def keep(one: str, other: str) -> None:
        kept.add_edge(one, other)
        parts.join(one, other)
        room[one] -= 1
        room[other] -= 1

    for one, other in links:
        if room[one] > 0 and room[other] > 0:
            keep(one, other)
    for one, other in links:
        if max(room[one], room[other]) > degree // 2 or parts[one] != parts[other]:
            keep(one, other)
    return kept


def _tree(count: int, links: int, random: Random) -> _Numbered:
    """Each is as likely as any other, being decoded from a random Prüfer sequence."""
    random = Random(random.getrandbits(32))
    parents = [random.randrange(count) for _ in range(count - 2)]
    children = Counter(parents)
    leaves = [node for node in range(count) if not children[node]]
    tree = _Numbered(range(count))
    for parent in parents:
        tree.add_edge(heapq.heappop(leaves), parent)
        children[parent] -= 1
        if not children[parent]:
            heapq.heappush(leaves, parent)
    tree.add_edge(*leaves)
    return tree


def _random(count: int, links: int, random: Random) -> _Numbered:
    """A random tree, which makes it connected, and then random links up to the exact number."""
    graph = _tree(count, links, random)
    missing = links - (count - 1)
    if 4 * links > count * (count - 1):
        absent = [pair for pair in combinations(range(count), 2) if not graph.has_edge(*pair)]
        graph.add_edges_from(random.sample(absent, max(missing, 0)))
        return graph
    while missing > 0:
        one, other = random.sample(range(count), 2)
        missing -= not graph.has_edge(one, other)
        graph.add_edge(one, other)
    return graph


def _geometric(count: int, links: int, random: Random) -> _Numbered:
    """Random places in a square, each joined to those within the least radius that gives enough links."""
    places = np.array([complex(random.random(), random.random()) for _ in range(count)])
    radius = math.sqrt(2 * max(links, count) / (math.pi * count * (count - 1)))
    while True:
        graph = _Numbered(range(count))
        for one in range(count):
            near = np.flatnonzero(np.abs(places - places[one]) <= radius)
            graph.add_edges_from((one, other) for other in near.tolist() if other > one)
        if graph.number_of_edges() >= links and graph.is_connected():
            return graph
        radius *= 1.05


def _grid(count: int, links: int, random: Random) -> _Numbered:
    width = math.isqrt(count - 1) + 1
    across = [(node - 1, node) for node in range(count) if node % width]
    return _Numbered(edges=across + [(node - width, node) for node in range(width, count)])


def _complete(count: int, *_: object) -> _Numbered:
    return _Numbered(range(count), combinations(range(count), 2))


TOPOLOGIES: dict[str, Callable[[int, int, Random], _Numbered]] = {
    "random": _random,
    "ring": lambda count, *_: _Numbered(edges=pairwise([*range(count), 0])),
    "star": lambda count, *_: _Numbered(edges=((0, node) for node in range(1, count))),
    "complete": _complete,
    "grid": _grid,
    "tree": _tree,
    "geometric": _geometric,
}
