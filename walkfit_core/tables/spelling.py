"""The rules for when two spellings of a column name, a label or a missing value mean the same."""

import re
import unicodedata
from collections.abc import Sequence

#: Texts that mean a missing value in any column. Case matters, as "Na" is sodium and "Nan" is a name.
MISSING = frozenset(
    {"", "?", ".", "NA", "na", "N/A", "n/a", "N/a", "N.A.", "n.a.", "<NA>", "NaT", "\\N"}
    | {"NaN", "nan", "NAN", "+nan", "-nan", "-NaN", "-nan(ind)", "NULL", "null", "Null", "(null)"}
    | {"#N/A", "#NA", "#NV", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"}
)

#: Dashes mean a missing value, except in a column that also has "+".
DASHES = frozenset({"-", "--", "---", "–", "—"})

#: Words that mean a missing value in a column of numbers, whatever their case. In a column of labels they are
#: labels, because "None" is a fair answer to a question.
_PLACEHOLDERS = DASHES | {"none", "nil", "missing", "..", "..."} | {text.lower() for text in MISSING}

TRUTH = {"false": 0.0, "true": 1.0}

_TO_ASCII = {
    **{wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)},  # full-width forms
    ord("−"): ord("-"),
    **dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f")),  # invisible marks
}
_TERMINAL_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII)


def tidy(text: str) -> str:
    """Return `text` trimmed, with single spaces, no colour codes, and one form for look-alike characters."""
    if "\x1b" in text:
        text = _TERMINAL_COLOUR.sub("", text)
    if not text.isascii():
        # NFKC would also turn 2² into 22.
        text = unicodedata.normalize("NFC", text).translate(_TO_ASCII)
    return " ".join(text.split())


def spell(number: float) -> str:
    """The shortest text that reads back as `number`: 12, not 12.0."""
    return repr(float(number) + 0.0).removesuffix(".0")


def is_placeholder(word: str) -> bool:
    return word.lower() in _PLACEHOLDERS


def label_key(label: str) -> str:
    """Return the key by which labels are compared.

    Labels that differ only in case, spacing or a final full stop have the same key, and so do 1, 1.0 and
    true.
    """
    key = tidy(label).casefold()
    if key.endswith(".") and key[-2:-1].isalpha():
        key = key[:-1]
    if key in TRUTH:
        return spell(TRUTH[key])
    return spell(float(key)) if _NUMBER.fullmatch(key) else key


def code_key(label: str) -> str:
    """Return a key like `label_key`, but one that tells apart 042 and 0042, 1E2 and 100, or 2.5 and 2.50."""
    text = tidy(label).upper()
    if not re.fullmatch(r"\d+(\.\d+|E\d+)?", text, re.ASCII):
        return label_key(label)
    return re.sub(r"\.0+$", "", text)


def shortest(label: str) -> str:
    """Return a numeric label in its shortest form, such as 7 for 007, and any other label unchanged."""
    return spell(float(label)) if _NUMBER.fullmatch(label.lower()) else label


def label_order(label: str) -> tuple[bool, float, str]:
    """Return a sort key that puts numbers first, by value, and then words, without regard to case."""
    key = label_key(label)
    return (False, float(key), "") if _NUMBER.fullmatch(key) else (True, 0.0, key)


def name_key(name: str) -> str:
    """Return the key by which column names are compared. It ignores case, spacing and _ for a space."""
    return tidy(name.replace("_", " ")).casefold()


class NameIndex:
    """An index that finds columns by name, ignoring the differences that `name_key` ignores.

    An exact spelling is preferred, so one table can hold both `T` and `t`.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._positions: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self._positions.setdefault(name_key(name), []).append(position)

    def find(self, name: str) -> list[int]:
        """Return the positions of the columns that `name` could mean."""
        alike = self._positions.get(name_key(name), [])
        return [position for position in alike if self._names[position] == tidy(name)] or alike


def listing(names: Sequence[str], limit: int = 12) -> str:
    """Return the first `limit` names, quoted and joined for a message, with a count of the rest."""
    shown = ", ".join(map(repr, names[:limit]))
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"
