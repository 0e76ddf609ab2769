"""Which method suits which network: the time to a certified answer across delay, rate and sleep."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

import numpy as np

from walkfit import sites
from walkfit.experiments import tables
from walkfit.simulator.world import World
from walkfit_agent.site.sources import Source
from walkfit_coordinator.job.job import Job
from walkfit_core.emulation import Emulation
from walkfit_core.files import write_atomically
from walkfit_core.maths.algorithms.registry import REFERENCES
from walkfit_core.maths.models.losses import Logistic
from walkfit_core.tables import as_table

METHODS = ("ipw-admm", "d-admm", *REFERENCES)

#: The correlation of each column with the one before it.
_CORRELATION = 0.3


@dataclass(frozen=True)
class Model:
    """A logistic regression on generated data, with `rows` rows at each agent."""

    features: int
    #: The standard deviation of a column's mean across the sites. Within a site, a column's is 1.
    spread: float
    agents: int = 12
    rows: int = 300

    @property
    def label(self) -> str:
        return f"{self.features} features, sites {'differ' if self.spread else 'alike'}"


@dataclass(frozen=True)
class Sweep:
    """One column of the figure. Each of `values` goes in turn into the `{}` of `link` or `sleep`."""

    title: str
    axis: str
    values: tuple[float, ...]
    link: str
    sleep: str | None = None
    #: Whether the coordinator has one link, whose rate is split equally among the agents.
    shared: bool = False
    #: The number of seeds. Each gives another schedule of sleep, and another graph.
    seeds: int = 1


@dataclass(frozen=True)
class Case:
    """One run to time: an algorithm on a model, at one value of a sweep and with one seed."""

    model: Model
    sweep: Sweep
    value: float
    algorithm: str
    seed: int

    @property
    def flags(self) -> tuple[str, str | None]:
        link, sleep = self.sweep.link, self.sweep.sleep
        return link.format(self.value), sleep and sleep.format(self.value)


@dataclass(frozen=True)
class Timing:
    """The time and traffic that one case took."""

    case: Case
    status: str
    #: The simulated time from the agents' first connection to their dismissal.
    seconds: float
    bytes: int
    control_bytes: int
    direct_steps: int


MODELS = (Model(10, 0.3), Model(150, 0.0), Model(150, 0.3))
QUICK_MODELS = (Model(2, 0.3, agents=3, rows=40),)

_RATES = (0.2, 1, 10, 100)
SWEEPS = (
    Sweep("Delay, at 10 Mbit/s", "One-way delay (ms)", (1, 10, 100, 1000), "delay={}ms,rate=10Mbit"),
    Sweep("Rate, at 20 ms", "Mbit/s", _RATES, "delay=20ms,rate={}Mbit"),
    Sweep(
        "The same, but agents share\nthe coordinator's rate",
        "Mbit/s",
        _RATES,
        "delay=20ms,rate={}Mbit",
        shared=True,
    ),
    Sweep(
        "Sleep, at 20 ms and 1 Mbit/s",
        "Awake (% of each minute)",
        (5, 20, 50, 90),
        "delay=20ms,rate=1Mbit",
        "awake={}%,cycle=60s",
        seeds=3,
    ),
)


def cases(models: Sequence[Model]) -> Iterator[Case]:
    for model, sweep in itertools.product(models, SWEEPS):
        for value, algorithm, seed in itertools.product(sweep.values, METHODS, range(sweep.seeds)):
            yield Case(model, sweep, value, algorithm, seed)


def measure(case: Case) -> Timing:
    job = Job(target="y", loss="logistic", algorithm=case.algorithm, seed=case.seed)
    world = World(job, _sources(case.model), emulation=Emulation.parse(*case.flags, case.seed))
    world.wires.sharers = case.model.agents if case.sweep.shared else 1
    outcome = world.play()
    seconds = next(iter(world.devices.values())).now()
    return Timing(case, outcome.status, seconds, outcome.bytes, outcome.control_bytes, outcome.direct_steps)


def write(timings: Sequence[Timing], folder: Path) -> None:
    write_atomically(folder / "networks.csv", tables.as_csv([_row(timing) for timing in timings]))
    _draw(timings, folder / "networks.png")


@cache
def _sources(model: Model) -> dict[str, Source]:
    random = np.random.default_rng(0)
    truth = random.normal(size=model.features) / np.sqrt(model.features)
    parts = []
    for _ in range(model.agents):
        columns = random.normal(size=(model.rows, model.features))
        for index in range(1, model.features):
            columns[:, index] *= np.sqrt(1 - _CORRELATION**2)
            columns[:, index] += _CORRELATION * columns[:, index - 1]
        columns += random.normal(0, model.spread, model.features)
        target = random.random(model.rows) < Logistic().mean(columns @ truth)
        parts.append(as_table((columns, target.astype(float)), "y"))
    return sites.numbered(parts)


def _row(timing: Timing) -> tables.Row:
    case, measured = timing.case, asdict(timing)
    del measured["case"]
    conditions = dict(zip(("link", "sleep"), case.flags, strict=True)) | {"shared": case.sweep.shared}
    return asdict(case.model) | conditions | {"algorithm": case.algorithm, "seed": case.seed} | measured


def _median_seconds(timings: Sequence[Timing]) -> float:
    """Return the median time, counting a run with no certified answer as infinitely long."""
    return float(np.median([each.seconds if each.status == "converged" else np.inf for each in timings]))


def _draw(timings: Sequence[Timing], path: Path) -> None:
    from walkfit.experiments import drawing

    models = list(dict.fromkeys(timing.case.model for timing in timings))
    pens = drawing.pens(METHODS)
    groups: dict[tuple[Model, Sweep, str, float], list[Timing]] = {}
    for timing in timings:
        case = timing.case
        groups.setdefault((case.model, case.sweep, case.algorithm, case.value), []).append(timing)
    with drawing.figure([path], 8.4, 1.0 + 2.1 * len(models)) as figure:
        grid = figure.subplots(len(models), len(SWEEPS), sharex="col", sharey="row", squeeze=False)
        for row, model in zip(grid, models, strict=True):
            row[0].set_ylabel(f"{model.label}\nSeconds to a certified answer")
            for axes, sweep in zip(row, SWEEPS, strict=True):
                axes.set(xscale="log", yscale="log", ymargin=0.14)
                axes.set_xticks(sweep.values, [f"{value:g}" for value in sweep.values])
                axes.minorticks_off()
                for place, (name, pen) in enumerate(pens.items()):
                    seconds = [_median_seconds(groups[model, sweep, name, value]) for value in sweep.values]
                    line = pen.line(sweep.values, [each if each < np.inf else np.nan for each in seconds])
                    line.set(marker="o", markersize=2.2)
                    axes.add_line(line)
                    missed = [
                        value for value, each in zip(sweep.values, seconds, strict=True) if each == np.inf
                    ]
                    marks = drawing.mark("failed", pen.colour)
                    marks.set(data=(missed, [0.99 - 0.03 * place] * len(missed)), clip_on=False)
                    marks.set(transform=axes.get_xaxis_transform(), in_layout=False)
                    axes.add_artist(marks)
                axes.autoscale_view()
        for top, bottom, sweep in zip(grid[0], grid[-1], SWEEPS, strict=True):
            top.set_title(sweep.title)
            bottom.set_xlabel(sweep.axis)
        lines = [
            pen.line(label=f"{name} (reference)" if name in REFERENCES else name)
            for name, pen in pens.items()
        ]
        no_answer = drawing.mark("failed")
        no_answer.set_label("no answer")
        drawing.legend(figure, [*lines, no_answer], set(), columns=len(lines) + 1)
