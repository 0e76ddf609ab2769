"""A run of `walkfit describe`: it gathers the members, takes the totals of their columns, and fits nothing.

It has no standby leaders, no saved state and no telemetry. While a launch is under way, the description uses
a run id of that launch, so that the agents keep their charters (delegations) and go on watching their rows.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from walkfit_coordinator.fleet.sessions import Fleet, Listener, Session
from walkfit_coordinator.job.job import Quorum
from walkfit_coordinator.job.signals import Ended, Interrupted, listed
from walkfit_coordinator.members.members import Members
from walkfit_coordinator.members.roster import Roster
from walkfit_coordinator.records.run_record import RunRecord
from walkfit_coordinator.records.state import RunState
from walkfit_coordinator.run import data_summary
from walkfit_coordinator.run.data_summary import DataSummary, Figures
from walkfit_coordinator.secure_aggregation.cohort_selection import CohortSelector
from walkfit_coordinator.solver.totals import Question, Totals
from walkfit_core import tables
from walkfit_core.errors import InputError
from walkfit_core.launches import new_launch, new_run
from walkfit_core.maths.secure_aggregation import pooling
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert
from walkfit_core.wire.protocol.abilities import Ability


@dataclass(frozen=True)
class SummaryRequest:
    """The options of `walkfit describe`. Each is the flag of the same name."""

    features: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    without: tuple[str, ...] = ()
    private: bool = False

    def __post_init__(self) -> None:
        if self.features and self.exclude:
            raise InputError("Give --features or --exclude, not both.")
        for code in self.missing:
            tables.MissingCode.parse(code)

    @property
    def selection(self) -> tables.Selection:
        columns = (self.features, self.exclude, self.categorical)
        return tables.Selection("", *columns, private=self.private, missing=self.missing)


class SummaryRun(Listener):
    """A run that describes a fleet's data. No other run may be under way at the same time."""

    def __init__(
        self,
        fleet: Fleet,
        request: SummaryRequest,
        known: Collection[str],
        *,
        expect: int = 0,
        patience: float = Quorum.patience,
        launch: str = "",
    ) -> None:
        """Set up a run that waits for the `known` agents, or for `expect` agents if that is more.

        Once `patience` has run out, it describes the agents that have come, however few.
        """
        if expect <= len(known) and (unknown := [name for name in request.without if name not in known]):
            raise InputError(
                f"The fleet has no agent called {listed(unknown)} to leave out; check --without."
            )
        self._fleet, self._request = fleet, request
        self._record = RunRecord(RunState("", new_run(launch) if launch else new_launch()), None, ())
        quorum = Quorum(max(expect, len(known), 1), patience, min_agents=1)
        awaited = known if expect <= len(known) else ()
        self._roster = Roster(quorum, self._record.events, awaited, {}, fleet.expiries)
        self._members = Members(fleet, self._roster, {Ability.LEVEL_3: "`walkfit describe`"})
        self._members.leave_out(request.without)
        self._cohort_selector = CohortSelector(self._members, self._roster, self._record, min_agents=1)

    async def conduct(self) -> DataSummary:
        """Return the summary of the fleet's data. Raises InputError if nothing can be described."""
        selection = convert.to_message(pb.Selection, self._request.selection)
        selection.summary = True
        with self._fleet.listening(self), np.errstate(all="ignore"):
            self._members.begin_run(
                pb.Describe(run=self._record.state.run, selection=selection), recall=False
            )
            while True:
                try:
                    return await self._summarise(await self._members.gather())
                except Interrupted:
                    continue  # a member has gone or has other rows, and those that remain are asked again
                except Ended as fault:
                    raise InputError(fault.ending.reason) from None

    def on_tick(self) -> None:
        self._members.tick()

    def on_session(self, session: Session, cause: str) -> None:
        self._members.on_session(session)

    def on_report(self, session: Session, report: pb.Report) -> None:
        self._members.on_report(session, report)

    async def _summarise(self, descriptions: dict[str, tables.Description]) -> DataSummary:
        members, request = self._members, self._request
        if request.private:
            self._cohort_selector.check(descriptions)
        columns = data_summary.agree(descriptions, request.selection)
        asked = [convert.to_message(pb.ColumnDescription, each) for each in columns.asked]
        members.select(descriptions)
        if request.private:
            by_site, whole = {}, await self._private_figures(self._cohort_selector.open(descriptions), asked)
        else:
            answers = await _ask(members, pb.Summarise(columns=asked))
            by_site = {name: Figures.of(answer) for name, answer in answers.items()}
            whole = Figures.pooled(list(by_site.values()))
        absent, found = self._roster.others(descriptions), members.suspicions(descriptions)
        unseen = self._roster.expected - len(descriptions) - len(absent)
        return data_summary.assemble(columns, descriptions, whole, by_site, found, absent, unseen)

    async def _private_figures(self, totals: Totals, asked: list[pb.ColumnDescription]) -> Figures:
        """Return the fleet's figures from two masked totals: one for the means, one for the squares.

        The figures are then sent to the sites, so that each can compare its own columns with the fleet's.
        """
        [first] = (await _ask(totals, pb.Summarise(columns=asked))).values()
        counts = convert.vector(first.counts)
        centres = np.nan_to_num(convert.vector(first.sums) / counts)
        [second] = (await _ask(totals, pb.Summarise(columns=asked, centres=centres.tolist()))).values()
        shifts, spreads = (
            convert.vector(each) / np.maximum(counts, 1) for each in (second.sums, second.squares)
        )
        means, variances = pooling.recentred(1, centres, shifts, spreads)
        squares = counts * variances
        fleet = pb.Summary(counts=first.counts, squares=squares.tolist())
        await _ask(self._members, pb.Summarise(columns=asked, centres=means.tolist(), fleet=fleet))
        return Figures(
            first.rows, convert.vector(first.missing), counts, means, squares, convert.vector(first.labels)
        )


async def _ask(totals: Totals, order: pb.Summarise) -> dict[str, pb.Summary]:
    return await totals.total(
        Question(pb.Order(summarise=order), lambda reports: {name: r.summary for name, r in reports.items()})
    )
