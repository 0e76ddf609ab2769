"""What a site tells the coordinator about its table: names, counts and the levels of categories."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from walkfit_core.errors import DataError
from walkfit_core.limits import MAX_FEATURES
from walkfit_core.tables import binomial
from walkfit_core.tables.cells import checked_cells
from walkfit_core.tables.column import Column, Mask
from walkfit_core.tables.matching import are_answers, is_answer_word, is_written_as_code, labels_meant
from walkfit_core.tables.options import Selection
from walkfit_core.tables.roles import read_role
from walkfit_core.tables.size import within_memory
from walkfit_core.tables.spelling import is_placeholder, label_key, label_order
from walkfit_core.tables.table import Table
from walkfit_core.tables.values import (
    Labels,
    as_classes,
    as_labels,
    as_numbers,
    check_words_are_labels,
    holds_numbers,
    label_warnings,
    numeral_warnings,
)

MAX_CLASSES = 200

#: The kinds of column. TEXT is a category by its looks, CATEGORY by declaration. EMPTY has no values.
NUMBER, TEXT, CATEGORY, EMPTY = "number", "text", "category", "empty"

#: Three finer kinds: a NUMBER that is written as true and false, labels that are answers to a question, and
#: labels from a file that has two codes for one number. Releases that match labels only by `label_key` never
#: report them, so they also tell the coordinator that the site can find its labels under other spellings.
TRUE_FALSE, YES_NO, CODES = "true/false", "yes/no", "codes"

#: A target that was to be binary, and holds more than two proportions. Its values stay at the site. It has
#: these three levels in their place, so that a leader that does not know this kind refuses it.
PROPORTIONS, PROPORTION_LEVELS = "proportions", ("0", "0.5", "1")

#: The kinds of column that a layout may give levels to, and those that it may read as numbers.
LABEL_KINDS = (TEXT, CATEGORY, YES_NO, CODES, TRUE_FALSE, EMPTY)
NUMBER_KINDS = (NUMBER, TRUE_FALSE, EMPTY)


@dataclass(frozen=True)
class ColumnDescription:
    """What a site tells the leader about one column: its kind, its missing cells and its labels."""

    name: str
    kind: str
    #: How many of the site's rows lack a value here.
    missing: int = 0
    #: The labels in complete rows. Of a binary target, only the one that the job names, if it names one.
    levels: tuple[str, ...] = ()
    #: Whether a binary target has other labels than `levels`.
    has_other_levels: bool = False
    #: Whether `levels` are in an order that the table itself declares.
    ordered: bool = False


@dataclass(frozen=True)
class Description:
    """What a site tells the leader about its table, so that the fleet can agree on a `Layout`."""

    #: Rows with a value in every column that the job uses, and with weight and trials other than 0.
    rows: int
    rows_dropped: int
    #: The target, the features, then the job's roles in their order. Empty at a site that has no rows at all.
    columns: tuple[ColumnDescription, ...] = ()
    #: Those of the job's `optional_columns` that the table has, so that a typo is noticed.
    names_found: tuple[str, ...] = ()
    #: Whether the labels were decoded with a guessed code page.
    encoding_guessed: bool = False
    #: Sentences about what went on but needs a look. They hold no cell value.
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Reading:
    column: Column
    kind: str
    present: Mask
    labels: Labels | None = None


@dataclass(frozen=True)
class Inventory:
    """A description, with what it was drawn from."""

    description: Description
    #: For each of its columns: the table's own, and how many complete rows have each of its labels.
    columns: tuple[tuple[Column, Mapping[str, int]], ...] = ()
    complete: Mask = field(default_factory=lambda: np.zeros(0, np.bool_))


def describe(table: Table, selection: Selection, min_cell: int = 0) -> Description:
    return take_inventory(table, selection, min_cell).description


@within_memory("the columns of this site")
def take_inventory(table: Table, selection: Selection, min_cell: int = 0) -> Inventory:
    """Check the columns that the job uses, and say what the fleet must know to agree on a layout.

    Raises SmallCellError if its complete rows have a cell of fewer than `min_cell`.
    """
    optional = (name for names in selection.optional_columns.values() for name in names)
    names_found = tuple(name for name in optional if table.matches(name))
    if not table.rows:
        return Inventory(
            Description(0, table.rows_unplaced, names_found=names_found, warnings=table.all_warnings)
        )

    _check_parts_differ(table, selection)
    target, *features = _used_columns(table, selection)
    declared = {column for name in selection.categorical for column in table.matches(name)}
    readings = [
        _read_target(table, target, selection.labelled, target in declared),
        *(_read_feature(table, column, column in declared or column.categorical) for column in features),
    ]
    roles = {role: read_role(table, role, name) for role, name in selection.roles.items()}
    readings += [
        _Reading(table.column(selection.roles[role]), NUMBER, ~np.isnan(values))
        for role, values in roles.items()
    ]
    complete = np.ones(table.rows, np.bool_)
    for reading in readings:
        complete &= reading.present
    warnings = [*table.warnings, *_warnings_of_spelling(table, selection)]
    if not complete.any():
        worst = min(readings, key=lambda reading: np.count_nonzero(reading.present)).column.name
        warnings.append(
            f"Every row of {table.label} lacks a value, most often in {worst!r}, "
            "so it adds nothing to the fit."
        )
    for role, noun in (("weights", "weight"), ("trials", "number of trials")):
        if role in roles and (empty := complete & (roles[role] == 0)).any():
            complete &= ~empty
            count = np.count_nonzero(empty)
            warnings.append(f"The {noun} is 0 in {count:,} of {table.rows:,} rows, which count as dropped.")
    if selection.allows_proportions and _holds_proportions(table, readings[0], complete):
        readings[0] = _Reading(target, PROPORTIONS, readings[0].present)
        warnings += binomial.typo_warnings(table, target, complete)
    if selection.trials or readings[0].kind == PROPORTIONS:
        proportions = binomial.read_proportions(table, target, roles.get("trials"), complete)
        binomial.checked_outcomes(target, proportions[complete], min_cell)

    read_as = ((each.column, bool(each.labels)) for each in readings)
    checked_cells(table, read_as, complete, min_cell)

    columns, counted = [], []
    for reading in readings:
        counts = _counts(reading.labels, complete) if reading.labels else {}
        counted.append((reading.column, counts))
        levels = found = list(counts)
        if reading.column is target and reading.labels:
            if selection.multiclass:
                _check_classes(table, target, counts, target in declared)
            else:
                levels = _classes_to_share(table, reading, found, selection, complete)
        if reading.labels:
            warnings += _warnings_of_numerals(table, reading, complete, selection, levels, target)
            warnings += label_warnings(table, reading.column, found, declared=reading.kind == CATEGORY)
        order = () if reading.column is target and selection.binary else reading.column.order
        columns.append(
            ColumnDescription(
                reading.column.name,
                _finer_kind(reading, levels, selection, reading.column is target),
                missing=table.rows - int(np.count_nonzero(reading.present)),
                levels=PROPORTION_LEVELS if reading.kind == PROPORTIONS else _in_order(levels, order),
                has_other_levels=bool(_named(selection)) and len(levels) < len(found),
                ordered=bool(order and levels),
            )
        )
    rows = int(np.count_nonzero(complete))
    rows_dropped = table.rows - rows + table.rows_unplaced
    description = Description(
        rows, rows_dropped, tuple(columns), names_found, table.encoding_guessed, tuple(warnings)
    )
    return Inventory(description, tuple(counted), complete)


def still_used(name: str, flag: str) -> str:
    return f"--exclude only leaves out features, so {name!r} is still used as --{flag}."


def is_identifier(levels: int, rows: int) -> bool:
    """Whether labels name rows rather than group them. A few rows prove nothing either way."""
    return (levels >= 10 and levels == rows) or (levels > 20 and 2 * levels > rows)


def _named(selection: Selection) -> list[str]:
    return [label for label in (selection.positive, selection.negative) if label]


def _finer_kind(reading: _Reading, levels: list[str], selection: Selection, is_target: bool) -> str:
    column, kind = reading.column, reading.kind
    named = _named(selection) if is_target else []
    if reading.labels and column.numerals.are_codes:
        by_value = is_target and selection.binary and not any(map(is_written_as_code, named))
        return kind if by_value else CODES
    # A coordinator that knows no finer kinds would let a named class such as "yes" pass beside an older site
    # that writes 1, and would miss that site's rows. So a site that has the class keeps its plain kind.
    if named and (levels or selection.private or not all(map(is_answer_word, named))):
        return kind
    if kind == NUMBER:
        return TRUE_FALSE if not column.has_numbers and (reading.labels or not is_target) else kind
    labels = reading.labels.spellings if reading.labels else []
    return YES_NO if are_answers(labels) and any(map(is_answer_word, labels)) else kind


def _warnings_of_numerals(
    table: Table, reading: _Reading, complete: Mask, selection: Selection, levels: list[str], target: Column
) -> list[str]:
    """They quote labels, so those of a binary target are kept to the classes that leave the site anyway."""
    assert reading.labels
    if reading.column is not target or not selection.binary:
        return numeral_warnings(
            table, reading.column, complete, "labels (but not under an older coordinator)"
        )
    shared = np.array([*(label in levels for label in reading.labels.spellings), False])
    return numeral_warnings(table, target, complete & shared[reading.labels.codes], None)


def _counts(labels: Labels, rows: Mask) -> dict[str, int]:
    counts = np.bincount(labels.codes[rows])
    return dict(zip(labels.among(rows), counts[counts > 0].tolist(), strict=True))


def _in_order(labels: list[str], order: tuple[str, ...]) -> tuple[str, ...]:
    rank = {label_key(label): position for position, label in enumerate(order)}
    return tuple(
        sorted(labels, key=lambda label: (rank.get(label_key(label), len(order)), label_order(label), label))
    )


def _warnings_of_spelling(table: Table, selection: Selection) -> list[str]:
    """What `fleet_warnings` cannot see, as only the site knows whether `T` and `t` are one column."""
    warnings = []
    for flag, used in {"target": selection.target, **selection.roles}.items():
        column = table.column(used)
        if any(
            name not in (used, column.name) and column in table.matches(name) for name in selection.exclude
        ):
            warnings.append(still_used(column.name, flag))
    return warnings


def _check_parts_differ(table: Table, selection: Selection) -> None:
    parts = {"target": selection.target, **selection.roles}
    for (flag, name), (other_flag, other) in combinations(parts.items(), 2):
        if flag != "weights" and table.column(name) is table.column(other):
            raise DataError(f"--{flag} and --{other_flag} both name {name!r}; give each a column of its own.")


def _used_columns(table: Table, selection: Selection) -> list[Column]:
    target = table.column(selection.target)
    excluded = {column for name in selection.exclude for column in table.matches(name)}
    if selection.features or selection.intercept_only:
        names = [name for name in selection.features if excluded.isdisjoint(table.matches(name))]
    else:
        taken = {target, *excluded, *map(table.column, selection.roles.values())}
        names = [column.name for column in table.columns if column not in taken]
    if len(names) > MAX_FEATURES:
        raise DataError(
            f"{table.label} has {len(names):,} features and the limit is {MAX_FEATURES:,}; use --features."
        )
    return table.select([selection.target, *names])


def _read_feature(table: Table, column: Column, declared: bool) -> _Reading:
    if column.is_empty:
        return _Reading(column, EMPTY, np.zeros(table.rows, np.bool_))
    if not declared:
        if holds_numbers(column):
            return _Reading(column, NUMBER, ~np.isnan(as_numbers(table, column)))
        check_words_are_labels(table, column)
    labels = as_labels(table, column)
    present = labels.codes >= 0
    levels, filled = len(labels.spellings), int(np.count_nonzero(present))
    if levels > MAX_FEATURES:
        raise DataError(
            f"{table.label}: column {column.name!r} has {levels:,} different values, like an identifier, "
            f"and a model takes {MAX_FEATURES:,} terms at most; leave it out with --exclude."
        )
    if not declared and is_identifier(levels, filled):
        raise DataError(
            f"{table.label}: column {column.name!r} looks like an identifier, with {levels:,} different "
            f"values in {filled:,} rows; leave it out with --exclude, or keep it with --categorical."
        )
    return _Reading(column, CATEGORY if declared else TEXT, present, labels)


def _read_target(table: Table, column: Column, labelled: bool, declared: bool) -> _Reading:
    if column.is_empty:
        return _Reading(column, EMPTY, np.zeros(table.rows, np.bool_))
    kind = CATEGORY if declared and labelled else NUMBER if holds_numbers(column) else TEXT
    if kind == TEXT and not labelled:
        check_words_are_labels(table, column)
        raise DataError(
            f"{table.label}: the target {column.name!r} holds text; "
            "use --loss logistic if it names two classes, --loss multinomial for more, or another --target."
        )
    if kind == NUMBER:
        numbers = as_numbers(table, column)  # which also keeps a typo from passing as a class
        if not labelled:
            return _Reading(column, kind, ~np.isnan(numbers))
    classes = as_classes(table, column)
    return _Reading(column, kind, classes.codes >= 0, classes)


def _holds_proportions(table: Table, target: _Reading, complete: Mask) -> bool:
    """Whether a target has too many values to be two classes, and all are from 0 to 1."""
    if (
        target.kind != NUMBER
        or not target.labels
        or len(set(map(label_key, target.labels.among(complete)))) < 3
    ):
        return False
    return binomial.are_proportions(as_numbers(table, target.column)[complete])


def _check_classes(table: Table, target: Column, counts: Mapping[str, int], declared: bool) -> None:
    """Every class leaves the device as a label, so a measurement must not pass for classes."""
    rows, declared = sum(counts.values()), declared or target.categorical
    if len(counts) > MAX_CLASSES:
        cause, remedy = f"and multinomial loss takes {MAX_CLASSES:,} classes at most", "merge them"
    elif not declared and (is_identifier(len(counts), rows) or (np.nan_to_num(target.numbers) % 1).any()):
        cause, remedy = "which do not look like classes", "name it in --categorical if they are"
    else:
        return
    raise DataError(
        f"{table.label}: the target {target.name!r} has {len(counts):,} different values, {cause}; "
        f"{remedy}, or choose another --loss."
    )


def _classes_to_share(
    table: Table, reading: _Reading, labels: list[str], selection: Selection, complete: Mask
) -> list[str]:
    assert reading.labels
    target, named = reading.column, _named(selection)
    meant = {
        label
        for name in named
        for label in labels_meant(name, reading.labels.spellings, are_codes=target.numerals.are_codes)
    }
    if selection.negative and any(is_placeholder(label) and label not in meant for label in labels):
        raise DataError(
            f"{table.label}: the target {target.name!r} has a label that may mean a missing value, which "
            "--negative would count as positive; empty those cells, or name the other class with --positive."
        )
    if named:
        return [label for label in labels if label in meant]
    if _holds_proportions(table, reading, complete):
        raise DataError(
            f"{table.label}: the target {target.name!r} holds proportions, which logistic loss can fit only "
            f"with their trials; {binomial.REMEDY}."
        )
    if len(set(map(label_key, labels))) > 2:
        raise DataError(
            f"{table.label}: the target {target.name!r} has {len(labels):,} different values, and logistic "
            "loss needs two; set one against the rest with --positive or --negative, use --loss "
            "multinomial, or give --trials if it counts successes."
        )
    return labels
