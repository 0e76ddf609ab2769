"""Turning the files, frames or generated data that a user names into one data source per agent."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from walkfit import objectives
from walkfit.sources import source_of
from walkfit_agent.site.sources import HeldSource, Source, table_of
from walkfit_coordinator.job.job import Job
from walkfit_core import tables
from walkfit_core.errors import InputError
from walkfit_core.maths.models import synthetic
from walkfit_core.maths.models.objective import Objective
from walkfit_core.tables.compression import unpacked_name
from walkfit_core.tables.patterns import is_pattern, log_name, matching_files
from walkfit_core.wire.tls.security import check_agent_name


def gather(
    sites: Any, job: Job, options: tables.ReadOptions, site_column: str | None, agents: int | None
) -> tuple[Job, dict[str, Source]]:
    """Return the job, and each agent's source by name.

    The returned job excludes the site column, unless one of its options names that column.
    """
    if job.start:
        raise InputError("--start is for agents that serve objectives; give it to `submit` or `coordinator`.")
    sources = split(sites, job.selection.columns[0], options, site_column, agents)
    if site_column is None or job.features:
        return job, sources
    has_a_role = _has_a_role(table_of(next(iter(sources.values()))), site_column, job)
    return job if has_a_role else replace(job, exclude=(*job.exclude, site_column)), sources


def split(
    sites: Any, target: str, options: tables.ReadOptions, site_column: str | None, agents: int | None
) -> dict[str, Source]:
    """Return each agent's source by name. `target` is the column name for the y of a pair `(X, y)`."""
    if site_column is not None and agents is not None:
        raise InputError("Give --site-column or --agents, not both.")
    named = _named(sites, target)
    if any(isinstance(data, Objective) for data in named.values()):
        raise InputError("`fit` takes tables; give objectives to `walkfit.minimize`.")
    sources = {name: source_of(data, options, target, finished=True) for name, data in named.items()}
    if not sources:
        raise InputError("There is no data; name at least one file, or use --synthetic.")
    if site_column is not None:
        parts = tables.split_by([table_of(source) for source in sources.values()], site_column)
        sources = {name: HeldSource(table) for name, table in parts.items()}
    elif agents is not None:
        sources = numbered(tables.split_blocks([table_of(source) for source in sources.values()], agents))
    for name in sources:
        check_agent_name(name)
    return sources


def serving(given: Any, *, on: str) -> dict[str, Source]:
    """Return each agent's source by name, from a list or a mapping of objectives."""
    if not isinstance(given, Mapping):
        listed = list(given) if isinstance(given, Iterable) else [given]
        given = dict(zip(_numbers(len(listed)), listed, strict=True))
    if not given:
        raise InputError("There is nothing to minimise; give an objective for each site.")
    for name in given:
        check_agent_name(str(name))
    return {
        str(name): objectives.source_for(objectives.checked(each, f"The objective of site {name}"), on=on)
        for name, each in given.items()
    }


def generated(problem: str, agents: int, seed: int) -> dict[str, Source]:
    """Generate the paper's synthetic data, with the columns x0, x1 and y."""
    return numbered([tables.as_table(site, "y") for site in synthetic.generate(problem, agents, seed)])


def numbered(parts: Sequence[tables.Table]) -> dict[str, Source]:
    return dict(zip(_numbers(len(parts)), map(HeldSource, parts), strict=True))


def _numbers(count: int) -> list[str]:
    """Return `count` numbered agent names, padded with zeros so that they sort in numerical order."""
    return [f"agent-{number:0{len(str(count - 1))}}" for number in range(count)]


def _has_a_role(table: tables.Table, name: str, job: Job) -> bool:
    """Whether the job names this column as its target, in its formula, in a role or as a category."""
    selection = job.selection
    model = selection.formula.columns if selection.formula else (job.target,)
    others = (*model, *selection.roles.values(), *job.categorical)
    return any(table.column(name) in table.matches(other) for other in others if other)


def _named(sites: Any, target: str) -> dict[str, Any]:
    if isinstance(sites, Mapping) and not all(map(_is_column, sites.values())):
        return {str(name): data for name, data in sites.items()}
    is_pair = isinstance(sites, tuple) and len(sites) == 2 and _is_pair(sites[0], sites[1], target)
    listed = list(sites) if isinstance(sites, list | tuple | Iterator) and not is_pair else [sites]
    if all(isinstance(data, str | os.PathLike) for data in listed):
        return dict(zip(_file_names([Path(data) for data in listed]), listed, strict=True))
    return dict(zip(_numbers(len(listed)), listed, strict=True))


def _is_pair(first: Any, second: Any, target: str) -> bool:
    """Whether a tuple's two items are X and y, and not two sites.

    If both have one column, they are two sites only when the first one holds the target.
    """
    first_is_narrow, second_is_narrow = (getattr(part, "shape", ())[1:] == (1,) for part in (first, second))
    if not second_is_narrow or isinstance(first, str | os.PathLike):
        return _is_column(second)
    return not (first_is_narrow and tables.as_table(first).matches(target))


def _is_column(values: Any) -> bool:
    return isinstance(values, list) or len(getattr(values, "shape", ())) == 1


def _file_names(paths: list[Path]) -> list[str]:
    """Name sites after their files' stems, with as much more of the paths as it takes to tell them apart."""
    files = ([file.path for file in matching_files(path)] if is_pattern(path) else [path] for path in paths)
    for path, count in Counter(path.resolve() for each in files for path in each).items():
        if count > 1:
            raise InputError(f"{path} is named twice, which would count its rows twice; name it once.")
    paths = [log_name(path) if is_pattern(path) else path for path in paths]
    stems = [Path(unpacked_name(path.name)).stem for path in paths]
    parts = [path.absolute().parts for path in paths]
    candidates = [
        stems,
        [f"{path.absolute().parent.name}-{stem}" for path, stem in zip(paths, stems, strict=True)],
        *(["-".join(part[-depth:]) for part in parts] for depth in (1, 2, 3)),
    ]
    return next((names for names in candidates if len(set(names)) == len(names)), _numbers(len(paths)))
