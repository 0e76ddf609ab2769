"""From the sites' descriptions to one layout. The order in which sites are given has no effect."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from walkfit_core.errors import DataError, InputError
from walkfit_core.limits import MAX_FEATURES
from walkfit_core.tables.binomial import REMEDY, spell_proportions
from walkfit_core.tables.description import (
    CATEGORY,
    CODES,
    EMPTY,
    MAX_CLASSES,
    NUMBER,
    PROPORTIONS,
    TEXT,
    TRUE_FALSE,
    YES_NO,
    ColumnDescription,
    Description,
    is_identifier,
)
from walkfit_core.tables.formula import with_terms
from walkfit_core.tables.layout import Feature, Layout
from walkfit_core.tables.levels import fleet_levels
from walkfit_core.tables.matching import (
    answer,
    are_answers,
    is_answer_word,
    labels_meant,
    spellings_of_one_answer,
)
from walkfit_core.tables.options import Selection
from walkfit_core.tables.spelling import DASHES, TRUTH, NameIndex, label_key, listing

#: One column, as each site describes it.
_Views = Mapping[str, ColumnDescription]


def agree(descriptions: Mapping[str, Description], selection: Selection) -> Layout:
    """The layout for these sites. Columns take their order and spelling from the first site by name."""
    sites = {site: descriptions[site] for site in sorted(descriptions) if descriptions[site].columns}
    if not sites:
        raise DataError(
            "No site has any rows; check that the files hold data below their headers." + _hint(descriptions)
        )
    _check_names_exist(descriptions, selection)
    columns = _match_columns(sites, len(selection.roles))
    rows = sum(description.rows for description in sites.values())
    if not rows and not selection.private:
        raise DataError(_no_complete_rows(columns, selection) + _hint(descriptions))
    guessed = {site for site, description in sites.items() if description.encoding_guessed}
    for views in columns:
        _check_dashes(views)
        _check_kinds(views, is_target=views is columns[0])
        _check_code_pages(views, guessed)

    first_role = len(columns) - len(selection.roles)
    features = [_feature(views, rows, selection) for views in columns[1:first_role]]
    categories = [position for position, feature in enumerate(features) if feature.levels]
    if categories and not selection.intercept:
        features[categories[0]] = replace(features[categories[0]], all_levels=True)
    proportions = selection.binary and _are_proportions(columns[0], selection)
    positive, negative = _classes(columns[0], selection) if selection.binary and not proportions else ("", "")
    roles = dict(zip(selection.roles, map(_name, columns[first_role:]), strict=True))
    classes = _all_classes(columns[0], selection) if selection.multiclass else ()
    layout = Layout(
        _name(columns[0]), tuple(features), positive, negative, classes, proportions, blocks=(), **roles
    )
    layout = with_terms(layout, selection) if selection.formula else layout
    _check_terms(layout, selection)
    return layout


def _name(views: _Views) -> str:
    return next(iter(views.values())).name


def _check_names_exist(descriptions: Mapping[str, Description], selection: Selection) -> None:
    found = {name for description in descriptions.values() for name in description.names_found}
    for flag, names in selection.optional_columns.items():
        if unknown := [name for name in names if name not in found]:
            raise InputError(
                f"{flag} names {listing(unknown)}, which no site has or allows; check the spelling."
            )


def _match_columns(sites: Mapping[str, Description], roles: int) -> list[_Views]:
    """The target's views, each feature's, then each role's."""
    first = next(iter(sites))
    names = [column.name for column in sites[first].columns[1 : -roles or None]]
    matched: list[dict[str, ColumnDescription]] = [{} for _ in sites[first].columns]
    for site, description in sites.items():
        matched[0][site], *features = description.columns
        for views in reversed(matched[1 + len(names) :]):
            views[site] = features.pop()
        index = NameIndex([column.name for column in features])
        unmatched = dict(enumerate(features))
        for name, views in zip(names, matched[1:], strict=False):
            positions = index.find(name)
            if len(positions) != 1 or positions[0] not in unmatched:
                raise _lacks_column(site, name, first)
            views[site] = unmatched.pop(positions[0])
        for extra in unmatched.values():
            raise _lacks_column(first, extra.name, site)
    return list(matched)


def _lacks_column(site: str, name: str, other_site: str) -> DataError:
    return DataError(
        f"Site {site} has no column {name!r}, which site {other_site} has; "
        "give it one name everywhere, or leave it out with --exclude."
    )


def _hint(descriptions: Mapping[str, Description]) -> str:
    """A site's first warning, which may be why the fleet has no rows."""
    warned = (site for site in sorted(descriptions) if descriptions[site].warnings)
    return next((f" Site {site}: {descriptions[site].warnings[0]}" for site in warned), "")


def _no_complete_rows(columns: list[_Views], selection: Selection) -> str:
    missing = Counter({_name(views): sum(view.missing for view in views.values()) for views in columns})
    worst = ", ".join(f"{name!r} ({count:,})" for name, count in missing.most_common(5) if count)
    if not worst and selection.trials:
        return f"Every row has 0 trials{' or a weight of 0' * bool(selection.weights)}; check --trials."
    if not worst:
        return "Every row has a weight of 0; choose another column for --weights."
    return (
        f"Every row lacks a value in some column, most often in {worst}; "
        "leave such columns out with --exclude."
    )


def _check_kinds(views: _Views, *, is_target: bool) -> None:
    sites = {site: view for site, view in views.items() if view.kind != EMPTY}
    if all(map(_holds_answers, sites.values())):
        return
    numbers = [site for site, view in sites.items() if view.kind in (NUMBER, TRUE_FALSE, PROPORTIONS)]
    # A target's classes may be numbers at one site and codes at another.
    kinds = (TEXT, CATEGORY, YES_NO) if is_target else (TEXT, CATEGORY, YES_NO, CODES)
    labels = [site for site, view in sites.items() if view.kind in kinds]
    if numbers and labels:
        raise DataError(
            f"Column {_name(views)!r} holds numbers at site {numbers[0]} but labels at site {labels[0]}; "
            "write it the same way everywhere, or name it in --categorical if all its values are labels."
        )


def _holds_answers(view: ColumnDescription) -> bool:
    return view.kind in (YES_NO, TRUE_FALSE) or (
        are_answers(view.levels) and all(map(is_answer_word, view.levels))
    )


def _check_dashes(views: _Views) -> None:
    if any("+" in view.levels or view.has_other_levels for view in views.values()):
        return
    for site, view in views.items():
        if view.levels and DASHES.issuperset(view.levels):
            raise DataError(
                f"Column {_name(views)!r} holds only dashes at site {site}; "
                "empty those cells if they are missing values, or leave the column out with --exclude."
            )


def _check_code_pages(views: _Views, guessed: set[str]) -> None:
    """A wrong guess at a code page would split one level in two, alike in all but their accents."""
    seen: dict[str, dict[str, set[str]]] = {}
    for site, view in views.items():
        for key in (label_key(level) for level in view.levels if not level.isascii()):
            seen.setdefault(re.sub(r"[^\x00-\x7f]", "?", key), {}).setdefault(key, set()).add(site)
    for alike in seen.values():
        holders = set().union(*alike.values())
        for sites in alike.values():
            if sites <= guessed and not holders <= guessed:
                raise DataError(
                    f"Site {min(sites)} spells a level of {_name(views)!r} with other accents than site "
                    f"{min(holders - guessed)}, and its file is not Unicode; "
                    "name its code page with --encoding."
                )


def _feature(views: _Views, rows: int, selection: Selection) -> Feature:
    # True and false are a number, with no levels, unless another site writes the same answers as labels.
    # In a formula they are a category, as in R, unless another site writes them as numbers.
    kinds = {view.kind for view in views.values()}
    are_labels = any(view.levels for view in views.values()) or (selection.formula and NUMBER not in kinds)
    truth = tuple(TRUTH) if are_labels else ()
    levels = fleet_levels(
        [replace(view, levels=truth) if view.kind == TRUE_FALSE else view for view in views.values()]
    )
    declared = any(view.kind in (CATEGORY, CODES) for view in views.values())
    if rows and is_identifier(len(levels), rows) and not declared:
        raise DataError(
            f"Column {_name(views)!r} looks like an identifier, with {len(levels):,} different values in the "
            f"fleet's {rows:,} rows; leave it out with --exclude, or keep it with --categorical."
        )
    return Feature(_name(views), levels)


def _are_proportions(views: _Views, selection: Selection) -> bool:
    """Whether a binary target is to be read as proportions. With only two values in the fleet, it is not."""
    if selection.positive or selection.negative:
        return False
    if any(view.kind == PROPORTIONS for view in views.values()):
        return True
    numeric = all(view.kind in (NUMBER, EMPTY) for view in views.values())
    if not (numeric and len(labels := fleet_levels(views.values())) > 2 and spell_proportions(labels)):
        return False
    if not selection.weights:
        raise DataError(
            f"The target {_name(views)!r} holds proportions, which logistic loss can fit only with their "
            f"trials; {REMEDY}."
        )
    return True


def _classes(views: _Views, selection: Selection) -> tuple[str, str]:
    """The positive and the negative label."""
    target, labels = _name(views), fleet_levels(views.values())
    spellings = {label_key(label): label for label in labels}
    for name in filter(None, (selection.positive, selection.negative)):
        # --positive yes also names the Y of a fleet that writes Y and N. The layout keeps the job's word.
        if any(labels_meant(name, view.levels, are_codes=False) for view in views.values()):
            spellings.setdefault(label_key(name), name)
    if selection.private:  # a class may be too rare at every site for its label to leave
        named = {label_key(label): label for label in (selection.positive, selection.negative) if label}
        spellings = named | spellings
        if not named and len(labels) < 2:
            raise DataError(
                f"The target {target!r} has fewer than two classes that are common enough at some site for "
                "their labels to leave in a private run; name the rare ones with --positive and --negative."
            )
    for flag, label in (("--positive", selection.positive), ("--negative", selection.negative)):
        if label and label_key(label) not in spellings:
            raise InputError(
                f"{flag} names {label!r}, which the target {target!r} has in no complete row at any site; "
                "check the spelling."
            )
    with_others = [site for site, view in views.items() if view.has_other_levels]
    if selection.positive and selection.negative and with_others:
        raise DataError(
            f"At site {with_others[0]} the target {target!r} has values other than the two named; "
            "give only --positive or only --negative, which sets that label against the rest."
        )
    one_class = len(labels) == 1 or len(spellings_of_one_answer(labels)) == len(labels) > 1
    if one_class and not with_others and not selection.private:
        raise DataError(
            f"The target {target!r} has one class in every complete row of the fleet, and logistic loss "
            "needs two; add sites that have the other, or choose another --target."
        )
    if selection.positive or selection.negative:
        positive, negative = (label_key(label or "") for label in (selection.positive, selection.negative))
        return spellings.get(positive, ""), spellings.get(negative, "")
    if len(labels) > 2:
        site_with = {label_key(level): site for site, view in views.items() for level in view.levels}
        sites = ", ".join(sorted(set(site_with.values()))[:5])
        raise DataError(
            f"The target {target!r} has {len(labels)} labels across the sites {sites}, and logistic loss "
            "needs two; use the same two everywhere, or single one out with --positive or --negative."
        )
    if all(map(is_answer_word, labels)) and answer(labels[0]):  # true sorts as 1, and so before no
        return labels[0], labels[1]
    return labels[1], labels[0]


def _all_classes(views: _Views, selection: Selection) -> tuple[str, ...]:
    if not 2 <= len(labels := fleet_levels(views.values())) <= MAX_CLASSES:
        seen = " that are common enough at some site to leave it in a private run" * selection.private
        raise DataError(
            f"Multinomial loss needs from 2 to {MAX_CLASSES} classes, and the target {_name(views)!r} has "
            f"{len(labels):,} in the fleet{seen}; add or merge classes, or choose another --target."
        )
    return labels


def _check_terms(layout: Layout, selection: Selection) -> None:
    terms = layout.terms
    if len(terms) > MAX_FEATURES:
        widest = max(layout.features, key=lambda feature: len(feature.levels))
        raise DataError(
            f"The model would have {len(terms):,} terms, {len(widest.terms):,} of them from {widest.name!r}, "
            f"and the limit is {MAX_FEATURES:,}; leave columns out with --exclude."
        )
    if not terms and not selection.intercept:
        raise InputError(
            "The model has no features and no intercept; add --features, or drop --no-intercept."
        )
    if repeated := [term for term, count in Counter(terms).items() if count > 1]:
        raise DataError(
            f"A column and a category's level are both called {repeated[0]!r}; rename the column."
        )
