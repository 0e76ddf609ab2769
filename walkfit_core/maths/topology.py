"""Connected graphs whose nodes are the agents' names.

Only a leader builds graphs, but every job imports this module for the names in TOPOLOGIES. networkx is
therefore imported inside the functions that use it.

A seed always gives the same nodes, links and order of both, in the full install and in an agent's.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import combinations
from random import Random
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from walkfit_core.maths.numerics.arrays import Matrix

if TYPE_CHECKING:
    import networkx as nx

Graph: TypeAlias = "nx.Graph[str]"

TOPOLOGIES = ("random", "ring", "star", "complete", "grid", "tree", "geometric")

#: The mean degree of a random or geometric graph whose density is not given.
DEFAULT_DEGREE = 8


def build(kind: str, names: Sequence[str], density: float | None, seed: int) -> Graph:
    """Return a graph of this `kind`. A random or geometric one has about density · N(N − 1)/2 links."""
    count = len(names)
    pairs = count * (count - 1) // 2
    links = min(pairs, count * DEFAULT_DEGREE // 2) if density is None else round(density * pairs)
    numbered = _generate(kind if count > 2 else "complete", count, links, Random(seed))
    return from_links(names, ((names[one], names[other]) for one, other in numbered))


def from_links(names: Iterable[str], links: Iterable[tuple[str, str]]) -> Graph:
    """Return the graph on `names`, in their order, with those of `links` that join two of them."""
    import networkx as nx

    graph: Graph = nx.empty_graph(names)
    known = set(graph)
    graph.add_edges_from(link for link in links if known.issuperset(link))
    return graph


def components(graph: Graph) -> list[set[str]]:
    """Return the connected components, in the order of their first nodes."""
    import networkx as nx

    return list(nx.connected_components(graph))


def adjacency(graph: Graph) -> Matrix:
    import networkx as nx

    return nx.to_numpy_array(graph)


def thin(graph: Graph, degree: int, seed: int) -> Graph:
    """Return a connected subgraph in which few agents have more than `degree` links.

    Tokens mix about as well on it as on a dense graph, and the agents open far fewer connections.
    """
    from networkx.utils import UnionFind

    links = list(graph.edges)
    Random(seed).shuffle(links)
    kept = from_links(graph, [])
    room = dict.fromkeys(graph, degree)
    parts = UnionFind(graph)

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


def _generate(kind: str, count: int, links: int, random: Random) -> Iterable[tuple[int, int]]:
    """Return the links of a graph on the nodes from 0 to `count` − 1."""
    import networkx as nx

    graph: nx.Graph[int]
    match kind:
        case "ring":
            graph = nx.cycle_graph(count)
        case "star":
            graph = nx.star_graph(count - 1)
        case "complete":
            graph = nx.complete_graph(count)
        case "grid":  # a square that is filled row by row
            width = math.isqrt(count - 1) + 1
            square = nx.convert_node_labels_to_integers(nx.grid_2d_graph(width, width))
            return sorted(link for link in square.edges if max(link) < count)
        case "tree":
            graph = nx.random_labeled_tree(count, seed=random.getrandbits(32))
        case "random":  # it starts as a tree, as `nx.gnm_random_graph` need not be connected
            graph = nx.random_labeled_tree(count, seed=random.getrandbits(32))
            _add_random_links(graph, links, random)
        case "geometric":
            graph = _geometric(count, links, random)
        case _:
            raise ValueError(f"no topology is called {kind!r}")
    return list(graph.edges)


def _add_random_links(tree: nx.Graph[int], links: int, random: Random) -> None:
    """Add links to `tree`, uniformly at random, until it has `links` in all."""
    count = len(tree)
    missing = links - (count - 1)
    if 4 * links > count * (count - 1):
        absent = [pair for pair in combinations(range(count), 2) if not tree.has_edge(*pair)]
        tree.add_edges_from(random.sample(absent, max(missing, 0)))
        return
    while missing > 0:
        one, other = random.sample(range(count), 2)
        missing -= not tree.has_edge(one, other)
        tree.add_edge(one, other)


def _geometric(count: int, links: int, random: Random) -> nx.Graph[int]:
    """Place the nodes at random in a square, and link those within a radius of each other.

    The radius grows until the graph is connected and has enough links. NumPy finds the pairs, because without
    SciPy, which a standby leader may lack, `nx.random_geometric_graph` tries every pair in a Python loop.
    """
    import networkx as nx

    places = np.array([complex(random.random(), random.random()) for _ in range(count)])
    radius = math.sqrt(2 * max(links, count) / (math.pi * count * (count - 1)))
    while True:
        graph: nx.Graph[int] = nx.empty_graph(count)
        for one in range(count):
            near = one + 1 + np.flatnonzero(np.abs(places[one + 1 :] - places[one]) <= radius)
            graph.add_edges_from((one, other) for other in near.tolist())
        if graph.number_of_edges() >= links and nx.is_connected(graph):
            return graph
        radius *= 1.05
