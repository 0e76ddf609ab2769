"""A user's own topology, from the file that --topology names or from a networkx graph."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from numbers import Integral
from pathlib import Path
from typing import Any

from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.signals import listed
from walkfit_core.errors import InputError
from walkfit_core.maths.topology import TOPOLOGIES, Graph, components, from_links


class GivenGraph(str):
    """The `topology` of a job that was given a networkx graph: a label that carries the graph's links.

    A job's options are plain values, so the label takes the place of a file's name. Like a file's links,
    these are sent beside it in a `Submission`, and a leader of any release that reads one understands them.
    """

    links: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, links: Iterable[tuple[str, str]]) -> GivenGraph:
        given = cls("the given graph")
        given.links = tuple(links)
        return given


def links_of(job: Job) -> tuple[tuple[str, str], ...]:
    """Return the links of the job's own graph or topology file, or none if it has a built-in topology."""
    if isinstance(job.topology, GivenGraph):
        return job.topology.links
    return tuple(read_links(Path(job.topology))) if job.has_topology_file else ()


def from_networkx(graph: Any, sites: Sequence[str] | None, without: Sequence[str] = ()) -> str:
    """Check a user's graph, and return the job's `topology` for it.

    `sites` names the whole fleet in the user's order, or is None for a standing fleet, whose agents are not
    known here. The graph need not have the sites in `without`. Self-loops, repeated links and all attributes
    are ignored.
    """
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError(
            f"`topology` must be one of {', '.join(TOPOLOGIES)}, a file's path or a networkx graph, "
            f"not a {type(graph).__name__}."
        )
    if graph.is_directed():
        raise InputError("Links carry messages both ways, so `topology` needs `graph.to_undirected()`.")
    names = _names_of_nodes(list(graph), sites)
    present = {*names.values(), *without}
    if missing := [site for site in sites or () if site not in present]:
        raise InputError(f"The graph in `topology` has no node for {listed(missing)}; add one for each site.")
    named = from_links(names.values(), ((names[a], names[b]) for a, b in graph.edges() if a != b))
    if not named.number_of_edges():
        if sites is not None and len(set(sites) - set(without)) == 1:
            return "complete"  # a lone agent needs no link, and a job cannot carry an empty list of them
        raise InputError("The graph in `topology` has no links between different nodes; add some.")
    given = GivenGraph.of(named.edges)
    named.remove_nodes_from([name for name in without if name in named and not named[name]])
    require_connected(named, given)
    return given


def _names_of_nodes(nodes: list[Any], sites: Sequence[str] | None) -> Mapping[Any, str]:
    """Match nodes to agents by name or, failing that, match the nodes 0 to N − 1 to the N sites in order."""
    if sites is None:
        if unnamed := [repr(node) for node in nodes if not (isinstance(node, str) and node)]:
            raise InputError(
                f"A standing fleet's agents have no order, so the nodes of `topology` must be their names, "
                f"not {listed(unnamed)}; rename them with `networkx.relabel_nodes`."
            )
        return {node: str(node) for node in nodes}
    names, known = {node: str(node) for node in nodes}, set(sites)
    if not (unknown := [name for name in names.values() if name not in known]):
        if len(set(names.values())) < len(nodes):
            raise InputError("Two nodes of `topology`, like 1 and '1', name the same site; merge them.")
        return names
    if all(isinstance(node, Integral) for node in nodes) and set(nodes) == set(range(len(sites))):
        return dict(enumerate(sites))
    raise InputError(
        f"The graph in `topology` has {len(nodes):,} nodes for {len(sites):,} sites, and no site is called "
        f"{listed(unknown)}. Name the nodes after the sites ({listed(sites)}), or number them from 0 to "
        f"{len(sites) - 1} in the sites' order, as `networkx.convert_node_labels_to_integers` does."
    )


def read_links(path: Path) -> list[tuple[str, str]]:
    """Read a topology file: two names per line, split by a comma or by spaces, with # for comments."""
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
    require_connected(from_links(chain(*links), links), path)
    return links


def require_connected(graph: Graph, path: str | Path) -> None:
    if outside := sorted(set(graph) - max(components(graph), key=len)):
        raise InputError(
            f"The topology in {path} is disconnected: add a link from {listed(outside)} to the rest."
        )
