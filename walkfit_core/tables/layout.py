"""The fleet's agreement on how a row becomes a vector."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise, product

from walkfit_core.errors import DataError
from walkfit_core.expressions.terms import MAX_ORDER
from walkfit_core.expressions.tree import MAX_SPLINE_COLUMNS, MAX_SPLINE_DEGREE
from walkfit_core.limits import MAX_FEATURES
from walkfit_core.tables.roles import Roles

INTERCEPT = "(intercept)"


#: The most cells that a layout's interactions may have together. A private job counts the rows in each.
_MAX_CELLS = 20 * MAX_FEATURES


@dataclass(frozen=True)
class Spline:
    """A B-spline basis. Its first function is left out, as a category's reference level is."""

    degree: int
    #: In increasing order, from the lower bound to the upper.
    knots: tuple[float, ...]

    @property
    def width(self) -> int:
        return self.degree + len(self.knots) - 2

    @property
    def is_valid(self) -> bool:
        ordered = all(one < other for one, other in pairwise((-math.inf, *self.knots, math.inf)))
        return (
            ordered
            and 1 <= self.degree <= MAX_SPLINE_DEGREE
            and self.degree <= self.width <= MAX_SPLINE_COLUMNS
        )


@dataclass(frozen=True)
class Block:
    """The columns of the design matrix that come from multiplying some features."""

    #: Their places in the layout.
    factors: tuple[int, ...]
    #: For each of them, its `all_levels` in this block.
    all_levels: tuple[bool, ...]


@dataclass(frozen=True)
class Feature:
    """One input of a model: a number, a category with its levels, or a spline."""

    name: str
    #: A category's levels, in their declared order or else sorted. A number has none.
    levels: tuple[str, ...] = ()
    #: Whether the first level has a term too, instead of being the reference.
    all_levels: bool = False
    spline: Spline | None = None

    @property
    def cells(self) -> int:
        """The number of its levels, or of its intervals between knots. A plain number has none."""
        return len(self.spline.knots) - 1 if self.spline else len(self.levels)

    @property
    def terms(self) -> tuple[str, ...]:
        if self.spline:
            return tuple(f"{self.name}[{number + 1}]" for number in range(self.spline.width))
        if not self.levels:
            return (self.name,)
        return tuple(f"{self.name}={level}" for level in self.levels[0 if self.all_levels else 1 :])


@dataclass(frozen=True)
class Layout(Roles):
    """The fleet's agreement on how a row becomes a target and a row of the design matrix."""

    target: str
    features: tuple[Feature, ...]
    #: The labels of a binary target. One may be empty, and then stands for every other value.
    positive: str = ""
    negative: str = ""
    #: The labels of a multiclass target, in their declared order or else sorted.
    classes: tuple[str, ...] = ()
    #: Whether the target holds proportions, whose weights are their numbers of trials.
    proportions: bool = False
    #: With a formula, the features are its factors, and these are its terms. Otherwise each feature is one.
    blocks: tuple[Block, ...] = ()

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
    def readings(self) -> list[tuple[str, bool]]:
        """Each of its `columns`, and whether it is read as labels."""
        features = ((feature.name, bool(feature.levels)) for feature in self.features)
        return [(self.target, self.labelled), *features, *((name, False) for name in self.roles.values())]

    @cached_property
    def factors(self) -> tuple[tuple[tuple[int, Feature], ...], ...]:
        """For each block of columns, the features that it multiplies, with their places.

        Raises DataError if the layout is malformed or too large, since it may have come from anywhere.
        """
        splines = [feature for feature in self.features if feature.spline]
        if not (self.blocks or splines):
            return tuple((each,) for each in enumerate(self.features))
        places = range(len(self.features))
        if not (
            all(each.spline and each.spline.is_valid and not each.levels for each in splines)
            and {place for block in self.blocks for place in block.factors} == set(places)
            and all(0 < len(block.factors) == len(block.all_levels) <= MAX_ORDER for block in self.blocks)
        ):
            raise DataError("The model's terms are malformed.")
        cells = (math.prod(self.features[at].cells or 2 for at in block.factors) for block in self.blocks)
        if sum(cells) <= _MAX_CELLS:
            factors = tuple(
                tuple(
                    (place, replace(self.features[place], all_levels=full))
                    for place, full in zip(block.factors, block.all_levels, strict=True)
                )
                for block in self.blocks
            )
            if sum(map(_width, factors)) <= MAX_FEATURES:
                return factors
        raise DataError(
            f"The interactions of --formula have too many columns or cells, and the limit is "
            f"{MAX_FEATURES:,} columns; cross fewer categories, or merge their levels."
        )

    @property
    def widths(self) -> list[int]:
        """The number of columns in each block."""
        return list(map(_width, self.factors))

    @property
    def main_effects(self) -> dict[int, Feature]:
        """The numbers and categories that have a block to themselves, by the place of its first column."""
        blocks = zip(accumulate(self.widths, initial=0), self.factors, strict=False)
        return {
            first: feature
            for first, ((_, feature), *others) in blocks
            if feature.terms and not (others or feature.spline)
        }

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """The names of the design matrix's columns. The intercept is not one of them."""
        return tuple(
            ":".join(reversed(names))
            for factors in self.factors
            for names in product(*(feature.terms for _, feature in reversed(factors)))
        )


def _width(factors: tuple[tuple[int, Feature], ...]) -> int:
    return math.prod(len(feature.terms) for _, feature in factors)


def class_term(label: str, term: str) -> str:
    """The name of one class's coefficient for a term."""
    return f"{label}: {term}"
