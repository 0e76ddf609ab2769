"""Exporting a run's record as JSON or CSV, for other programs."""

import csv
import io

from walkfit_collector import view
from walkfit_collector.records import Recording

_COUNTERS = ("seconds", "hops", "vectors", "bytes")
_COLUMNS = ("seconds", "record", "hops", "vectors", "bytes", "control_bytes", "value", "name", "neighbour")


def as_json(recording: Recording) -> str:
    """Return the dashboard's data for a run, but with every coefficient."""
    return view.dumps({**view.build(recording), "coefficients": view.coefficients(recording)})


def as_csv(recording: Recording) -> str:
    """Return a run as one table: its history, and then its agents, coefficients, warnings and totals."""
    run = view.progress(recording)
    curve = run["curve"]
    rows = [
        *(
            {"record": curve["kind"], "value": value, **{name: curve[name][i] for name in _COUNTERS}}
            for i, value in enumerate(curve["value"])
        ),
        *({**survey, "record": "survey", "value": survey["error"]} for survey in run["surveys"]),
        *({**epoch, "record": "epoch", "value": epoch["number"]} for epoch in run["epochs"]),
        *({**event, "record": event["kind"], "name": event["agent"]} for event in run["incidents"]),
        *({"record": "gap", "seconds": start, "value": end - start} for start, end in curve["gaps"]),
    ]
    rows.sort(key=lambda row: row["seconds"])
    rows += [{**agent, "record": "agent", "hops": agent["visits"]} for agent in view.agents(recording)]
    rows += [{**t, "record": "coefficient", "name": t["term"]} for t in view.coefficients(recording)["terms"]]
    rows += [{"record": "warning", "name": warning} for warning in view.warnings(recording)]
    rows.append(
        {"record": "totals", "seconds": run["seconds"], "value": run["error"], "name": run["status"]}
        | run["totals"]
    )
    text = io.StringIO()
    csv.writer(text).writerows(
        [_COLUMNS, *([_escape_formula(row.get(name)) for name in _COLUMNS] for row in rows)]
    )
    return text.getvalue()


def _escape_formula(cell: object) -> object:
    """Guard against CSV injection by putting an apostrophe before text that starts like a formula.

    A spreadsheet would otherwise evaluate the cell, even if it is quoted.
    """
    if isinstance(cell, str) and (cell[:1].isspace() or cell.startswith(tuple("=+-@＝＋－＠"))):
        return f"'{cell}"
    return cell
