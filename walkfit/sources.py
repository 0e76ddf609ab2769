"""Turning one site's data, in any form that a user may give it, into a source for an agent."""

import os
from pathlib import Path
from typing import Any

from walkfit_agent.site.sources import FileSource, HeldSource, Source
from walkfit_core import tables
from walkfit_core.errors import InputError
from walkfit_core.maths.models.objective import Objective
from walkfit_core.tables.patterns import is_pattern, matching_files


def source_of(
    data: Any, options: tables.ReadOptions, target: str | None = None, *, finished: bool = False
) -> Source:
    """Return a source for a path or a pattern, a table in memory or an `Objective`.

    `target` is the column name for the y of a pair (X, y). `finished` says that nothing is still writing to
    the file.
    """
    if isinstance(data, Objective):
        return HeldSource(data)
    if not isinstance(data, str | os.PathLike):
        return HeldSource(tables.as_table(data, target))
    if is_pattern(Path(data)):
        if not matching_files(Path(data)):
            raise InputError(f"There is no file {data}, and none matches it as a pattern; check the path.")
    elif not Path(data).exists():
        raise InputError(f"There is no file {data}; check the path.")
    return FileSource(Path(data), options, tables.Writing.FINISHED if finished else tables.Writing.UNKNOWN)
