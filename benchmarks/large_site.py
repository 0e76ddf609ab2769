"""One agent with a large CSV file of 20 features: from its start to its first survey, and its peak memory."""

import re
import statistics
import time
from pathlib import Path

import numpy as np

from benchmarks import common
from walkfit import background
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.server.service import coordinating
from walkfit_core.wire.collector_pb2 import RunBatch
from walkfit_core.wire.tls.security import Security

FEATURES, BLOCK_ROWS, DIGITS = 20, 1000, 7


def write_sample(path: Path, rows: int) -> None:
    block = np.random.default_rng(0).normal(size=(BLOCK_ROWS, FEATURES + 1))
    block[:, -1] = block[:, -1] + block[:, 0] > 0
    text = "".join(",".join(f"{value:.{DIGITS}g}" for value in row) + "\n" for row in block)
    with path.open("w") as file:
        print(*(f"x{position}" for position in range(FEATURES)), "y", sep=",", file=file)
        file.writelines(text for _ in range(rows // BLOCK_ROWS))


async def measure(rows: int, loss: str) -> tuple[float, float, float]:
    """Seconds until the agent is ready, seconds until the result, and its peak bytes."""
    ready = []

    def note(batch: RunBatch) -> None:
        if batch.events[0].HasField("planned"):
            ready.append(time.perf_counter())

    with common.scratch_fleet() as fleet:
        write_sample(path := fleet.folder / "site.csv", rows)
        job, listen = Job(target="y", loss=loss), fleet.coordinator_address
        async with coordinating(job, Quorum(1), listen=listen, security=Security(), sink=note) as (
            run,
            _,
        ):
            started, agent = time.perf_counter(), fleet.agent("large", path)
            assert (await run.conduct()).status == "converged"
            finished = time.perf_counter()
        peak = re.findall(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{agent.process.pid}/status").read_text())[0]
    return ready[0] - started, finished - started, int(peak) * 1024


if __name__ == "__main__":
    for loss in ("squared", "logistic"):
        for rows in (100_000, 1_000_000):
            runs = [background.run(measure(rows, loss)) for _ in range(3)]
            ready, whole, peak = map(statistics.median, zip(*runs, strict=True))
            print(
                f"{loss}, {rows:,} rows: ready in {ready:.2f} s, fitted in {whole:.2f} s, "
                f"peak {peak / 1e6:.0f} MB = {peak / (8 * rows * FEATURES):.1f} × the matrix"
            )
