"""Finding the header among a file's first rows, and checking that the later rows fit it.

A header may have titles, notes and comments above it, and a row of units below it. In this module a "word" is
a cell that is neither a number nor a placeholder for a missing value, the "body" is the rows below a possible
header, and `numeric` lists the positions of the columns that hold numbers.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from walkfit_core.errors import DataError
from walkfit_core.tables.notation import Cell, looks_numeric
from walkfit_core.tables.quantities import is_unit
from walkfit_core.tables.spelling import DASHES, is_placeholder, name_key, spell, tidy
from walkfit_core.tables.table import Origin

#: How many of a file's first rows are sampled to detect its header, separator and decimal mark.
SAMPLE_ROWS = 200

#: The search for the header covers this many rows, not counting blank ones, and this many columns.
_HEADER_ROWS = 60
_HEADER_COLUMNS = 50

#: More rows than this, as wide as the table, are a table of their own and not notes.
_NOTE_ROWS = 12

#: The code fence that ends a table copied from Markdown. The opening fence is skipped as a title.
_FENCE = "```"

#: Units that are as likely to be the names of columns.
_NAMES_OR_UNITS = frozenset({"year", "month", "week", "day", "hour", "minute", "second", "count", "percent"})

_YEARS = range(1800, 2201)

#: Years that name columns lie at most this far apart, unless they are evenly spaced.
_YEAR_STEP = 25


class Record(NamedTuple):
    """One row of a file: the number of the line on which it starts, and its cells."""

    line: int
    cells: Sequence[Cell]


@dataclass(frozen=True)
class Header:
    """A file's column names, and the rules that tell its rows of data from its other lines."""

    #: One name for each field of a row. A name is empty where the file gives none.
    names: tuple[str, ...]
    #: The data starts on or after this line.
    data_line: int
    #: Whether every row begins with a # as a comment does. The # is then part of the data, as in "# 12".
    marked_rows: bool = False
    #: Warnings for the user, if the line that was taken for the header could be data or a comment.
    warnings: tuple[str, ...] = ()

    def is_data(self, record: Record) -> bool:
        line, cells = record
        return (
            line >= self.data_line
            and not is_blank(cells)
            and (self.marked_rows or not _is_commented_out(cells))
        )

    def conform(self, records: Iterable[Record], origin: Origin) -> Iterator[Record]:
        """Yield the rows of data among `records`, each with exactly one cell per column name.

        Extra blank cells at the end of a row are dropped, and absent cells of unnamed last columns are added.
        Any other row of the wrong width raises DataError, unless it is a comment or a code fence.
        """
        width = len(self.names)
        named = len(_trimmed(self.names))
        for record in records:
            line, cells = record
            if not self.is_data(record):
                continue
            if len(cells) == width:
                yield record
            elif len(cells) >= named and is_blank(cells[width:]):
                yield Record(line, [*cells[:width], *[""] * (width - len(cells))])
            elif not _is_comment(cells) and list(cells) != [_FENCE]:
                raise DataError(
                    f"{origin.at(line)}: the row has {len(cells)} fields but there are {named} column names; "
                    "correct the row, put quotes around text that holds the separator, or give --separator."
                )


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else spell(cell)


def as_data(first_cell: str) -> str:
    """Put a space before a row's first cell, so that a # in it is not taken for the start of a comment.

    The space is dropped again when the cell is parsed.
    """
    return f" {first_cell}"


def is_blank(cells: Sequence[Cell]) -> bool:
    for cell in cells:  # noqa: SIM110  # this runs for every row, and any() takes three times as long
        # Old Windows programs end a file with Ctrl-Z.
        if not isinstance(cell, str) or cell.strip() not in ("", "\x1a"):
            return False
    return True


def usual_width(records: Sequence[Record]) -> int:
    """Return the commonest number of cells per row, ignoring comments. A tie goes to the larger number."""
    widths = Counter(len(cells) for _, cells in records if not _is_comment(cells))
    return max(widths, key=lambda width: (widths[width], width), default=len(records[0].cells))


def find_header(sample: Sequence[Record], origin: Origin, given: Sequence[str] | None) -> Header:
    """Return the header of a file whose first rows, without the blank ones, are `sample`.

    `given` holds the names from --columns, if any. Raise DataError if the file seems to have no header and no
    names are given, or if it plainly has a header with other names than those given.
    """
    if not sample:
        return Header(tuple(map(tidy, given or ())), data_line=1)
    width = usual_width(sample)
    position, warnings = _header_position(sample, width, origin, given)
    line, cells = sample[position]
    names, below = _names(cells, width), sample[position + 1 :]
    body = _uncommented(below)
    marked_rows = not body and len(below) > 1 and all(len(row.cells) == len(names) for row in below)
    numeric = number_columns(body := body or list(below))
    over_numbers = _at(cells, numeric)

    if given and not _are_same_names(given, names):
        if len(over_numbers) > 1 and all(map(_is_word, over_numbers)) and not _is_comment(cells):
            raise DataError(
                f"{origin.at(line)} looks like a header, with other names than --columns gives; "
                "drop --columns, or delete that row."
            )
        first = next((record for record in sample if not _is_title(record.cells, len(given))), sample[0])
        return Header(tuple(map(tidy, given)), first.line)

    has_numbers = any(map(looks_numeric, over_numbers or names))
    if has_numbers and not (given or _names_numbers(over_numbers) or _has_years(cells, body)):
        if not _is_numbered(cells, body):
            raise DataError(
                f"{origin.at(line)} holds numbers where the column names should be; "
                "name the columns with --columns, repeating that row if it is the header."
            )
        warnings += (
            f"{origin.at(line)} holds evenly spaced numbers, which were taken for the column names; "
            "give --columns, repeating that row if it is the header, or with other names if it is data.",
        )
    has_units = bool(body) and _is_units(body[0].cells, numeric)
    return Header(names, (body[0].line if has_units else line) + 1, marked_rows, warnings)


def number_columns(records: Sequence[Record]) -> list[int]:
    """Return the positions of the columns that hold more numbers than words in the last 20 `records`."""
    balance: Counter[int] = Counter()
    for _, cells in records[-20:]:
        for column, cell in enumerate(cells):
            balance[column] += 1 if looks_numeric(cell) else -_is_word(cell)
    return [column for column, lead in balance.items() if lead > 0]


def _header_position(
    sample: Sequence[Record], width: int, origin: Origin, given: Sequence[str] | None
) -> tuple[int, tuple[str, ...]]:
    """Return the header's position in `sample`, and a warning if the choice is in doubt.

    numpy.savetxt writes its header as a comment. So a comment that could name the columns is taken for the
    header, unless the row below it is plainly the header. Column names are sent off the device, so a row that
    may be data is never preferred to such a comment.
    """
    kept = [at for at, (_, cells) in enumerate(sample) if not _is_commented_out(cells)]
    if not kept:
        return _likeliest_header(sample, width), ()
    # Renumber the lines without the comments, or the gaps that they leave would look like blank lines.
    rows = [Record(sample[at].line - at + place, sample[at].cells) for place, at in enumerate(kept)]
    best = _likeliest_header(rows, width)
    position, row, body = kept[best], rows[best].cells, rows[best + 1 :]
    widths = (width, max(width - 1, 2))  # the rows may end in a separator that the header lacks
    comments = {
        at: names
        for at in reversed(range(position))
        if at not in kept and len(names := _names(sample[at].cells, width)) in widths
    }
    if not comments or (given and _are_same_names(given, _names(row, width))):
        return position, ()
    comment = max(comments, key=lambda at: (_filled(comments[at]), not _is_prose(comments[at])))
    names, numeric = comments[comment], number_columns(body)
    if not any(map(looks_numeric, row)) and sum(map(_is_word, names)) < sum(map(_is_word, row)):
        return position, ()

    is_note = _filled(names) < _filled(row) or _is_prose(names, loosely=len(numeric) >= _filled(row))
    if not is_note or not _may_be_names(row, body):
        return comment, ()
    if _is_plainly_names(row, numeric):
        return position, ()
    if given:
        return comment, ()
    doubt = f"{origin.at(sample[comment].line)} could be a comment, or the header of the rows below it"
    remedy = "delete it if it is a comment, or remove its # if it is the header."
    if numeric:
        raise DataError(f"{doubt}; {remedy}")
    return comment, (f"{doubt}, and was taken for the header; {remedy}",)


def _is_prose(names: Sequence[str], *, loosely: bool = False) -> bool:
    """Whether a comment that was split into the fields `names` reads as prose and not as column names.

    It does if the # is a field of its own, or if most fields hold a space. With `loosely`, one such field is
    enough.
    """
    phrases = sum(" " in name for name in names)
    return names[0] == "#" or 2 * phrases > (0 if loosely else len(names))


def _may_be_names(cells: Sequence[Cell], body: Sequence[Record]) -> bool:
    """Whether a row could be the header, because it shows no sign of being data or units."""
    numeric = number_columns(body)
    if any(map(looks_numeric, cells)):
        return _has_years(cells, body) or (_is_numbered(cells, body) and _names_numbers(_at(cells, numeric)))
    words = [tidy(str(cell)) for cell in cells if _is_word(cell)]
    are_units = all(map(is_unit, words)) and any(
        len(word) > 1 and word.lower() not in _NAMES_OR_UNITS for word in words
    )
    recurs = len(set(words)) < len(words) or any(
        name == cell and _is_word(name) for _, row in body for name, cell in zip(cells, row, strict=False)
    )
    # The first field may be empty, as it is in the header of a table whose first column names the rows.
    has_gap = not all(_is_word(cell) for cell in _at(cells, set(numeric) - {0}))
    return bool(words) and not (are_units or recurs or has_gap)


def _is_plainly_names(cells: Sequence[Cell], numeric: Sequence[int]) -> bool:
    """Whether a row that has passed `_may_be_names` is clearly the header.

    It is if it holds numbers, since those have already been found to be a series such as years. Otherwise it
    needs several words above numeric columns, and its other words must be alphabetic and capitalised like
    those.
    """
    if any(map(looks_numeric, cells)):
        return True
    words = {column: tidy(str(cell)) for column, cell in enumerate(cells) if _is_word(cell)}
    names = [word for column, word in words.items() if column in numeric and _names_numbers([word])]
    capitals = {name[0].isupper() for name in names}
    return len(names) > 1 and all(
        column in numeric or (word.replace("_", "").isalpha() and word[0].isupper() in capitals)
        for column, word in words.items()
    )


def _are_same_names(given: Sequence[str], names: Sequence[str]) -> bool:
    return sorted(map(name_key, given)) == sorted(name_key(name) for name in names if name)


def _filled(cells: Sequence[Cell]) -> int:
    return sum(not is_blank([cell]) for cell in cells)


def _likeliest_header(sample: Sequence[Record], width: int) -> int:
    """Return the position of the row in `sample` that is most likely to be the header.

    This is usually the first of the rows with the most words, because a title has fewer words than the
    header, and a row of units comes after it.
    """
    candidates = sample[:_HEADER_ROWS]
    span = min(width, _HEADER_COLUMNS)
    filled = [_filled(cells[:span]) for _, cells in candidates]
    fullest = max(filled)

    def rank(position: int) -> tuple[bool, int, bool]:
        cells = candidates[position].cells
        # Ignore the first field: a title fills it, and a header leaves it empty above a column of row names.
        telling = cells[1:span] if len(cells) >= width else cells[: span - 1]
        return 2 * filled[position] >= fullest, sum(map(_is_word, telling)), len(cells) == width

    ranks = [rank(position) for position in range(len(candidates))]
    best = ranks.index(max(ranks))
    # A header with numbers for names can have fewer words than a title above it or a row of data below it.
    first = next(
        at for at, (_, cells) in enumerate(candidates) if filled[at] + is_blank(cells[:1]) >= fullest
    )
    if first != best and _heads_with_numbers(sample[first:], sample[best]):
        return first
    # Notes can be as wide as a narrow table. A blank line then sets them apart from its header.
    for later in range(best + 1, min(best + _NOTE_ROWS, len(candidates) - 1)):
        above, row, below = candidates[later - 1 : later + 2]
        opens_table = above.line + 1 < row.line == below.line - 1 and any(map(looks_numeric, below.cells))
        # If the later row repeats the names, it is a repeated header, and the rows above it are data.
        if opens_table and ranks[later] == ranks[best] and _keys(row).isdisjoint(_keys(candidates[best])):
            return later
    return best


def _heads_with_numbers(rows: Sequence[Record], rival: Record) -> bool:
    """Whether the first of `rows`, which has numbers in it, is a likelier header than the wordier `rival`."""
    (line, cells), *body = rows
    numeric = number_columns(body)
    if rival.line < line:
        return _has_years(cells, body) and _filled(rival.cells) < len(cells)
    if rival.line - line != rows.index(rival):  # a blank line sets notes apart from the header
        return False
    is_named = _names_numbers(_at(cells, numeric))
    if any(map(looks_numeric, _at(rival.cells, numeric))) and not _has_years(rival.cells, body[-1:]):
        return is_named or _has_years(cells, body)
    return len(cells) > 2 and (_has_years(cells, body) or (is_named and _is_numbered(cells, body)))


def _has_years(cells: Sequence[Cell], body: Sequence[Record]) -> bool:
    """Whether a row's numbers are a series of years, unlike the numbers below them."""
    columns = [column for column, cell in enumerate(cells) if looks_numeric(cell)]
    years = _whole_numbers(_at(cells, columns))
    if not years or len(set(years)) < len(columns) or not all(year in _YEARS for year in years):
        return False
    steps = [later - earlier for earlier, later in pairwise(years)]
    is_even = len(steps) > 1 and len(set(steps)) == 1
    if len({step > 0 for step in steps}) > 1 or not (
        is_even or all(abs(step) <= _YEAR_STEP for step in steps)
    ):
        return False
    below = [cell for _, row in body[:20] for cell in _at(row, columns) if looks_numeric(cell)]
    return 2 * sum(number in _YEARS for number in _whole_numbers(below)) < len(below) or _is_numbered(
        cells, body
    )


def _is_numbered(cells: Sequence[Cell], body: Sequence[Record]) -> bool:
    """Whether a row's numbers rise evenly, as 1, 2, 3 or 400, 410, 420 do, unlike most rows below."""

    def rises_evenly(row: Sequence[Cell]) -> bool:
        numbers = _whole_numbers(numeric := [cell for cell in row if looks_numeric(cell)])
        steps = {later - earlier for earlier, later in pairwise(numbers)}
        return len(numbers) == len(numeric) > 2 and len(steps) == 1 and min(steps) > 0

    return rises_evenly(cells) and 2 * sum(rises_evenly(row) for _, row in body[:20]) < len(body[:20])


def _whole_numbers(cells: Iterable[Cell]) -> list[int]:
    texts = (text_of(cell).strip() for cell in cells)
    return [int(text) for text in texts if text.isdecimal() and len(text) < 10]


def _at(cells: Sequence[Cell], columns: Iterable[int]) -> list[Cell]:
    return [cells[column] for column in columns if column < len(cells)]


def _uncommented(records: Sequence[Record]) -> list[Record]:
    return [record for record in records if not _is_commented_out(record.cells)]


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
    """Whether `cells`, which stand above numeric columns, look like column names.

    One word that does not begin like a number is enough, as the other names may be years or wavelengths.
    """
    return any(_is_word(cell) and not re.match(r"[-+.\d]", tidy(str(cell))) for cell in cells)


def _is_units(cells: Sequence[Cell], numeric: Sequence[int]) -> bool:
    """Whether the row below the header gives the columns' units, and so is not data."""
    if any(map(looks_numeric, cells)):
        return False
    units = _at(cells, numeric)
    if sum(_names_numbers([unit]) for unit in units) > 1:
        return True
    # One word above numbers could be a typo, which must be reported. So it has to be a known unit, and the
    # rest of the row may hold nothing that could be data, not even a code for a missing value.
    texts = {column: tidy(str(cell)) for column, cell in enumerate(cells)}
    filled = {column: text for column, text in texts.items() if text and text.strip("[]()") not in DASHES}
    return any(map(_is_word, units)) and all(
        (column in numeric and is_unit(text)) or text.lower().rstrip("s:") == "unit"
        for column, text in filled.items()
    )


def _is_title(cells: Sequence[Cell], width: int) -> bool:
    return _is_comment(cells) or (len(cells) < width and not any(map(looks_numeric, cells)))


def _is_comment(cells: Sequence[Cell]) -> bool:
    return isinstance(cells[0], str) and cells[0].lstrip().split(" ")[0] in ("#", "##")


def _is_commented_out(cells: Sequence[Cell]) -> bool:
    """Whether a row is certainly a comment, even if it has as many fields as a row of data.

    A first cell that `as_data` has protected counts as a comment only if the rest of the row is blank.
    """
    first = cells[0]
    if not isinstance(first, str) or "#" not in first:
        return False
    return _is_comment(cells) and (first[0] == "#" or is_blank(cells[1:]))


def _is_word(cell: Cell) -> bool:
    return not looks_numeric(cell) and not is_placeholder(tidy(str(cell)))


def _trimmed(names: Sequence[str]) -> Sequence[str]:
    return names[: max((position + 1 for position, name in enumerate(names) if name), default=0)]
