"""Merging the labels that each site has in a categorical column into one list of levels for the fleet.

In this module a "view" is one site's description of the column.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from walkfit_core.tables.description import CODES, TRUE_FALSE, YES_NO, ColumnDescription
from walkfit_core.tables.matching import (
    ANSWER_PAIRS,
    answer,
    answer_pairs,
    are_answers,
    is_written_as_code,
    share_answers,
)
from walkfit_core.tables.spelling import code_key, label_key, label_order, shortest


def fleet_levels(views: Collection[ColumnDescription]) -> tuple[str, ...]:
    """Return the column's levels across all sites, each spelled as most sites spell it.

    Levels with a declared order come first, in that order, and the rest are sorted.
    """
    return _levels(_with_one_pair_of_answers(views))


def _levels(views: Collection[ColumnDescription]) -> tuple[str, ...]:
    sites_using = Counter(level for view in views for level in view.levels)
    spellings: dict[str, dict[str, str]] = {}
    for level, _ in sites_using.most_common():
        spellings.setdefault(label_key(level), {}).setdefault(code_key(level), level)
    codes: dict[str, set[str]] = {}
    for level in (level for view in views if view.kind == CODES for level in view.levels):
        codes.setdefault(label_key(level), set()).add(code_key(level))

    def levels_of(key: str) -> list[str]:
        """Return the levels for the labels that share `key`.

        There is usually one, so 01 at one site is 1 at another. There are several only if some file shows
        that such spellings are different codes.
        """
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
    """Return the views with Y/N, yes/no and true/false all respelled as one of those pairs.

    The views are returned unchanged if some site could not match its own labels to that pair.
    """
    if not share_answers([view.levels for view in views]):
        return views
    # A site that reports any other kind of column may run an older release, which knows only its own
    # spelling.
    fixed = [view for view in views if view.kind not in (YES_NO, TRUE_FALSE)]
    required = set(answer_pairs(level for view in fixed for level in view.levels))
    levels = sorted(level for view in views for level in view.levels)
    in_use = {label_key(level): level for level, _ in reversed(Counter(levels).most_common())}
    pairs = [
        pair
        for pair in ANSWER_PAIRS
        if required <= {pair} and all(label_key(word) in in_use for word in pair)
    ]
    if not pairs:
        return views
    words = [in_use[label_key(word)] for word in max(pairs, key=answer_pairs(levels).count)]

    def respelled(level: str) -> str:
        return level if (meaning := answer(level)) is None else words[meaning]

    merged = [
        replace(view, levels=tuple(map(respelled, view.levels)))
        if view.kind in (YES_NO, TRUE_FALSE)
        else view
        for view in views
    ]
    # A site can match its yes and no to another spelling only if the fleet's levels pass `are_answers`.
    return merged if are_answers(_levels(merged)) else views


def order_is_open(views: Collection[ColumnDescription]) -> bool:
    """Whether sites declare orders for the levels, but those conflict or leave the first level undecided."""
    views = _with_one_pair_of_answers(views)
    orders = [view.levels for view in views if view.ordered and view.levels]
    ranks = _ranks(orders)
    return len(ranks[0]) > 1 if ranks else bool(orders)


def merged_order(orders: Iterable[Sequence[str]]) -> tuple[str, ...]:
    """Return the labels' keys in one order that agrees with all `orders`, or nothing if they conflict."""
    return tuple(key for rank in _ranks(orders) for key in rank)


def _ranks(orders: Iterable[Sequence[str]]) -> list[list[str]]:
    """Sort the labels' keys topologically, into groups whose order `orders` leave undecided.

    The result is empty if the orders conflict.
    """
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
