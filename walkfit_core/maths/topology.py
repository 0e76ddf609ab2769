"""Connected graphs on agents."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from random import Random
from typing import TypeAlias

import networkx as nx
import numpy as np

from walkfit_core.maths.arrays import Matrix

Graph: TypeAlias = "nx.Graph[str]"
_Numbered: TypeAlias = "nx.Graph[int]"

#: The mean degree of a random or geometric graph whose density is not given.
DEFAULT_DEGREE = 8


def build(kind: str, names: Sequence[str], density: float | None, seed: int) -> Graph:
    """A graph of this `kind`. A random or geometric one has about density · N(N − 1)/2 links."""
    count = len(names)
    pairs = count * (count - 1) // 2
    links = min(pairs, count * DEFAULT_DEGREE // 2) if density is None else round(density * pairs)
    numbered = TOPOLOGIES[kind](count, links, Random(seed)) if count > 2 else nx.path_graph(count)
    return from_links(names, [(names[one], names[other]) for one, other in numbered.edges])


def from_links(names: Sequence[str], links: Sequence[tuple[str, str]]) -> Graph:
    """The graph on `names` with those of `links` that join two of them."""
    graph: Graph = nx.Graph()
    graph.add_nodes_from(names)
    graph.add_edges_from(link for link in links if link[0] in graph and link[1] in graph)
    return graph


def adjacency(graph: Graph) -> Matrix:
    return np.array([[other in graph[one] for other in graph] for one in graph], np.float64)


def thin(graph: Graph, degree: int, seed: int) -> Graph:
    """A connected subgraph in which few agents have more than `degree` links.

    Such a graph mixes about as well as a dense one, and each of its links is a connection worth opening.
    """
    links = list(graph.edges)
    Random(seed).shuffle(links)
    kept = from_links(list(graph), [])
    room = dict.fromkeys(graph, degree)
    parts: nx.utils.UnionFind[str] = nx.utils.UnionFind()

    def keep(one: str, other: str) -> None:
        kept.add_edge(one, other)
        parts.union(one, other)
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
    tree: _Numbered = nx.random_labeled_tree(count, seed=random.getrandbits(32))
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
    places = {node: (random.random(), random.random()) for node in range(count)}
    radius = math.sqrt(2 * max(links, count) / (math.pi * count * (count - 1)))
    while True:
        graph: _Numbered = nx.random_geometric_graph(count, radius, pos=places)
        if graph.number_of_edges() >= links and nx.is_connected(graph):
            return graph
        radius *= 1.05


def _grid(count: int, links: int, random: Random) -> _Numbered:
    width = math.isqrt(count - 1) + 1
    across = [(node - 1, node) for node in range(count) if node % width]
    return nx.Graph(across + [(node - width, node) for node in range(width, count)])


TOPOLOGIES: dict[str, Callable[[int, int, Random], _Numbered]] = {
    "random": _random,
    "ring": lambda count, *_: nx.cycle_graph(count),
    "star": lambda count, *_: nx.star_graph(count - 1),
    "complete": lambda count, *_: nx.complete_graph(count),
    "grid": _grid,
    "tree": _tree,
    "geometric": _geometric,
}
