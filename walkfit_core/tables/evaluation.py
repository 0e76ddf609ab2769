"""The interpreter of expression trees: from a table and a checked tree to a value for each of some rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC
from functools import reduce

import numpy as np

from walkfit_core.errors import DataError
from walkfit_core.expressions import tree
from walkfit_core.expressions.tree import Expression, SplineOptions
from walkfit_core.tables.column import Column, Floats, Indices, Mask
from walkfit_core.tables.matching import answer, labels_meant
from walkfit_core.tables.spelling import TRUTH, tidy
from walkfit_core.tables.table import Table
from walkfit_core.tables.times import as_times, calendar_part
from walkfit_core.tables.values import as_classes, as_numbers

_OPERATIONS: dict[str, Callable[..., Floats]] = {
    "I": np.positive,
    "negate": np.negative,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    "**": np.power,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "not": np.logical_not,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
}

_DOMAINS = {
    "log": "needs a value above 0",
    "log1p": "needs a value above -1",
    "sqrt": "needs a value of 0 or more",
    "/": "divides by 0, or is too large",
    "%": "divides by 0",
    "**": "is not a real number, or is too large",
    "bs": "has a value outside its bounds",
}


class DomainError(DataError):
    """A row has a value for which an expression is not defined."""


@dataclass(frozen=True)
class Evaluator:
    """An interpreter of expressions on some `rows` of a table. Of the other rows it reads only times.

    Every value is a number. A condition is 1 or 0, and whatever depends on a missing value is NaN.
    """

    table: Table
    rows: Indices
    #: Whether stray text, and a value outside a function's domain, count as missing instead of as errors.
    lenient: bool = False

    def factor(self, node: Expression) -> Column:
        """Return a factor of a formula as an ordinary column. A spline's column holds its argument."""
        inner = node.args[0] if node.op == "C" else node
        if inner.op == tree.COLUMN:
            column = self._cells(inner).columns[0]
        elif _is_condition(inner):
            truth = self.values(inner)
            codes = np.nan_to_num(truth, nan=-1).astype(np.int32)
            column = Column("", np.full(len(truth), np.nan), tuple(TRUTH), codes, categorical=True)
            column = column.take(slice(None))  # which drops a word that no row has
        else:
            column = Column("", self.values(inner))
        return replace(column, name=tidy(node.name), categorical=column.categorical or node.op == "C")

    def values(self, node: Expression) -> Floats:
        op, args = node.op, node.args
        if op == tree.NUMBER:
            return np.full(len(self.rows), node.number)
        if op == tree.COLUMN:
            return self._numbers(node)
        if op == "C":
            return self.values(args[0])
        if op in tree.TIME_FUNCTIONS:
            return calendar_part(self.table, self.table.column(args[0].text), op)[self.rows]
        if op in ("and", "or"):
            return self._connective(args, decisive=float(op == "or"))
        if op == "in" or (op in tree.COMPARISONS and args[1].op == tree.TEXT):
            return self._against_constants(node)
        if op == "bs":
            options, values = SplineOptions.of(node), self.values(args[0])
            lower = -np.inf if options.lower is None else options.lower
            upper = np.inf if options.upper is None else options.upper
            return self._defined(node, values, (values < lower) | (values > upper))
        operands = [self.values(arg) for arg in args]
        missing = reduce(np.logical_or, map(np.isnan, operands))
        with np.errstate(all="ignore"):
            result = np.where(missing, np.nan, _OPERATIONS[op](*operands))
        return self._defined(node, result, ~missing & ~np.isfinite(result))

    def _connective(self, conditions: tuple[Expression, ...], decisive: float) -> Floats:
        """Combine conditions in three-valued logic, as SQL and R do.

        Each is evaluated only on the rows that those before it leave open, so `x > 0 and log(x) < 2` is safe.
        """
        result = np.full(len(self.rows), 1 - decisive)
        for condition in conditions:
            undecided = np.flatnonzero(result != decisive)
            found = replace(self, rows=self.rows[undecided]).values(condition)
            result[undecided] = np.where(found == 1 - decisive, result[undecided], found)
        return result

    def _against_constants(self, node: Expression) -> Floats:
        """Compare a value with a list of numbers, or a column with quoted labels or times."""
        subject, *constants = node.args
        compare = _OPERATIONS["==" if node.op == "in" else node.op]
        if constants[0].op == tree.NUMBER:
            values = self.values(subject)
            return np.where(np.isnan(values), np.nan, np.isin(values, [each.number for each in constants]))
        if all(moments := [tree.moment_of(each.text) for each in constants]):
            times, found = as_times(self.table, self.table.column(subject.text)), np.zeros(len(self.rows))
            for moment in filter(None, moments):
                own = (times.utc if moment.tzinfo else times.local)[self.rows]
                found += compare(own, moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
            return np.where(np.isnan(times.local[self.rows]), np.nan, found > 0)
        cells = self._cells(subject)
        labels, are_codes = as_classes(cells, cells.columns[0]), cells.columns[0].numerals.are_codes
        meant = set().union(*(labels_meant(c.text, labels.spellings, are_codes=are_codes) for c in constants))
        outcomes = [float((label in meant) != (node.op == "!=")) for label in labels.spellings]
        return np.array([*outcomes, np.nan])[labels.codes]

    def _numbers(self, node: Expression) -> Floats:
        cells = self._cells(node)
        (column,) = cells.columns
        try:
            return as_numbers(cells, column, may_be_labels=False)
        except DataError:
            if not self.lenient:
                raise
        if column.codes is None:
            return column.numbers
        meanings = np.array(list(map(answer, column.words)), np.float64)  # true and false still count
        return np.where(column.codes < 0, column.numbers, np.append(meanings, np.nan)[column.codes])

    def _cells(self, node: Expression) -> Table:
        """Return a table of just these rows of the column that `node` names."""
        narrow = replace(self.table, columns=(self.table.column(node.text),))
        return narrow if len(self.rows) == narrow.rows else narrow.take(self.rows)

    def _defined(self, node: Expression, values: Floats, outside: Mask) -> Floats:
        if not outside.any():
            return values
        if self.lenient:
            return np.where(outside, np.nan, values)
        row = self.table.take(self.rows[outside][:1])
        raise DomainError(
            f"{row.origins[0].at(row.lines[0])}: {node} {_DOMAINS.get(node.op, 'is too large')}; leave such "
            "rows out with --where, or with --missing if the value is a code."
        )


def _is_condition(node: Expression) -> bool:
    return _is_condition(node.args[0]) if node.op == "I" else node.op in tree.CONDITIONS
