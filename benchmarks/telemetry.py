"""What a collector costs: fits with and without one, in alternation.

Each part takes a number of pairs and then sizes of fleet: `python -m benchmarks.telemetry tuned 12 200`.
"""

import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import row, run_parts, timed_fit


def tuned(pairs: int = 9, *sizes: int) -> None:
    """Self-tuning runs. They are short, so most of the cost is in connecting and in the last batches."""
    for agents in sizes or (8, 50, 200):
        _compare(f"{agents} agents", pairs, "--agents", agents)


def long(pairs: int = 5, *sizes: int) -> None:
    """Runs with the paper's parameters, in which each agent sends many batches."""
    flags = ("--algorithm", "pw-admm", "--rho", 1, "--tau", 10, "--walks", 4)
    for agents in sizes or (20,):
        _compare(f"{agents} agents, a long run", pairs, "--agents", agents, *flags)


def _compare(label: str, pairs: int, *flags: object) -> None:
    """The cost is taken pair by pair, as the machine's speed drifts. Its quartiles show the noise."""
    without, kept = [], []
    for pair in range(pairs):
        with tempfile.TemporaryDirectory() as folder:
            turns = [(without, []), (kept, ["--db", Path(folder, "log.db")])]
            for times, collector in reversed(turns) if pair % 2 else turns:
                times.append(_times(*flags, *collector))
    row(label, "without", "with", "median cost", "quartiles")
    for name in without[0]:
        before, after = [times[name] for times in without], [times[name] for times in kept]
        costs = [b / a - 1 for a, b in zip(before, after, strict=True)]
        low, median, high = np.percentile(costs, [25, 50, 75])
        seconds = (f"{np.median(each):.2f} s" for each in (before, after))
        row(f"  {name}", *seconds, f"{median:+.1%}", f"{low:+.0%} to {high:+.0%}")


def _times(*flags: object) -> dict[str, float]:
    """The solve leaves out start-up and the last batches. CPU is that of the command and its workers."""
    before = _children_cpu_seconds()
    fit = timed_fit("--synthetic", "least-squares", *flags)
    cpu = _children_cpu_seconds() - before
    return {"solve, wall": fit.result["seconds"], "command, wall": fit.seconds, "command, CPU": cpu}


def _children_cpu_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


if __name__ == "__main__":
    run_parts(tuned, long)
