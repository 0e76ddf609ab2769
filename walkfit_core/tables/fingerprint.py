"""A small summary of the rows that a job uses, from which a site can later tell how many have changed.

The count deliberately errs on the low side: anything that may be only a new way to write the same rows counts
as no change. Otherwise a site could release two totals that differ in just one real row, and their difference
would reveal that row.
"""

from __future__ import annotations

import base64
import hashlib
import json
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from walkfit_core.tables.column import Floats
from walkfit_core.tables.description import Inventory
from walkfit_core.tables.matching import answer, are_answers
from walkfit_core.tables.spelling import code_key, label_key, name_key
from walkfit_core.tables.table import Table
from walkfit_core.tables.values import as_labels, as_numbers

Hashes = NDArray[np.uint64]

#: Each row's hash is added to one of this many buckets. Each bucket whose sum has changed proves that at
#: least one row has.
_BUCKETS = 512

#: Numbers are rounded to 8 of their 52 fraction bits, so that most stay the same when they are saved again
#: with fewer digits.
_DROPPED_BITS = 44

#: How many distinct rounded rows a `DigitSample` holds.
_SAMPLED = 128


@dataclass(frozen=True)
class Sketch:
    """A fixed-size summary of some columns: the hashes of the rows, summed in buckets.

    Only sketches with the same `form` can be compared.
    """

    #: A hash of the columns' names and labels.
    form: str
    #: The buckets' 32-bit sums, in base 64.
    sums: str

    @classmethod
    def of(cls, form: object, hashes: Hashes) -> Self:
        sums = np.zeros(_BUCKETS, np.uint64)
        np.add.at(sums, (hashes >> np.uint64(40)).astype(np.intp) % _BUCKETS, hashes)
        return cls(_digest(json.dumps(form).encode()), base64.b64encode(sums.astype("<u4").data).decode())

    def buckets_differing(self, other: Sketch) -> int:
        if self.form != other.form:
            return 0
        ours, theirs = (np.frombuffer(base64.b64decode(each.sums), "<u4") for each in (self, other))
        return int(np.count_nonzero(ours != theirs))


@dataclass(frozen=True)
class DigitSample:
    """A sample of the rows, which shows whether their numbers were saved again with another precision.

    Such a rewrite moves a few numbers across a rounding boundary, and a `Sketch` would count their rows as
    changed. The sample holds the rounded rows with the lowest hashes, so that every version of a table
    samples the same rows.
    """

    #: The sampled hashes in order, each with its number of rows and the sum of those rows' unrounded hashes,
    #: in base 64.
    entries: str

    @classmethod
    def of(cls, rounded: Hashes, exact: Hashes) -> Self:
        hashes, places, counts = np.unique(rounded, return_inverse=True, return_counts=True)
        sums = np.zeros(len(hashes), np.uint64)
        np.add.at(sums, places, exact)
        entries = np.column_stack([hashes, counts.astype(np.uint64), sums])[:_SAMPLED]
        return cls(base64.b64encode(entries.astype("<u8").tobytes()).decode())

    def is_rewrite_of(self, earlier: DigitSample) -> bool:
        """Whether more of the earlier rows have changed only in their last digits than in any other way."""
        now = self._read()
        reach = max(now) if len(now) == _SAMPLED else math.inf
        rewritten = replaced = 0
        for rounded, (count, exact) in earlier._read().items():
            count_now, exact_now = now.get(rounded, (0, 0))
            rewritten += count_now == count and exact_now != exact
            replaced += count_now != count and rounded <= reach
        return rewritten > replaced

    def _read(self) -> dict[int, tuple[int, int]]:
        entries = np.frombuffer(base64.b64decode(self.entries), "<u8").reshape(-1, 3)
        return {rounded: (count, exact) for rounded, count, exact in entries.tolist()}


@dataclass(frozen=True)
class Fingerprint:
    """A summary of a site's complete rows. It holds unkeyed hashes, so it must never leave the device."""

    rows: int
    #: A hash of all the rows. It ignores their order, and differences of spelling that a fit ignores.
    exact: str
    #: Sketches of the numeric columns alone, which no label's spelling affects, and of all the columns.
    numbers: Sketch
    whole: Sketch
    digits: DigitSample

    @classmethod
    def of(cls, table: Table, inventory: Inventory) -> Self:
        complete = inventory.complete
        exact, digits, numbers, labels = np.zeros((4, np.count_nonzero(complete)), np.uint64)
        number_names, label_names = [], []
        for described, (column, counts) in zip(inventory.description.columns, inventory.columns, strict=True):
            salt = _hash(name := name_key(column.name))
            if counts:
                found = as_labels(table, column)
                # A job that names one class of its target makes no difference between the others.
                shown, codes = set(described.levels), found.codes[complete]
                keys = [label_key(label) if label in shown else "" for label in found.spellings]
                meaning = answer if are_answers(counts) else lambda label: None
                texts = [
                    code_key(each) if meaning(each) is None else str(meaning(each))
                    for each in found.spellings
                ]
                labels += _mix(np.array([*map(_hash, keys)], np.uint64)[codes] + salt)
                exact += _mix(np.array([*map(_hash, texts)], np.uint64)[codes] + salt)
                label_names.append((name, sorted(map(label_key, counts))))
            else:
                bits = _bits(as_numbers(table, column)[complete])
                digits += _mix(bits + salt)
                half = np.uint64(1 << (_DROPPED_BITS - 1))
                numbers += _mix(((bits + half) >> np.uint64(_DROPPED_BITS)) + salt)
                number_names.append(name)
        return cls(
            len(exact),
            _digest(np.sort(_mix(exact + digits)).astype("<u8").tobytes()),
            Sketch.of(sorted(number_names), _mix(numbers)),
            Sketch.of([sorted(number_names), sorted(label_names)], _mix(numbers + labels)),
            DigitSample.of(_mix(numbers), _mix(digits)),
        )

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> Self:
        """Rebuild a fingerprint from the dictionary that `dataclasses.asdict` made of it."""
        numbers, whole = (Sketch(**document[name]) for name in ("numbers", "whole"))
        digits = DigitSample(**document["digits"])
        return cls(int(document["rows"]), str(document["exact"]), numbers, whole, digits)

    def rows_changed_since(self, earlier: Fingerprint) -> int:
        """Return a lower bound on the number of rows added or the number removed, whichever is larger.

        So a row that was edited counts once, and so does a new row that has replaced an old one.
        """
        growth = abs(self.rows - earlier.rows)
        if self.digits.is_rewrite_of(earlier.digits):
            return growth
        differing = (
            self.numbers.buckets_differing(earlier.numbers),
            self.whole.buckets_differing(earlier.whole),
        )
        return (max(growth, *differing) + growth + 1) // 2


def _bits(values: Floats) -> Hashes:
    return (values + 0.0).view(np.uint64)  # adding 0 turns -0 into 0


def _mix(values: Hashes) -> Hashes:
    """The finaliser of SplitMix64, in which each bit of a value affects every bit of its hash."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def _hash(text: str) -> np.uint64:
    return np.uint64(int(_digest(text.encode(errors="replace"))[:16], 16))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
