"""The experiments' results as CSV, and the table of costs."""

from __future__ import annotations

import csv
import io
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from statistics import median_low
from typing import Any, TypeAlias

from walkfit.experiments.studies import Study, Trial
from walkfit.experiments.trace import Trace
from walkfit_core.maths.algorithms.registry import REFERENCES

Row: TypeAlias = dict[str, Any]

_PARAMETERS = ("walks", "rho", "tau", "step", "censor_scale", "censor_decay", "series_terms")


def label(algorithm: str) -> str:
    return f"{REFERENCES[algorithm]} (reference)" if algorithm in REFERENCES else algorithm.upper()


def by_study(trials: Iterable[Trial]) -> dict[Study, list[Trial]]:
    groups = defaultdict(list)
    for trial in trials:
        groups[trial.study].append(trial)
    return dict(groups)


def curves(trials: Iterable[Trial]) -> list[Row]:
    return [
        {**_identity(trial), "walks": trial.parameters.get("walks"), "status": trial.trace.status}
        | point._asdict()
        for trial in trials
        for point in trial.trace.points
    ]


def costs(trials: Iterable[Trial]) -> list[Row]:
    return [_cost(trial, trial.parameters, trial.trace) for trial in trials]


def searches(trials: Iterable[Trial]) -> list[Row]:
    return [
        _cost(trial, parameters, trace) | {"best": parameters == trial.parameters}
        for trial in trials
        for parameters, trace in trial.searched
    ]


def as_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({key: f"{v:.6g}" if isinstance(v, float) else v for key, v in row.items()})
    return text.getvalue()


def as_markdown(rows: Sequence[Mapping[str, str]], *, left: int) -> str:
    """Return a Markdown table that lines up in a terminal too. Only the first `left` columns align left."""
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * (width - 1) + ("-" if i < left else ":") for i, width in enumerate(widths)])
    padded = (
        [cell.ljust(widths[i]) if i < left else cell.rjust(widths[i]) for i, cell in enumerate(line)]
        for line in lines
    )
    return "".join(f"| {' | '.join(line)} |\n" for line in padded)


def cost_table(trials: Iterable[Trial]) -> str:
    """Return one table per figure and network, with medians over the seeds."""
    sections = defaultdict(list)
    for study, group in by_study(trials).items():
        problem, agents, density = asdict(study.setting).values()
        sections[f"Figure {study.figure}: {problem}, N = {agents}, η = {density}"].append(_medians(group))
    return "\n".join(
        f"## {title}\n\n{as_markdown(rows, left=3)}"
        for title, rows in sorted(sections.items(), key=lambda section: section[0].partition(":")[0])
    )


def _medians(group: Sequence[Trial]) -> dict[str, str]:
    study, traces = group[0].study, [trial.trace for trial in group]
    vectors = [trace.end.vectors for trace in traces]

    def count(values: Iterable[float]) -> str:
        return f"{middle:,}" if (middle := median_low(values)) else ""

    return {
        "Method": label(study.algorithm),
        "Parameters": study.regime,
        "Seeds": ", ".join(f"{n} {status}" for status, n in Counter(t.status for t in traces).most_common()),
        "M": count(trial.parameters.get("walks", 0) for trial in group),
        "Accuracy": f"{median_low(trace.end.accuracy for trace in traces):.1e}",
        "Vectors": count(vectors),
        "Least": f"{min(vectors):,}",
        "Most": f"{max(vectors):,}",
        "Of which control": count(trace.control_vectors for trace in traces),
        "Time (ms)": f"{1e3 * median_low(trace.end.seconds for trace in traces):,.1f}",
        "Bytes": count(trace.bytes for trace in traces),
        "Of which polls": count(trace.poll_bytes for trace in traces),
    }


def _identity(trial: Trial) -> Row:
    study = trial.study
    setting = {"figure": study.figure, **asdict(study.setting)}
    return {**setting, "algorithm": study.algorithm, "regime": study.regime, "seed": trial.seed}


def _cost(trial: Trial, parameters: Mapping[str, float], trace: Trace) -> Row:
    return {
        **_identity(trial),
        **{name: parameters.get(name) for name in _PARAMETERS},
        "status": trace.status,
        **trace.end._asdict(),
        **{name: getattr(trace, name) for name in ("control_vectors", "bytes", "polls", "poll_bytes")},
    }
