"""Hops per agent with default routing and with a uniform walk: 50 simulated agents, over five seeds."""

import statistics
import tempfile
from pathlib import Path

import networkx as nx

from tests import pooled
from walkfit_core.maths.topology import TOPOLOGIES

AGENTS, SEEDS = 50, 5


def passes(**job: object) -> float:
    results = [
        pooled.simulate(pooled.generate([30] * AGENTS, 9, seed=seed), seed=seed, **job)
        for seed in range(SEEDS)
    ]
    assert all(result.converged for result in results)
    return statistics.mean(result.hops for result in results) / AGENTS


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        barbell = Path(folder, "barbell")
        barbell.write_text(
            "".join(f"site{one} site{other}\n" for one, other in nx.barbell_graph(AGENTS // 2, 0).edges)
        )
        for topology in [*TOPOLOGIES, barbell]:
            cells = [
                f"M={walks or 'default'}: {passes(topology=topology, walks=walks):.1f} "
                f"against {passes(topology=topology, walks=walks, algorithm='pw-admm'):.1f}"
                for walks in (5, None)
            ]
            print(f"{Path(topology).name:10}", *cells, sep="   ")
