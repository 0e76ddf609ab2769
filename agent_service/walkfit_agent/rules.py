"""What a site's owner lets leave the device, whoever asks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral

from walkfit_agent.allowed_columns import AllowedColumns
from walkfit_agent.snapshot import Snapshots
from walkfit_core.errors import InputError


@dataclass(frozen=True)
class Rules:
    #: The site declines a run in which it has fewer complete rows than this.
    min_rows: int = 0
    #: And one in which it has a cell with fewer, as `walkfit_core.tables.cells` defines them.
    min_cell: int = 0
    #: None allows every column.
    columns: AllowedColumns | None = None

    def __post_init__(self) -> None:
        count: object = self.min_cell
        if not isinstance(count, Integral) or self.min_cell < 0:
            raise InputError(f"--min-cell must be a whole number, 0 or more, not {self.min_cell!r}.")

    def applied_to(self, snapshots: Snapshots) -> Snapshots:
        return replace(snapshots, allowed=self.columns)
