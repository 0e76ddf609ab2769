"""Splitting lines of text into fields, and finding out which character separates them."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence

from walkfit_core import limits
from walkfit_core.errors import DataError
from walkfit_core.tables.header import Record, as_data, is_blank, usual_width
from walkfit_core.tables.notation import looks_numeric
from walkfit_core.tables.size import check_shape
from walkfit_core.tables.table import Origin

WHITESPACE = " "

#: Matches the start of a comment line. A line that begins with a quote, #1 or #N/A is data.
COMMENT_LINE = re.compile(r"^ *##?( |$)", re.MULTILINE)

# The separators to try. A tie goes to the earlier one, as commas also occur inside numbers and sentences.
_SEPARATORS = "\t;|,"

_SCORED_COLUMNS = 1000


def split(lines: Iterable[str], separator: str, origin: Origin, first_line: int = 1) -> Iterator[Record]:
    """Yield the records in `lines`. A quoted field may span several lines.

    No line is taken from `lines` before the record that needs it, so a caller can stop and resume.
    """
    if separator == WHITESPACE:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    _allow_long_fields()
    opening = ""  # the first line of the record that is being read

    def watched() -> Iterator[str]:
        nonlocal opening
        for text in lines:
            if not opening:
                opening = text
                if '"' in text and COMMENT_LINE.match(text) and text.count('"') % 2:
                    text = text.replace('"', "")  # a quote in a comment opens no field
            yield text

    # Unless it is strict, the reader lets one stray quote swallow the rest of the file.
    reader = csv.reader(watched(), delimiter=separator, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for cells in reader:
            if len(cells) > limits.MAX_COLUMNS:
                check_shape(origin.at(line), 1, len(cells))
            if cells and cells[0][:1] == "#" and not COMMENT_LINE.match(opening):
                cells[0] = as_data(cells[0])
            opening = ""
            yield Record(line, cells)
            line = first_line + reader.line_num
    except csv.Error as error:
        if "field limit" in str(error):
            raise DataError(
                f"{origin.at(line)}: a quoted field is over the limit of {limits.MAX_LINE_BYTES:,} "
                "characters; leave out very long text, or look for a stray quote on that line."
            ) from None
        raise DataError(
            f"{origin.at(line)}: a quoted field does not end at a separator; "
            'close the quote, and write a quote inside a field as "".'
        ) from None


def declared_separator(first_line: str) -> str | None:
    """Return the separator that a first line such as `sep=;` declares, as in Excel, or else None."""
    declaration = re.fullmatch(r'"?sep=(.)"?\1* *\n?', first_line, re.IGNORECASE)
    return declaration[1] if declaration else None


def detect_separator(lines: Sequence[str]) -> str:
    """Return the separator that gives the most rows of equal width and the most numeric cells."""
    _allow_long_fields()
    scores = {separator: _score(lines, separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    # Any text can be split at spaces, so they must score clearly better than another separator that works.
    spaces = _score(lines, WHITESPACE)
    if (not scores[best] and spaces >= 1) or spaces > scores[best] + 0.5 > 0.5:
        return WHITESPACE
    return best if scores[best] else ","


def _allow_long_fields() -> None:
    """Raise the csv module's limit on a field's length, but never lower it: the whole process shares it."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_LINE_BYTES))


def _score(lines: Sequence[str], separator: str) -> float:
    """Return the share of rows with the usual width, plus the share of numeric cells in the last rows."""
    if separator == WHITESPACE:
        lines = [line.replace("\t", " ").strip() for line in lines]
    elif not any(separator in line for line in lines):
        return 0.0
    try:
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return 0.0
    records = [Record(0, cells) for cells in rows if not is_blank(cells)]
    if not records or (width := usual_width(records)) == 1:
        return 0.0
    even = sum(len(cells) == width for _, cells in records) / len(records)
    last_cells = [cell for _, cells in records[-10:] for cell in cells[:_SCORED_COLUMNS]]
    return even + sum(map(looks_numeric, last_cells)) / len(last_cells)
