"""Parsing a text block by block, and resuming where an earlier reading of the same text stopped.

A checkpoint is the state of a `TableBuilder` just before a text's last block. When the text has grown, the
blocks before that one are the same, so a reading that resumes there gives the builder exactly the calls that
a fresh reading would. The earlier text is still read, to compare its checksum, but it is not parsed.
"""

import zlib
from array import array
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any, Protocol

from walkfit_core.tables.column import ColumnBuilder
from walkfit_core.tables.numerals import NumeralsBuilder
from walkfit_core.tables.sheet import TableBuilder
from walkfit_core.tables.table import Origin


class BlockParser(Protocol):
    """A parser for one text file, which has already detected how that file is written."""

    @property
    def origin(self) -> Origin: ...

    @property
    def form(self) -> Hashable:
        """Everything but the text itself that decides what the parser makes of a block."""

    def builder(self) -> TableBuilder:
        """Return a builder with no rows."""

    def add(self, builder: TableBuilder, block: str, rest: Iterator[str], line: int) -> int:
        """Add the rows that start in `block`, which begins at `line`, and return the next line's number.

        A row that runs on past the block takes its other lines from `rest`.
        """


@dataclass(frozen=True)
class _Checkpoint:
    """A place between two blocks: the text before it, the line after it, and the builder's state there."""

    characters: int
    checksum: int
    line: int
    restore: Callable[[], TableBuilder]


class Checkpoints:
    """The checkpoints of the last few texts that were parsed.

    A text is known by its first lines, so its checkpoint is found after the file is renamed or compressed.
    A checkpoint shares its arrays with the table that was read, and keeps them in memory.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._held: dict[Hashable, _Checkpoint | None] = {}

    def parse(self, parser: BlockParser, file: IO[str], first_lines: int, characters: int) -> TableBuilder:
        """Parse a text: first `first_lines` lines, then blocks of whole lines of just over `characters`."""
        text = _Text(file, checked=self._capacity > 0)
        block = "".join(islice(text, first_lines))
        key = parser.form, characters, text.checksum
        if (checkpoint := self._take(key)) and text.skip_to(checkpoint):
            builder, line = checkpoint.restore(), checkpoint.line
            builder.origin = parser.origin
        else:
            if checkpoint:  # the text has changed somewhere after its first lines
                checkpoint = None
                file.seek(0)
                text = _Text(file, checked=True)
                block = "".join(islice(text, first_lines))
            builder = parser.builder()
            line = parser.add(builder, block, text, 1)
        while not text.ended:
            place = text.characters, text.checksum
            block = text.read(characters) + text.readline()
            if text.ended and self._capacity:
                self._held[key] = _Checkpoint(*place, line, _saved(builder))
            if block:
                line = parser.add(builder, block, text, line)
        return builder

    def _take(self, key: Hashable) -> _Checkpoint | None:
        """Hand over a text's checkpoint. A new text displaces the oldest now, before it needs the memory."""
        checkpoint, self._held[key] = self._held.get(key), None
        while len(self._held) > self._capacity:
            del self._held[next(iter(self._held))]
        return checkpoint


class _Text(Iterator[str]):
    """A text file that keeps the length and the checksum of what has been read from it."""

    def __init__(self, file: IO[str], *, checked: bool) -> None:
        self._file = file
        self._checked = checked
        self.characters = self.checksum = 0
        #: Whether a read has met the end, and so might have given more if the text were longer.
        self.ended = False

    def __next__(self) -> str:
        if not (line := self.readline()):
            raise StopIteration
        return line

    def read(self, size: int) -> str:
        text = self._counted(self._file.read(size))
        self.ended |= len(text) < size
        return text

    def readline(self) -> str:
        line = self._counted(self._file.readline())
        self.ended |= not line.endswith("\n")
        return line

    def skip_to(self, checkpoint: _Checkpoint) -> bool:
        """Read as far as the checkpoint, and say whether the text up to there is the same."""
        while not self.ended and (left := checkpoint.characters - self.characters) > 0:
            self.read(min(left, 2**18))
        return (self.characters, self.checksum) == (checkpoint.characters, checkpoint.checksum)

    def _counted(self, text: str) -> str:
        self.characters += len(text)
        if self._checked:
            self.checksum = zlib.crc32(text.encode(errors="surrogatepass"), self.checksum)
        return text


def _saved(value: Any) -> Callable[[], Any]:
    """Return a function that, called once, gives a copy of a builder or of a part of one as it is now.

    Builders only ever append to their arrays and dictionaries, so a length records the state of each, and
    nothing is copied before the call. The call lets go of each old array as soon as it has copied it.
    """
    if isinstance(value, array):
        size = len(value)
        return lambda: value[:size]
    if isinstance(value, dict):
        size = len(value)
        return lambda: dict(islice(value.items(), size))
    if isinstance(value, list):
        items = [_saved(item) for item in reversed(value)]
        return lambda: [items.pop()() for _ in range(len(items))]
    if isinstance(value, TableBuilder | ColumnBuilder | NumeralsBuilder):
        attributes = {name: _saved(item) for name, item in vars(value).items()}
        builder = object.__new__(type(value))

        def restore() -> Any:
            vars(builder).update({name: attributes.pop(name)() for name in list(attributes)})
            return builder

        return restore
    kept = value.copy() if isinstance(value, set) else value
    return lambda: kept
