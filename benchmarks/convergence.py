"""Self-tuning on every topology and for every number of walks, with very unequal sites. Simulated."""

import statistics
from concurrent.futures import ProcessPoolExecutor
from itertools import cycle
from multiprocessing import get_context
from random import Random

from tests import pooled
from walkfit_core.maths.topology import TOPOLOGIES

AGENTS, FEATURES = 20, 8


def run(topology: str, walks: int, loss: str) -> tuple[float, float]:
    """Return the hops per agent, and the error. Half of the sites have fewer rows than features."""
    random = Random(f"{topology} {walks} {loss}")
    rows = [
        random.randint(1, FEATURES - 1) if site % 2 else round(10 ** random.uniform(1, 3))
        for site in range(AGENTS)
    ]
    seed = random.getrandbits(32)
    frames = pooled.generate(rows, FEATURES, loss, seed)
    result = pooled.simulate(frames, loss=loss, topology=topology, density=0.2, walks=walks, seed=seed)
    assert result.converged, (topology, walks, loss, result.reason)
    return result.hops / AGENTS, pooled.error(result, frames, loss=loss)


if __name__ == "__main__":
    losses = cycle(pooled.FAMILIES)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for topology in TOPOLOGIES:
            runs = [pool.submit(run, topology, walks + 1, next(losses)) for walks in range(AGENTS)]
            passes, errors = zip(*(each.result() for each in runs), strict=True)
            print(
                f"{topology:10} {len(runs)} converged; hops per agent: "
                f"median {statistics.median(passes):.0f}, most {max(passes):.0f}; "
                f"worst error {max(errors):.1e}"
            )
