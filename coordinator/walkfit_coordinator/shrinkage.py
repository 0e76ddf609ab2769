"""The warning for a refit on far fewer rows than the last model had, as when every device rotates its log."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from walkfit_coordinator.fleet import Fleet
from walkfit_coordinator.plan import Plan
from walkfit_coordinator.publisher import Publication
from walkfit_coordinator.signals import listed
from walkfit_core.launches import launch_of

#: A refit has far fewer rows if it has under this share of the last model's.
_LEAST_SHARE = 0.5


@dataclass(frozen=True)
class LastModel:
    """The rows of the last model of a followed job, in all and, where that is known, by site."""

    rows: int = 0
    sites: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, launch: str, latest: Publication | None, fleet: Fleet) -> LastModel:
        """A deputy, or a coordinator that has restarted, goes by the model that most of the devices hold."""
        if latest and launch_of(latest.run) == launch:
            return cls(latest.model.rows, {name: rows for name, rows in latest.model.sites.items() if rows})
        holdings = (session.status.holding for session in fleet.sessions.values() if session.status)
        counts = Counter(held.rows for held in holdings if launch_of(held.provenance.run) == launch)
        return cls(max(counts, key=lambda rows: (counts[rows], rows), default=0))


def fewer_rows(last: LastModel, plan: Plan, absent: int) -> list[str]:
    """Return the warning, if it applies. Rows of the `absent` agents do not count: those have their own."""
    if last.sites:
        before = {name: last.sites.get(name, 0) for name in plan.members}
        expected: float = sum(before.values())
        shrunk = [name for name, rows in plan.counts.items() if rows < _LEAST_SHARE * before[name]]
    else:
        expected, shrunk = last.rows * len(plan.members) / (len(plan.members) + absent), []
    if plan.rows >= _LEAST_SHARE * expected:
        return []
    where = f", as {listed(shrunk)} lost most of {'theirs' if shrunk[1:] else 'its own'}" if shrunk else ""
    return [
        f"This refit has {plan.rows:,} rows where the last model had {last.rows:,}{where}. If logs were "
        "rotated, give each agent a file that keeps its earlier rows."
    ]
