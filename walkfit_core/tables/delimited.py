"""Reading CSV and other delimited text.

The csv module defines how a file is read. Each block of lines is first tried with the much faster module
`bulk`, which declines any block that is not perfectly regular.
"""

import io
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import IO, TypeVar

from walkfit_core.errors import DataError
from walkfit_core.tables.bulk import add_block
from walkfit_core.tables.checkpoints import Checkpoints
from walkfit_core.tables.decoding import WESTERN, detect_encoding
from walkfit_core.tables.dialect import WHITESPACE, declared_separator, detect_separator, split
from walkfit_core.tables.header import SAMPLE_ROWS, Header, Record, find_header, is_blank
from walkfit_core.tables.notation import Notation, detect_notation, looks_numeric
from walkfit_core.tables.read_options import ReadOptions
from walkfit_core.tables.sheet import TableBuilder
from walkfit_core.tables.size import check_shape, count_lines
from walkfit_core.tables.spelling import tidy
from walkfit_core.tables.table import Origin, Table

BLOCK_CHARACTERS = 2**21

#: The sample of a file's first rows stops after this many characters, in case the rows are very long.
_SAMPLE_CHARACTERS = 2**22

_T = TypeVar("_T")


class DelimitedSheet:
    """The `Sheet` for a file of delimited text. Creating it detects the encoding, separator and header."""

    def __init__(
        self, file: IO[bytes], name: str, options: ReadOptions, checkpoints: Checkpoints, *, rotated: bool
    ) -> None:
        """`rotated` says that the file is part of a rotated log, whose header may recur among the rows."""
        self._file = file
        self._checkpoints = checkpoints
        lines = count_lines(file, name)
        self._encoding = detect_encoding(file, name, options.encoding)
        self._origin = Origin(name, encoding_guessed=self._encoding is None)

        with self._text() as text:
            head = _sample(text, len)
        declared = declared_separator(head[0]) if head else None
        self._separator = options.separator or declared or detect_separator(head)

        with self._text() as text:
            records = islice(split(text, self._separator, self._origin), bool(declared), None)
            sample = _sample((record for record in records if not is_blank(record.cells)), _characters)
        header = find_header(sample, self._origin, options.columns)
        if rotated:
            header = _log_header(header, sample, self._origin, options.columns)
        if declared:
            header = replace(header, data_line=max(header.data_line, 2))
        body = [record for record in sample if header.is_data(record)]
        if not options.columns and self._has_row_names(header, body, head):
            header = replace(header, names=("", *header.names))
        check_shape(name, lines - header.data_line + 1, len(header.names))
        self._header = header
        self._sample_end = sample[-1].line if sample else 1
        self._notation = detect_notation(
            zip(*(cells for _, cells in header.conform(body, self._origin)), strict=True),
            decimal=options.decimal,
            point_is_usual=self._separator in (",", WHITESPACE),
        )

    def records(self) -> Iterator[Record]:
        with self._text() as text:
            yield from self._header.conform(split(text, self._separator, self._origin), self._origin)

    def read(self) -> Table:
        table = self._read(self._notation)
        if self._notation.decimal is None:
            # The first rows did not show the decimal mark, but later ones may have.
            notation = detect_notation(column.words for column in table.columns)
            if notation.decimal is not None:
                del table
                return self._read(notation)
        return table

    def _read(self, notation: Notation) -> Table:
        parser = _Parser(self._origin, self._separator, self._header, notation)
        with self._text() as text:
            builder = self._checkpoints.parse(parser, text, self._sample_end, BLOCK_CHARACTERS)
        return builder.finish().warned(*self._header.warnings)

    def _has_row_names(self, header: Header, body: Sequence[Record], head: Sequence[str]) -> bool:
        """Whether each row begins with a row name that the header omits, as R's write.table writes it."""
        if not body or any(len(cells) != len(header.names) + 1 for _, cells in body):
            return False
        firsts = [cells[0] for _, cells in body]
        if len(set(firsts)) < len(firsts) or all(is_blank(cells[-1:]) for _, cells in body):
            return False
        quoted = body[0].line <= len(head) and head[body[0].line - 1].startswith('"')
        numbered = firsts == [str(number + 1) for number in range(len(body))]
        return quoted or (numbered and self._separator.isspace())

    @contextmanager
    def _text(self) -> Iterator[IO[str]]:
        self._file.seek(0)
        # A guessed encoding may fail on some bytes. They matter only if the job uses their column.
        errors = "strict" if self._encoding else "replace"
        text = io.TextIOWrapper(self._file, self._encoding or WESTERN, errors)
        try:
            yield text
        except UnicodeError:
            raise DataError(
                f"{self._origin.name} is not valid {self._encoding}; check --encoding, or save it as UTF-8."
            ) from None
        finally:
            if not text.closed:
                text.detach()


class _LogHeader(Header):
    """The header of a log file, which the logger may write again at each start. Repeats are not data."""

    def is_data(self, record: Record) -> bool:
        is_repeat = len(record.cells) == len(self.names) and all(
            str(cell).strip() == name for cell, name in zip(record.cells, self.names, strict=True)
        )
        return not is_repeat and super().is_data(record)


def _log_header(
    found: Header, sample: Sequence[Record], origin: Origin, given: Sequence[str] | None
) -> _LogHeader:
    """Return the header of a log's file, without taking the rows above a repeated header for titles.

    Such rows are there when a rotation has begun a file with no header, and the logger has then restarted.
    """
    above = [record for record in sample if record.line < found.data_line]
    below = {_numeric(record) for record in sample if found.is_data(record)}
    # A note such as "serial,1234" begins with a word, and seldom has its numbers where the rows have theirs.
    if not any(
        any(numeric := _numeric(record)) and (str(record.cells[0]).strip()[:1].isdigit() or numeric in below)
        for record in above[:-1]
        if not str(record.cells[0]).startswith("#")
    ):
        return _LogHeader(**vars(found))
    if not given:
        raise DataError(
            f"{origin.at(above[-1].line)} looks like a header, but has rows of data above it; "
            "name their columns with --columns, or split the file there."
        )
    return _LogHeader(tuple(map(tidy, given)), data_line=1)


def _numeric(record: Record) -> tuple[bool, ...]:
    return tuple(map(looks_numeric, record.cells))


@dataclass(frozen=True)
class _Parser:
    """The `BlockParser` for delimited text."""

    origin: Origin
    separator: str
    header: Header
    notation: Notation

    @property
    def form(self) -> Hashable:
        return self.separator, replace(self.header, warnings=()), self.notation

    def builder(self) -> TableBuilder:
        return TableBuilder(self.header.names, self.origin, self.notation)

    def add(self, builder: TableBuilder, block: str, rest: Iterator[str], line: int) -> int:
        # The first block holds the header, and shows which columns are text.
        has_header = line == 1 or (
            isinstance(self.header, _LogHeader) and all(name in block for name in self.header.names)
        )
        if not has_header and (
            rows := add_block(builder.columns, block, self.separator, self.notation.decimal)
        ):
            builder.add_lines(line, rows)
            return line + rows
        lines = list(io.StringIO(block))
        lines_read = 0

        def counted_lines() -> Iterator[str]:
            nonlocal lines_read
            for text in chain(lines, rest):
                lines_read += 1
                yield text

        def records() -> Iterator[Record]:
            for record in split(counted_lines(), self.separator, self.origin, line):
                yield record
                if lines_read >= len(lines):
                    return

        builder.add_records(self.header.conform(records(), self.origin))
        return line + lines_read


def _sample(rows: Iterable[_T], size: Callable[[_T], int]) -> list[_T]:
    sample, characters = [], 0
    for row in islice(rows, SAMPLE_ROWS):
        sample.append(row)
        if (characters := characters + size(row)) > _SAMPLE_CHARACTERS:
            break
    return sample


def _characters(record: Record) -> int:
    return sum(len(str(cell)) + 1 for cell in record.cells)
