"""How a job's option is declared: as a dataclass field that is annotated with `Help` and `Requirement`s.

The flag, the keyword of `walkfit.fit`, the key in a fleet file and the checks all come from that one field.
Every option is text, a number, a switch or a list of names, so that it can be stored and read back.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import UnionType
from typing import Any, Literal, get_args, get_origin, get_type_hints

from walkfit_core.errors import InputError
from walkfit_core.help_groups import Group


@dataclass(frozen=True)
class Help:
    """The description of an option in `--help`."""

    text: str
    #: The placeholder for the value, such as FILE. A switch has none.
    metavar: str | None = None
    #: The heading to list it under. `Option.group` chooses one if this is None.
    group: Group | None = None


@dataclass(frozen=True)
class Requirement:
    """A condition that an option's value must meet, with the error message for a value that does not."""

    holds: Callable[[Any], bool]
    #: The message, which follows the flag's name. `{}` stands for the value.
    complaint: str


POSITIVE = Requirement(lambda value: 0 < value < math.inf, "must be above 0, not {}.")
NOT_NEGATIVE = Requirement(lambda value: 0 <= value < math.inf, "must be 0 or more, not {}.")
BELOW_ONE = Requirement(lambda value: value < 1, "must be below 1, not {}.")
FITS_64_BITS = Requirement(lambda value: value < 2**63, "must be below 2^63.")
COLUMN = Requirement(lambda value: isinstance(value, str) and value != "", "takes the name of a column.")

#: Marks an option that can differ between the algorithms of one comparison.
PER_ALGORITHM = "per algorithm"
#: Marks a number that only some algorithms have, and that is passed to them by name.
PARAMETER = "parameter"


@dataclass(frozen=True)
class Option:
    """One option of a job, as read from its field: its type, default, help and requirements."""

    name: str
    #: str, int, float, bool or tuple[str, ...].
    kind: Any
    default: Any
    help: Help
    rules: tuple[Requirement, ...]
    marks: frozenset[str]

    @property
    def negated(self) -> bool:
        """Whether it is a switch that is on by default, whose flag therefore turns it off."""
        return self.default is True

    @property
    def flag_name(self) -> str:
        return f"no_{self.name}" if self.negated else self.name

    @property
    def group(self) -> Group:
        """The heading in --help. If the option names none, its marks decide, and the default is Model."""
        if self.help.group:
            return self.help.group
        if PARAMETER in self.marks:
            return Group.PARAMETERS
        return Group.ALGORITHM if PER_ALGORITHM in self.marks else Group.MODEL

    def check(self, value: object) -> None:
        if value is None and self.default is None:
            return
        for rule in self.rules:
            if not rule.holds(value):
                raise InputError(f"{flag(self.flag_name)} {rule.complaint.format(value)}")


@cache
def declared(record: type) -> dict[str, Option]:
    """Return the options of a dataclass by name: its own first, and then those that it inherits."""
    hints = get_type_hints(record, include_extras=True)
    fields = sorted(dataclasses.fields(record), key=lambda field: field.name not in record.__annotations__)
    return {field.name: _option(field.name, field.default, *get_args(hints[field.name])) for field in fields}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _option(name: str, default: object, kind: Any, help: Help, *notes: Requirement | str) -> Option:
    rules = [note for note in notes if isinstance(note, Requirement)]
    if isinstance(kind, UnionType):
        kind = get_args(kind)[0]
    if get_origin(kind) is Literal:
        kind, choices = str, get_args(kind)
        rules.append(Requirement(lambda value: value in choices, f"must be one of {', '.join(choices)}."))
    marks = frozenset(note for note in notes if isinstance(note, str))
    return Option(name, kind, default, help, tuple(rules), marks)
