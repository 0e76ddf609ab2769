"""Running every study, and writing its figures and tables."""

from __future__ import annotations

import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from walkfit.experiments import networks, tables
from walkfit.experiments.studies import Study, Suite, Trial, conduct, studies
from walkfit_core.files import write_atomically

T = TypeVar("T")
R = TypeVar("R")


def measure(suite: Suite, jobs: int, progress: Callable[[int, int], None]) -> list[Trial]:
    """Run every study, and return the trials in order. The result does not depend on the number of `jobs`."""
    planned = list(studies(suite))
    longest_first = sorted(planned, key=lambda study: (-study.setting.agents, study.regime != "tuned"))
    done: dict[Study, list[Trial]] = {}
    for trials in _each(partial(conduct, suite=suite), longest_first, jobs):
        done[trials[0].study] = trials
        progress(len(done), len(planned))
    return [trial for study in planned for trial in done[study]]


def write(trials: Sequence[Trial], folder: Path, formats: Sequence[str]) -> None:
    from walkfit.experiments import figures

    for number in (2, 3, 4):
        curves = tables.curves(trial for trial in trials if trial.study.figure == number)
        write_atomically(folder / f"figure-{number}.csv", tables.as_csv(curves))
    write_atomically(folder / "costs.csv", tables.as_csv(tables.costs(trials)))
    write_atomically(folder / "searches.csv", tables.as_csv(tables.searches(trials)))
    write_atomically(folder / "costs.md", tables.cost_table(trials))
    figures.draw(trials, folder, formats)


def time_networks(
    models: Sequence[networks.Model], jobs: int, progress: Callable[[int, int], None]
) -> list[networks.Timing]:
    planned = list(networks.cases(models))
    done = {}
    for timing in _each(networks.measure, planned, jobs):
        done[timing.case] = timing
        progress(len(done), len(planned))
    return [done[case] for case in planned]


def _each(work: Callable[[T], R], planned: Sequence[T], jobs: int) -> Iterator[R]:
    """Yield the result of `work` on each item, in any order, using `jobs` processes."""
    if jobs == 1:
        yield from map(work, planned)
        return
    # Ctrl-C is left to the parent, which ends the workers as it leaves the block.
    with multiprocessing.get_context("spawn").Pool(
        jobs, signal.signal, (signal.SIGINT, signal.SIG_IGN)
    ) as pool:
        yield from pool.imap_unordered(work, planned)
