"""What a followed job costs: a refit's hops beside a fresh fit's, and memory and disk over many refits.

Both are measured in the simulator, and every fit is checked against statsmodels on the pooled rows.
"""

import argparse
import gc
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from tests import pooled
from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_collector.store import Store
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.outcome import Outcome
from walkfit_core.tables import Table, as_table

SITES, ROWS, FEATURES = 20, 500, 9
INTERVAL = 5.0


@dataclass
class Window:
    """A site's source: some of a frame's rows."""

    frame: pd.DataFrame
    start: int
    stop: int

    @property
    def rows(self) -> pd.DataFrame:
        return self.frame.iloc[self.start : self.stop]

    def __call__(self) -> Table:
        return as_table(self.rows)


def windows(sites: int, rows: int, spare: int, features: int, loss: str, seed: int) -> dict[str, Window]:
    frames = pooled.generate([rows + spare] * sites, features, loss, seed)
    return {f"site{index}": Window(frame, 0, rows) for index, frame in enumerate(frames)}


def check(outcome: Outcome, sites: dict[str, Window], loss: str) -> None:
    error = pooled.error(result_of(outcome), [site.rows for site in sites.values()], loss=loss)
    if outcome.status != "converged" or error > 1e-6:
        raise RuntimeError(f"a fit ended as {outcome.status}, {error:.1e} from the pooled one")


def costs(loss: str, seed: int, growing: int) -> list[tuple[int, int]]:
    """A refit's and a fresh fit's hops and control bytes, once `growing` sites have added 1% to all rows."""
    more = SITES * ROWS // 100 // growing
    sites, job = windows(SITES, ROWS, more, FEATURES, loss, seed), Job(target="y", loss=loss, seed=seed)
    world, fits = World(job, sites, follow=INTERVAL), []

    def grow(outcome: Outcome) -> None:
        check(outcome, sites, loss)
        fits.append(outcome)
        for site in list(sites.values())[:growing]:
            site.stop = ROWS + more

    world.on_fit = grow
    world.play_until(lambda: len(fits) == 2, lambda world: None)
    fresh = World(job, sites).play()
    check(fresh, sites, loss)
    results = (result_of(outcome).to_dict() for outcome in (fits[1], fresh))
    return [(result["hops"], result["communication"]["control_bytes"]) for result in results]


def compare(seeds: int) -> None:
    print(f"Costs after 1% more rows: {SITES} sites of {ROWS} rows, {FEATURES} features, {seeds} seeds")
    for loss in ("squared", "logistic"):
        for growing in (1, SITES):
            print(f"{loss}, with new rows at {growing} of the sites")
            measured = np.array([costs(loss, seed, growing) for seed in range(seeds)]).T
            for name, (refit, fresh) in zip(("hops", "control bytes"), measured, strict=True):
                shares = refit / fresh
                print(
                    f"  {name}: refit {refit.mean():,.0f}, fresh {fresh.mean():,.0f}; "
                    f"{refit.sum() / fresh.sum():.0%} ({shares.min():.0%} to {shares.max():.0%})"
                )


def endure(refits: int, folder: Path) -> None:
    """Four sites, one of whose windows moves on by a row after each fit, so that the data stay one size."""
    sites, done = windows(4, 100, refits + 1, 3, "squared", 0), 0
    marks = {refits * tenths // 10 for tenths in (1, 2, 4, 6, 8, 10)}

    def size(pattern: str) -> str:
        return f"{sum(file.stat().st_size for file in folder.glob(pattern) if file.is_file()) / 1e3:,.1f} kB"

    def roll(outcome: Outcome) -> None:
        nonlocal done
        check(outcome, sites, "squared")
        if done in marks:
            gc.collect()
            memory = psutil.Process().memory_info().rss
            print(
                f"{done} refits: {memory / 1e6:.1f} MB and {len(gc.get_objects()):,} objects; "
                f"database {size('runs.db')} and its log {size('runs.db-wal')}; "
                f"coordinator's state {len(world.run.state.dump()):,} B; agents' {size('site*/**/*')}"
            )
        site = sites[f"site{done % len(sites)}"]
        site.start, site.stop, done = site.start + 1, site.stop + 1, done + 1

    def keep_state(world: World) -> None:
        for name in sites:
            world.start_agent(name, state=folder / name)

    print(f"One process with a coordinator, {len(sites)} agents and a collector's store")
    with Store(folder / "runs.db") as store:
        world = World(Job(target="y"), sites, store=store, durable=True, follow=INTERVAL, takeover=30)
        world.on_fit = roll
        world.play_until(lambda: done > refits, keep_state)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--refits", type=int, default=1000)
    options = parser.parse_args()
    if options.seeds:
        compare(options.seeds)
    if options.refits:
        with tempfile.TemporaryDirectory() as scratch:
            endure(options.refits, Path(scratch))
