"""The fleet's agreement on how a row becomes a vector."""

from dataclasses import dataclass

from walkfit_core.tables.roles import Roles

INTERCEPT = "(intercept)"


@dataclass(frozen=True)
class Feature:
    name: str
    #: A category's levels, in their declared order or else sorted. A number has none.
    levels: tuple[str, ...] = ()
    #: Whether the first level has a term too, instead of being the reference.
    all_levels: bool = False

    @property
    def terms(self) -> tuple[str, ...]:
        if not self.levels:
            return (self.name,)
        return tuple(f"{self.name}={level}" for level in self.levels[0 if self.all_levels else 1 :])


@dataclass(frozen=True)
class Layout(Roles):
    target: str
    features: tuple[Feature, ...]
    #: The labels of a binary target. One may be empty, and then stands for every other value.
    positive: str = ""
    negative: str = ""
    #: The labels of a multiclass target, in their declared order or else sorted.
    classes: tuple[str, ...] = ()
    #: Whether the target holds proportions, whose weights are their numbers of trials.
    proportions: bool = False

    @property
    def grouped(self) -> bool:
        """Whether each row stands for several trials."""
        return self.proportions or bool(self.trials)

    @property
    def binary(self) -> bool:
        return bool(self.positive or self.negative)

    @property
    def labelled(self) -> bool:
        """Whether the target is read as labels."""
        return self.binary or bool(self.classes)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that it names: the target, the features, then those with a role."""
        return (self.target, *(feature.name for feature in self.features), *self.roles.values())

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the design matrix's columns. The intercept is not one of them."""
        return tuple(term for feature in self.features for term in feature.terms)


def class_term(label: str, term: str) -> str:
    """The name of one class's coefficient for a term."""
    return f"{label}: {term}"
