"""Agreeing columns and coordinates with a set of agents, before anything is surveyed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from walkfit_coordinator.job import Job
from walkfit_coordinator.totals import Question, Totals
from walkfit_core import limits, tables
from walkfit_core.errors import InputError
from walkfit_core.maths import losses, moments
from walkfit_core.maths.arrays import Vector
from walkfit_core.maths.basis import Basis, constant_columns, leading, raw_basis, standard_basis, whitening
from walkfit_core.maths.moments import Moments
from walkfit_core.wire import convert
from walkfit_core.wire import coordinator_pb2 as pb

#: With more features than this, walks start with diagonal curvature and no message holds a matrix.
WIDE = 128

INTERCEPT = "(intercept)"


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
    dense: bool
    #: The coordinates of points, and the standardised units that errors are measured in.
    basis: Basis
    units: Basis
    #: The size of the linear predictor that the target calls for, which sets what counts as nothing.
    spread: float
    #: Whether the origin has been moved next to the optimum, to gain digits.
    recentred: bool = False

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
        return self.basis.transform.ndim == 2

    @property
    def can_turn_dense(self) -> bool:
        return (
            not self.dense
            and self.job.curvature == "auto"
            and len(self.layout.terms) <= limits.MAX_DENSE_FEATURES
        )

    @property
    def lasso(self) -> Vector | None:
        return self.basis.lasso(self.job.l1) if self.job.l1 else None

    @property
    def null_point(self) -> Vector:
        """The best model with no slopes."""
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
    layout = tables.agree(descriptions, job.selection)
    features, loss = len(layout.terms), losses.find(job.loss)
    if not features and not job.intercept:
        raise InputError("There is nothing to fit; name a column with --features, or allow an intercept.")
    dense = force_dense or not job.self_tuning or job.curvature == "full"
    dense = dense or (job.curvature == "auto" and features <= WIDE)
    if dense and features > limits.MAX_DENSE_FEATURES:
        raise InputError(
            f"Full curvature is limited to {limits.MAX_DENSE_FEATURES:,} features, and this model has "
            f"{features:,}; use self-tuning walks with the default --curvature."
        )

    measure = pb.Measure(layout=convert.to_message(pb.Layout, layout), loss=job.loss, with_factor=dense)
    pooled = await members.total(
        Question(
            pb.Order(measure=measure),
            lambda reports: moments.pool([convert.moments(report.moments) for report in reports.values()]),
        )
    )
    _check_columns(job, layout, pooled)

    level = loss.link(float(pooled.means[-1])) if job.intercept else 0.0
    basis = units = standard_basis(pooled, intercept=job.intercept, level=level)
    if dense and (not job.l1 or (not job.l2 and features < pooled.rows - 1 and _all_vary(job, pooled))):
        # The ℓ1 penalty is not worked in these coordinates, but duplicates leave its answer open too.
        transform = whitening(units, pooled, job.l2, layout.terms)
        basis = units if job.l1 else replace(units, transform=transform)
    if job.as_printed:
        basis = raw_basis(features, intercept=job.intercept)

    variance = pooled.squares[-1] / pooled.rows + (0 if job.intercept else pooled.means[-1] ** 2)
    spread = float(np.sqrt(variance)) if loss is losses.SQUARED and variance else 1.0
    plan = Plan(number, job, descriptions, layout, loss, pooled.rows, dense, basis, units, spread)
    prepare(members, plan)
    return plan


def prepare(members: Totals, plan: Plan) -> None:
    order = convert.basis_message(plan.basis)
    order.plan, order.fleet_rows, order.l2, order.dense = plan.number, plan.rows, plan.job.l2, plan.dense
    members.tell(pb.Order(prepare=order))


def _all_vary(job: Job, pooled: Moments) -> bool:
    return not constant_columns(pooled, intercept=job.intercept).any()


def _check_columns(job: Job, layout: tables.Layout, pooled: Moments) -> None:
    if not np.isfinite(pooled.squares).all():
        names = leading(~np.isfinite(pooled.squares) * 1.0, [*layout.terms, layout.target], 1)
        raise InputError(f"The numbers in {names} are too large to square; rescale them.")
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
