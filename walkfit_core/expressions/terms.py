"""The algebra of a formula's terms, after Wilkinson and Rogers, and their coding to full rank."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from itertools import combinations
from typing import TypeVar

from walkfit_core.expressions import tree
from walkfit_core.expressions.tree import Expression
from walkfit_core.limits import MAX_FEATURES

#: The most factors in one interaction.
MAX_ORDER = 6

#: The most terms that may be formed on the way, counting those that repeat or are taken out again.
_MAX_STEPS = 100_000

_OPERATORS = (tree.FORMULA, tree.SUM, tree.WITHOUT, tree.INTERACT, tree.CROSS, tree.POWER)

F = TypeVar("F", bound=Hashable)

#: Terms in order, each under the set of its factors' numbers, since a:b is b:a.
_Terms = dict[frozenset[int], tuple[int, ...]]


def has_intercept(formula: Expression) -> bool | None:
    """Return what the formula's last 0 or 1 says of the intercept, or None if it has neither."""
    right, said = formula.args[1], None
    for part in right.args if right.op == tree.SUM else (right,):
        removed = part.op == tree.WITHOUT
        if (term := part.args[0] if removed else part).op == tree.NUMBER:
            said = bool(term.number) != removed
    return said


def mentioned_factors(node: Expression) -> Iterator[Expression]:
    """Yield each factor that a formula writes out, the target first, even if it is only to take it out."""
    if node.op in _OPERATORS:
        for arg in node.args:
            yield from mentioned_factors(arg)
    elif node.op not in (tree.NUMBER, tree.DOT):
        yield node


def expand(formula: Expression, dot: Sequence[str] = ()) -> list[tuple[Expression, ...]]:
    """Return the factors of each term, with main effects first. A `.` stands for the columns in `dot`.

    The intercept is not among them. Raises InputError if they would be too many.
    """
    expansion = _Expansion(dot)
    terms = expansion.of(formula.args[1]).values()
    factors = list(expansion.numbers)
    return [tuple(factors[number] for number in term) for term in sorted(terms, key=len)]


def full_rank_coding(
    terms: Sequence[Sequence[F]], categorical: Collection[F], *, intercept: bool
) -> list[dict[F, bool]]:
    """Return the blocks of columns that span the terms with no redundancy, as patsy chooses them.

    A block is the product of its factors. Each maps to whether it has a column for every level, rather than
    for all but the first. The `terms` must be in order of their size.

    A term spans one subspace for each subset of its categorical factors, times all its numeric ones. It gets
    those that no earlier term has. Two that differ by one factor merge into one with all its levels.
    """
    spanned: set[frozenset[F]] = {frozenset()} if intercept else set()
    blocks = []
    for term in terms:
        labelled = [factor for factor in term if factor in categorical]
        numeric = frozenset(term).difference(labelled)
        parts: list[dict[F, bool]] = []
        for size in range(len(labelled) + 1):
            for subset in combinations(labelled, size):
                if (space := numeric.union(subset)) not in spanned:
                    spanned.add(space)
                    parts.append(dict.fromkeys(subset, False))
        while _merge_two(parts):
            pass
        blocks += [
            {factor: part.get(factor, False) for factor in term if factor in part or factor in numeric}
            for part in parts
        ]
    return blocks


def _merge_two(parts: list[dict[F, bool]]) -> bool:
    for (place, short), (_, long) in combinations(enumerate(parts), 2):
        if len(long) == len(short) + 1 and short.items() <= long.items():
            (extra,) = long.keys() - short.keys()
            long[extra] = True
            del parts[place]
            return True
    return False


class _Expansion:
    """The expansion of one formula. It counts its steps, so that an explosion is refused early."""

    def __init__(self, dot: Sequence[str]) -> None:
        #: A number for each factor, in the order of their first mention.
        self.numbers: dict[Expression, int] = {}
        self._dot = dot
        self._steps = 0

    def of(self, node: Expression) -> _Terms:
        terms: _Terms = {}
        match node.op:
            case tree.NUMBER:
                pass
            case tree.DOT:
                self._add(terms, (self._main(Expression(tree.COLUMN, text=name)) for name in self._dot))
            case tree.SUM:
                for arg in node.args:
                    if arg.op == tree.WITHOUT:
                        for key in self.of(arg.args[0]):
                            terms.pop(key, None)
                    else:
                        self._add(terms, self.of(arg).values())
            case tree.INTERACT | tree.CROSS:
                terms = self.of(node.args[0])
                for right in map(self.of, node.args[1:]):
                    products = self._products(terms, right)
                    terms = self._add(terms, right.values()) if node.op == tree.CROSS else {}
                    self._add(terms, products.values())
            case tree.POWER:
                base = self.of(node.args[0])
                terms = dict(base)
                # Each round adds a factor, so one more than MAX_ORDER either changes nothing or is refused.
                for _ in range(min(int(node.args[1].number), MAX_ORDER + 1) - 1):
                    self._add(terms, self._products(terms, base).values())
            case _:
                self._add(terms, [self._main(node)])
        return terms

    def _main(self, factor: Expression) -> tuple[int]:
        return (self.numbers.setdefault(factor, len(self.numbers)),)

    def _products(self, left: _Terms, right: _Terms) -> _Terms:
        pairs = (one + other for one in left.values() for other in right.values())
        return self._add({}, (tuple(dict.fromkeys(pair)) for pair in pairs))

    def _add(self, terms: _Terms, more: Iterable[tuple[int, ...]]) -> _Terms:
        for term in more:
            terms.setdefault(frozenset(term), term)
            self._steps += 1
            if len(term) > MAX_ORDER:
                raise tree.refusal("--formula", f"an interaction may have {MAX_ORDER} factors at most")
            if len(terms) > MAX_FEATURES or self._steps > _MAX_STEPS:
                raise tree.refusal(
                    "--formula", f"it expands to too many terms, and a model takes {MAX_FEATURES:,} at most"
                )
        return terms
