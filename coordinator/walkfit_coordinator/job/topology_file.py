"""Reading the file that --topology names."""

from __future__ import annotations

from itertools import chain
from pathlib import Path

from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.signals import listed
from walkfit_core.errors import InputError
from walkfit_core.maths.topology import TOPOLOGIES, Graph, components, from_links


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
    require_connected(from_links(chain(*links), links), path)
    return links


def require_connected(graph: Graph, path: str | Path) -> None:
    if outside := sorted(set(graph) - max(components(graph), key=len)):
        raise InputError(
            f"The topology in {path} is disconnected: add a link from {listed(outside)} to the rest."
        )


def links_of(job: Job) -> tuple[tuple[str, str], ...]:
    """Those in the job's topology file, if it names one."""
    return tuple(read_links(Path(job.topology))) if job.has_topology_file else ()
