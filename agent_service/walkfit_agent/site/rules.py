"""The rules by which a site's owner limits what leaves the device, whoever asks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral

from walkfit_agent.site.allowed_columns import AllowedColumns
from walkfit_agent.site.snapshot import Snapshots
from walkfit_core.errors import InputError
from walkfit_core.tables.census import LEAST_CELL


@dataclass(frozen=True)
class Rules:
    """The rules that a site enforces itself. Each is the agent's flag of the same name."""

    #: The site declines a run in which it has fewer complete rows than this.
    min_rows: int = 0
    #: The site declines a run in which one of its cells has fewer rows than this. `walkfit_core.tables.cells`
    #: defines the cells.
    min_cell: int | None = None
    #: The columns that jobs may use. None allows every column.
    columns: AllowedColumns | None = None
    #: It declines every job that is not private.
    private: bool = False
    #: It declines every job in which it would send something to a neighbour.
    no_tokens: bool = False
    #: It declines a private job with fewer members than this. An open job hides no site, however many it has.
    min_sites: int = 0
    #: It declines every job with a formula, a filter or a time window, since those can pick out rows.
    no_formulas: bool = False

    def __post_init__(self) -> None:
        counts: dict[str, object] = {"min-cell": self.min_cell, "min-sites": self.min_sites}
        for flag, count in counts.items():
            if count is not None and not (isinstance(count, Integral) and 0 <= int(count) < 2**32):
                raise InputError(f"--{flag} must be a whole number, 0 or more, not {count!r}.")

    @property
    def least_shown(self) -> int:
        """The fewest rows that a label must have to leave the device in a private run."""
        return LEAST_CELL if self.min_cell is None else int(self.min_cell)

    @property
    def least_cell(self) -> int:
        """The --min-cell that is in force."""
        return self.least_shown if self.private else int(self.min_cell or 0)

    def forbids_leverage(self, rows: int, terms: int) -> bool:
        """Whether the site declines a design of this shape if one of its rows has leverage 1.

        The --min-cell that --private implies spares a site with no more rows than terms. All its rows may
        then have leverage 1 whatever they hold, and to hide such a site in a total is what masks are for.
        """
        return self.least_cell > 1 and (self.min_cell is not None or rows > terms)

    def applied_to(self, snapshots: Snapshots) -> Snapshots:
        return replace(snapshots, allowed=self.columns)
