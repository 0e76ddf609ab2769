"""The reason that a run gives for separation: which columns and levels cause it, and what to do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from walkfit_coordinator.job.signals import Ending, listed
from walkfit_coordinator.problems.table import TablePlan
from walkfit_core.maths.numerics.arrays import Mask, Matrix, Vector, norm
from walkfit_core.tables import Feature

#: An effect below `_NEGLIGIBLE` times the largest is rounding error. One below `_NOTABLE` times the largest
#: is not worth naming.
_NEGLIGIBLE = 1e-6
_NOTABLE = 0.2

#: At most this many ways to share the intercept among the categories are tried.
_MAX_CHOICES = 1_000


@dataclass(frozen=True)
class _Effect:
    """The change that a direction makes to each linear predictor through one term.

    For a numeric column it is per unit of the column's spread. For a level it is that of the level's rows.
    """

    term: str
    change: Vector
    #: The category that the level belongs to, or None for a number.
    category: str | None = None
    is_reference: bool = False

    @property
    def name(self) -> str:
        return repr(self.term) + " (the reference level)" * self.is_reference

    @property
    def absent(self) -> Mask:
        """A mask of the outcomes that the change makes impossible, over 0 and 1 or over the classes."""
        change = np.append(0.0, self.change)
        return np.asarray(change < change.max() - _NEGLIGIBLE * norm(change))


def separated(plan: TablePlan, direction: Vector, *, proved: bool) -> Ending:
    """Return the ending of a run whose objective falls for ever along `direction`, in raw coefficients."""
    effects, level_by_level = _effects(plan, direction.reshape(-1, plan.units.size).T)
    remedy = "add --l2, or leave out the column with --exclude"
    if level_by_level and plan.family.counts_events and _are_compatible(effects):
        cause = listed([f"{effect.name} has {_outcomes(plan, effect)}" for effect in effects])
        remedy = f"merge such a level with another, {remedy}"
    else:
        largest = max((norm(effect.change) for effect in effects), default=0.0)
        names = [effect.name for effect in effects if norm(effect.change) >= _NOTABLE * largest]
        cause = f"{listed(names) if names else 'the intercept'} can predict some or all of the rows exactly"
    # A level's indicator cannot have an outlier.
    caveat = (
        "" if proved or level_by_level else " This is not proved: a far outlier there would look the same."
    )
    return Ending(
        "failed", f"Perfect separation: {cause}, so the coefficients grow without limit; {remedy}.{caveat}"
    )


def _effects(plan: TablePlan, raw: Matrix) -> tuple[list[_Effect], bool]:
    """Return the effects that are not negligible, and whether levels alone account for the whole direction.

    `raw` has a row for each term and a column for each linear predictor.
    """
    first = int(plan.job.intercept)
    intercept, slopes = raw[:first].sum(axis=0), dict(zip(plan.layout.terms, raw[first:], strict=True))
    spreads = dict(zip(plan.layout.terms, plan.units.scales, strict=True))
    categories = [feature for feature in plan.layout.main_effects.values() if feature.levels]
    indicators = {term for feature in categories for term in feature.terms}
    numbers = [term for term in plan.layout.terms if term not in indicators]
    effects = [_Effect(name, slopes[name] * spreads[name]) for name in numbers]
    by_level = [
        np.array([slopes.get(term, 0 * intercept) for term in _level_terms(feature)])
        for feature in categories
    ]
    sizes = [norm(effect.change) for effect in effects] + [np.abs(levels).max() for levels in by_level]
    least = _NEGLIGIBLE * max(sizes, default=0.0)
    effects = [effect for effect in effects if norm(effect.change) > least]
    baselines = _baselines(by_level, intercept, least, alone=not effects)
    level_by_level = not effects and norm(intercept + sum(baselines)) <= least
    for feature, levels, baseline in zip(categories, by_level, baselines, strict=True):
        effects += [
            _Effect(term, change, feature.name, is_reference=term not in slopes)
            for term, change in zip(_level_terms(feature), levels - baseline, strict=True)
            if norm(change) > least
        ]
    return effects, level_by_level and bool(effects)


def _level_terms(feature: Feature) -> tuple[str, ...]:
    return Feature(feature.name, feature.levels, all_levels=True).terms


def _baselines(
    by_level: Sequence[Matrix], intercept: Vector, least: float, *, alone: bool
) -> Sequence[Vector]:
    """Return, for each categorical column, the effect that is to count as no change.

    A reference level has no coefficient, so a direction moves its rows through the intercept, and subtracts
    as much from every other level. The baselines undo this: they cancel the intercept, and leave the fewest
    levels with an effect. If no choice cancels it, each baseline is its column's most common effect. `alone`
    says that no numeric column has an effect.
    """
    options = [_by_frequency(levels, least) for levels in by_level]
    cancelling = [
        choice
        for choice in islice(product(*options), _MAX_CHOICES)
        if norm(intercept + sum(effect for effect, _ in choice)) <= least
    ]
    if cancelling:
        return [effect for effect, _ in max(cancelling, key=lambda choice: sum(n for _, n in choice))]
    varying = [len(each) > 1 for each in options]
    if sum(varying) == 1 and alone:  # every one of its levels has an effect
        return [-intercept * varies for varies in varying]
    return [each[0][0] for each in options]


def _by_frequency(levels: Matrix, least: float) -> list[tuple[Vector, int]]:
    """Return the distinct effects of a column's levels, each with its count, the most common first."""
    found = []
    while len(levels):
        same = np.linalg.norm(levels - levels[0], axis=1) <= least
        found.append((levels[0], int(same.sum())))
        levels = levels[~same]
    return sorted(found, key=lambda pair: -pair[1])


def _are_compatible(effects: Sequence[_Effect]) -> bool:
    """Return whether each level's effect shows which outcomes its rows lack, as no other can offset it."""
    one_category = len({effect.category for effect in effects}) == 1
    return one_category or not np.any([effect.absent for effect in effects], axis=0).all()


def _outcomes(plan: TablePlan, effect: _Effect) -> str:
    """Describe the outcomes that a level's rows have or lack, such as "no events"."""
    if classes := plan.layout.classes:
        few = 2 * effect.absent.sum() <= len(classes)
        labels = [repr(label) for label, absent in zip(classes, effect.absent, strict=True) if absent == few]
        return f"{'no' if few else 'only'} rows of class {' or '.join(labels)}"
    return "no events" if effect.absent[1] else "only events"
