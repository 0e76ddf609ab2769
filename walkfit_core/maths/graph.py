"""An undirected graph. networkx has one too, but is as slow to import as a small fit is to solve."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import Generic, TypeVar

Node = TypeVar("Node", bound=Hashable)


class Undirected(Generic[Node]):
    """Nodes and their neighbours. Both keep the order of their arrival, so a seed always gives one graph."""

    def __init__(self, nodes: Iterable[Node] = (), edges: Iterable[tuple[Node, Node]] = ()) -> None:
        self._neighbours: dict[Node, dict[Node, None]] = {node: {} for node in nodes}
        self.add_edges_from(edges)

    def __len__(self) -> int:
        return len(self._neighbours)

    def __iter__(self) -> Iterator[Node]:
        return iter(self._neighbours)

    def __contains__(self, node: object) -> bool:
        return node in self._neighbours

    def __getitem__(self, node: Node) -> Collection[Node]:
        return self._neighbours[node].keys()

    @property
    def edges(self) -> list[tuple[Node, Node]]:
        place = {node: index for index, node in enumerate(self)}
        return [(one, other) for one in self for other in self[one] if place[one] < place[other]]

    def number_of_edges(self) -> int:
        return sum(map(len, self._neighbours.values())) // 2

    def has_edge(self, one: Node, other: Node) -> bool:
        return other in self._neighbours.get(one, ())

    def add_edge(self, one: Node, other: Node) -> None:
        self._neighbours.setdefault(one, {})[other] = None
        self._neighbours.setdefault(other, {})[one] = None

    def add_edges_from(self, edges: Iterable[tuple[Node, Node]]) -> None:
        for edge in edges:
            self.add_edge(*edge)

    def parts(self) -> list[set[Node]]:
        """The connected components, in the order of their first nodes."""
        parts, seen = [], set[Node]()
        for first in self:
            if first not in seen:
                part, frontier = set[Node](), {first}
                while frontier:
                    part |= frontier
                    frontier = {other for one in frontier for other in self[one]} - part
                parts.append(part)
                seen |= part
        return parts

    def is_connected(self) -> bool:
        return len(self.parts()) == 1


class Partition(Generic[Node]):
    """Disjoint sets, in which a node is alone until it is joined. Indexing gives its set's representative."""

    def __init__(self) -> None:
        self._parents: dict[Node, Node] = {}

    def __getitem__(self, node: Node) -> Node:
        parents = self._parents
        while (parent := parents.get(node, node)) != node:
            parents[node] = parents.get(parent, parent)  # which keeps the paths short
            node = parent
        return node

    def join(self, first: Node, *others: Node) -> None:
        for other in others:
            self._parents[self[other]] = self[first]
