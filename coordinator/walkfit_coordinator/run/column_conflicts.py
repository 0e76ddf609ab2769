"""Finding the agents whose columns keep a fleet from agreeing on a layout, so that the rest can go on."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping

from walkfit_coordinator.run.last_model import LastModel
from walkfit_core.errors import InputError
from walkfit_core.tables import Description
from walkfit_core.tables.spelling import label_key, name_key

#: A function that raises InputError if the agents with these descriptions cannot be in one plan.
Check = Callable[[Mapping[str, Description]], None]

#: Each try costs a check of the whole fleet, so only this many of the groups are tried as the cause.
_MAX_TRIES = 8


def find_conflicts(
    descriptions: Mapping[str, Description],
    check: Check,
    planned: set[str],
    last_model: LastModel | None,
    min_agents: int | None,
) -> dict[str, str]:
    """Return the agents to leave out as their columns conflict with the others', each with the reason.

    The trusted agents stay, if they agree among themselves. Those are the `planned` members or, given a
    `last_model` and `min_agents`, the sites that still have that model's columns. Failing that, a majority
    that agrees stays, if it has `min_agents`. With no such majority nothing shows who is wrong, and the
    check's error is raised.
    """
    if min_agents is None and descriptions.keys() <= planned:
        return {}
    trusted = last_model.unchanged_sites(descriptions) if last_model and min_agents is not None else planned

    def error_among(names: Collection[str]) -> InputError | None:
        try:
            check({name: descriptions[name] for name in sorted(names)})
        except InputError as error:
            return error
        return None

    def conflicts_with(core: set[str]) -> dict[str, str]:
        """Add to `core` each group that agrees with it, and return the agents of the others."""
        conflicts: dict[str, str] = {}
        for group in groups:
            if not group <= core and (error := error_among(core | group)):
                conflicts |= dict.fromkeys(
                    sorted(group - core), f"It does not fit in with the others. {error}"
                )
            else:
                core = core | group
        return conflicts

    everyone = set(descriptions)
    if (error := error_among(everyone)) is None:
        return {}
    groups = _groups_by_columns(descriptions)
    if (core := everyone.intersection(trusted)) and core != everyone and not error_among(core):
        return conflicts_with(core)
    if min_agents is None:
        raise error
    # A site with no complete row agrees with almost anything, so it has no vote. Private sites give no row
    # counts, so in a private run all of them vote.
    voters = {name for name in everyone if descriptions[name].rows} or everyone
    for core in [*(everyone - group for group in groups[::-1][:_MAX_TRIES]), *groups[:_MAX_TRIES]]:
        if core and not error_among(core):
            conflicts = conflicts_with(core)
            if (
                2 * len(voters & conflicts.keys()) < len(voters)
                and len(everyone) - len(conflicts) >= min_agents
            ):
                return conflicts
    raise error


def _groups_by_columns(descriptions: Mapping[str, Description]) -> list[set[str]]:
    """Group the agents that have the same columns, kinds and target labels. The largest group comes first."""
    groups = defaultdict(set)
    for name, description in sorted(descriptions.items()):
        columns = frozenset((name_key(column.name), column.kind) for column in description.columns)
        labels = frozenset(label_key(label) for target in description.columns[:1] for label in target.levels)
        groups[columns, labels, description.encoding_guessed].add(name)
    return sorted(groups.values(), key=len, reverse=True)
