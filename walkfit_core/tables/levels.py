"""One list of a category's levels, from those that each site has."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from walkfit_core.tables.description import CODES, TRUE_FALSE, YES_NO, ColumnDescription
from walkfit_core.tables.matching import ANSWER_PAIRS, ANSWERS, are_answers, is_written_as_code
from walkfit_core.tables.spelling import code_key, label_key, label_order, shortest


def fleet_levels(views: Collection[ColumnDescription]) -> tuple[str, ...]:
    """Every label, as most sites spell it. Those with a declared order lead, and the rest are sorted."""
    views = _with_one_pair_of_answers(views)
    sites_using = Counter(level for view in views for level in view.levels)
    spellings: dict[str, dict[str, str]] = {}
    for level, _ in sites_using.most_common():
        spellings.setdefault(label_key(level), {}).setdefault(code_key(level), level)
    codes: dict[str, set[str]] = {}
    for level in (level for view in views if view.kind == CODES for level in view.levels):
        codes.setdefault(label_key(level), set()).add(code_key(level))

    def levels_of(key: str) -> list[str]:
        """01 at one site is 1 at another, unless some file shows that such codes differ."""
        if key not in codes:
            return [shortest(next(iter(spellings[key].values())))]
        if len(codes[key]) == 1:
            return [spellings[key][code] for code in codes[key]]
        # An older agent reports only the shortest form, and takes the last level that has its value.
        return sorted(spellings[key].values(), key=lambda level: (not is_written_as_code(level), level))

    declared = merged_order(view.levels for view in views if view.ordered)
    keys = (*declared, *sorted(spellings.keys() - set(declared), key=label_order))
    return tuple(level for key in keys for level in levels_of(key))


def _with_one_pair_of_answers(views: Collection[ColumnDescription]) -> Collection[ColumnDescription]:
    """The views with Y/N, yes/no and true/false all written one way, if every site can follow that."""
    levels = [level for view in views for level in view.levels]
    if not are_answers(set(levels)):
        return views

    def pairs(labels: Iterable[str]) -> list[tuple[str, str]]:
        return [ANSWERS[key][0] for key in map(label_key, labels) if key in ANSWERS]

    # A site of any other kind may run an older release, which knows only its own spelling.
    fixed = set(
        pairs(level for view in views if view.kind not in (YES_NO, TRUE_FALSE) for level in view.levels)
    )
    if len(fixed) > 1:
        return views
    pair = fixed.pop() if fixed else max(ANSWER_PAIRS, key=pairs(levels).count)
    in_use = {label_key(level): level for level, _ in reversed(Counter(levels).most_common())}
    words = [in_use.get(label_key(word), word) for word in pair]

    def respelled(view: ColumnDescription) -> tuple[str, ...]:
        found = (ANSWERS.get(label_key(level)) for level in view.levels)
        return tuple(
            words[each[1]] if each else level for each, level in zip(found, view.levels, strict=True)
        )

    return [replace(view, levels=respelled(view)) for view in views]


def order_is_open(views: Collection[ColumnDescription]) -> bool:
    """Whether sites declare an order, and yet do not show which level is the first."""
    views = _with_one_pair_of_answers(views)
    orders = [view.levels for view in views if view.ordered and view.levels]
    ranks = _ranks(orders)
    return len(ranks[0]) > 1 if ranks else bool(orders)


def merged_order(orders: Iterable[Sequence[str]]) -> tuple[str, ...]:
    """The labels' keys in an order that keeps each of `orders`. Empty if they contradict one another."""
    return tuple(key for rank in _ranks(orders) for key in rank)


def _ranks(orders: Iterable[Sequence[str]]) -> list[list[str]]:
    """The labels' keys, in groups that `orders` do not tell apart."""
    sorter: TopologicalSorter[str] = TopologicalSorter()
    for keys in {tuple(dict.fromkeys(map(label_key, order))) for order in orders if order}:
        sorter.add(keys[0])
        for earlier, later in pairwise(keys):
            sorter.add(later, earlier)
    try:
        sorter.prepare()
    except CycleError:
        return []
    ranks = []
    while rank := sorter.get_ready():
        ranks.append(sorted(rank, key=label_order))
        sorter.done(*rank)
    return ranks
