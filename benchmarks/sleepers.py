"""Simulated fleets that are awake a fifth of the time, and the hops of one that never sleeps."""

import json
import tempfile
from pathlib import Path
from random import Random

import pandas as pd

from benchmarks.common import row, run_parts
from tests import pooled, release, schedules
from tests.fleet import WALKFIT, walkfit

LOSSES = ("squared", "logistic")


def asleep(agents: int = 200) -> None:
    """Each agent is awake for 2 minutes in every 10. The cycles include the set-up."""
    row(f"{agents} agents, 20% awake", "status", "wake cycles", "direct steps", "hops", "error")
    for loss in LOSSES:
        for label, switched_off in (("suspended", False), ("switched off", True)):
            result, error, cycles = schedules.play_asleep(loss, agents, switched_off=switched_off)
            cells = f"{cycles:.1f}", result.direct_steps, result.hops, f"{error:.0e}"
            row(f"{loss}, {label}", result.status, *cells)


def awake(agents: int = 200, seeds: int = 3) -> None:
    """The same problems under this release and the first."""
    row(f"hops per agent, of {agents}", "now", release.FIRST)
    with tempfile.TemporaryDirectory() as folder:
        programs, path = (WALKFIT, release.unpack(Path(folder))), Path(folder, "rows.csv")
        for loss in LOSSES:
            for seed in range(seeds):
                random = Random(seed)
                frames = pooled.generate([random.randint(20, 80) for _ in range(agents)], 9, loss, seed)
                pd.concat(frame.assign(site=f"s{i}") for i, frame in enumerate(frames)).to_csv(
                    path, index=False
                )
                fit = f"--site-column site --target y --loss {loss} --seed {seed} --on simulator --json"
                ended = [walkfit("fit", path, *fit.split(), program=each, check=True) for each in programs]
                row(f"{loss}, seed {seed}", *(f"{json.loads(e.stdout)['hops'] / agents:.1f}" for e in ended))


if __name__ == "__main__":
    run_parts(asleep, awake)
