"""From a site's raw table to the one that a job fits: missing codes, window, filter, and then factors.

Each factor of a formula becomes an ordinary column, under its name in the formula. So all that describes,
checks or encodes a table works on the result as it does on a file.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from walkfit_core.errors import DataError
from walkfit_core.expressions import tree
from walkfit_core.expressions.terms import mentioned_factors
from walkfit_core.expressions.tree import Expression
from walkfit_core.tables.cells import SmallCellError, two_cells
from walkfit_core.tables.column import Codes, Column, Floats, Indices, Mask
from walkfit_core.tables.description import NUMBER, Inventory, take_inventory
from walkfit_core.tables.design import unusable_cells
from walkfit_core.tables.evaluation import Evaluator
from walkfit_core.tables.formula import by_name, computed_factors, terms_of
from walkfit_core.tables.layout import Layout
from walkfit_core.tables.missing import check_codes_are_common, without_codes
from walkfit_core.tables.options import Selection
from walkfit_core.tables.size import within_memory
from walkfit_core.tables.spelling import tidy
from walkfit_core.tables.table import Table
from walkfit_core.tables.times import DAY, as_times
from walkfit_core.tables.values import as_classes


class FewRowsError(DataError):
    """A window or a filter keeps, or drops, fewer rows than the site allows."""

    def __init__(self, flag: str, least: int) -> None:
        super().__init__(
            f"Its --min-cell is {least}, and {flag} keeps or drops fewer rows than that, in all or of some "
            f"value of a column; change {flag}, or have the site lower that limit."
        )


@dataclass(frozen=True)
class Derived:
    """A site's table as one job sees it, with what it was derived from."""

    #: The rows that the job keeps. With a formula, its columns are the factors and the roles.
    table: Table
    #: The job's selection in terms of those columns, with no formula, filter or window.
    selection: Selection
    _job: Selection
    _least: int
    #: The site's whole table, before and after the missing codes were applied.
    _raw: Table
    _cleaned: Table
    #: By flag, which rows of the whole table the window and the filter each let through.
    _passed: Mapping[str, Mask] = field(default_factory=dict)
    #: By name, the expression of each column of `table`. It is empty without a formula.
    _factors: Mapping[str, Expression] = field(default_factory=dict)

    def inventory(self) -> Inventory:
        """Check and describe the columns that the job uses, as `take_inventory` and `check_cells` do."""
        found = take_inventory(self.table, self.selection, self._least)
        self.check_cells((column.name, bool(counts)) for column, counts in found.columns)
        optional = (name for names in self._job.optional_columns.values() for name in names)
        names_found = tuple(filter(self._raw.matches, optional))
        return replace(found, description=replace(found.description, names_found=names_found))

    def numeric_inputs(self, inventory: Inventory) -> list[Column]:
        """Return the columns of numbers to screen for missing-value codes, in the rows of `table`.

        These are the raw ones behind the factors and the filter, since a function would disguise a code.
        """
        described = zip(inventory.description.columns, inventory.columns, strict=True)
        numeric = (column for each, (column, _) in described if each.kind == NUMBER)
        plain = {each.name: each for each in numeric if not self._is_computed(each.name)}
        if not (self.table.rows and (self._factors or self._job.where)):
            return list(plain.values())
        roots = [*self._factors.values(), *filter(None, [self._job.where])]
        inputs = dict.fromkeys(
            self._cleaned.column(name) for root in roots for name in _read_as_numbers(root)
        )
        screened = {self._cleaned.column(name) for name in plain}
        rows = np.flatnonzero(self._kept)
        return [*plain.values(), *(each.take(rows) for each in inputs if each not in screened)]

    def check_cells(self, readings: Iterable[tuple[str, bool]]) -> None:
        """Apply the site's --min-cell to the missing codes, the window, the filter and the computed factors.

        `readings` names each column of `table` that is used, and says whether it is read as labels. Raises
        RareCodeError, FewRowsError or SmallCellError.
        """
        if self._least <= 1:
            return
        labelled = dict(readings)
        raw_names = [name for name in labelled if not self._is_computed(name)]
        raw_names += self._job.columns if self._passed or self._factors else ()
        check_codes_are_common(self._raw, raw_names, self._job.missing, self._least)
        if self._passed and self._job.missing:
            kept = self._raw.take(np.flatnonzero(self._kept))
            check_codes_are_common(kept, raw_names, self._job.missing, self._least)
        if not (self.table.rows and (self._passed or self._factors)):
            return
        # The rows that were dropped count too, so they are read as far as they can be.
        everywhere = Evaluator(self._cleaned, np.arange(self._cleaned.rows), lenient=True)
        complete, cells = self._cells(everywhere, labelled)
        for flag, passed in self._passed.items():
            others = _all([mask for other, mask in self._passed.items() if other != flag], len(passed))
            if _parts_few_rows(passed, complete & others, cells, self._least):
                raise FewRowsError(flag, self._least)
        used = replace(everywhere, rows=np.flatnonzero(complete & self._kept))
        for name in filter(self._is_computed, labelled):
            if _sets_few_rows_apart(used, self._factors[name], self._least):
                raise SmallCellError(name, self._least)

    @property
    def _kept(self) -> Mask:
        return _all(self._passed.values(), self._cleaned.rows)

    def _is_computed(self, name: str) -> bool:
        return name in self._factors and self._factors[name].op != tree.COLUMN

    def _cells(self, evaluator: Evaluator, labelled: Mapping[str, bool]) -> tuple[Mask, list[Codes]]:
        """Return which of all the rows are complete, and each row's cell in each column that has cells."""
        complete, cells, numbers = np.ones(len(evaluator.rows), np.bool_), [], []
        for name, has_labels in labelled.items():
            factor = self._factors.get(name, Expression(tree.COLUMN, text=name))
            if has_labels:
                cells.append(as_classes(self._cleaned, evaluator.factor(factor)).codes)
                complete &= cells[-1] >= 0
            else:
                numbers.append(evaluator.values(factor))
                complete &= ~np.isnan(numbers[-1])
        for name in filter(None, (self._job.weights, self._job.trials)):
            complete &= evaluator.values(Expression(tree.COLUMN, text=name)) > 0
        for values in numbers:
            if any(two_cells(values[rows]) is not None for rows in (complete, complete & self._kept)):
                cells.append(np.unique(values, return_inverse=True)[1].astype(np.int32))
        return complete, cells


@within_memory("the columns that the job derives")
def derive(raw: Table, selection: Selection, clock: float = 0.0, min_cell: int = 0) -> Derived:
    """Run the pipeline. `clock` is the job's time in seconds since 1970, from which a window counts back.

    Raises FewRowsError if the window or the filter keeps or drops some rows, but fewer than `min_cell`.
    """
    cleaned = without_codes(raw, selection.missing, min_cell)
    plain = replace(selection, formula=None, where=None, time="", last=0.0)
    if plain == selection or not cleaned.rows:
        return Derived(cleaned, plain, selection, min_cell, raw, cleaned)
    passed, unknown, warnings = _apply_filters(cleaned, selection, clock, min_cell)
    rows = np.flatnonzero(_all(passed.values(), cleaned.rows))
    factors: dict[str, Expression] = {}
    if selection.formula:
        factors, plain = _factors(cleaned, selection, plain)
        table = _tabulated(Evaluator(cleaned, rows), factors.values())
    else:
        table = _needed(cleaned, plain)
        table = table.take(rows) if len(rows) < table.rows else table
        if selection.time and not selection.features:
            plain = replace(plain, exclude=(*plain.exclude, *_unless_used(cleaned, selection.time, plain)))
    table = replace(table, rows_unplaced=raw.rows_unplaced + unknown, warnings=(*warnings, *raw.warnings))
    return Derived(table, plain, selection, min_cell, raw, cleaned, passed, factors)


def for_prediction(table: Table, layout: Layout, selection: Selection) -> Table:
    """Return every row of the table, with the factors and the offsets that a model needs.

    In a row that the model's filter would have dropped, whatever the model cannot take counts as missing: a
    value outside a function's domain, a label that is no level, or text among numbers.
    """
    if not table.rows:
        return table
    computed = computed_factors(selection.formula) if selection.formula else {}
    names = (*(feature.name for feature in layout.features), *filter(None, (layout.offset, layout.exposure)))
    factors = [computed.get(name, Expression(tree.COLUMN, text=name)) for name in dict.fromkeys(names)]
    evaluator = Evaluator(table, np.arange(table.rows))
    if not (selection.where and all(map(table.matches, selection.where.columns))):
        return _tabulated(evaluator, factors)
    with suppress(DataError):  # the filter's columns are read only if they are needed
        found = _tabulated(evaluator, factors)
        if not any(unusable_cells(found, column, layout).any() for column in found.columns):
            return found
    kept = evaluator.values(selection.where) == 1
    _tabulated(Evaluator(table, np.flatnonzero(kept)), factors)  # which raises for a row that passes
    found = _tabulated(replace(evaluator, lenient=True), factors)
    columns = (column.emptied(~kept & unusable_cells(found, column, layout)) for column in found.columns)
    return replace(found, columns=tuple(columns))


def _tabulated(evaluator: Evaluator, factors: Iterable[Expression]) -> Table:
    """Return a table of the evaluator's rows, with a column for each factor."""
    bare = replace(evaluator.table, columns=()).take(evaluator.rows)
    return replace(bare, columns=tuple(map(evaluator.factor, factors)))


def rows_before_window(raw: Table, selection: Selection, clock: float) -> int:
    """Return how many rows are too old for the job's window when its clock shows this time."""
    if not raw.rows:
        return 0
    times = without_codes(replace(raw, columns=(raw.column(selection.time),)), selection.missing)
    return int(np.count_nonzero(_ages(times, selection, clock) > selection.last))


def _ages(table: Table, selection: Selection, clock: float) -> Floats:
    return clock - as_times(table, table.column(selection.time)).utc


def _apply_filters(
    table: Table, selection: Selection, clock: float, least: int
) -> tuple[dict[str, Mask], int, list[str]]:
    """Return by flag the rows that pass, how many lack a value that would decide it, and any warnings."""
    passed: dict[str, Mask] = {}
    rows, unknown, warnings = np.arange(table.rows), 0, []
    if selection.last:
        if not clock:
            raise DataError("The leader sent no clock for --last to count back from; upgrade it.")
        ages = _ages(table, selection, clock)
        passed["--last"], unknown = ages <= selection.last, int(np.isnan(ages).sum())
        if (ages < -DAY).any():
            warnings.append(
                f"{table.label} has times in {selection.time!r} that are over a day ahead of the job's "
                "clock, and --last keeps those rows; check the clocks."
            )
        rows = _narrowed(rows, passed["--last"], "--last", least)
    if selection.where:
        truth = Evaluator(table, rows).values(selection.where)
        unknown += int(np.isnan(truth).sum())
        passed["--where"] = np.zeros(table.rows, np.bool_)
        if least > 1 and len(rows) < table.rows:  # to count the rows that only the window drops
            everywhere = Evaluator(table, np.arange(table.rows), lenient=True)
            passed["--where"] = everywhere.values(selection.where) == 1
        passed["--where"][rows] = truth == 1
        rows = _narrowed(rows, truth == 1, "--where", least)
    if not len(rows):
        flag = "--last" if selection.last and not passed["--last"].any() else "--where"
        warnings.insert(0, f"{flag} keeps no row of {table.label}.")
    return passed, unknown, warnings


def _narrowed(rows: Indices, chosen: Mask, flag: str, least: int) -> Indices:
    """Return the chosen rows. The rule comes before any is read further, as an error would tell of them."""
    kept = np.count_nonzero(chosen)
    if 0 < min(kept, len(rows) - kept) < least:
        raise FewRowsError(flag, least)
    return rows[chosen]


def _factors(table: Table, selection: Selection, plain: Selection) -> tuple[dict[str, Expression], Selection]:
    """Return by name the columns that a formula needs from this table, and the selection that uses them."""
    assert selection.formula
    target, *mentioned = mentioned_factors(selection.formula)
    _check_names(table, selection.formula.columns)
    spelling = {
        column: tidy(each.text)
        for each in mentioned
        if each.op == tree.COLUMN
        for column in table.matches(each.text)
    }
    reserved = {column for name in selection.not_in_dot for column in table.matches(name)}
    dot = [spelling.get(column, column.name) for column in table.columns if column not in reserved]
    features = by_name(factor for term in terms_of(selection, dot) for factor in term)
    roles = (Expression(tree.COLUMN, text=name) for name in selection.roles.values())
    factors = by_name([target, *features.values(), *roles])
    declared = {column for name in selection.categorical for column in table.matches(name)}
    categorical = [
        name for name, each in factors.items() if each.op == tree.COLUMN and table.column(name) in declared
    ]
    return factors, replace(
        plain,
        features=tuple(features),
        intercept_only=not features,
        exclude=(),
        categorical=tuple(categorical),
    )


def _check_names(table: Table, names: Sequence[str]) -> None:
    """Refuse a name that is no column, and two names for one column, since terms are compared as written."""
    written: dict[Column, str] = {}
    for name in names:
        for column in table.matches(name) or [table.column(name)]:
            if (other := written.setdefault(column, name)) != name:
                raise DataError(
                    f"{table.label} has one column for both {other!r} and {name!r}; write its name in one "
                    "way throughout --formula."
                )


def _needed(table: Table, selection: Selection) -> Table:
    """Return the table without the columns that the selection could not mean."""
    if not selection.features:
        return table
    names = (*selection.columns, *selection.exclude, *selection.categorical)
    for name in selection.columns:
        if not table.matches(name) and name not in selection.exclude:
            table.column(name)  # which raises, with advice that is drawn from all the columns
    wanted = {column for name in names for column in table.matches(name)}
    return replace(table, columns=tuple(column for column in table.columns if column in wanted))


def _unless_used(table: Table, name: str, selection: Selection) -> list[str]:
    column = table.column(name)
    return [] if any(column in table.matches(used) for used in selection.columns) else [column.name]


def _read_as_numbers(root: Expression) -> Iterator[str]:
    for node in root.nodes():
        if node.op not in (*tree.TIME_FUNCTIONS, "C") and all(arg.op != tree.TEXT for arg in node.args):
            yield from (arg.text for arg in node.args if arg.op == tree.COLUMN)


def _all(masks: Iterable[Mask], rows: int) -> Mask:
    return np.asarray(np.all([np.ones(rows, np.bool_), *masks], axis=0))


def _parts_few_rows(chosen: Mask, among: Mask, cells: Sequence[Codes], least: int) -> bool:
    """Whether a choice among some rows splits them, or one of their cells, and leaves few on either side.

    The sums over the dropped rows are those of a job with no filter, less those of this one.
    """
    for codes in (np.zeros(len(chosen), np.int32), *cells):
        size = int(codes.max(initial=0)) + 1
        kept, dropped = (np.bincount(codes[among & side], minlength=size) for side in (chosen, ~chosen))
        fewer = np.minimum(kept, dropped)
        if ((fewer > 0) & (fewer < least)).any():
            return True
    return False


def _sets_few_rows_apart(evaluator: Evaluator, factor: Expression, least: int) -> bool:
    """Whether the factor, or any step in computing it, has one value in all but a few rows.

    Such a step is an indicator of those rows in all but name, as in I(z + x * (id == 7)).
    """
    steps = (*tree.ARITHMETIC, *tree.FUNCTIONS, *tree.CONDITIONS)
    for node in factor.nodes():
        if node.op in steps and len(values := evaluator.values(node)):
            counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
            if 0 < counts.sum() - counts.max(initial=0) < least:
                return True
    return False
