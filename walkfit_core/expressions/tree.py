"""The expression tree that a job sends to its agents, and the checks that every tree must pass."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

from walkfit_core.errors import InputError

MAX_CHARACTERS = 20_000
MAX_NODES = 2_000
MAX_DEPTH = 32
MAX_SPLINE_COLUMNS = 50
MAX_SPLINE_DEGREE = 5

#: The leaves. The first two have a `text`, and the third has a `number`.
COLUMN, TEXT, NUMBER = "column", "text", "number"

#: The operators on a formula's terms. `a + b - c` is SUM(a, b, WITHOUT(c)).
FORMULA, SUM, WITHOUT, INTERACT, CROSS, POWER, DOT = "~", "sum", "without", "interact", "cross", "power", "."

ARITHMETIC = ("+", "-", "*", "/", "%", "**")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
CONDITIONS = (*COMPARISONS, "in", "and", "or", "not")
FUNCTIONS = ("log", "log1p", "sqrt", "exp", "abs", "sin", "cos")
TIME_FUNCTIONS = ("hour", "weekday", "month")

#: The functions that make a whole factor, each with its keywords. A keyword is a node whose arguments are its
#: values.
KEYWORDS = {"C": ("ref",), "bs": ("df", "knots", "degree", "lower_bound", "upper_bound")}

#: Names that stand for a number. A column that has one of these names, or an operator's, must be quoted.
CONSTANTS = {"pi": math.pi, "np.pi": math.pi}
CONSTANTS |= dict.fromkeys(("true", "True", "TRUE"), 1.0) | dict.fromkeys(("false", "False", "FALSE"), 0.0)

NAME = re.compile(r"[^\W\d][\w.]*")

#: How tightly each operator binds, among values and among terms.
BINDING = {"or": 1, "and": 2, "not": 3, "in": 4, "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "negate": 7, "**": 8}
BINDING |= dict.fromkeys(COMPARISONS, 4) | {FORMULA: 0, SUM: 1, CROSS: 2, INTERACT: 3, POWER: 4}

_SIGNS = {SUM: " + ", CROSS: " * ", INTERACT: ":", POWER: " ** "}
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?", re.ASCII)


@dataclass(frozen=True)
class Expression:
    """A node of a formula or a filter: an operator or a function with its arguments, or else a leaf."""

    op: str
    args: tuple[Expression, ...] = ()
    text: str = ""
    number: float = 0.0

    def __str__(self) -> str:
        return _written(self)

    def nodes(self) -> Iterator[Expression]:
        """Yield this node and all those below it, from left to right."""
        yield self
        for arg in self.args:
            yield from arg.nodes()

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that it mentions."""
        return tuple(dict.fromkeys(node.text for node in self.nodes() if node.op == COLUMN))

    @property
    def name(self) -> str:
        """What a factor is called in a model. A plain column keeps its own name."""
        if self.op == COLUMN:
            return self.text
        return f"C({self.args[0]})" if self.op == "C" else str(self)

    def keyword(self, name: str) -> tuple[Expression, ...] | None:
        """Return the values that a call of C or bs gives for a keyword, or None if it gives none."""
        return next((arg.args for arg in self.args[1:] if arg.op == name), None)


@dataclass(frozen=True)
class SplineOptions:
    """The keywords of a call of bs, with their defaults filled in."""

    degree: int
    #: The number of interior knots, and the knots themselves unless they are to come from the data.
    count: int
    knots: tuple[float, ...] | None
    lower: float | None
    upper: float | None

    @classmethod
    def of(cls, call: Expression) -> SplineOptions:
        """Raises InputError if the keywords describe no spline."""
        given = {arg.op: [value.number for value in arg.args] for arg in call.args[1:]}
        knots = tuple(sorted(given.pop("knots"))) if "knots" in given else None
        single = {name: values[0] for name, values in given.items()}
        degree, lower, upper = single.get("degree", 3), single.get("lower_bound"), single.get("upper_bound")
        _require(knots is not None or "df" in single, f"{call} needs df= or knots=, as in bs(x, df=5)")
        _require(
            degree in range(1, MAX_SPLINE_DEGREE + 1),
            f"the degree of bs is a whole number from 1 to {MAX_SPLINE_DEGREE}",
        )
        width = single.get("df", degree + len(knots or ()))
        _require(
            width in range(int(degree), MAX_SPLINE_COLUMNS + 1),
            f"the df of bs is a whole number from its degree, {degree:g}, to {MAX_SPLINE_COLUMNS}",
        )
        _require(
            knots is None or width == degree + len(knots),
            "the df of bs is its degree plus the number of its knots; give only one of df= and knots=",
        )
        ordered = [each for each in (lower, *(knots or ()), upper) if each is not None]
        _require(
            all(one < other for one, other in pairwise(ordered)),
            "the knots of bs must all differ, and lie between its bounds",
        )
        count = int(width - degree)
        return cls(int(degree), count, knots if count else (), lower, upper)


class ExpressionError(InputError):
    """A formula or a filter cannot be used."""


def moment_of(text: str) -> datetime | None:
    """Return the time that a quoted text stands for, if it is an ISO 8601 date with or without a time."""
    try:
        return datetime.fromisoformat(text) if _MOMENT.fullmatch(text) else None
    except ValueError:
        raise ExpressionError(f"there is no such time as {text!r}") from None


def check_formula(formula: Expression) -> None:
    """Raise InputError unless the tree is a formula within the limits. It may have come from anywhere."""
    try:
        _check_size(formula)
        _require(formula.op == FORMULA and len(formula.args) == 2, "it must be like y ~ a + b")
        target, terms = formula.args
        _require(
            target.op not in (SUM, INTERACT, CROSS, POWER, DOT, "bs"),
            "it takes one target; put arithmetic inside I(), as in I(a - b) ~ x",
        )
        _check_factor(target)
        _require(
            target.keyword("ref") is None,
            "the target takes no ref=; with --loss logistic, name a class in --positive or --negative",
        )
        _check_terms(terms, outermost=True)
    except ExpressionError as error:
        raise refusal("--formula", error) from None


def check_filter(condition: Expression) -> None:
    """Raise InputError unless the tree is a condition within the limits. It may have come from anywhere."""
    try:
        _check_size(condition)
        _check_condition(condition)
        _require(bool(condition.columns), "it names no column")
    except ExpressionError as error:
        raise refusal("--where", error) from None


def refusal(flag: str, cause: object) -> InputError:
    return InputError(f"{flag} cannot be used: {cause}.")


def _check_size(tree: Expression) -> None:
    """This goes level by level, so that no tree is too deep to be measured."""
    level, nodes, characters = [tree], 0, 0
    for _ in range(MAX_DEPTH):
        nodes += len(level)
        _require(nodes <= MAX_NODES, f"it has over {MAX_NODES:,} parts, which is the limit")
        characters += sum(len(node.text) for node in level)
        _require(
            characters <= MAX_CHARACTERS, f"it has over {MAX_CHARACTERS:,} characters, which is the limit"
        )
        for node in level:
            _require(math.isfinite(node.number), "one of its numbers is too large")
            _require(not node.args or node.op not in (COLUMN, TEXT, NUMBER, DOT), "it is malformed")
            _require(
                not any(unicodedata.category(each) in ("Cc", "Cs") for each in node.text),
                "a name or a label in it has a control character",
            )
        level = [arg for node in level for arg in node.args]
    _require(not level, f"it is nested over {MAX_DEPTH} deep, which is the limit")


def _check_terms(node: Expression, *, outermost: bool = False) -> None:
    if node.op == NUMBER:
        _require(
            outermost and node.number in (0, 1),
            "a number can only be 0 or 1, added for the intercept outside any brackets; "
            "put arithmetic inside I(), as in I(2 * x)",
        )
    elif node.op == SUM and node.args:
        for arg in node.args:
            term = arg.args[0] if arg.op == WITHOUT and len(arg.args) == 1 else arg
            _check_terms(term, outermost=outermost and term.op == NUMBER)
    elif node.op in (INTERACT, CROSS) and node.args:
        for arg in node.args:
            _check_terms(arg)
    elif node.op == POWER and len(node.args) == 2:
        base, order = node.args
        _require(
            order.op == NUMBER and order.number >= 1 and order.number % 1 == 0,
            "** takes the highest order of interaction, as in (a + b + c)**2; for a power, write I(x**0.5)",
        )
        _check_terms(base)
    elif node.op != DOT:
        _check_factor(node)


def _check_factor(node: Expression) -> None:
    if node.op in KEYWORDS and node.args:
        _check_value(node.args[0])
        keywords, kinds = node.args[1:], (NUMBER, TEXT) if node.op == "C" else (NUMBER,)
        for keyword in keywords:
            _require(
                keyword.op in KEYWORDS[node.op] and [each.op for each in keywords].count(keyword.op) == 1,
                f"{node.op} takes one value, and then each of {', '.join(KEYWORDS[node.op])} once at most",
            )
            _require(
                (len(keyword.args) == 1 or keyword.op == "knots")
                and all(value.op in kinds for value in keyword.args),
                f"{keyword.op}= takes {'a list of numbers' if keyword.op == 'knots' else 'one plain value'}",
            )
        if node.op == "bs":
            SplineOptions.of(node)
    else:
        _require(
            node.op in (COLUMN, "I", *FUNCTIONS, *TIME_FUNCTIONS), "a term must be a column or a function"
        )
        _check_value(node)
    _require(bool(node.columns), f"{node} names no column")


def _check_value(node: Expression) -> None:
    op, args = node.op, node.args
    if op in CONDITIONS:
        _check_condition(node)
    elif op in TIME_FUNCTIONS:
        _require([arg.op for arg in args] == [COLUMN], f"{op} takes the name of one column")
    elif op in (*ARITHMETIC, *FUNCTIONS, "negate", "I"):
        _require(len(args) == 1 + (op in ARITHMETIC), f"{op} has the wrong number of arguments")
        for arg in args:
            _check_value(arg)
    else:
        _require(
            op != TEXT, "quoted text can only be compared with a column; put a column's name in backticks"
        )
        _require(op not in KEYWORDS, f"{op}() can only be a whole term of a formula")
        _require(op in (COLUMN, NUMBER), "it has an operation that this release does not know")
        _require(op == NUMBER or bool(node.text.strip()), "a column's name is empty")


def _check_condition(node: Expression) -> None:
    op, args = node.op, node.args
    _require(op in CONDITIONS, 'it needs a comparison, such as x > 0 or state == "on"')
    count = len(args)
    _require(count == 1 if op == "not" else count == 2 if op in COMPARISONS else count > 1, "it is malformed")
    if op in ("and", "or", "not"):
        for arg in args:
            _check_condition(arg)
    elif all(arg.op == TEXT for arg in args[1:]) and args[0].op == COLUMN:
        times = [moment_of(arg.text) is not None for arg in args[1:]]
        _require(
            all(times) or op in ("==", "!=", "in"),
            f'{op} takes a number, or a time such as "2024-03-10" or "2024-03-10 18:00"',
        )
    else:
        _require(
            op != "in" or len({arg.op for arg in args[1:]}) == 1, "a list must be all numbers or all text"
        )
        for arg in args:
            _check_value(arg)


def _require(condition: bool, cause: str) -> None:
    if not condition:
        raise ExpressionError(cause)


def _written(node: Expression, least: int = 0) -> str:
    """Write a checked tree in the notation of the parser, in brackets if it binds less than `least`."""
    op, args = node.op, node.args
    binding = BINDING.get("negate" if op == NUMBER and node.number < 0 else op, 9)
    if op == COLUMN:
        is_plain = NAME.fullmatch(node.text) and node.text not in (*CONSTANTS, *CONDITIONS)
        text = node.text if is_plain else _quoted(node.text, "`")
    elif op == TEXT:
        text = _quoted(node.text, '"')
    elif op == NUMBER:
        text = "pi" if node.number == math.pi else repr(node.number + 0.0).removesuffix(".0")
    elif op == DOT:
        text = "."
    elif op in ("negate", "not"):
        text = ("-" if op == "negate" else "not ") + _written(args[0], binding)
    elif op == WITHOUT:
        text = "- " + _written(args[0], BINDING[CROSS])
    elif op == "in":
        text = f"{_written(args[0], binding + 1)} in [{', '.join(map(_written, args[1:]))}]"
    elif op in BINDING:
        # Arithmetic groups from the left, except for powers.
        loose = 1 if op == "**" else 0 if op in ARITHMETIC else -1
        first, *others = (_written(arg, binding + (place != loose)) for place, arg in enumerate(args))
        signs = (" " if arg.op == WITHOUT else _SIGNS.get(op, f" {op} ") for arg in args[1:])
        text = first + "".join(sign + other for sign, other in zip(signs, others, strict=True))
    else:
        values = ", ".join(map(_written, args))
        is_keyword = any(op in keywords for keywords in KEYWORDS.values())
        text = f"knots=[{values}]" if op == "knots" else f"{op}={values}" if is_keyword else f"{op}({values})"
    return f"({text})" if binding < least else text


def _quoted(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark
