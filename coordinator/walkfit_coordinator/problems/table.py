"""What the problems on tables share: agreeing columns, pooling their moments, and whitening them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.signals import listed
from walkfit_coordinator.problems import cautions, suspects
from walkfit_coordinator.problems.knots import with_knots, with_provisional_knots
from walkfit_coordinator.solver.plan import WIDE, Plan
from walkfit_coordinator.solver.problem import Problem
from walkfit_coordinator.solver.totals import Question, Totals
from walkfit_core import tables
from walkfit_core.errors import InputError
from walkfit_core.maths.models import losses
from walkfit_core.maths.models.families.family import Traits
from walkfit_core.maths.models.multinomial import Contrasts
from walkfit_core.maths.numerics import moments
from walkfit_core.maths.numerics.basis import (
    Basis,
    constant_columns,
    leading,
    raw_basis,
    standard_basis,
    whitening,
)
from walkfit_core.maths.numerics.moments import Moments
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert, suspicions
from walkfit_core.wire.protocol.abilities import Ability

#: Below this sum of a target's squares, those of its residuals can underflow, and pass for an exact fit.
_LEAST_SQUARES = 1e-275

#: A column with a code and more variance than this has lost most digits of its other values.
_SWAMPED = 1e14

#: Rounding in whitened rows grows as the square of the stretch. Past this it calls for checks against the raw
#: rows, which need full curvature.
_MAX_THIN_STRETCH = 1e4


@dataclass(frozen=True)
class Pooled:
    """What the members' rows come to, under the layout that they agreed."""

    #: By member, in the order of their names.
    descriptions: dict[str, tables.Description]
    layout: tables.Layout
    #: Each answer to the question: each member's, or in a private run the fleet's.
    answers: dict[str, pb.Moments]
    moments: Moments
    #: Whether every member takes a transform as a triangle.
    triangles: bool

    @property
    def counts(self) -> dict[str, int]:
        return {name: site.rows for name, site in self.descriptions.items()}

    @property
    def rows_dropped(self) -> int:
        described = sum(site.rows_dropped for site in self.descriptions.values())
        return described + sum(site.rows_dropped for site in self.answers.values())


@dataclass(frozen=True, kw_only=True)
class TablePlan(Plan):
    """A plan for a model of a table: the agreed columns, their pooled moments and the coordinates."""

    basis: Basis | Contrasts
    family: Traits
    pooled: Pooled
    #: The standardised units of one linear predictor, which errors are measured in.
    units: Basis
    #: The part of the log-likelihood that no coefficient changes. None if it is not known.
    saturated: float | None = 0.0

    @property
    def layout(self) -> tables.Layout:
        return self.pooled.layout

    @property
    def terms(self) -> list[str]:
        return self.terms_for(self.layout.terms)

    def terms_for(self, features: Sequence[str]) -> list[str]:
        return [tables.INTERCEPT] * self.job.intercept + list(features)

    @cached_property
    def weights(self) -> dict[str, float]:
        """The sum of the rows' weights in each answer to a question."""
        return {name: site.weight or site.rows for name, site in self.pooled.answers.items()}

    @cached_property
    def weight(self) -> float:
        return sum(self.weights.values())

    @property
    def can_whiten(self) -> bool:
        return not (self.basis.whitened or self.job.l1)

    def thinned(self) -> Plan:
        # An agent that takes no triangle cannot take the diagonal of a whitened ridge either.
        suits = (
            self.basis.whitened and self.basis.transform_norm <= _MAX_THIN_STRETCH and self.pooled.triangles
        )
        return replace(self, dense=False) if suits else self

    @property
    def sites_with_rows(self) -> int:
        return len(self.members) if self.job.private else sum(weight > 0 for weight in self.weights.values())

    @property
    def paper_scale(self) -> float:
        """The paper's f_i over ours. Its losses are means over an agent's rows, and its square has no ½."""
        return len(self.members) * (2 if self.quadratic else 1)

    def _order(self, basis: Basis) -> pb.Prepare:
        order = convert.basis_message(basis, triangle=self.pooled.triangles)
        order.plan, order.fleet_rows, order.l2, order.dense = self.number, self.rows, self.job.l2, self.dense
        order.fleet_weight = self.weight if self.job.weights or self.job.trials else 0
        if self.job.private:
            order.fleet.CopyFrom(convert.moments_message(replace(self.pooled.moments, factor=None)))
        return order


T = TypeVar("T", bound=TablePlan)


class TableProblem(Problem[T]):
    """The base of the problems on tables. It agrees the members' columns and pools their moments."""

    #: The moments for the latest plan, once its members have been measured.
    _pooled: Pooled | None = None

    @property
    def selection(self) -> pb.Selection:
        selection = convert.to_message(pb.Selection, self.job.selection)
        selection.later_family = losses.is_later(self.job.family)
        return selection

    @property
    def needs(self) -> dict[Ability, str]:
        job = self.job
        weighted = job.weights or job.offset or job.exposure
        needs = {Ability.WEIGHTS: "--weights, --offset or --exposure"} if weighted else {}
        flags = job.level_3_flags
        return needs | ({Ability.LEVEL_3: " or ".join(flags)} if flags else {})

    def check(self, descriptions: Mapping[str, tables.Description]) -> None:
        tables.agree(descriptions, self.job.selection)

    def suspect_columns(self, reported: Mapping[str, Sequence[pb.Suspicion]]) -> dict[str, list[str]]:
        found = {name: list(each) for name, each in reported.items()}
        if (pooled := self._pooled) and not self.job.private:
            sites = {name: convert.moments(site) for name, site in pooled.answers.items() if site.rows}
            names = suspicions.numeric_columns(pooled.layout)
            mismatches = suspicions.of_mismatches(list(sites.values()), pooled.moments, names)
            found = {name: found.get(name, []) + each for name, each in zip(sites, mismatches, strict=True)}
        return suspects.warnings(found)

    def explain(self, error: str, reported: Mapping[str, Sequence[pb.Suspicion]]) -> str:
        """An overflow swamps the moments, so what they then seem to show would blame innocent columns."""
        if pooled := self._pooled:
            coded = {each.column for site in reported.values() for each in site if each.kind == each.CODE}
            variances = pooled.moments.squares / pooled.moments.weight
            names = [*pooled.layout.terms, pooled.layout.target]
            if any(
                name in coded and not each < _SWAMPED for name, each in zip(names, variances, strict=True)
            ):
                error = "No model can be fitted until then."
        return super().explain(error, reported)

    def other_data_warnings(self, descriptions: Mapping[str, tables.Description]) -> list[str]:
        warnings = list(cautions.from_sites(descriptions, lasting_only=True))
        if (pooled := self._pooled) and pooled.descriptions is descriptions:
            warnings += cautions.twins(pooled.answers)
            # Without the flags that name columns, none of these warnings is about a flag that had no effect.
            selection = replace(self.job.selection, features=(), exclude=(), categorical=())
            warnings += tables.fleet_warnings(descriptions, selection, pooled.layout)
        return warnings

    def _agree(self, members: Totals, descriptions: Mapping[str, tables.Description]) -> tables.Layout:
        self._pooled = None
        _check_errors(self.job, descriptions, members.lacking(Ability.CHECK))
        selection = self.job.selection
        return with_provisional_knots(tables.agree(descriptions, selection), selection)

    async def _pool(
        self,
        members: Totals,
        descriptions: dict[str, tables.Description],
        layout: tables.Layout,
        *,
        dense: bool,
    ) -> Pooled:
        layout = await with_knots(members, layout, self.job.selection, self.job.loss)
        measure = pb.Measure(
            layout=convert.to_message(pb.Layout, layout),
            loss=self.job.loss,
            with_factor=dense,
            triangle=dense,
        )
        answers = await members.total(
            Question(
                pb.Order(measure=measure), lambda reports: {name: r.moments for name, r in reports.items()}
            )
        )
        whole = moments.pool([convert.moments(site) for site in answers.values()])
        self._pooled = Pooled(descriptions, layout, answers, whole, not members.lacking(Ability.TRIANGLES))
        _check_columns(self.job, layout, whole)
        return self._pooled

    def _bases(self, pooled: Pooled, level: float, *, dense: bool) -> tuple[Basis, Basis]:
        """The coordinates of one linear predictor about the intercept `level`, and its standardised units."""
        job, terms = self.job, pooled.layout.terms
        basis = units = standard_basis(pooled.moments, intercept=job.intercept, level=level)
        if dense and not job.l1:
            # Exact whitening makes a first full curvature diagonal, which saves more than floats would.
            rough = len(terms) > WIDE
            basis = replace(units, transform=whitening(units, pooled.moments, job.l2, terms, rough=rough))
        return raw_basis(len(terms), intercept=job.intercept) if job.as_printed else basis, units

    def _warnings(self, pooled: Pooled, of_columns: str = "") -> tuple[str, ...]:
        job, descriptions, layout = self.job, pooled.descriptions, pooled.layout
        warnings = [*cautions.from_sites(descriptions), *cautions.twins(pooled.answers), of_columns]
        warnings += tables.fleet_warnings(descriptions, job.selection, layout)
        if job.errors == "site":
            warnings += (
                [cautions.UNSEEN_LONE_TERMS]
                if job.private
                else cautions.lone_terms(pooled.answers, layout.terms)
            )
        return tuple(filter(None, warnings))


def _check_errors(job: Job, descriptions: Mapping[str, tables.Description], lacking: list[str]) -> None:
    if job.errors != "classical" and lacking:
        raise InputError(
            f"--errors {job.errors} needs a later release of walkfit on {listed(lacking)}; upgrade, or leave "
            "out --errors."
        )
    if job.errors == "site" and not job.private and sum(site.rows > 0 for site in descriptions.values()) < 2:
        raise InputError("--errors site needs rows at two sites or more; use --errors robust.")


def _all_vary(job: Job, pooled: Moments) -> bool:
    return not constant_columns(pooled, intercept=job.intercept).any()


def _check_columns(job: Job, layout: tables.Layout, pooled: Moments) -> None:
    if not np.isfinite(pooled.squares).all():
        names = leading(~np.isfinite(pooled.squares) * 1.0, [*layout.terms, layout.target], 1)
        raise InputError(f"The numbers in {names} are too large to square; rescale them.")
    mean = float(pooled.means[-1])
    if job.private and layout.binary and not pooled.squares[-1]:  # which its descriptions cannot show
        raise InputError(
            f"The target {layout.target!r} has one class in every complete row of the fleet; check the "
            "spelling of --positive or --negative, or choose another --target."
        )
    if mean and pooled.squares[-1] + pooled.weight * mean * mean < _LEAST_SQUARES:
        weights = f" or {layout.weights!r}" if layout.weights else ""
        raise InputError(f"The numbers in {layout.target!r}{weights} are too small to square; rescale them.")
    if job.l1 or job.l2:
        return
    if (size := len(layout.terms) + job.intercept) > pooled.rows:
        raise InputError(
            f"{size} coefficients cannot be determined from {pooled.rows} complete rows; "
            "use fewer --features, or add --l2 or --l1."
        )
    if not _all_vary(job, pooled):
        names = leading(constant_columns(pooled, intercept=job.intercept).astype(float), layout.terms, 1)
        remedy = (
            "leave its term out of --formula, or add --l2" if job.formula else "leave it out with --exclude"
        )
        raise InputError(
            f"Column {names} is constant across the fleet, so its coefficient is not determined; {remedy}."
        )
