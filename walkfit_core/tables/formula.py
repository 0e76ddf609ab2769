"""A formula's part in a layout: its factors by name, and the products of them that make up its terms."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from walkfit_core.errors import DataError, InputError
from walkfit_core.expressions import tree
from walkfit_core.expressions.terms import expand, full_rank_coding, mentioned_factors
from walkfit_core.expressions.tree import Expression, SplineOptions
from walkfit_core.tables.layout import Block, Feature, Layout, Spline
from walkfit_core.tables.matching import LevelIndex
from walkfit_core.tables.options import Selection
from walkfit_core.tables.spelling import spell, tidy


def by_name(factors: Iterable[Expression]) -> dict[str, Expression]:
    """Return the distinct factors under their names in a model. Raises InputError if two would share one."""
    named: dict[str, Expression] = {}
    for factor in factors:
        if (other := named.setdefault(tidy(factor.name), factor)) != factor:
            if other.op == factor.op == tree.COLUMN:
                continue
            raise tree.refusal(
                "--formula",
                f"{other} and {factor} would both be called {factor.name!r}; write them alike",
            )
    return named


def computed_factors(formula: Expression) -> dict[str, Expression]:
    """Return by name the formula's factors that are not plain columns."""
    return by_name(factor for factor in mentioned_factors(formula) if factor.op != tree.COLUMN)


def terms_of(selection: Selection, columns: Sequence[str]) -> list[tuple[Expression, ...]]:
    """Return the terms of the selection's formula, with a `.` standing for those `columns` that it may."""
    assert selection.formula
    reserved = set(map(tidy, selection.not_in_dot))
    dot = [name for name in columns if name not in reserved]
    if any(node.op == tree.DOT for node in selection.formula.nodes()):
        by_name(
            [*mentioned_factors(selection.formula), *(Expression(tree.COLUMN, text=name) for name in dot)]
        )
    return expand(selection.formula, dot)


def with_terms(layout: Layout, selection: Selection) -> Layout:
    """Return the layout with the reference levels and the products that the selection's formula calls for.

    Its features must be the formula's factors. A spline counts as a plain number until it has its knots.
    """
    assert selection.formula
    computed = computed_factors(selection.formula)
    features = [_with_reference(feature, computed.get(feature.name)) for feature in layout.features]
    places = {feature.name: place for place, feature in enumerate(features)}
    terms = terms_of(selection, [name for name in places if name not in computed])
    if by_name(factor for term in terms for factor in term).keys() != places.keys():
        raise DataError("The sites' columns are not the factors of --formula; check their releases.")
    numbered = [[places[tidy(factor.name)] for factor in term] for term in terms]
    categories = {place for place, feature in enumerate(features) if feature.levels}
    blocks = full_rank_coding(numbered, categories, intercept=selection.intercept)
    layout = replace(
        layout,
        features=tuple(features),
        blocks=tuple(Block(tuple(block), tuple(block.values())) for block in blocks),
    )
    _check_splines_are_free(layout, selection, numbered)
    return layout


def spline_options(layout: Layout, selection: Selection) -> dict[int, SplineOptions]:
    """Return what the formula says of each spline, by its place among the layout's features."""
    computed = computed_factors(selection.formula) if selection.formula else {}
    calls = ((place, computed.get(feature.name)) for place, feature in enumerate(layout.features))
    return {place: SplineOptions.of(call) for place, call in calls if call and call.op == "bs"}


def follows_formula(layout: Layout, selection: Selection) -> bool:
    """Whether the layout has just the formula's terms, and the knots that the formula gives."""
    try:
        if with_terms(layout, selection) != layout:
            return False
    except InputError:
        return False
    options = spline_options(layout, selection)
    splines = {place: feature.spline for place, feature in enumerate(layout.features) if feature.spline}
    return splines.keys() == options.keys() and all(_suits(splines[at], options[at]) for at in splines)


def _suits(spline: Spline, options: SplineOptions) -> bool:
    lower, *knots, upper = spline.knots
    return (
        (spline.degree, len(knots)) == (options.degree, options.count)
        and options.knots in (None, tuple(knots))
        and options.lower in (None, lower)
        and options.upper in (None, upper)
    )


def _with_reference(feature: Feature, factor: Expression | None) -> Feature:
    feature = replace(feature, all_levels=False)
    if not (factor and factor.op == "C" and (given := factor.keyword("ref"))):
        return feature
    label = given[0].text if given[0].op == tree.TEXT else spell(given[0].number)
    if (place := LevelIndex(feature.levels).find_all([label])[0]) is None:
        raise tree.refusal(
            "--formula",
            f"the ref of {feature.name} is {label!r}, which is no level in the fleet's complete rows; "
            "check the spelling",
        )
    levels = feature.levels
    return replace(feature, levels=(levels[place], *levels[:place], *levels[place + 1 :]))


def _check_splines_are_free(layout: Layout, selection: Selection, terms: Sequence[Sequence[int]]) -> None:
    """Refuse a model whose fitted values would depend on a lower bound that the user has not chosen.

    A spline's columns are all 0 at that bound, so its level there must come from the rest of the model.
    """
    categories = {place for place, feature in enumerate(layout.features) if feature.levels}
    present = [frozenset(term) for term in terms] + [frozenset[int]()] * selection.intercept
    for place, options in spline_options(layout, selection).items():
        for rest in (term - {place} for term in present if place in term and options.lower is None):
            if not any(rest <= other and other - rest <= categories for other in present):
                lacking = ":".join(layout.features[at].name for at in sorted(rest)) or "the intercept"
                raise tree.refusal(
                    "--formula",
                    f"without {lacking}, the effect of {layout.features[place].name} would be held at 0 "
                    f"at its lower bound; add {lacking}, or give lower_bound=",
                )
