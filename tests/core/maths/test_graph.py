"""Graphs and topologies, against networkx."""

from random import Random

import networkx as nx
import pytest

from walkfit_core.maths.graph import Partition, Undirected
from walkfit_core.maths.topology import TOPOLOGIES, adjacency


@pytest.mark.parametrize("seed", range(20))
def test_a_graph_agrees_with_networkx_even_in_order(seed):
    random = Random(seed)
    nodes = random.sample(range(30), 30)
    edges = [tuple(random.sample(nodes, 2)) for _ in range(4 * seed)]
    graph, expected, partition = Undirected(nodes, edges), nx.empty_graph(nodes), Partition()
    expected.add_edges_from(edges)
    for edge in edges:
        partition.join(*edge)

    assert (graph.edges, graph.number_of_edges()) == (list(expected.edges), expected.number_of_edges())
    assert graph.parts() == list(nx.connected_components(expected))
    assert graph.is_connected() == nx.is_connected(expected)
    assert adjacency(graph).tolist() == nx.to_numpy_array(expected).tolist()
    for part in nx.connected_components(expected):
        assert {node for node in nodes if partition[node] == partition[min(part)]} == part


@pytest.mark.parametrize("count", [3, 4, 25])
def test_the_topologies_are_the_usual_ones(count):
    usual = {
        "ring": nx.cycle_graph(count),
        "star": nx.star_graph(count - 1),
        "complete": nx.complete_graph(count),
        "tree": nx.random_labeled_tree(count, seed=Random(0).getrandbits(32)),
    }
    for kind, expected in usual.items():
        assert TOPOLOGIES[kind](count, 0, Random(0)).edges == list(expected.edges)
