"""Which columns a job uses, and how it reads them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from walkfit_core.errors import InputError
from walkfit_core.expressions.parser import parse_duration, parse_filter, parse_formula
from walkfit_core.expressions.tree import Expression, check_filter, check_formula
from walkfit_core.tables.missing import columns_named
from walkfit_core.tables.roles import Roles
from walkfit_core.tables.spelling import label_key


@dataclass(frozen=True)
class Selection(Roles):
    """The columns of a job, and how to read them."""

    target: str
    #: Empty means every column but the target, `exclude` and those that have a role.
    features: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    #: Columns that are categories whatever they look like.
    categorical: tuple[str, ...] = ()
    #: Whether the target has two classes. Naming one class puts every other value in the other.
    binary: bool = False
    positive: str | None = None
    negative: str | None = None
    intercept: bool = True
    #: Whether the sites keep their counts and their rare labels to themselves.
    private: bool = False
    #: Whether the target has any number of classes, each with coefficients of its own.
    multiclass: bool = False
    #: The codes that stand for a missing value, each as CODE or as COLUMN=CODE.
    missing: tuple[str, ...] = ()
    #: Whether the model has no features at all.
    intercept_only: bool = False
    #: Its factors take the place of `features`, and `target` is the name of its left side.
    formula: Expression | None = None
    #: Only the rows for which this is true are used.
    where: Expression | None = None
    #: And only those whose time in this column is at most `last` seconds before the job's clock.
    time: str = ""
    last: float = 0.0

    def __post_init__(self) -> None:
        if self.formula:
            check_formula(self.formula)
        if self.where:
            check_filter(self.where)
        if bool(self.time) != bool(self.last) or not 0 <= self.last < math.inf:
            raise InputError(
                "--time and --last go together, as in --time stamp --last 30d; give both or neither."
            )
        if (self.positive or self.negative) and not self.binary:
            raise InputError("--positive and --negative name the classes of a target; add --loss logistic.")
        if self.positive and self.negative and label_key(self.positive) == label_key(self.negative):
            raise InputError("--positive and --negative name the same label; give only one of them.")

    def with_expressions(self, formula: str = "", where: str = "", time: str = "", last: str = "") -> Self:
        """Return the selection with the flags of these names, which may be empty. Raises InputError."""
        return replace(
            self,
            formula=parse_formula(formula) if formula else None,
            where=parse_filter(where) if where else None,
            time=time,
            last=parse_duration(last) if last else 0.0,
        )

    @property
    def not_in_dot(self) -> tuple[str, ...]:
        """The columns that the `.` of a formula does not stand for."""
        target = self.formula.args[0].columns if self.formula else ()
        return (*target, *self.exclude, *self.roles.values(), *filter(None, [self.time]))

    @property
    def labelled(self) -> bool:
        """Whether the target is read as labels."""
        return self.binary or self.multiclass

    @property
    def allows_proportions(self) -> bool:
        """Whether a binary target with more than two values may be read as proportions instead."""
        return self.binary and bool(self.weights) and not (self.positive or self.negative)

    @property
    def optional_columns(self) -> dict[str, Sequence[str]]:
        """By flag, the names that some site must have, though not every site need have them."""
        missing = columns_named(self.missing)
        return {"--exclude": self.exclude, "--categorical": self.categorical, "--missing": missing}

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it asks for by name: the model's, the roles, then those that choose rows."""
        model = self.formula.columns if self.formula else (self.target, *self.features)
        rows = (*(self.where.columns if self.where else ()), *filter(None, [self.time]))
        used = (*model, *self.roles.values())
        return (*used, *(name for name in dict.fromkeys(rows) if name not in used))
