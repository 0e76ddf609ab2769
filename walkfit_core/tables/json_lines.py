"""JSON lines: a text with one JSON object on each line. Each key is a column."""

import io
import json
import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, count, islice
from typing import IO, Any

from walkfit_core.errors import DataError
from walkfit_core.tables.checkpoints import Checkpoints
from walkfit_core.tables.decoding import bytewise_encoding, is_utf8
from walkfit_core.tables.frames import as_cell
from walkfit_core.tables.header import SAMPLE_ROWS, Record
from walkfit_core.tables.read_options import ReadOptions
from walkfit_core.tables.sheet import Key, TableBuilder, notation_of
from walkfit_core.tables.size import check_shape, count_lines
from walkfit_core.tables.table import Origin, Table

BLOCK_CHARACTERS = 2**18

_MAX_DEPTH = 32

_BEGINNING = re.compile(r'\ufeff?\s*(?P<array>\[\s*)?\{\s*("|\}|$)')
_ESCAPED_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")


def is_json_lines(file: IO[bytes]) -> bool:
    """Whether a file begins with a JSON object, or with an array of them, which `JsonLinesSheet` refuses."""
    return bool(_beginning(file))


def _beginning(file: IO[bytes]) -> re.Match[str] | None:
    file.seek(0)
    head = file.read(4096)
    return _BEGINNING.match(head.decode(bytewise_encoding(head), "ignore"))


def without_empty_parents(table: Table) -> Table:
    """Drop each column such as `gps` that only ever held null, where other rows have `gps.lat`."""
    parents = {name[: dot.start()] for name in table.names for dot in re.finditer(r"\.", name)}
    kept = (column for column in table.columns if not (column.name in parents and column.is_empty))
    return replace(table, columns=tuple(kept))


class JsonLinesSheet:
    """The table in a file of JSON lines. It is its own `BlockParser`.

    An object shows where it ends, so a last line with no newline is never in doubt: it is a row if it is a
    whole object, and is otherwise left out.
    """

    def __init__(self, file: IO[bytes], name: str, options: ReadOptions, checkpoints: Checkpoints) -> None:
        if (beginning := _beginning(file)) and beginning["array"]:
            raise DataError(f"{name} is a JSON array; write one object on each line, as `jq -c '.[]'` does.")
        self._file = file
        self._checkpoints = checkpoints
        count_lines(file, name)  # for its limits
        file.seek(0)
        self._encoding = bytewise_encoding(file.read(4096))
        is_unicode = self._encoding != "utf-8" or is_utf8(file, may_be_cut=True)
        if not is_unicode and options.encoding:
            self._encoding = options.encoding
        self.origin = Origin(name, encoding_guessed=not (is_unicode or options.encoding))
        self._is_cut = False
        self._keys: list[Key] = []
        with self._text() as text:
            _, fields = self._parsed("".join(islice(text, SAMPLE_ROWS)), 1)
        self._notation = notation_of(fields.values(), options.decimal)

    def read(self) -> Table:
        with self._text() as text:
            builder = self._checkpoints.parse(self, text, 1, BLOCK_CHARACTERS)
        whole = builder.finish()
        table = without_empty_parents(whole)
        kept = set(table.columns)
        self._keys = [key for key, column in zip(builder.keys, whole.columns, strict=True) if column in kept]
        if not self._is_cut:
            return table
        return table.warned(
            f"The last line of {self.origin.name} has no newline and is not a whole JSON object, so it was "
            "left out; complete it, unless the file is still being written."
        )

    def records(self) -> Iterator[Record]:
        with self._text() as text:
            for first in count(1, SAMPLE_ROWS):
                if not (block := "".join(islice(text, SAMPLE_ROWS))):
                    return
                lines, fields = self._parsed(block, first)
                columns = [fields.get(key) or [None] * len(lines) for key in self._keys]
                for row, line in enumerate(lines):
                    yield Record(line, [as_cell(values[row]) for values in columns])

    @property
    def form(self) -> Hashable:
        return "JSON lines", self._notation

    def builder(self) -> TableBuilder:
        return TableBuilder((), self.origin, self._notation)

    def add(self, builder: TableBuilder, block: str, rest: Iterator[str], line: int) -> int:
        lines, fields = self._parsed(block, line)
        for key in fields:
            if key not in builder.keys:
                builder.add_key(key)
        builder.add_values(lines, (fields.get(key) or [None] * len(lines) for key in builder.keys))
        return line + block.count("\n")

    def _parsed(self, block: str, first_line: int) -> tuple[list[int], dict[Key, list[Any]]]:
        """Return the line of each object in `block`, and the objects' values by column."""
        texts = block.removeprefix("\ufeff").split("\n")
        has_surrogates = _ESCAPED_SURROGATE.search(block)
        lines, objects = [], []
        for line, text in enumerate(texts, first_line):
            if not text or text.isspace():
                continue
            try:
                value = json.loads(text)
                if has_surrogates:  # half of a pair is valid JSON, but cannot be sent or stored as text
                    value = json.loads(json.dumps(value, ensure_ascii=False).encode(errors="replace"))
            except (ValueError, RecursionError):
                if line == first_line + len(texts) - 1:
                    self._is_cut = True
                    break
                value = None
            if not isinstance(value, dict):
                raise DataError(
                    f"{self.origin.at(line)} is not a JSON object; "
                    "correct or delete it, so that each line holds one whole object."
                )
            lines.append(line)
            objects.append(value)
        return lines, dict(self._fields(objects, lines, ()))

    def _fields(
        self, objects: Sequence[dict[str, Any]], lines: Sequence[int], parents: Key
    ) -> Iterator[tuple[Key, list[Any]]]:
        """Yield the values under each key. Each member of a nested object or list gets its own column."""
        names = dict.fromkeys(chain.from_iterable(objects))
        check_shape(self.origin.name, len(objects), len(names))
        if names and len(parents) > _MAX_DEPTH:
            line = next(line for line, members in zip(lines, objects, strict=True) if members)
            raise DataError(f"{self.origin.at(line)} is nested over {_MAX_DEPTH} deep; flatten it.")
        for name in names:
            key, values = (*parents, name), [members.get(name) for members in objects]
            if (kinds := set(map(type, values))).isdisjoint((dict, list)):
                yield key, values
                continue
            if kinds - {dict, list, type(None)}:
                yield key, [None if isinstance(value, dict | list) else value for value in values]
            yield from self._fields(list(map(_members, values)), lines, key)

    @contextmanager
    def _text(self) -> Iterator[IO[str]]:
        self._file.seek(0)
        # Bytes that cannot be decoded matter only if the job uses their column.
        text = io.TextIOWrapper(self._file, self._encoding, "replace")
        try:
            yield text
        finally:
            if not text.closed:
                text.detach()


def _members(value: object) -> dict[str, Any]:
    if isinstance(value, list):
        return {str(position): item for position, item in enumerate(value)}
    return value if isinstance(value, dict) else {}
