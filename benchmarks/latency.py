"""How the number of walks sets the time: 50 gRPC agents, with `--link delay=10ms`."""

import statistics

from walkfit import fleets, sites
from walkfit_coordinator.job.job import Job
from walkfit_core.emulation import Emulation, Link

AGENTS, DELAY, SEEDS = 50, 0.01, 3


def main() -> None:
    sources, emulation = sites.generated("least-squares", AGENTS, seed=0), Emulation(Link(DELAY))
    seconds = {}
    for walks in (1, 5, 10, None, 25, 35, 50):
        jobs = [
            Job(target="y", intercept=False, density=0.3, walks=walks, seed=seed) for seed in range(SEEDS)
        ]
        outcomes = [fleets.conduct("processes", job, sources, emulation=emulation) for job in jobs]
        assert all(outcome.status == "converged" for outcome in outcomes)
        seconds[walks] = statistics.median(outcome.seconds for outcome in outcomes)
        passes = statistics.median(outcome.hops for outcome in outcomes) / AGENTS
        label = walks or f"{outcomes[0].walks} (default)"
        print(f"M={label}: {seconds[walks]:.2f} s, {passes:.0f} hops per agent")
    print(f"ten walks are {seconds[1] / seconds[10]:.1f} times as fast as one")
    print(f"the default takes {seconds[None] / min(seconds.values()):.2f} times the best")


if __name__ == "__main__":
    main()
