"""A result as plain text."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from dataclasses import fields

from walkfit.digits import decimals, to_resolve, vouched
from walkfit.record import Inference, Record
from walkfit_core.maths.algorithms.registry import REFERENCES
from walkfit_core.maths.models import losses

#: With more sites than this, only those with the highest loss are listed.
_MAX_SITES = 12

#: With more unknowns than this, only the first half as many are listed.
_MAX_UNKNOWNS = 20

#: A site whose mean loss is this many times the median site's is marked.
_ODD = 2.0

_LEAST_P_VALUE = 1e-16

_PRIVATE = "The run was private: each site's sums were masked."

_ERRORS = {"robust": "Standard errors are robust (HC0).", "site": "Standard errors are clustered by site."}


def render(result: Record) -> str:
    """Return the model and its warnings, and after them the sites and how the fit was found."""
    if result.loss == losses.OBJECTIVE:
        model = _minimum(result)
    else:
        model = [_headline(result), _coefficients(result), _quality(result)]
    parts = [*model, _absent(result), _warnings(result), _sites(result), _how(result)]
    return "\n\n".join(filter(None, parts))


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


def _minimum(result: Record) -> list[str]:
    lines = [f"{result.status}: the sum of {count(len(result.agents), 'objective')}", result.reason]
    headline = "\n".join(filter(None, [*lines, _PRIVATE * result.private]))
    if (x := result.x) is None:
        return [headline]
    bound = (result.error_estimate or 0) * math.hypot(*x) * result.converged
    shown = list(result.coefficients.items())[: None if len(x) <= _MAX_UNKNOWNS else _MAX_UNKNOWNS // 2]
    unknowns = table([["unknown", "value"], *([name, vouched(value, bound, 8)] for name, value in shown)])
    hidden = f"\nand {len(x) - len(shown):,} more, which `x` and --json have" * (len(shown) < len(x))
    return [headline, unknowns + hidden, f"objective {result.value:.8g}"]


def _headline(result: Record) -> str:
    roles = result.model.layout.roles if result.model else {}
    cause = (
        "missing values" + " or a weight of 0" * ("weights" in roles) + " or no trials" * ("trials" in roles)
    )
    dropped = f" ({result.rows_dropped:,} more dropped for {cause})" if result.rows_dropped else ""
    rows = f"{count(result.rows, 'row')} on " if result.rows else ""  # a run may end before any is counted
    data = f"{rows}{count(len(result.agents), 'agent')}{dropped}"
    lines = [f"{result.status}: {result.target}, {result.loss} loss, {data}", result.reason]
    lines.append(_PRIVATE * result.private)
    if result.model and result.model.layout.binary:
        layout = result.model.layout
        positive = repr(layout.positive) if layout.positive else f"anything but {layout.negative!r}"
        lines.append(f"The positive class is {positive}.")
    if result.model and (classes := result.classes):
        symmetric = f"The coefficients of the {len(classes)} classes sum to zero, term by term."
        lines.append(symmetric if result.model.l2 else f"The reference class is {classes[0]!r}.")
    if result.model:
        layout = result.model.layout
        lines.append(result.model.where and f"It uses only the rows where {result.model.where}.")
        lines.append(
            result.model.last and f"It uses only the last {result.model.last}, by {result.model.time!r}."
        )
        lines.append(layout.trials and f"The target counts the successes in {layout.trials!r} trials.")
        lines.append("The target is read as proportions." * layout.proportions)
        lines.append(layout.weights and f"Weights are {layout.weights!r}, as statsmodels' var_weights (WLS).")
        lines.append(layout.offset and f"The offset is {layout.offset!r}.")
        lines.append(layout.exposure and f"The exposure is {layout.exposure!r}.")
    if result.inference or result.intercept_inference:
        lines.append(_ERRORS.get(result.errors, ""))
    return "\n".join(filter(None, lines))


def _coefficients(result: Record) -> str:
    margins = result.margins

    def row(term: str | None, value: float, inference: Inference | None) -> list[str]:
        name, bound = term or "(intercept)", margins.coefficients.get(term, 0)
        if inference is None:
            return [name, vouched(value, bound, 6)]
        error = inference.standard_error
        margin = margins.inference.get(term, Inference(0, 0, 0, 0))
        return [
            name,
            vouched(value, bound, to_resolve(value, error, 6)),
            vouched(error, margin.standard_error, 4),
            _p_value(inference.p_value, margin.p_value),
            vouched(inference.lower, margin.lower, to_resolve(inference.lower, error, 4)),
            vouched(inference.upper, margin.upper, to_resolve(inference.upper, error, 4)),
        ]

    rows = [row(term, value, result.inference.get(term)) for term, value in result.coefficients.items()]
    if result.intercept or result.intercept_inference:
        rows.insert(0, row(None, result.intercept or 0, result.intercept_inference))
    if not rows:
        return ""
    header = ["term", "coefficient", "std error", "p-value", "2.5%", "97.5%"][: max(map(len, rows))]
    return table([header, *(cells + [""] * (len(header) - len(cells)) for cells in rows)])


def _p_value(value: float, bound: float) -> str:
    if math.isnan(value + bound):
        return ""
    return f"<{_LEAST_P_VALUE:g}" if value + bound < _LEAST_P_VALUE else vouched(value, bound, 2)


def _quality(result: Record) -> str:
    parts, bounds = [], result.bounds
    if result.deviance is not None and result.r_squared is None:
        parts.append(f"deviance {vouched(result.deviance, bounds.get('deviance', 0), 6)}")
        if (null := result.null_deviance) is not None:
            parts[0] += f", against {vouched(null, bounds.get('null_deviance', 0), 6)} with no slopes"
    for figure in fields(result):
        if (label := figure.metadata.get("label")) and (value := getattr(result, figure.name)) is not None:
            bound, places = bounds.get(figure.name, 0), figure.metadata["decimals"]
            text = (
                vouched(value, bound, figure.metadata["digits"])
                if places is None
                else decimals(value, bound, places)
            )
            parts.append(f"{label} {text}")
    return "; ".join(parts)


def _sites(result: Record) -> str:
    losses = [site.loss for site in result.sites.values() if site.loss is not None]
    if len(result.sites) < 2 or not losses:
        return ""
    median, shown = statistics.median(losses), list(result.sites.items())
    if len(shown) > _MAX_SITES:
        shown = sorted(shown, key=lambda item: -(item[1].loss or 0))[: _MAX_SITES // 2]
    rows = [["site", "rows", "dropped", "mean loss", ""]]
    for name, site in shown:
        odd = f"{site.loss / median:.1f}× the median" if site.loss and site.loss > _ODD * median > 0 else ""
        loss = "" if site.loss is None else vouched(site.loss, result.margins.sites.get(name, 0), 4)
        rows.append([name, f"{site.rows:,}", f"{site.rows_dropped:,}", loss, odd])
    hidden = len(result.sites) - len(shown)
    return table(rows) + (f"\nand {hidden:,} sites with lower loss, which --json lists" if hidden else "")


def _absent(result: Record) -> str:
    return "\n".join(f"Left out: {name}. {reason}" for name, reason in result.agents_missing.items())


def _warnings(result: Record) -> str:
    """A site's warning can quote its column names, which must not drive the terminal."""
    return "\n".join(f"Warning: {text if text.isprintable() else ascii(text)}" for text in result.warnings)


def _how(result: Record) -> str:
    """Return the fit's accuracy and its cost in plain words. --json has the counts of epochs and vectors."""
    sent, lines = result.communication, []
    if result.error_estimate is not None:
        goal = "the minimum" if result.loss == losses.OBJECTIVE else "a fit of all the rows in one place"
        lines.append(f"The relative difference from {goal} is about {result.error_estimate:.1g}.")
    took = f"{result.algorithm} took {result.seconds:.3g} s"
    traffic = f"exchanged {size(sent.control_bytes)} with the coordinator"
    if result.algorithm in REFERENCES:
        lines.append(f"{took}, with the coordinator taking every step.")
    else:
        lines.append(f"{took}, in which the agents updated the model {count(result.hops, 'time')}.")
    if sent.bytes:
        relayed = f" ({size(sent.relayed_bytes)} was relayed)" if sent.relayed_bytes else ""
        lines.append(f"The agents sent one another {size(sent.bytes)}{relayed}, and {traffic}.")
    else:
        lines.append(f"The agents sent one another nothing, and {traffic}.")
    return "\n".join(lines)
