"""One list of a category's levels, from those that each site has."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from walkfit_core.tables.description import ColumnDescription
from walkfit_core.tables.spelling import label_key, label_order


def fleet_levels(views: Collection[ColumnDescription]) -> tuple[str, ...]:
    """Every label, as most sites spell it. Those with a declared order lead, and the rest are sorted."""
    sites_using = Counter(level for view in views for level in view.levels)
    spellings: dict[str, str] = {}
    for level, _ in sites_using.most_common():
        spellings.setdefault(label_key(level), level)
    declared = [spellings.pop(key) for key in merged_order(view.levels for view in views if view.ordered)]
    return (*declared, *sorted(spellings.values(), key=label_order))


def order_is_open(views: Collection[ColumnDescription]) -> bool:
    """Whether sites declare an order, and yet do not show which level is the first."""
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
