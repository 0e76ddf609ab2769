"""Simulated time beside the time over gRPC, on links of 20 ms and 1 Mbit/s. It fails if they are 25% apart.

The simulator's times with the delay alone and with the rate alone show that both matter.
"""

import sys

from benchmarks.common import row
from tests import pooled
from walkfit import fleets
from walkfit_coordinator.job.job import Job
from walkfit_core.emulation import Emulation

AGENTS, ROWS, FEATURES = 8, 400, 100
DELAY, RATE = "delay=20ms", "rate=1Mbit"
TARGET = 0.25


def main() -> None:
    sources = pooled.sources(pooled.chained(0.3, [ROWS] * AGENTS, FEATURES, "squared"))

    def seconds(job: Job, on: str, link: str) -> float:
        outcome = fleets.conduct(on, job, sources, emulation=Emulation.parse(link, None))
        assert outcome.status == "converged", outcome.reason
        return outcome.seconds

    row("seconds", "delay alone", "rate alone", "simulated", "over gRPC", "simulated is")
    gaps = []
    for algorithm in ("ipw-admm", "d-admm"):
        job, both = Job(target="y", algorithm=algorithm), f"{DELAY},{RATE}"
        times = [seconds(job, "simulator", link) for link in (DELAY, RATE, both)]
        real = seconds(job, "processes", both)
        gaps.append(times[-1] / real - 1)
        row(algorithm, *(f"{each:.2f}" for each in (*times, real)), f"{gaps[-1]:+.0%}")
    if max(map(abs, gaps)) > TARGET:
        sys.exit(f"They are over {TARGET:.0%} apart.")


if __name__ == "__main__":
    main()
