"""Redacting the description that a site gives of its table in a private run.

The site discloses only its columns' names and kinds, and its common labels. Labels cannot be masked and
summed as numbers are, so they are sent unmasked, and a rare one is withheld. The site can still take part if
another site has disclosed that label, as its rows are then hidden among that site's.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from walkfit_core.tables.cells import SmallCellError
from walkfit_core.tables.description import PROPORTIONS, Description, Inventory
from walkfit_core.tables.layout import Layout
from walkfit_core.tables.matching import LevelIndex
from walkfit_core.tables.options import Selection
from walkfit_core.tables.table import Table

_WARNED = "Something in its data needs a look. In a private run only the agent's own log says what."

#: Every warning about an unfinished last line begins with this, in every release.
_LAST_LINE = "The last line of "
_UNFINISHED = f"{_LAST_LINE}its data has no newline. In a private run only the agent's own log says more."


def is_about_last_line(warning: str) -> bool:
    """Whether a site's warning says only that its last line has no newline, which is usual in a live log."""
    return warning.startswith(_LAST_LINE)


def redacted(
    inventory: Inventory, selection: Selection, least: int
) -> tuple[Description, dict[str, list[str]]]:
    """Return the description without the columns' counts, and without labels in fewer than `least` rows.

    The second result is for `check_withheld`. It lists all the labels of each column that has a rare one.
    """
    description, columns, withheld = inventory.description, [], {}
    for described, (column, counts) in zip(description.columns, inventory.columns, strict=True):
        withheld[column.name] = list(counts) if min(counts.values(), default=least) < least else []
        levels = tuple(
            label for label in described.levels if described.kind == PROPORTIONS or counts[label] >= least
        )
        # Only a job that names both classes is told that the target has other labels, as it must then fail.
        others = described.has_other_levels and bool(selection.positive and selection.negative)
        ordered = described.ordered and bool(levels)
        columns.append(replace(described, missing=0, levels=levels, has_other_levels=others, ordered=ordered))
    return replace(
        description, columns=tuple(columns), warnings=redacted_warnings(description.warnings)
    ), withheld


def redacted_warnings(warnings: Sequence[str]) -> tuple[str, ...]:
    """Return the one general warning that replaces a site's own in a private run, if it has any."""
    return (_UNFINISHED if all(map(is_about_last_line, warnings)) else _WARNED,) if warnings else ()


def check_withheld(table: Table, layout: Layout, withheld: Mapping[str, Sequence[str]], least: int) -> None:
    """Raise SmallCellError if a label that the site withheld is not among the layout's levels."""
    if not any(withheld.values()):
        return
    known = {feature.name: feature.levels for feature in layout.features}
    if layout.positive and layout.negative:
        known[layout.target] = layout.positive, layout.negative
    if layout.classes:
        known[layout.target] = layout.classes
    for name, levels in known.items():
        column = table.column(name).name
        if None in LevelIndex(levels).find_all(withheld.get(column, ())):
            raise SmallCellError(column, least)
