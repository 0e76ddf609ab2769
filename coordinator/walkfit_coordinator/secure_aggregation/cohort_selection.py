"""Chooses the cohort (circle) of each private plan, so that no two totals differ by only a few rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from walkfit_coordinator.job.signals import Ended, Interrupted, listed
from walkfit_coordinator.members.members import Members
from walkfit_coordinator.members.roster import Roster
from walkfit_coordinator.records.run_record import RunRecord
from walkfit_coordinator.secure_aggregation.private_totals import PrivateTotals
from walkfit_core import limits
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.abilities import Ability
from walkfit_core.wire.secure_aggregation import cohorts
from walkfit_core.wire.secure_aggregation.cohorts import LEAST, RULE, Circle

_LOPSIDED = (
    f"A private job needs {cohorts.LEAST_OTHER_ROWS} complete rows or more outside its largest site, which "
    "could otherwise work them out from the totals. A site with under 4 rows counts as 1. Add sites or "
    "rows, or use --exclude for a column that is often missing."
)


class TooFewChanges(Exception):
    """A refit would have the members of the last model, and too few other rows. That is no failure."""


class CohortSelector:
    """The leader's choice of each private plan's cohort: its members, and the version of their rows."""

    def __init__(
        self,
        members: Members,
        roster: Roster,
        record: RunRecord,
        min_agents: int | None,
        settled: Circle | None = None,
    ) -> None:
        """`settled` is the circle of a followed job's model, if no refit has failed since."""
        self._members = members
        self._roster = roster
        self._record = record
        self._min_agents = min_agents
        self._settled = settled
        #: The members that have been asked to count their changes since earlier rows, or to go back to those.
        self._asked_to_count: set[tuple[str, str]] = set()
        self._put_back: set[tuple[str, str]] = set()
        members.standing.earlier_circles = record.state.circles

    def check(self, names: Iterable[str]) -> None:
        """Return if these members can form a cohort. Otherwise change them and raise Interrupted.

        Raises Ended if no change would do, and TooFewChanges if the last model should stand.
        """
        circle = self._circle(names)
        self._check_min_sites(circle)
        if not LEAST <= len(circle) <= limits.MAX_PRIVATE_AGENTS:
            reasons = self._roster.reasons()
            allowed = f"from {LEAST} to {limits.MAX_PRIVATE_AGENTS:,}"
            raise Ended(
                "failed", f"A private job needs {allowed} agents, and has {len(circle):,}. {reasons}".strip()
            )
        if cohorts.is_lopsided(circle):
            raise Ended("failed", f"{_LOPSIDED} {self._roster.reasons()}".strip())
        self._count_changes_since_refusals(circle)
        earlier, settled = self._too_close(circle), self._settled
        if (
            settled
            and circle.keys() == settled.keys()
            and (earlier or not cohorts.differing(circle, settled))
        ):
            raise TooFewChanges
        if earlier is None:
            return
        if newcomers := sorted(circle.keys() - earlier.keys()):
            for name in newcomers:
                self._members.refuse(name, f"It joined late, and {RULE}.")
            raise Interrupted(f"{listed(newcomers)} could not be included")
        changed = [name for name in circle if circle[name].used != earlier[name].used]
        if untried := [name for name in changed if (name, earlier[name].digest) not in self._put_back]:
            for name in untried:
                self._put_back.add((name, earlier[name].digest))
                self._members.describe_again(name, cohorts.version_of(earlier[name]))
            raise Interrupted(f"{listed(untried)} must keep to earlier rows, as {RULE}")
        self._thin(circle, earlier)

    def open(self, names: Iterable[str]) -> PrivateTotals:
        """Tell the members of a new plan their cohort, and return the means to get its totals."""
        circle, state = self._circle(names), self._record.state
        self._settled = None  # the refit has begun, so from now on it must be finished or fail

        def remember() -> None:
            state.circles = self._members.standing.earlier_circles = cohorts.remembering(
                state.circles, circle
            )
            self._record.save()

        self._members.tell(pb.Order(circle=cohorts.to_message(circle, self._changes(circle))))
        return PrivateTotals(self._members, remember)

    def warnings(self, names: Collection[str]) -> list[str]:
        """Name those of these members that cannot give every guarantee of a private job."""
        members = [member for name, member in sorted(self._roster.members.items()) if name in names]
        released = [
            member.name for member in members if member.card.key and Ability.LEVEL_3 not in member.abilities
        ]
        lasting = [m.name for m in members if m.card.key and not m.card.fresh and m.name not in released]
        warnings = []
        if released:
            warnings.append(
                f"The release of walkfit on {listed(released)} makes its masks from its TLS key, so whoever "
                "gets that key can open its recorded answers. Nor can it count its changed rows, so two "
                f"totals of this job may differ by fewer than {cohorts.LEAST_ROWS} rows. Nor can it count "
                "its cells, so the check for values that only one or two rows of the fleet have was partial; "
                "upgrade it."
            )
        if lasting:
            warnings.append(
                f"Restarts kept losing the mask key of {listed(lasting)}, which was then made from its TLS "
                "key, so whoever gets that key can open its recorded answers; give it --state DIR."
            )
        return warnings

    def _check_min_sites(self, circle: Circle) -> None:
        """Leave out the members that would decline so small a circle, before the others are bound to it."""
        members = self._roster.members
        reasons = {name: cohorts.too_few_members(members[name].min_sites, len(circle)) for name in circle}
        if names := [name for name, reason in reasons.items() if reason]:
            for name in names:
                self._members.refuse(name, reasons[name])
            raise Interrupted(f"the job has too few members for {listed(names)}")

    def _count_changes_since_refusals(self, circle: Circle) -> None:
        """Have members describe their rows again, if another leader's total has since come to light."""
        changes = self._changes(circle)
        uncounted = {
            (name, earlier[name].used)
            for earlier in self._members.standing.refused_circles
            for name in changes.keys() & earlier.keys() & cohorts.differing(circle, earlier)
            if cohorts.change_key(earlier[name].used) not in changes[name].rows
        } - self._asked_to_count
        self._asked_to_count |= uncounted
        if names := sorted({name for name, _ in uncounted}):
            for name in names:
                self._members.describe_again(name, cohorts.version_of(circle[name]))
            raise Interrupted(f"{listed(names)} must count the rows that differ from another leader's total")

    def _too_close(self, circle: Circle) -> Circle | None:
        changes, refused = self._changes(circle), reversed(self._members.standing.refused_circles)
        return cohorts.too_close(circle, changes, self._record.state.circles) or next(
            (each for each in refused if cohorts.is_too_close(circle, changes, each)), None
        )

    def _thin(self, circle: Circle, earlier: Circle) -> None:
        """Leave out members until the cohort differs enough from `earlier`, or else raise Ended.

        The job must allow a smaller fleet, and must not be refitting.
        """
        changes, kept = self._changes(circle), dict(circle)
        known = cohorts.known_changes(circle, changes, earlier)
        # A member that cannot tell whether its rows are the same is the first to go.
        for name in sorted(
            circle, key=lambda name: (known.get(name) == 0, name not in known, name), reverse=True
        ):
            if cohorts.is_too_close(kept, changes, earlier):
                del kept[name]
        others, gone = sorted(circle.keys() - kept.keys()), listed(list(known))
        possible = len(kept) >= LEAST and not self._record.state.refits
        if not possible or self._min_agents is None or len(kept) < self._min_agents:
            fewer = f"allow a fit on {len(kept)} agents through --min-agents, " * possible
            raise Ended(
                "failed",
                f"{gone} left, or came with too few rows that are known to differ, and {RULE}; bring back "
                f"what was there, {fewer}or start another job, which shows the difference to whoever "
                "saw both.",
            )
        for name in others:
            self._members.refuse(name, f"It is left out to hide the change at {gone}, as {RULE}.")
        raise Interrupted(f"the run goes on without {listed(others)}")

    def _circle(self, names: Iterable[str]) -> Circle:
        return {name: cohorts.rows_of(self._roster.members[name].version) for name in sorted(names)}

    def _changes(self, circle: Circle) -> cohorts.Changes:
        counted = ((name, self._roster.members[name].row_changes) for name in circle)
        return {name: changes for name, changes in counted if changes is not None}
