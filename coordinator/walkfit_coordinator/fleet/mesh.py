"""Chooses each epoch's graph: the job's topology, repaired around sleeping agents and broken links."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from walkfit_coordinator.fleet.sessions import Session
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.topology_file import links_of, require_connected
from walkfit_core.maths import topology
from walkfit_core.maths.topology import Graph
from walkfit_core.wire.protocol.abilities import Ability

#: Self-tuning IPW-ADMM uses about this many of each agent's links, and leaves the rest unopened.
WORKING_DEGREE = 8

#: Finding that a link is broken takes seconds. An agent with this many broken links is therefore relayed
#: through the leader, and is given no new direct links to try.
_MAX_BROKEN = 3

#: If the graph cannot be connected otherwise, broken links are tried again, as they may have healed. This is
#: the most retries before the run next makes progress.
_MAX_RETRIALS = 3

Link = frozenset[str]


@dataclass(frozen=True)
class EpochGraph:
    """The connected graph of one epoch, and those of its links that the leader relays."""

    graph: Graph
    relayed: frozenset[Link]


class Mesh:
    """The source of a job's graphs. It remembers which links have broken, and routes around them."""

    def __init__(self, job: Job, links: Sequence[tuple[str, str]] = ()) -> None:
        """`links` are those of the job's own topology. If there are none, any topology file is read here."""
        self._job = job
        #: The links that a user's file or graph allows, or None if any two agents may be linked.
        self._allowed = list(links or links_of(job)) if job.has_topology_file else None
        self._base = topology.from_links([], [])
        #: The latest answer of `links`, with the sessions that it was for.
        self._latest: tuple[list[Session], EpochGraph] | None = None
        self._broken: set[Link] = set()
        #: Agents at both ends of a broken link that nobody has ever dialled. They may be behind NAT.
        self.suspects: set[str] = set()
        self._retrials = 0

    def check_covers(self, names: Sequence[str]) -> None:
        """Refuse a user's topology that does not connect all the agents of a new fleet."""
        if self._allowed is not None:
            require_connected(topology.from_links(names, self._allowed), self._job.topology)

    def on_stuck(self, one: Session, other: Session) -> bool:
        """Keep this direct link out of later epochs. Return False if it was already known to be broken."""
        link = frozenset((one.name, other.name))
        if link in self._broken:
            return False
        self._broken.add(link)
        if not one.dialled and not other.dialled:
            self.suspects |= link
        self._latest = None
        return True

    def on_return(self, name: str) -> None:
        """Forget the broken links of an agent that has reconnected, as it may be on another network."""
        if self._broken:
            self._broken = {link for link in self._broken if name not in link}
            self.suspects.discard(name)

    def on_progress(self) -> None:
        self._retrials = 0

    def links(self, members: list[str], awake: list[Session]) -> EpochGraph:
        """Return the graph among the `awake` agents, or among the largest group that can be connected.

        The same object is returned until the members, their sessions or the broken links change.
        """
        if members != list(self._base):
            self._base, self._latest = self._build(members), None
        if self._latest is None or self._latest[0] != awake:
            graph, relayed = self._repaired(awake)
            if self._broken and self._retrials < _MAX_RETRIALS and len(topology.components(graph)) != 1:
                self._broken, self.suspects, self._retrials = set(), set(), self._retrials + 1
                graph, relayed = self._repaired(awake)
            if len(largest := max(topology.components(graph), key=len)) < len(graph):
                graph = topology.from_links([name for name in graph if name in largest], graph.edges)
            if self._job.self_tuning and self._job.algorithm == "ipw-admm":
                graph = topology.thin(graph, WORKING_DEGREE, self._job.seed)
            self._latest = (
                awake,
                EpochGraph(graph, frozenset(link for link in relayed if graph.has_edge(*link))),
            )
        return self._latest[1]

    def _build(self, names: list[str]) -> Graph:
        if self._allowed is not None:
            return topology.from_links(names, self._allowed)
        return topology.build(str(self._job.topology), names, self._job.density, self._job.seed)

    def _repaired(self, awake: list[Session]) -> tuple[Graph, set[Link]]:
        """Return a graph on the `awake` agents, and its relayed links.

        It starts from the topology's links that work. New direct links join its components, and relayed links
        join any that remain.
        """
        hidden = {s.name for s in awake if not s.address or (s.name in self.suspects and not s.dialled)}
        if not hidden and not self._broken and len(awake) == len(self._base):
            return self._base, set()
        can_relay = {session.name for session in awake if Ability.RELAY in session.abilities}
        breaks = Counter(name for link in self._broken for name in link)
        spent = {name for name in can_relay if breaks[name] >= _MAX_BROKEN}

        def works(one: str, other: str) -> bool:
            return not (one in hidden and other in hidden) and frozenset((one, other)) not in self._broken

        def worth_trying(one: str, other: str) -> bool:
            return one not in spent and other not in spent and works(one, other)

        def relayable(one: str, other: str) -> bool:
            return one in can_relay and other in can_relay

        names = [session.name for session in awake]
        graph = topology.from_links(names, [link for link in self._base.edges if works(*link)])
        dialable = set(names) - hidden
        if self._allowed is None:
            _join_parts(graph, worth_trying, dialable - spent)
        part = {name: index for index, each in enumerate(topology.components(graph)) for name in each}
        graph.add_edges_from(
            (one, other)
            for one, other in self._base.edges
            if relayable(one, other) and part[one] != part[other]
        )
        if self._allowed is None:
            _join_parts(
                graph, lambda one, other: works(one, other) or relayable(one, other), dialable | can_relay
            )
        return graph, {frozenset(link) for link in graph.edges if not works(*link)}


def _join_parts(graph: Graph, usable: Callable[[str, str], bool], hubs: Collection[str]) -> None:
    """Add usable links until the graph is connected or none is left to add.

    Every usable link has an end among `hubs`. The hubs take turns at receiving a link, starting with those
    that have the fewest.
    """
    from networkx.utils import UnionFind

    turns = deque(sorted((name for name in graph if name in hubs), key=lambda name: len(graph[name])))
    links = -1
    while links < (links := graph.number_of_edges()):
        parts = sorted(map(sorted, topology.components(graph)), key=len)
        joined = UnionFind(graph)
        for part in parts:
            joined.union(*part)
        for part in parts:
            outside = (hub for hub in turns if joined[hub] != joined[part[0]])
            if bridge := next(((one, hub) for hub in outside for one in part if usable(one, hub)), None):
                graph.add_edge(*bridge)
                joined.union(*bridge)
                turns.remove(bridge[1])
                turns.append(bridge[1])
