"""Warnings about an agreed layout: flags that had no effect, and choices that the data left open."""

from collections.abc import Iterator, Mapping, Sequence

from walkfit_core.tables.binomial import spell_proportions
from walkfit_core.tables.description import TRUE_FALSE, YES_NO, ColumnDescription, Description, still_used
from walkfit_core.tables.layout import Layout
from walkfit_core.tables.levels import order_is_open
from walkfit_core.tables.lookalikes import lookalike_warnings, site_listing
from walkfit_core.tables.matching import are_answers, is_answer_word, share_answers, spellings_of_one_answer
from walkfit_core.tables.options import Selection
from walkfit_core.tables.spelling import NameIndex, code_key, label_key, listing, name_key


def fleet_warnings(
    descriptions: Mapping[str, Description], selection: Selection, layout: Layout
) -> list[str]:
    """Sentences about the job as a whole. Those about one site are in its description."""
    warnings = [*_of_exclude(selection, layout), *_of_categorical(selection, layout)]
    if layout.weights and layout.weights == layout.exposure:
        warnings.append(
            f"{layout.weights!r} is both --weights and --exposure, so it counts twice; "
            "give --exposure alone for a count, or --weights alone for a rate."
        )
    if layout.weights and layout.weights == layout.trials:
        warnings.append(f"{layout.weights!r} is both --weights and --trials, so it counts twice; give one.")
    if selection.allows_proportions and spell_proportions([layout.positive, layout.negative]):
        warnings.append(
            f"The target {layout.target!r} has only two values, so they are read as two classes and not as "
            "proportions. Name one in --positive if that is meant, or else fit the counts with --trials."
        )
    named = {name_key(name) for name in (*selection.features, *selection.categorical)}
    with_terms = {feature.name for factors in layout.factors for _, feature in factors if feature.terms}
    for feature in layout.features:
        key = name_key(feature.name)
        if feature.name not in with_terms and (key in named or selection.formula):
            warnings.append(f"{feature.name!r} has only one level in the whole fleet, so it has no term.")
        if not feature.levels:
            continue
        views = _views(descriptions, feature.name)
        warnings += _of_labels(feature.name, feature.levels, views)
        if order_is_open(views.values()):
            warnings.append(
                f"The sites do not agree or do not show which level of {feature.name!r} comes first, so "
                f"{feature.levels[0]!r} does; give them all one order, or names that sort in that order."
            )
    if layout.labelled:
        views = _views(descriptions, layout.target)
        if not (selection.positive or selection.negative):  # sites then show only the classes that are named
            warnings += _of_labels(layout.target, layout.classes, views)
        warnings += _of_named_answer(selection, layout.target, views)
    return warnings


def _views(descriptions: Mapping[str, Description], name: str) -> dict[str, ColumnDescription]:
    """One column, as each site that has it describes it."""
    return {
        site: description.columns[position]
        for site, description in sorted(descriptions.items())
        for position in NameIndex([view.name for view in description.columns]).find(name)[:1]
    }


def _of_labels(name: str, levels: Sequence[str], views: Mapping[str, ColumnDescription]) -> Iterator[str]:
    """Levels that may be one. Some of them would have been merged, had every site been able to follow."""
    by_site = {site: view.levels for site, view in views.items()}
    yield from (lookalikes := lookalike_warnings(name, by_site))
    by_key: dict[str, list[str]] = {}
    for level in levels:
        by_key.setdefault(label_key(level), []).append(level)
    has_answers = any(are_answers(own) and any(map(is_answer_word, own)) for own in by_site.values())
    answers = spellings_of_one_answer(levels) if has_answers and not lookalikes else []
    for group in (group for group in (answers, *by_key.values()) if len(group) > 1):
        keys = set(map(code_key, group))
        own = {site: keys.intersection(map(code_key, labels)) for site, labels in by_site.items()}
        if keys not in own.values():  # a site that has them all warns itself
            may_be_old = (
                group is answers and all(map(is_answer_word, group)) and share_answers(by_site.values())
            )
            yield (
                f"Column {name!r} has the labels {listing(group)} at "
                f"{site_listing([site for site in own if own[site]])}. They count as different labels; if "
                "they mean the same, spell them alike in every file"
                f"{', or upgrade walkfit at every site' * may_be_old}."
            )
            return


def _of_named_answer(
    selection: Selection, target: str, views: Mapping[str, ColumnDescription]
) -> Iterator[str]:
    """A site that writes yes and no in a way that it cannot match would put all its rows in one class."""
    named = selection.positive or selection.negative or ""
    doubtful = [
        site
        for site, view in views.items()
        if view.has_other_levels and not view.levels and view.kind not in (YES_NO, TRUE_FALSE)
    ]
    if is_answer_word(named) and doubtful:
        yield (
            f"The target {target!r} is {named!r} in no row at {site_listing(doubtful)}, so every row there "
            "counts as the other class; if that site spells the class another way, change it."
        )


def _of_exclude(selection: Selection, layout: Layout) -> Iterator[str]:
    for flag, used in {"target": layout.target, **layout.roles}.items():
        if not {used, getattr(selection, flag)}.isdisjoint(selection.exclude):
            yield still_used(used, flag)


def _of_categorical(selection: Selection, layout: Layout) -> Iterator[str]:
    categories = [feature.name for feature in layout.features if feature.levels]
    heeded = NameIndex([*categories, layout.target] if layout.labelled else categories)
    parts = {"target": layout.target, **layout.roles}
    for name in dict.fromkeys(selection.categorical):
        if heeded.find(name):
            continue
        if flags := [flag for flag, used in parts.items() if name_key(used) == name_key(name)]:
            cause = f"--{flags[0]} reads it as numbers"
        elif selection.formula:
            cause = "it is no plain factor of --formula"
        elif selection.features:
            cause = "it is not among --features; add it there to give it terms"
        else:
            cause = "--exclude leaves it out"
        yield f"--categorical has no effect on {name!r}, as {cause}."
