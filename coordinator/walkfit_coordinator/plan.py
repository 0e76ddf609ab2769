"""Agreeing columns and coordinates with a set of agents, before anything is surveyed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from walkfit_coordinator import cautions
from walkfit_coordinator.job import Job
from walkfit_coordinator.signals import listed
from walkfit_coordinator.totals import Question, Totals
from walkfit_core import tables
from walkfit_core.errors import InputError
from walkfit_core.maths import losses, moments
from walkfit_core.maths.algorithms import CENTRAL_NEWTON
from walkfit_core.maths.arrays import Vector
from walkfit_core.maths.basis import (
    Basis,
    constant_columns,
    decompose,
    leading,
    raw_basis,
    standard_basis,
    whitening,
)
from walkfit_core.maths.judging import Yardstick
from walkfit_core.maths.moments import Moments
from walkfit_core.wire import convert
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.abilities import Ability

#: With more features than this, walks start with diagonal curvature and no message holds a matrix.
WIDE = 128

INTERCEPT = "(intercept)"

#: Below this sum of a target's squares, those of its residuals can underflow, and pass for an exact fit.
_LEAST_SQUARES = 1e-275


@dataclass(frozen=True)
class Plan:
    """The members of a run, and the columns and coordinates that they agreed.

    It holds until a member leaves for good, a new one joins, or one's rows change.
    """

    number: int
    job: Job
    #: By member, in the order of their names.
    descriptions: dict[str, tables.Description]
    layout: tables.Layout
    loss: losses.Loss
    rows: int
    rows_dropped: int
    dense: bool
    #: The coordinates of points, and the standardised units that errors are measured in.
    basis: Basis
    units: Basis
    #: The size of the linear predictor that the target calls for, which sets what counts as nothing.
    spread: float
    #: The sum of the rows' weights in each answer to a question: each member's, or in a private run all.
    weights: dict[str, float]
    #: The part of the log-likelihood that no coefficient changes. None if a member cannot say.
    saturated: float | None
    #: Whether the members can prove separation and check an answer against their raw rows.
    checkable: bool
    #: Whether some columns are combinations of others, which only an ℓ1 penalty allows.
    dependent: bool
    #: About the members' data.
    warnings: tuple[str, ...]
    #: How many times the coordinates have been moved to suit the best point, and its raw coefficients then.
    moves: int = 0
    resume: Vector | None = None

    @property
    def members(self) -> list[str]:
        return list(self.descriptions)

    @property
    def terms(self) -> list[str]:
        return [INTERCEPT] * self.basis.intercept + list(self.layout.terms)

    @property
    def quadratic(self) -> bool:
        return self.loss is losses.SQUARED

    @property
    def whitened(self) -> bool:
        return self.basis.whitened

    @cached_property
    def weight(self) -> float:
        return sum(self.weights.values())

    @property
    def sites_with_rows(self) -> int:
        return len(self.members) if self.job.private else sum(weight > 0 for weight in self.weights.values())

    @cached_property
    def yardstick(self) -> Yardstick:
        job = self.job
        return Yardstick(
            self.basis,
            self.units,
            self.rows,
            self.weight,
            self.spread,
            job.tolerance,
            self.quadratic,
            job.l1,
            job.l2,
        )

    @property
    def steps_directly(self) -> bool:
        """Whether the method may take direct steps. The paper's rule and the baselines never do."""
        return self.job.self_tuning or self.job.algorithm == CENTRAL_NEWTON

    @property
    def refinable(self) -> bool:
        """Whether checks can find the optimum to its last digit."""
        return self.checkable and self.dense and not self.job.l1

    @property
    def seeks_level(self) -> bool:
        """Whether an offset leaves the null model's intercept with no closed form."""
        return self.job.intercept and not self.quadratic and bool(self.job.offset or self.job.exposure)

    @property
    def can_turn_dense(self) -> bool:
        return (
            not self.dense
            and self.job.curvature == "auto"
            and len(self.layout.terms) <= self.job.max_dense_features
        )

    @property
    def lasso(self) -> Vector | None:
        return self.yardstick.lasso

    @property
    def null_point(self) -> Vector:
        """The best model with no slopes or, if `seeks_level`, a guess at it."""
        return self.basis.point(self.units.raw(np.zeros(self.basis.size)))

    @property
    def start(self) -> Vector:
        return np.zeros(self.basis.size) if self.job.as_printed else self.null_point

    @property
    def paper_scale(self) -> float:
        """The paper's f_i over ours. Its losses are means over an agent's rows, and its square has no ½."""
        return len(self.members) * (2 if self.quadratic else 1)


async def draw_up(
    members: Totals,
    job: Job,
    number: int,
    descriptions: dict[str, tables.Description],
    *,
    force_dense: bool,
) -> Plan:
    """Agree the columns, pool the moments, choose a basis, and have every member adopt it."""
    lacking = members.lacking(Ability.CHECK)
    _check_errors(job, descriptions, lacking)
    layout = tables.agree(descriptions, job.selection)
    features, loss = len(layout.terms), losses.find(job.loss)
    if not features and not job.intercept:
        raise InputError("There is nothing to fit; name a column with --features, or allow an intercept.")
    dense = force_dense or not job.self_tuning or job.curvature == "full" or job.errors != "classical"
    dense = dense or (job.curvature == "auto" and features <= WIDE)
    if dense and features > job.max_dense_features:
        raise InputError(
            f"Full curvature is limited to {job.max_dense_features:,} features, and this model has "
            f"{features:,}; use self-tuning walks with the default --curvature and --errors."
        )

    measure = pb.Measure(layout=convert.to_message(pb.Layout, layout), loss=job.loss, with_factor=dense)
    measured = await members.total(
        Question(pb.Order(measure=measure), lambda reports: {name: r.moments for name, r in reports.items()})
    )
    pooled = moments.pool([convert.moments(site) for site in measured.values()])
    _check_columns(job, layout, pooled)

    offset = sum(site.offset for site in measured.values()) / pooled.weight
    level = loss.link(float(pooled.means[-1])) - offset if job.intercept else 0.0
    basis = units = standard_basis(pooled, intercept=job.intercept, level=level)
    if dense and not job.l1:
        basis = replace(units, transform=whitening(units, pooled, job.l2, layout.terms))
    if job.as_printed:
        basis = raw_basis(features, intercept=job.intercept)

    variance = pooled.squares[-1] / pooled.weight + (0 if job.intercept else pooled.means[-1] ** 2)
    dependence = _dependence(job, units, pooled, layout.terms)
    warnings = [*cautions.from_sites(descriptions), *cautions.twins(measured), dependence]
    warnings += tables.fleet_warnings(descriptions, job.selection, layout)
    if job.errors == "site":
        warnings += (
            [cautions.UNSEEN_LONE_TERMS] if job.private else cautions.lone_terms(measured, layout.terms)
        )
    plan = Plan(
        number=number,
        job=job,
        descriptions=descriptions,
        layout=layout,
        loss=loss,
        rows=pooled.rows,
        rows_dropped=sum(site.rows_dropped for site in descriptions.values())
        + sum(site.rows_dropped for site in measured.values()),
        dense=dense,
        basis=basis,
        units=units,
        spread=float(np.sqrt(variance)) if loss is losses.SQUARED and variance else 1.0,
        weights={name: site.weight or site.rows for name, site in measured.items()},
        saturated=_saturated(loss, list(measured.values())),
        checkable=not lacking and job.loss in losses.BUILT_IN,
        dependent=bool(dependence),
        warnings=tuple(filter(None, warnings)),
    )
    prepare(members, plan)
    return plan


def prepare(members: Totals, plan: Plan) -> None:
    order = convert.basis_message(plan.basis)
    order.plan, order.fleet_rows, order.l2, order.dense = plan.number, plan.rows, plan.job.l2, plan.dense
    order.fleet_weight = plan.weight if plan.job.weights else 0
    members.tell(pb.Order(prepare=order))


def _check_errors(job: Job, descriptions: Mapping[str, tables.Description], lacking: list[str]) -> None:
    if job.errors != "classical" and lacking:
        raise InputError(
            f"--errors {job.errors} needs a later release of walkfit on {listed(lacking)}; upgrade, or leave "
            "out --errors."
        )
    if job.errors == "site" and not job.private and sum(site.rows > 0 for site in descriptions.values()) < 2:
        raise InputError("--errors site needs rows at two sites or more; use --errors robust.")


def _dependence(job: Job, units: Basis, pooled: Moments, names: tuple[str, ...]) -> str:
    """A warning, if columns that are combinations of one another leave a lasso's optimum open."""
    if not job.l1 or job.l2 or pooled.factor is None or not 0 < len(names) < pooled.rows - 1:
        return ""
    axes = decompose(units, pooled, 0)
    # A constant column is dependent too, but the penalty holds it at zero.
    axes = replace(axes, directions=axes.directions * ~constant_columns(pooled, intercept=job.intercept))
    if not np.abs(axes.directions[axes.dependent]).max(initial=0) > 1e-4:
        return ""
    return (
        f"The columns {axes.culprits(names)} are duplicates or combinations of one another, so the lasso's "
        "optimum is in general not unique, though its predictions are. Leave one out, or add --l2."
    )


def _saturated(loss: losses.Loss, measured: list[pb.Moments]) -> float | None:
    """An agent that leaves it out takes no weights, so its part is zero for any loss but Poisson's."""
    if isinstance(loss, losses.Poisson) and not all(site.HasField("saturated") for site in measured):
        return None
    return sum(site.saturated for site in measured)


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
        raise InputError(
            f"Column {names} is constant across the fleet, so its coefficient is not determined; "
            "leave it out with --exclude."
        )
