"""What all plots share. Importing this loads matplotlib, but never a GUI back end."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, LogLocator, NullLocator

from walkfit_core.maths.algorithms.registry import CENTRAL_LBFGS, CENTRAL_NEWTON

_STYLE = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "0.92",
    "grid.linewidth": 0.5,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.frameon": False,
    "legend.fontsize": 7.5,
    "legend.handlelength": 2.8,
    "legend.columnspacing": 1.4,
    "pdf.fonttype": 42,
}


@dataclass(frozen=True)
class Pen:
    """The colour, dashes and width with which one algorithm's curves are drawn."""

    colour: str
    #: The lengths of the dashes and gaps. Walks are solid, and each baseline has its own dashes.
    dashes: tuple[float, ...] = ()
    width: float = 1.3

    def line(self, x: Sequence[float] = (), y: Sequence[float] = (), label: str = "") -> Line2D:
        style = (0, self.dashes) if self.dashes else None
        return Line2D(x, y, color=self.colour, linestyle=style, linewidth=self.width, label=label)


#: Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
PENS = {
    "w-admm": Pen("#E69F00"),
    "pw-admm": Pen("#56B4E9"),
    "ipw-admm": Pen("#0072B2"),
    "d-admm": Pen("#D55E00", (4, 1.5)),
    "coca": Pen("#009E73", (5, 1.2, 1, 1.2)),
    "extra": Pen("#CC79A7", (2, 1)),
    "dgd": Pen("#555555", (1, 1.2)),
    "nn-k": Pen("#999999", (3, 1, 1, 1, 1, 1)),
    CENTRAL_NEWTON: Pen("black", width=0.9),
    CENTRAL_LBFGS: Pen("black", (6, 2), width=0.9),
}

#: Users' algorithms take these pens in turn.
_USERS_PENS = tuple(Pen(colour, width=2.0) for colour in ("#882255", "#999933", "#332288", "#44AA99"))

#: The marker at the end of a curve, by status. A run that was stopped by comparing it with x* has none.
_MARKS = {"converged": "v", "diverged": "X", "not-converged": "o", "failed": "s"}
_MEANINGS = {"converged": "certified by a survey", "not-converged": "stopped short"}


def pens(algorithms: Iterable[str]) -> dict[str, Pen]:
    spare = cycle(_USERS_PENS)
    return {name: PENS.get(name) or next(spare) for name in dict.fromkeys(algorithms)}


@contextmanager
def figure(paths: Sequence[Path], width: float, height: float) -> Iterator[Figure]:
    """Yield a figure of this size in inches, and save it to each of `paths` when the block ends."""
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        drawn = Figure((width, height), dpi=200, layout="constrained")
        yield drawn
        for path in paths:
            drawn.savefig(path)


def frame(axes: Axes, bottom: float, top: float) -> None:
    """Make both axes logarithmic, with accuracy from `bottom` to `top`."""
    axes.set(xscale="log", yscale="log", ylim=(bottom, top))
    axes.yaxis.set_major_locator(FixedLocator([10.0**power for power in range(-16, 17, 2)]))
    axes.xaxis.set_major_locator(LogLocator(numticks=7))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_locator(NullLocator())


def curve(
    axes: Axes, x: Sequence[float], y: Sequence[float], pen: Pen, status: str, *, faint: bool = False
) -> None:
    """Draw one run's curve. One that diverges is cut where it leaves the plot, and marked there."""
    bottom, top = axes.get_ylim()
    y = [max(value, bottom) for value in y]  # so that a curve still ends at its whole cost
    if status == "diverged":
        inside = max((place + 1 for place, value in enumerate(y[:-1]) if value < top), default=0)
        x, y = x[: inside + 1], [*y[:inside], top]
    line = pen.line(x, y)
    if faint:
        line.set(linewidth=0.5, linestyle="-", alpha=0.25, zorder=1.8)
    axes.add_line(line)
    if status in _MARKS and len(x) and not faint:
        end = mark(status, pen.colour)
        end.set(data=([x[-1]], [min(y[-1], top)]), clip_on=False, zorder=3, in_layout=False)
        axes.add_line(end)
    axes.autoscale_view(scaley=False)


def mark(status: str, colour: str = "0.25") -> Line2D:
    """Return the marker for the end of a curve. It has no position yet, so it also serves in a legend."""
    hollow = status == "not-converged"
    return Line2D(
        [],
        [],
        linestyle="",
        marker=_MARKS[status],
        markersize=3.5 if hollow else 6,
        markerfacecolor="white" if hollow else colour,
        markeredgecolor=colour if hollow else "white",
        markeredgewidth=0.9 if hollow else 0.4,
        label=_MEANINGS.get(status, status),
    )


def legend(drawn: Figure, lines: Sequence[Line2D], statuses: set[str], columns: int) -> None:
    marks = [mark(status) for status in _MARKS if status in statuses]
    drawn.legend(handles=[*lines, *marks], loc="outside lower center", ncols=columns)
