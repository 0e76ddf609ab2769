"""Fits 2,000 seeded hard regressions in the simulator, and compares each with its exact answer."""

import sys
from collections import Counter

from tests import hard_cases


def main(count: int = 2000, first: int = 0) -> None:
    trials = {seed: hard_cases.play(seed) for seed in range(first, first + count)}
    endings = Counter((hard_cases.LOSSES[seed % 3], trial.ending) for seed, trial in trials.items())
    for (loss, ending), number in sorted(endings.items()):
        print(f"{loss}: {number} {ending}")
    for name in sorted({name for trial in trials.values() for name in trial.ratios}):
        worst = max(trial.ratios.get(name, 0) for trial in trials.values())
        print(f"worst error over its bound, {name}: {worst:.2g}")
    print("fits that left out a standard error:", sum(trial.left_out > 0 for trial in trials.values()))
    for seed, trial in trials.items():
        if trial.complaints or ":" in trial.ending:
            print(f"case {seed}: {'; '.join(trial.complaints) or trial.ending}")
    if any(trial.complaints for trial in trials.values()):
        sys.exit(1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
