"""A run's warnings about its members' data, and what --strict and --min-agents make of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.signals import Ended, listed
from walkfit_coordinator.members.members import Members
from walkfit_coordinator.problems import suspects
from walkfit_coordinator.solver.problem import Problem
from walkfit_core import tables
from walkfit_core.wire.coordinator_pb2 import Suspicion
from walkfit_core.wire.protocol.abilities import Ability


class DataChecks:
    """The warnings about the members' data in one run, which grow as the members report their findings."""

    def __init__(self, job: Job, problem: Problem[Any], members: Members) -> None:
        #: By member, its description of its rows at the latest gathering.
        self.descriptions: Mapping[str, tables.Description] = {}
        #: The warnings from comparing a refit with the last model.
        self.of_refit: list[str] = []
        self._job, self._problem, self._members = job, problem, members
        #: In a strict job, the members whose release cannot screen its own columns.
        self._unscreened: list[str] = []

    def enforce(self) -> None:
        """Raise Ended if the job is strict, and there is a warning about the data."""
        if not self._job.strict:
            return
        self._unscreened = self._members.lacking(Ability.LEVEL_3)
        others = self._problem.other_data_warnings(self.descriptions)
        if warnings := [*self._suspect_columns(), *others, *self.of_refit]:
            raise Ended("failed", " ".join(["The job is --strict, and its data needs a look.", *warnings]))

    def explain(self, error: str) -> str:
        """Return an error's text together with the findings that may have caused it."""
        return self._problem.explain(error, self._members.suspicions(self.descriptions))

    def sites_with_bad_values(self, min_agents: int | None) -> dict[str, str]:
        """Return the members that have found an overflow or a missing-value code, each with its warning.

        These are the members to leave out after planning has failed. The result is empty unless the other
        members are a majority, and enough for `min_agents`.
        """
        reasons = {}
        for name, found in self._members.suspicions(self.descriptions).items():
            if codes := [each for each in found if each.kind == Suspicion.CODE]:
                reasons[name] = " ".join(suspects.warnings({name: codes}))
        others = len(self.descriptions) - len(reasons)
        return reasons if min_agents is not None and others >= max(min_agents, len(reasons) + 1) else {}

    def warnings(self, reason: str) -> list[str]:
        """Return the warnings that are not part of a plan, except those that the run's `reason` repeats."""
        warnings = [each for each in (*self._suspect_columns(), *self.of_refit) if each not in reason]
        if self._unscreened:
            unchecked = "codes, overflows or other units" if self._job.private else "codes or overflows"
            warnings.append(
                f"--strict could not check {listed(self._unscreened)} for missing-value {unchecked}, as that "
                "needs a later release of walkfit there; upgrade."
            )
        return warnings

    def by_site(self) -> dict[str, list[str]]:
        """Return the warnings that are about particular sites, for the agents' status."""
        found = defaultdict(list)
        for warning, sites in self._suspect_columns().items():
            for site in sites:
                found[site].append(warning)
        for site, description in self.descriptions.items():
            found[site] += [each for each in description.warnings if not tables.is_about_last_line(each)]
        return {site: warnings for site, warnings in found.items() if warnings}

    def _suspect_columns(self) -> dict[str, list[str]]:
        return self._problem.suspect_columns(self._members.suspicions(self.descriptions))
