"""The table, files and plot of `walkfit compare`, which runs several algorithms on one fleet."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from walkfit.experiments import tables
from walkfit.experiments.tables import Row
from walkfit_collector.store import Store
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.outcome import Outcome
from walkfit_core.files import write_atomically
from walkfit_core.maths.algorithms.baselines import BASELINES
from walkfit_core.maths.algorithms.registry import BUILT_IN, CENTRAL_LBFGS, REFERENCES


@dataclass(frozen=True)
class Entry:
    """One algorithm's run."""

    name: str
    outcome: Outcome
    #: At each survey: the bytes so far, control traffic included, the time and the error.
    surveys: list[tuple[int, float, float]]

    @classmethod
    def read(cls, name: str, outcome: Outcome, db: Path) -> Entry:
        with Store(db) as store:
            events = store.recording(outcome.run, samples=False).all("surveyed")
        surveys = [
            (e.surveyed.totals.bytes + e.surveyed.totals.control_bytes, e.seconds, e.surveyed.error)
            for e in events
        ]
        # Later surveys only fetch x* for the collector, and the run is not charged for them.
        return cls(name, outcome, [survey for survey in surveys if survey[1] <= outcome.seconds])

    @property
    def label(self) -> str:
        return f"{self.name} (reference)" if self.outcome.job.algorithm in REFERENCES else self.name

    def row(self) -> Row:
        outcome = self.outcome
        error = outcome.answer.error if outcome.answer else None
        counters = ("hops", "vectors", "bytes", "control_bytes", "seconds", "reason")
        return {
            "algorithm": self.name,
            "reference": outcome.job.algorithm in REFERENCES,
            "status": outcome.status,
            "error": error if error is not None and math.isfinite(error) else None,
            **{name: getattr(outcome, name) for name in counters},
        }


def usable(job: Job) -> list[str]:
    """Return the built-in algorithms that can fit this model. A central job gets only the central ones."""
    unable = [*BASELINES] * bool(job.l1) + [CENTRAL_LBFGS] * (job.errors != "classical")
    return [name for name in (REFERENCES if job.is_central else BUILT_IN) if name not in unable]


def write(entries: Sequence[Entry], folder: Path, *, simulated: bool) -> None:
    write_atomically(folder / "comparison.csv", tables.as_csv([entry.row() for entry in entries]))
    write_atomically(folder / "comparison.json", as_json(entries))
    _plot(entries, folder / "comparison.png", simulated=simulated)


def as_json(entries: Sequence[Entry]) -> str:
    return json.dumps([entry.row() for entry in entries], allow_nan=False) + "\n"


def table(entries: Sequence[Entry]) -> str:
    def cells(entry: Entry) -> dict[str, str]:
        row = entry.row()
        return {
            "algorithm": entry.label,
            "status": row["status"],
            "error": "" if row["error"] is None else f"{row['error']:.1e}",
            **{
                key.replace("_", " "): f"{row[key]:,}"
                for key in ("hops", "vectors", "bytes", "control_bytes")
            },
            "seconds": f"{row['seconds']:.3g}",
        }

    return tables.as_markdown([cells(entry) for entry in entries], left=2)


def _plot(entries: Sequence[Entry], path: Path, *, simulated: bool) -> None:
    from walkfit.experiments import drawing

    costs = ("Bytes, with control traffic", "Simulated time (s)" if simulated else "Time (s)")
    pens: list[drawing.Pen] = []
    usual = drawing.pens(entry.outcome.job.algorithm for entry in entries)
    for entry in entries:
        pen = usual[entry.outcome.job.algorithm]
        while pen in pens:  # the same algorithm with other parameters
            pen = replace(pen, dashes=(*(pen.dashes or (7, 1.5)), 0.5, 1.5))
        pens.append(pen)
    statuses: set[str] = {entry.outcome.status for entry in entries}
    with drawing.figure([path], 7.2, 3.5) as figure:
        row = figure.subplots(1, 2, sharey=True)
        for place, (axes, cost) in enumerate(zip(row, costs, strict=True)):
            drawing.frame(axes, entries[0].outcome.job.tolerance / 10, 100 if "diverged" in statuses else 3)
            axes.set_xlabel(cost)
            for entry, pen in zip(entries, pens, strict=True):
                x, errors = (
                    [survey[place] for survey in entry.surveys],
                    [survey[2] for survey in entry.surveys],
                )
                drawing.curve(axes, x, errors, pen, entry.outcome.status)
        row[0].set_ylabel("Relative error at each survey")
        lines = [pen.line(label=entry.label) for entry, pen in zip(entries, pens, strict=True)]
        drawing.legend(figure, lines, statuses, columns=4)
