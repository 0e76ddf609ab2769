"""From the text of a formula, a filter or a duration to what a job sends."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, NoReturn

from walkfit_core.errors import InputError
from walkfit_core.expressions import tree
from walkfit_core.expressions.tree import BINDING, COLUMN, NUMBER, TEXT, Expression, ExpressionError

_TOKEN = re.compile(
    rf"""(?P<date>[0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}})
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<name>{tree.NAME.pattern})
    |(?P<column>`(?:[^`\\]|\\.)*`)
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<sign>\*\*|[=!<>]=|&&|\|\||\S)""",
    re.VERBOSE,
)

#: The spellings of R and of pandas, and the words that are operators.
_SIGNS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_SIGNS |= {word: word for word in ("and", "or", "not", "in")}

_CALLS = (*tree.FUNCTIONS, *tree.TIME_FUNCTIONS, "I", *tree.KEYWORDS)
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_HINTS = {
    "=": "write == to compare",
    "/": "put arithmetic inside I(), as in I(a / b)",
    **dict.fromkeys(tree.COMPARISONS, "put a comparison inside I(), as in I(a > 0)"),
}
_BACKTICKS = "if that is part of a column's name, put the name in backticks, as in `CO(GT)`"

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 7 * 86400}


@lru_cache(maxsize=16)
def parse_formula(text: str) -> Expression:
    """Return the checked tree of a formula such as `y ~ log(a) + b * C(c)`. Raises InputError."""
    formula = _parse("--formula", text, _Parser.formula)
    tree.check_formula(formula)
    return formula


@lru_cache(maxsize=16)
def parse_filter(text: str) -> Expression:
    """Return the checked tree of a condition such as `a > 0 and c != "off"`. Raises InputError."""
    condition = _parse("--where", text, _Parser.value)
    tree.check_filter(condition)
    return condition


def parse_duration(text: str) -> float:
    """Return the seconds in a duration such as 30d. Raises InputError."""
    match = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]{1,12})?) ?([a-z]+)", text)
    if not (match and match[2] in _SECONDS and float(match[1])):
        raise InputError(
            f"--last cannot take {text[:40]!r}; give a number above 0 and one of the units s, min, h, d and "
            "w, as in 30d."
        )
    return float(match[1]) * _SECONDS[match[2]]


def _parse(flag: str, text: str, rule: Callable[[_Parser], Expression]) -> Expression:
    try:
        if len(text) > tree.MAX_CHARACTERS:
            raise ExpressionError(f"it has over {tree.MAX_CHARACTERS:,} characters, which is the limit")
        parser = _Parser(text)
        found = rule(parser)
        parser.expect("")
    except ExpressionError as error:
        raise tree.refusal(flag, error) from None
    return found


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def _tokens(text: str) -> Iterator[_Token]:
    for match in _TOKEN.finditer(text):
        kind, word = match.lastgroup or "", match[0]
        if kind in (COLUMN, TEXT):
            word = re.sub(r"\\([\\`\"'])", r"\1", word[1:-1])
        elif word in ("`", '"', "'"):
            raise ExpressionError(f"the quotation at character {match.start() + 1} is not closed")
        elif kind == "date":
            raise ExpressionError(f'{word} would be a subtraction; put a date in quotes, as in "{word}"')
        elif word in _SIGNS:
            kind, word = "sign", _SIGNS[word]
        yield _Token(kind, word, match.start())
    yield _Token("sign", "", len(text))


class _Parser:
    """A recursive-descent parser. A formula's operators act on terms, and those inside a call on values."""

    def __init__(self, text: str) -> None:
        self._ahead = list(_tokens(text))[::-1]
        self._depth = 0

    def formula(self) -> Expression:
        if not any(token[:2] == ("sign", "~") for token in self._ahead[:-1]):
            raise ExpressionError("it needs a target, a ~ and the terms, as in y ~ a + b")
        target = self._sum()
        self.expect("~")
        return Expression(tree.FORMULA, (target, self._sum()))

    def value(self, least: int = 0) -> Expression:
        """Read a value, as far as its operators bind at least as tightly as `least`."""
        with self._nested():
            left = self._operand()
            while sign := self._peek(*tree.ARITHMETIC, *tree.CONDITIONS):
                binding = BINDING["in" if sign == "not" else sign]
                if binding < least:
                    break
                if sign in ("and", "or"):
                    parts = [left]
                    while self._take(sign):
                        parts.append(self.value(binding + 1))
                    left = Expression(sign, tuple(parts))
                elif sign in ("in", "not"):
                    left = self._membership(left)
                elif sign in tree.COMPARISONS:
                    left = self._comparisons(left)
                else:
                    self.expect(sign)
                    left = Expression(sign, (left, self.value(binding + (sign != "**"))))
            return left

    def expect(self, sign: str) -> None:
        if self._ahead[-1][:2] != ("sign", sign):
            self._refuse()
        self._ahead.pop()

    def _sum(self) -> Expression:
        with self._nested():
            parts: list[Expression] = []
            while (sign := self._take("+", "-")) or not parts:
                if sign == "+":
                    sign = self._take("-")  # as in x + -1
                part = self._joined(tree.CROSS, "*", lambda: self._joined(tree.INTERACT, ":", self._power))
                parts.append(Expression(tree.WITHOUT, (part,)) if sign == "-" else part)
        is_single = len(parts) == 1 and parts[0].op != tree.WITHOUT
        return parts[0] if is_single else Expression(tree.SUM, tuple(parts))

    def _joined(self, op: str, sign: str, rule: Callable[[], Expression]) -> Expression:
        parts = [rule()]
        while self._take(sign):
            parts.append(rule())
        return Expression(op, tuple(parts)) if parts[1:] else parts[0]

    def _power(self) -> Expression:
        if self._take("("):
            base = self._sum()
            self.expect(")")
        else:
            base = Expression(tree.DOT) if self._take(".") else self._atom()
        if base.op == TEXT:
            raise ExpressionError(f"{base} is text; put a column's name in backticks, as in `CO(GT)`")
        return Expression(tree.POWER, (base, self._atom())) if self._take("**") else base

    def _operand(self) -> Expression:
        match self._take("(", "-", "+", "not"):
            case "(":
                inner = self.value()
                self.expect(")")
                return inner
            case "not":
                return Expression("not", (self.value(BINDING["not"]),))
            case "+":
                return self.value(BINDING["negate"])
            case "-":
                inner = self.value(BINDING["negate"])
                is_number = inner.op == NUMBER
                return (
                    Expression(NUMBER, number=-inner.number) if is_number else Expression("negate", (inner,))
                )
        return self._atom()

    def _comparisons(self, first: Expression) -> Expression:
        """Read a comparison, or a chain such as 0 < x <= 5. Quoted text is moved to the right."""
        values, signs = [first], []
        while sign := self._take(*tree.COMPARISONS):
            signs.append(sign)
            values.append(self.value(BINDING[sign] + 1))
        parts = [
            Expression(_MIRRORED.get(sign, sign), (right, left))
            if left.op == TEXT
            else Expression(sign, (left, right))
            for sign, (left, right) in zip(signs, pairwise(values), strict=True)
        ]
        return Expression("and", tuple(parts)) if parts[1:] else parts[0]

    def _membership(self, value: Expression) -> Expression:
        negated = self._take("not")
        self.expect("in")
        if not (members := self._list()):
            raise ExpressionError("the list after `in` is empty")
        test = Expression("in", (value, *members))
        return Expression("not", (test,)) if negated else test

    def _list(self) -> tuple[Expression, ...]:
        """Read plain values in round or square brackets, or in R's c()."""
        if self._ahead[-1][:2] == ("name", "c"):
            self._ahead.pop()
        closing = {"(": ")", "[": "]"}.get(self._take("(", "[")) or self._refuse("give a list, as in [1, 2]")
        values = []
        while not self._take(closing):
            values.append(self.value())
            if not self._peek(closing):
                self.expect(",")
        if any(value.op not in (NUMBER, TEXT) for value in values):
            raise ExpressionError("a list can hold only numbers or quoted text")
        return tuple(values)

    def _atom(self) -> Expression:
        if self._ahead[-1].kind == "sign":
            self._refuse()
        kind, text, _ = self._ahead.pop()
        if kind == NUMBER:
            return Expression(NUMBER, number=float(text))
        if kind != "name":
            return Expression(kind, text=text)
        if self._take("("):
            return self._call(text)
        if text in tree.CONSTANTS:
            return Expression(NUMBER, number=tree.CONSTANTS[text])
        return Expression(COLUMN, text=text)

    def _call(self, name: str) -> Expression:
        if name == "Q" and self._ahead[-1].kind == TEXT:  # patsy's way to quote a name
            column = Expression(COLUMN, text=self._ahead.pop().text)
            self.expect(")")
            return column
        if (function := name.removeprefix("np.")) not in _CALLS:
            raise ExpressionError(
                f"there is no function {name[:40]!r}, only {', '.join(_CALLS)}; {_BACKTICKS}"
            )
        value, keywords = self.value(), []
        while function in tree.KEYWORDS and self._take(","):
            keywords.append(self._keyword(function))
        self.expect(")")
        return Expression(function, (value, *sorted(keywords, key=lambda keyword: keyword.op)))

    def _keyword(self, function: str) -> Expression:
        known = tree.KEYWORDS[function]
        if self._ahead[-1].kind != "name" or self._ahead[-1].text not in known:
            self._refuse(f"{function} takes only {', '.join(f'{each}=' for each in known)}")
        name = self._ahead.pop().text
        self.expect("=")
        return Expression(name, self._list() if name == "knots" else (self.value(),))

    def _peek(self, *signs: str) -> str:
        """Return the next token if it is one of these signs, and otherwise an empty text."""
        kind, text, _ = self._ahead[-1]
        return text if kind == "sign" and text in signs else ""

    def _take(self, *signs: str) -> str:
        return self._ahead.pop().text if self._peek(*signs) else ""

    def _refuse(self, hint: str = "") -> NoReturn:
        kind, text, position = self._ahead[-1]
        if (kind, text) == ("sign", ""):
            raise ExpressionError(f"it ends too early; {hint or 'check its brackets and its last operator'}")
        hint = hint or _HINTS.get(text, _BACKTICKS)
        raise ExpressionError(f"{text[:40]!r} is out of place at character {position + 1}; {hint}")

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > tree.MAX_DEPTH:
            raise ExpressionError(f"it is nested over {tree.MAX_DEPTH} deep, which is the limit")
        yield
        self._depth -= 1
