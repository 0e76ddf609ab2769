"""Warnings about an agreed layout: flags that had no effect, and choices that the data left open."""

from collections.abc import Iterator, Mapping

from walkfit_core.tables.description import Description, still_used
from walkfit_core.tables.layout import Layout
from walkfit_core.tables.levels import order_is_open
from walkfit_core.tables.options import Selection
from walkfit_core.tables.spelling import NameIndex, name_key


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
    named = {name_key(name) for name in (*selection.features, *selection.categorical)}
    for feature in layout.features:
        key = name_key(feature.name)
        if not feature.terms and key in named:
            warnings.append(f"{feature.name!r} has only one level in the whole fleet, so it has no term.")
        if feature.levels and order_is_open(
            [view for site in descriptions.values() for view in site.columns if name_key(view.name) == key]
        ):
            warnings.append(
                f"The sites do not agree or do not show which level of {feature.name!r} comes first, so "
                f"{feature.levels[0]!r} does; give them all one order, or names that sort in that order."
            )
    return warnings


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
        elif selection.features:
            cause = "it is not among --features; add it there to give it terms"
        else:
            cause = "--exclude leaves it out"
        yield f"--categorical has no effect on {name!r}, as {cause}."
