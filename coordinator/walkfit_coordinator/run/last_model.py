"""Comparing a refit with the last model of its job: whether it has far fewer rows, or other columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from walkfit_coordinator.fleet.sessions import Fleet
from walkfit_coordinator.job.signals import listed
from walkfit_coordinator.solver.plan import Plan
from walkfit_core.launches import launch_of
from walkfit_core.model import Model
from walkfit_core.tables import Description, Layout
from walkfit_core.tables.description import EMPTY, LABEL_KINDS, NUMBER_KINDS
from walkfit_core.tables.spelling import NameIndex, listing

#: A refit has far fewer rows if it has under this share of the last model's.
_LEAST_SHARE = 0.5


@dataclass(frozen=True)
class LastModel:
    """The rows and columns of a followed job's last model, as far as the leader knows them.

    It is empty until there is a model.
    """

    rows: int = 0
    #: The rows by site, in an open job.
    sites: Mapping[str, int] = field(default_factory=dict)
    layout: Layout | None = None

    @classmethod
    def of(cls, launch: str, model: Model | None, fleet: Fleet) -> LastModel:
        """Return what is known of the launch's last `model`.

        A leader that has not made a model itself knows only the row count of the one that most devices hold.
        """
        if model:
            return cls(model.rows, {name: rows for name, rows in model.sites.items() if rows}, model.layout)
        holdings = (session.status.holding for session in fleet.sessions.values() if session.status)
        counts = Counter(held.rows for held in holdings if launch_of(held.provenance.run) == launch)
        return cls(max(counts, key=lambda rows: (counts[rows], rows), default=0))

    def unchanged_sites(self, descriptions: Mapping[str, Description]) -> set[str]:
        """Return the sites that have rows, and still have just the model's columns, each of the same kind."""
        return {
            name
            for name, description in descriptions.items()
            if self.layout and description.columns and not self._changed_columns(description)
            # A column with no value suits any model, and so shows nothing.
            if all(column.kind != EMPTY for column in description.columns)
        }

    def warnings(self, plan: Plan, descriptions: Mapping[str, Description], absent: int) -> list[str]:
        """Return the warnings about a refit with this plan. `absent` counts the agents that it leaves out."""
        warnings = self._fewer_rows(plan, absent)
        described = (each for each in descriptions.values() if each.columns)
        if changed := sorted({name for each in described for name in self._changed_columns(each)}):
            warnings.append(
                f"Since the last model, {listing(changed)} came, went or changed between numbers and labels "
                "at every site, so this model has other terms. Give --features to hold a job to its columns."
            )
        return warnings

    def _changed_columns(self, description: Description) -> list[str]:
        """Return the features that a site has gained or lost, or that changed between numbers and labels."""
        if self.layout is None:
            return []
        index, before = (
            NameIndex([each.name for each in self.layout.features]),
            dict(enumerate(self.layout.features)),
        )
        changed = []
        for column in description.columns[1 : len(description.columns) - len(self.layout.roles)]:
            feature = before.pop(next(iter(index.find(column.name)), -1), None)
            if feature is None or column.kind not in (LABEL_KINDS if feature.levels else NUMBER_KINDS):
                changed.append(column.name)
        return changed + [feature.name for feature in before.values()]

    def _fewer_rows(self, plan: Plan, absent: int) -> list[str]:
        """Return a warning if the refit has far fewer rows than the last model.

        The rows of agents that are left out do not count, as those agents have a warning of their own.
        """
        if self.sites:
            before = {name: self.sites.get(name, 0) for name in plan.members}
            expected: float = sum(before.values())
            shrunk = [name for name, rows in plan.counts.items() if rows < _LEAST_SHARE * before[name]]
        else:
            expected, shrunk = self.rows * len(plan.members) / (len(plan.members) + absent), []
        if plan.rows >= _LEAST_SHARE * expected:
            return []
        where = (
            f", as {listed(shrunk)} lost most of {'theirs' if shrunk[1:] else 'its own'}" if shrunk else ""
        )
        return [
            f"This refit has {plan.rows:,} rows where the last model had {self.rows:,}{where}. If logs were "
            "rotated, give each agent a file that keeps its earlier rows."
        ]
