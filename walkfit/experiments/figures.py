"""The paper's Figures 2, 3 and 4. The median seed is drawn in full, and the others faintly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from walkfit.experiments import drawing
from walkfit.experiments.drawing import PENS, Pen
from walkfit.experiments.problem import Setting
from walkfit.experiments.studies import Study, Trial
from walkfit.experiments.tables import by_study, label
from walkfit.experiments.trace import TARGET

_COSTS = {"vectors": "Communication (vectors)", "seconds": "Simulated time (s)"}
_PROBLEMS = {"least-squares": "Least squares", "logistic": "Logistic regression"}
_REGIMES = {"printed": "the paper's printed parameters", "tuned": "each method at its best parameters"}

_SELF_TUNING = Pen("black", width=1.9)
_TIMED_POLLS = Pen(PENS["ipw-admm"].colour, (1, 1))
_BY_WALKS = (Pen("#E69F00"), Pen("#009E73", (5, 1.2, 1, 1.2)), Pen("#0072B2", (3, 1.2)), Pen("black"))

#: A plot begins where its first curve has come this close to x*, which leaves out a long flat start.
_VISIBLY_MOVED = 0.2


@dataclass(frozen=True)
class _Series:
    name: str
    pen: Pen
    trials: list[Trial]


def draw(trials: Sequence[Trial], folder: Path, formats: Sequence[str]) -> None:
    groups = by_study(trials)

    def paths(stem: str) -> list[Path]:
        return [folder / f"{stem}.{suffix}" for suffix in formats]

    for number in (2, 4):
        settings = list(dict.fromkeys(study.setting for study in groups if study.figure == number))
        problem = _PROBLEMS[settings[0].problem]
        for regime, caption in _REGIMES.items():
            columns = {_network(setting): _methods(groups, number, setting, regime) for setting in settings}
            _grid(paths(f"figure-{number}-{regime}"), f"{problem}, with {caption}", columns)

    largest = next(study.setting for study in groups if study.figure == 3)
    title = f"{_PROBLEMS[largest.problem]}, {_network(largest)}"
    _grid(paths("figure-3"), f"The number of walks. {title}", _walks(groups), same_span=True)
    with drawing.figure(paths("summary"), 7.2, 3.5) as figure:
        series = _methods(groups, 2, largest, "tuned")
        row = figure.subplots(1, 2, sharey=True)
        for axes, cost in zip(row, _COSTS, strict=True):
            _panel(axes, series, cost, diverged=False)
        row[0].set_ylabel("Accuracy")
        _finish(figure, f"{title}, with {_REGIMES['tuned']}", series, {"converged", "not-converged"})


def _network(setting: Setting) -> str:
    return f"$N$ = {setting.agents}, $\\eta$ = {setting.density}"


def _methods(groups: dict[Study, list[Trial]], figure: int, setting: Setting, regime: str) -> list[_Series]:
    series = []
    for study, trials in groups.items():
        if (study.figure, study.setting) != (figure, setting):
            continue
        if study.regime == regime:
            series.append(_Series(label(study.algorithm), PENS[study.algorithm], trials))
        elif study.regime == f"{regime}, polls timed":
            series.append(_Series("IPW-ADMM, polls timed", _TIMED_POLLS, trials))
        elif study.regime == "self-tuning":
            series.append(_Series("Self-tuning, with surveys", _SELF_TUNING, trials))
    return series


def _walks(groups: dict[Study, list[Trial]]) -> dict[str, list[_Series]]:
    columns: dict[str, list[_Series]] = {}
    for study, trials in groups.items():
        if study.figure == 3:
            printed = f"{label(study.algorithm)}, $\\rho$ = 1, $\\tau$ = 3"
            series = columns.setdefault(
                printed if study.regime == "printed" else "Self-tuning, with surveys", []
            )
            series.append(_Series(f"$M$ = {study.walks}", _BY_WALKS[len(series)], trials))
    return columns


def _grid(
    paths: list[Path], title: str, columns: dict[str, list[_Series]], *, same_span: bool = False
) -> None:
    """Draw one column per entry, with accuracy against communication above and against time below."""
    statuses = {trial.trace.status for column in columns.values() for s in column for trial in s.trials}
    with drawing.figure(paths, 7.2, 5.3) as figure:
        rows = figure.subplots(2, len(columns), sharey=True, squeeze=False)
        everything = [series for column in columns.values() for series in column]
        for row, cost in zip(rows, _COSTS, strict=True):
            for axes, column in zip(row, columns.values(), strict=True):
                _panel(axes, column, cost, diverged="diverged" in statuses)
                axes.set_xlim(_span(everything if same_span else column, cost))
            row[0].set_ylabel("Accuracy")
        for axes, heading in zip(rows[0], columns, strict=True):
            axes.set_title(heading)
        _finish(figure, title, next(iter(columns.values())), statuses)


def _panel(axes: Axes, column: list[_Series], cost: str, *, diverged: bool) -> None:
    drawing.frame(axes, TARGET, 100 if diverged else 2)
    for series in column:
        if series.pen is _TIMED_POLLS and cost == "vectors":
            continue  # it lies on IPW-ADMM's curve
        ranked = sorted(series.trials, key=lambda trial: _rank(trial, cost))
        for place, trial in enumerate(ranked):
            trace = trial.trace
            x, y = (
                [getattr(point, cost) for point in trace.points],
                [point.accuracy for point in trace.points],
            )
            drawing.curve(axes, x, y, series.pen, trace.status, faint=place != (len(ranked) - 1) // 2)
    axes.set(xlabel=_COSTS[cost], xlim=_span(column, cost))


def _rank(trial: Trial, cost: str) -> tuple[int, float]:
    trace = trial.trace
    if trace.status == "not-converged":
        return 1, trace.end.accuracy
    return 0 if trace.arrived else 2, getattr(trace.end, cost)


def _span(column: list[_Series], cost: str) -> tuple[float, float]:
    points = [point for series in column for trial in series.trials for point in trial.trace.points]
    moved = [getattr(point, cost) for point in points if point.accuracy < _VISIBLY_MOVED]
    return min(moved) / 2.5, max(getattr(point, cost) for point in points) * 1.5


def _finish(figure: Figure, title: str, column: list[_Series], statuses: set[str]) -> None:
    figure.suptitle(title, fontsize=9.5)
    lines = [series.pen.line(label=series.name) for series in column]
    drawing.legend(figure, lines, statuses, columns=4 if len(lines) > 5 else 6)
