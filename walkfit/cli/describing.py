"""The `walkfit describe` command, which summarises a fleet's data before any fit."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from walkfit.cli import flags, job_flags, streams
from walkfit.cli.help import option
from walkfit.cli.jobs import AsJson, Remote
from walkfit.cli.streams import printable
from walkfit_core.errors import InputError
from walkfit_core.help_groups import Group

if TYPE_CHECKING:
    from walkfit_coordinator.run.data_summary import DataSummary
    from walkfit_coordinator.run.summary_run import SummaryRequest
    from walkfit_core.tables import ReadOptions

#: A table shows this many of a column's labels, commonest first. The output of --json has them all.
_MAX_LABELS = 6


@flags.grouped(options=job_flags.of_description, reading=flags.reading)
def describe(
    *,
    files: Annotated[
        list[Path] | None, Argument(help="Data files. Each is one site.", metavar="FILE...")
    ] = None,
    site_column: Annotated[
        str | None, option(Group.DATA, "Make one site for each value of this column.", "COL")
    ] = None,
    agents: Annotated[int | None, option(Group.DATA, "Split the rows into this many sites.", "N")] = None,
    coordinator: Annotated[
        str | None,
        option(
            Group.FLEET,
            "Instead of files, describe the fleet of this coordinator, which must run with --serve.",
            flags.ADDRESS,
            envvar="WALKFIT_COORDINATOR",
        ),
    ] = None,
    tls: Annotated[
        Path | None,
        option(
            Group.FLEET,
            "An operator's folder from `walkfit certs`, for mutual TLS.",
            "DIR",
            envvar="WALKFIT_TLS",
        ),
    ] = None,
    expect: Annotated[int | None, option(Group.FLEET, "How many agents to wait for.", "N", min=1)] = None,
    patience: Annotated[
        float | None, option(Group.FLEET, "How long to wait for a missing agent.", "SECONDS")
    ] = None,
    options: dict[str, Any],
    reading: Any,
    as_json: AsJson = False,
) -> None:
    """Summarise each column, overall and per site."""
    from walkfit_coordinator.run.summary_run import SummaryRequest
    from walkfit_core.tables import ReadOptions

    request = SummaryRequest(**options)
    if files:
        if coordinator and coordinator != os.environ.get("WALKFIT_COORDINATOR"):
            raise InputError("Give files or --coordinator, not both.")
        summary = _of_files(files, request, reading, site_column, agents)
    elif not coordinator:
        raise InputError("Name the files to describe, or give --coordinator for a standing fleet.")
    elif site_column or agents is not None or reading != ReadOptions():
        raise InputError(
            "--site-column, --agents and the flags for reading are for files; each agent of a standing fleet "
            "reads its own data."
        )
    else:
        summary = Remote(coordinator, tls).client().describe(request, expect=expect, patience=patience)
    with streams.standard_output("the description") as stream:
        print(json.dumps(summary) if as_json else render(summary), file=stream)


def _of_files(
    files: list[Path],
    request: "SummaryRequest",
    reading: "ReadOptions",
    site_column: str | None,
    agents: int | None,
) -> "DataSummary":
    from walkfit import sites
    from walkfit.simulator.describing import DescribedWorld

    sources = sites.split(files, "", reading, site_column, agents)
    if site_column is not None and not request.features:
        request = replace(request, exclude=(*request.exclude, site_column))
    return DescribedWorld(request, sources).describe()


def render(summary: "DataSummary") -> str:
    """Format the summary as text: the whole fleet's statistics, each column's per site, and the warnings."""
    from walkfit.summary import count

    columns, sites = summary["columns"], summary.get("sites", {})
    private = ", as totals only" * summary["private"]
    parts = [f"{count(summary['rows'], 'row')} at {count(len(summary['agents']), 'site')}{private}"]
    parts.append(_table("column", {column["name"]: column for column in columns}))
    if len(sites) > 1:
        parts += [_table(column["name"], column["sites"]) for column in columns]
    absent = [f"Left out: {name}. {reason}" for name, reason in summary["reasons_missing"].items()]
    for lines in (absent, [f"Warning: {text}" for text in summary["warnings"]]):
        parts.append("\n".join(map(printable, lines)))
    return "\n\n".join(filter(None, parts))


def _table(title: str, entries: Mapping[str, Mapping[str, Any]]) -> str:
    """Format a table with one line of statistics per entry, followed by the entry's labels and notes."""
    from walkfit.summary import table

    formats = {"count": ",", "missing": ",", "mean": ".6g", "sd": ".6g"}
    rows = [
        [
            name,
            entry["kind"],
            *("" if entry[key] is None else format(entry[key], form) for key, form in formats.items()),
        ]
        for name, entry in entries.items()
    ]
    head, *lines = table([[title, "kind", *formats], *rows]).split("\n")
    remarks = (
        "; ".join(filter(None, [_labels(entry), *entry.get("notes", ())])) for entry in entries.values()
    )
    lines = [
        f"{line:{len(head)}}  {printable(remark)}".rstrip()
        for line, remark in zip(lines, remarks, strict=True)
    ]
    return "\n".join([head, *lines])


def _labels(entry: Mapping[str, Any]) -> str:
    ranked = sorted((entry["labels"] or {}).items(), key=lambda pair: -pair[1])
    rest = (entry["other_labels"] or 0) + sum(rows for _, rows in ranked[_MAX_LABELS:])
    shown = ranked[:_MAX_LABELS] + [("(not shown)", rest)] * bool(rest)
    return ", ".join(f"{label}: {rows:,}" for label, rows in shown)
