"""Finding the header among a sheet's first rows, and holding the later rows to it."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from walkfit_core.errors import DataError
from walkfit_core.tables.notation import Cell, looks_numeric
from walkfit_core.tables.spelling import is_placeholder, name_key, spell, tidy
from walkfit_core.tables.table import Origin

#: How many rows are looked at to learn a file's form.
SAMPLE_ROWS = 200

#: The header is one of this many first rows, not counting blank ones, and is known by its first columns.
_HEADER_ROWS = 60
_HEADER_COLUMNS = 50

#: More rows than this, as wide as the table, are a table of their own and not notes.
_NOTE_ROWS = 12


class Record(NamedTuple):
    line: int
    cells: Sequence[Cell]


@dataclass(frozen=True)
class Header:
    #: One for each field of a row; empty where the file gives none.
    names: tuple[str, ...]
    #: The data starts on or after this line.
    data_line: int

    def conform(self, records: Iterable[Record], origin: Origin) -> Iterator[Record]:
        """The data among `records`, each with one cell for each name."""
        width = len(self.names)
        named = len(_trimmed(self.names))
        for record in records:
            line, cells = record
            if line < self.data_line or is_blank(cells):
                continue
            if len(cells) == width:
                yield record
            elif len(cells) >= named and is_blank(cells[width:]):
                yield Record(line, [*cells[:width], *[""] * (width - len(cells))])
            elif not _is_comment(cells):
                raise DataError(
                    f"{origin.at(line)}: the row has {len(cells)} fields but there are {named} column names; "
                    "correct the row, put quotes around text that holds the separator, or give --separator."
                )


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else spell(cell)


def is_blank(cells: Sequence[Cell]) -> bool:
    for cell in cells:  # noqa: SIM110  # this runs for every row, and any() takes three times as long
        # Old Windows programs end a file with Ctrl-Z.
        if not isinstance(cell, str) or cell.strip() not in ("", "\x1a"):
            return False
    return True


def usual_width(records: Sequence[Record]) -> int:
    widths = Counter(len(cells) for _, cells in records if not _is_comment(cells))
    return max(widths, key=lambda width: (widths[width], width), default=len(records[0].cells))


def find_header(sample: Sequence[Record], origin: Origin, given: Sequence[str] | None) -> Header:
    """The header of a sheet whose first rows, without the blank ones, are `sample`."""
    if not sample:
        return Header(tuple(map(tidy, given or ())), data_line=1)
    width = usual_width(sample)
    position = _likeliest_header(sample, width)
    line, cells = sample[position]
    names, body = _names(cells, width), sample[position + 1 :]
    numeric = number_columns(body)
    over_numbers = [cells[column] for column in numeric if column < len(cells)]

    if given and sorted(map(name_key, given)) != sorted(name_key(name) for name in names if name):
        if len(over_numbers) > 1 and all(map(_is_word, over_numbers)):
            raise DataError(
                f"{origin.at(line)} looks like a header, with other names than --columns gives; "
                "drop --columns, or delete that row."
            )
        first = next((record for record in sample if not _is_title(record.cells, len(given))), sample[0])
        return Header(tuple(map(tidy, given)), first.line)

    if not given and any(map(looks_numeric, over_numbers or names)) and not _names_numbers(over_numbers):
        raise DataError(
            f"{origin.at(line)} holds numbers where the column names should be; "
            "name the columns with --columns, repeating that row if it is the header."
        )
    has_units = bool(body) and _is_units(body[0].cells, numeric)
    return Header(names, (body[0].line if has_units else line) + 1)


def number_columns(records: Sequence[Record]) -> list[int]:
    """The positions at which the last of `records` hold more numbers than words."""
    balance: Counter[int] = Counter()
    for _, cells in records[-20:]:
        for column, cell in enumerate(cells):
            balance[column] += 1 if looks_numeric(cell) else -_is_word(cell)
    return [column for column, lead in balance.items() if lead > 0]


def _likeliest_header(sample: Sequence[Record], width: int) -> int:
    """The first of the rows with the most words. Titles have fewer, and units come later."""
    candidates = sample[:_HEADER_ROWS]
    span = min(width, _HEADER_COLUMNS)
    filled = [sum(not is_blank([cell]) for cell in cells[:span]) for _, cells in candidates]
    fullest = max(filled)

    def rank(position: int) -> tuple[bool, int, bool]:
        cells = candidates[position].cells
        # The first field says little: a title fills it, and the header over row names leaves it empty.
        telling = cells[1:span] if len(cells) >= width else cells[: span - 1]
        return 2 * filled[position] >= fullest, sum(map(_is_word, telling)), len(cells) == width

    ranks = [rank(position) for position in range(len(candidates))]
    best = ranks.index(max(ranks))
    # Notes can be as wide as a narrow table. A blank line then sets them apart from its header.
    for later in range(best + 1, min(best + _NOTE_ROWS, len(candidates) - 1)):
        above, row, below = candidates[later - 1 : later + 2]
        opens_table = above.line + 1 < row.line == below.line - 1 and any(map(looks_numeric, below.cells))
        # The same names again mean that the rows above them are data.
        if opens_table and ranks[later] == ranks[best] and _keys(row).isdisjoint(_keys(candidates[best])):
            return later
    return best


def _keys(record: Record) -> set[str]:
    return {name_key(text_of(cell)) for cell in record.cells} - {""}


def _names(cells: Sequence[Cell], width: int) -> tuple[str, ...]:
    names = [tidy(text_of(cell)) for cell in cells]
    # numpy.savetxt writes its header as a comment.
    if names[0] == "#" and len(names) == width + 1:
        return tuple(names[1:])
    if names[0].startswith("# ") and not names[0].startswith("# of "):
        names[0] = names[0][2:]
    return tuple(names)


def _names_numbers(cells: Sequence[Cell]) -> bool:
    """Whether `cells`, which stand above numbers, are names. Some may be years or wavelengths."""
    return any(_is_word(cell) and not re.match(r"[-+.\d]", tidy(str(cell))) for cell in cells)


def _is_units(cells: Sequence[Cell], numeric: Sequence[int]) -> bool:
    units = [cells[column] for column in numeric if column < len(cells)]
    # One word alone could be a typo, which must be reported.
    return not any(map(looks_numeric, cells)) and sum(_names_numbers([unit]) for unit in units) > 1


def _is_title(cells: Sequence[Cell], width: int) -> bool:
    return _is_comment(cells) or (len(cells) < width and not any(map(looks_numeric, cells)))


def _is_comment(cells: Sequence[Cell]) -> bool:
    return isinstance(cells[0], str) and cells[0].split(" ")[0] in ("#", "##")


def _is_word(cell: Cell) -> bool:
    return not looks_numeric(cell) and not is_placeholder(tidy(str(cell)))


def _trimmed(names: Sequence[str]) -> Sequence[str]:
    return names[: max((position + 1 for position, name in enumerate(names) if name), default=0)]
