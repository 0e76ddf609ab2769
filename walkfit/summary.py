"""A result as plain text."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING

from walkfit_coordinator.job import CENTRAL_NEWTON

if TYPE_CHECKING:
    from walkfit.result import Inference, Result

#: With more sites than this, only those with the highest loss are listed.
_MAX_SITES = 12

#: A site whose mean loss is this many times the median site's is marked.
_ODD = 2.0


def render(result: Result) -> str:
    parts = [_headline(result), _coefficients(result), _quality(result), _sites(result), _absent(result)]
    return "\n\n".join(part for part in [*parts, _cost(result)] if part)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns. Control characters in names are escaped, so they cannot drive the terminal."""
    cells = [[cell if cell.isprintable() else ascii(cell) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, others, widths)]).rstrip() for name, *others in cells
    )


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def size(number: float) -> str:
    for unit in ("B", "kB", "MB"):
        if number < 999.5:
            return f"{number:.3g} {unit}"
        number /= 1000
    return f"{number:,.1f} GB"


def _headline(result: Result) -> str:
    dropped = f" ({result.rows_dropped:,} more dropped for missing values)" if result.rows_dropped else ""
    data = f"{count(result.rows, 'row')} on {count(len(result.agents), 'agent')}{dropped}"
    lines = [f"{result.status}: {result.target}, {result.loss} loss, {data}", result.reason]
    if result.model and result.model.layout.binary:
        layout = result.model.layout
        positive = repr(layout.positive) if layout.positive else f"anything but {layout.negative!r}"
        lines.append(f"The positive class is {positive}.")
    return "\n".join(filter(None, lines))


def _coefficients(result: Result) -> str:
    def row(term: str, value: float, inference: Inference | None) -> list[str]:
        if inference is None:
            return [term, f"{value:.6g}"]
        p_value = "<1e-16" if inference.p_value < 1e-16 else f"{inference.p_value:.2g}"
        spread = [
            f"{inference.standard_error:.4g}",
            p_value,
            f"{inference.lower:.4g}",
            f"{inference.upper:.4g}",
        ]
        return [term, f"{value:.6g}", *spread]

    rows = [row(term, value, result.inference.get(term)) for term, value in result.coefficients.items()]
    if result.intercept or result.intercept_inference:
        rows.insert(0, row("(intercept)", result.intercept or 0, result.intercept_inference))
    header = ["term", "coefficient", "std error", "p-value", "2.5%", "97.5%"]
    return table([header[: len(rows[0])], *rows]) if rows else ""


def _quality(result: Result) -> str:
    parts = []
    if result.r_squared is not None:
        parts.append(f"R² {result.r_squared:.4f}")
    elif result.deviance is not None:
        parts.append(f"deviance {result.deviance:.6g}, against {result.null_deviance:.6g} with no slopes")
    if result.error_estimate is not None:
        parts.append(f"relative distance from the pooled fit {result.error_estimate:.1e}")
    return "; ".join(parts)


def _sites(result: Result) -> str:
    losses = [site.loss for site in result.sites.values() if site.loss is not None]
    if len(result.sites) < 2 or not losses:
        return ""
    median, shown = statistics.median(losses), list(result.sites.items())
    if len(shown) > _MAX_SITES:
        shown = sorted(shown, key=lambda item: -(item[1].loss or 0))[: _MAX_SITES // 2]
    rows = [["site", "rows", "dropped", "mean loss", ""]]
    for name, site in shown:
        odd = f"{site.loss / median:.1f}× the median" if site.loss and site.loss > _ODD * median > 0 else ""
        loss = "" if site.loss is None else f"{site.loss:.4g}"
        rows.append([name, f"{site.rows:,}", f"{site.rows_dropped:,}", loss, odd])
    hidden = len(result.sites) - len(shown)
    return table(rows) + (f"\nand {hidden:,} sites with lower loss, which --json lists" if hidden else "")


def _absent(result: Result) -> str:
    return "\n".join(f"Left out: {name}. {reason}" for name, reason in result.agents_missing.items())


def _cost(result: Result) -> str:
    sent = result.communication
    control = f"{size(sent.control_bytes)} with the coordinator"
    if result.algorithm == CENTRAL_NEWTON:
        return f"{CENTRAL_NEWTON} (a reference, not decentralized): {result.seconds:.3g} s; {control}"
    work = [count(result.walks, "walk")] * bool(result.walks) + [
        count(result.epochs, "epoch"),
        count(result.hops, "hop"),
    ]
    return (
        f"{result.algorithm}: {', '.join(work)}, {result.seconds:.3g} s\n"
        f"{count(sent.vectors, 'vector')} and {size(sent.bytes)} between agents; {control}"
    )
