"""Which columns a job uses, and how it reads them."""

from collections.abc import Sequence
from dataclasses import dataclass

from walkfit_core.errors import InputError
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

    def __post_init__(self) -> None:
        if (self.positive or self.negative) and not self.binary:
            raise InputError("--positive and --negative name the classes of a target; add --loss logistic.")
        if self.positive and self.negative and label_key(self.positive) == label_key(self.negative):
            raise InputError("--positive and --negative name the same label; give only one of them.")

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
        """The columns that it asks for by name: the target, any features, then those with a role."""
        return (self.target, *self.features, *self.roles.values())
