"""What a site's owner lets leave the device, whoever asks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral

from walkfit_agent.allowed_columns import AllowedColumns
from walkfit_agent.snapshot import Snapshots
from walkfit_core.errors import InputError

_PRIVATE_CELL = 3


@dataclass(frozen=True)
class Rules:
    #: The site declines a run in which it has fewer complete rows than this.
    min_rows: int = 0
    #: And one in which it has a cell with fewer, as `walkfit_core.tables.cells` defines them.
    min_cell: int | None = None
    #: None allows every column.
    columns: AllowedColumns | None = None
    #: It declines every job that is not private.
    private: bool = False

    def __post_init__(self) -> None:
        count: object = self.min_cell
        if count is not None and not (isinstance(count, Integral) and int(count) >= 0):
            raise InputError(f"--min-cell must be a whole number, 0 or more, not {self.min_cell!r}.")

    @property
    def least_shown(self) -> int:
        """In a private run, a label with fewer rows than this stays on the device."""
        return _PRIVATE_CELL if self.min_cell is None else int(self.min_cell)

    @property
    def least_cell(self) -> int:
        """The --min-cell that is in force."""
        return self.least_shown if self.private else int(self.min_cell or 0)

    def applied_to(self, snapshots: Snapshots) -> Snapshots:
        return replace(snapshots, allowed=self.columns)
