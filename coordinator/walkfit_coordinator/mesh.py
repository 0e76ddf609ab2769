"""The graph of each epoch: the job's topology, repaired around the links that do not work."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import networkx as nx

from walkfit_coordinator.fleet import Session
from walkfit_coordinator.job import Job
from walkfit_coordinator.signals import listed
from walkfit_core.errors import InputError
from walkfit_core.maths import topology
from walkfit_core.maths.topology import TOPOLOGIES, Graph

#: Self-tuning IPW-ADMM uses about this many of each agent's links, and leaves the rest unopened.
WORKING_DEGREE = 8

Link = frozenset[str]


def read_links(path: Path) -> list[tuple[str, str]]:
    """A topology file: two names a line, split by a comma or by spaces, with # for comments."""
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
    except (OSError, UnicodeError):
        raise InputError(
            f"--topology {path} is neither a readable text file nor one of {', '.join(TOPOLOGIES)}."
        ) from None
    links = []
    for number, line in enumerate(lines, start=1):
        if text := line.partition("#")[0].strip():
            names = [name.strip() for name in text.split("," if "," in text else None)]
            if len(names) != 2 or names[0] == names[1] or not all(names):
                raise InputError(f"Line {number} of {path} is not a link; write two different agents' names.")
            links.append((names[0], names[1]))
    if not links:
        raise InputError(f"{path} has no links; write two agents' names on each line.")
    _require_connected(nx.Graph(links), path)
    return links


def _require_connected(graph: Graph, path: str | Path) -> None:
    if outside := sorted(set(graph) - _largest_part(graph)):
        raise InputError(
            f"The topology in {path} is disconnected: add a link from {listed(outside)} to the rest."
        )


def _largest_part(graph: Graph) -> set[str]:
    return max(nx.connected_components(graph), key=len)


class Mesh:
    def __init__(self, job: Job) -> None:
        self._job = job
        #: The links that a user's file allows, or None where any two agents may be linked.
        self._allowed = None if job.topology in TOPOLOGIES else read_links(Path(job.topology))
        self._base = topology.from_links([], [])
        self._graph: Graph | None = None
        self._members: list[Session] = []
        self._broken: set[Link] = set()
        #: Agents at both ends of a broken link that nobody has ever dialled. They may be behind NAT.
        self._suspects: set[str] = set()
        #: The links that have broken since the run last made progress, and when the first of them did.
        self.troubled: set[Link] = set()
        self.troubled_since: float | None = None

    def check_covers(self, names: Sequence[str]) -> None:
        """Refuse a topology file that does not connect the whole of a new fleet."""
        if self._allowed is not None:
            _require_connected(topology.from_links(names, self._allowed), self._job.topology)

    def on_stuck(self, one: Session, other: Session, now: float) -> bool:
        """Keep this link out of later epochs. Returns whether that is news."""
        link = frozenset((one.name, other.name))
        if link in self._broken:
            return False
        self._broken.add(link)
        if not one.dialled and not other.dialled:
            self._suspects |= link
        self.troubled.add(link)
        if self.troubled_since is None:
            self.troubled_since = now
        self._graph = None
        return True

    def on_progress(self) -> None:
        self.troubled.clear()
        self.troubled_since = None

    def graph(self, members: list[Session]) -> Graph:
        """The same object until something changes. It is disconnected only if nothing can repair it."""
        if members != self._members:
            fresh = {session.name for session in set(members) - set(self._members)}
            self._broken = {link for link in self._broken if not link & fresh}
            self._suspects -= fresh
            self.on_progress()
            self._members, self._graph = members, None
            if (names := [session.name for session in members]) != list(self._base):
                self._base = self._build(names)
        if self._graph is None:
            self._graph = self._repaired()
            if not nx.is_connected(self._graph):
                # Nothing works without the broken links, so try them again: they may have healed.
                self._broken.clear()
                self._suspects.clear()
                self._graph = self._repaired()
            if self._job.self_tuning and self._job.algorithm == "ipw-admm":
                self._graph = topology.thin(self._graph, WORKING_DEGREE, self._job.seed)
        return self._graph

    def cut_off(self) -> list[str]:
        """The agents to leave out, once links have been in trouble for too long."""
        graph = (
            self._base.copy() if self._graph is None or nx.is_connected(self._graph) else self._graph.copy()
        )
        graph.remove_edges_from([(min(link), max(link)) for link in self.troubled])
        if outside := set(graph) - _largest_part(graph):
            return sorted(outside)
        blame = Counter(name for link in sorted(map(sorted, self.troubled)) for name in link if name in graph)
        return [name for name, _ in blame.most_common(1)]

    def _build(self, names: list[str]) -> Graph:
        if self._allowed is not None:
            return topology.from_links(names, self._allowed)
        return topology.build(str(self._job.topology), names, self._job.density, self._job.seed)

    def _repaired(self) -> Graph:
        hidden = {
            s.name for s in self._members if not s.address or (s.name in self._suspects and not s.dialled)
        }
        if not hidden and not self._broken:
            return self._base

        def usable(one: str, other: str) -> bool:
            return not (one in hidden and other in hidden) and frozenset((one, other)) not in self._broken

        graph = topology.from_links(list(self._base), [link for link in self._base.edges if usable(*link)])
        if self._allowed is None:
            _join_parts(graph, usable)
        return graph


def _join_parts(graph: Graph, usable: Callable[[str, str], bool]) -> None:
    """Add usable links, at the least busy agents, until the graph is connected or none is left to add."""
    while len(parts := sorted(nx.connected_components(graph), key=len)) > 1:
        by_degree = sorted(graph, key=lambda name: len(graph[name]))
        bridges = (
            (one, other)
            for part in parts
            for one, other in itertools.product(sorted(part), by_degree)
            if other not in part and usable(one, other)
        )
        if (bridge := next(bridges, None)) is None:
            return
        graph.add_edge(*bridge)
