"""Detecting separation, which leaves no optimum, and telling it from far outliers, which look much the same.

Both flatten the loss. The *flatness* of a survey is the least share of its starting curvature that any
direction has left.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from walkfit_coordinator.job.signals import Ending
from walkfit_coordinator.problems.regression_plan import RegressionPlan
from walkfit_coordinator.problems.separation import separated
from walkfit_coordinator.problems.table import TablePlan
from walkfit_coordinator.solver.plan import WIDE
from walkfit_coordinator.solver.survey import Survey, Surveyor
from walkfit_coordinator.solver.totals import Question, Totals
from walkfit_core.maths.convergence.criterion import SINGULAR
from walkfit_core.maths.models import separation
from walkfit_core.maths.numerics import arrays, moments
from walkfit_core.maths.numerics.arrays import Matrix, Vector, norm
from walkfit_core.maths.numerics.basis import EPSILON
from walkfit_core.maths.numerics.moments import Moments
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert

#: Separation is tested for once the flatness is below `_SUSPECT`, and again after each further fall by the
#: factor `_FURTHER`.
_SUSPECT = 1e-5
_FURTHER = 1e-2

#: It is also tested for after this many surveys, and each time that their number has doubled.
_SLOW = 16

#: A row with a larger residual than this never counts as predicted almost surely.
_MARGIN = 0.05

#: If the members cannot prove separation, a flatness below this is taken to show it.
_FLAT = 1e-10

#: `recession_direction` moves on by `_FAR` times the point's component in the flat directions, and then by
#: `_FARTHER` times its component in the Hessian's null space.
_FAR = 3
_FARTHER = 100

#: Past this condition number of the Hessian, the coordinates are whitened afresh, up to `_MAX_MOVES` times.
_MAX_CONDITION = 1e8
_MAX_MOVES = 20


def needs_new_coordinates(plan: TablePlan, curvature: Matrix) -> bool:
    """Return whether the columns should be centred and whitened afresh, with rows weighted by curvature.

    A far outlier sets the scale of its column, and yet has no curvature once it is predicted almost surely.
    """
    movable = plan.basis.whitened and plan.steps_directly and plan.moves < _MAX_MOVES
    return movable and arrays.condition(curvature) > _MAX_CONDITION


class SeparationSchedule:
    """The schedule of tests for separation. It spaces them out, as each costs questions to the fleet."""

    def __init__(self) -> None:
        self._flatness, self._surveys = _SUSPECT, _SLOW

    def is_due(self, flatness: float, surveys: int) -> bool:
        """Return whether to test now and, if so, raise the thresholds for the next test."""
        flatness = max(flatness, 1e-16)
        if due := flatness < self._flatness or surveys >= self._surveys:
            self._flatness = min(self._flatness, _FURTHER * flatness)
            self._surveys = max(self._surveys, 2 * surveys)
        return due


class SeparationDetector:
    """A watcher of one regression plan's surveys, which tests for separation when they show signs of it."""

    def __init__(self, members: Totals, plan: RegressionPlan, null: Survey) -> None:
        self._members = members
        self._plan = plan
        self._start = float(arrays.diagonal(null.curvature).min())
        self._schedule = SeparationSchedule()

    async def separation(self, best: Survey, surveys: int) -> Ending | None:
        """Return the run's ending if the objective falls for ever along some direction, or else None."""
        plan, job = self._plan, self._plan.job
        if not plan.family.separable or job.l1 or job.l2:
            return None
        if not plan.layout.roles and best.losses.sum() < plan.family.least_loss:
            return separated(plan, plan.basis.raw(best.point), proved=True)
        flatness = 1.0
        if plan.whitened and plan.dense:
            curvatures, directions = np.linalg.eigh(best.curvature)
            flatness, flattest = max(curvatures[0] / self._start, 1e-16), directions[:, 0]
            # The loss is flat at a point that has overshot too, but there the gradient is not zero.
            level = abs(best.gradient @ flattest) < 100 * _FLAT * self._start
            if not plan.checkable and flatness < _FLAT and level:
                return separated(plan, self._flattest(best), proved=False)
        if not (plan.checkable and self._schedule.is_due(flatness, surveys if plan.steps_directly else 0)):
            return None
        direction = await self._prove(best, min(math.sqrt(flatness), _MARGIN))
        return None if direction is None else separated(plan, direction, proved=True)

    async def _prove(self, best: Survey, margin: float) -> Vector | None:
        """Return a direction of separation, in raw coefficients, that every row bears out, or None.

        The separation filter (`Sift` on the wire) gives the moments of the rows whose residual exceeds
        `margin`. Candidate directions come from those, and the members count the rows that gain and lose
        along each.
        """
        plan, raw = self._plan, self._plan.basis.raw(best.point)
        dense = plan.dense or (plan.job.self_tuning and plan.width <= WIDE)
        sift = pb.Sift(coefficients=raw.tolist(), margin=margin, with_factor=dense)
        question = Question(pb.Order(check=pb.Check(plan=plan.number, sift=sift)), _pool)
        # The uncertain rows may be very few, and all at one site, so a private run does not ask for them.
        left, withheld = (None, True) if plan.job.private else await self._members.total(question)
        directions = [separation.open_direction(left, plan.units, raw)]
        if withheld and plan.whitened and plan.dense:
            directions.append(separation.by_labels(self._flattest(best)))
        for direction in filter(None, directions):
            way = pb.Direction(
                coefficients=direction.coefficients.tolist(), centres=direction.centres.tolist()
            )
            order = pb.Order(check=pb.Check(plan=plan.number, direction=way))
            gaining, losing = await self._members.total(Question(order, _count))
            if gaining and not losing:
                return direction.raw(intercept=plan.job.intercept)
        return None

    def _flattest(self, best: Survey) -> Vector:
        """Return the direction of least curvature, in raw coefficients, signed the way the fit has gone."""
        basis, flattest = self._plan.basis, np.linalg.eigh(best.curvature)[1][:, 0]
        return basis.unscale(basis.transform @ flattest * math.copysign(1, flattest @ best.point))


async def recession_direction(
    surveyor: Surveyor, best: Survey, start: float, transform_norm: float
) -> Vector | None:
    """Return a direction along which a multinomial loss falls for ever, as far as rounding can show, or None.

    Far out along the flat directions, the rows that are predicted almost surely drop out of every sum. If the
    classes are separated, the other rows then have neither curvature nor gradient along some direction. If
    the cause is a far outlier, they keep a gradient of about their spread over its distance.

    The coordinates must be whitened, so that the curvature at zero is `start`. `transform_norm` is their
    `Basis.transform_norm`.
    """
    values, directions = np.linalg.eigh(best.curvature)
    if not (flat := directions[:, values < _SUSPECT * start]).size:
        return None
    far = await surveyor.survey(best.point + _FAR * flat @ (best.point @ flat))
    if far.objective == math.inf:
        return None
    values, directions = np.linalg.eigh(far.curvature)
    greatest = max(values[-1], start)
    is_null = values < SINGULAR * greatest
    null = directions[:, is_null]
    if not (direction := null @ (far.point @ null)).any():
        return None
    farther = await surveyor.survey(far.point + _FARTHER * direction)
    # Rounding in the curvature tilts the null directions, and so leaks the other slopes into them.
    leak = greatest * norm(farther.gradient @ directions[:, ~is_null] / values[~is_null])
    level = norm(farther.gradient @ null) <= 16 * EPSILON * (transform_norm + leak)
    return np.asarray(direction) if level and farther.objective <= (1 + 1e-6) * far.objective else None


def _pool(reports: Mapping[str, pb.Report]) -> tuple[Moments | None, bool]:
    """Return the pooled moments of the uncertain rows, if any, and whether a site withheld its own."""
    sites = [convert.moments(report.findings.uncertain) for report in reports.values()]
    pooled = moments.pool(sites) if any(site.rows for site in sites) else None
    return pooled, any(report.findings.withheld for report in reports.values())


def _count(reports: Mapping[str, pb.Report]) -> tuple[int, int]:
    """Return how many of the fleet's rows gain along a direction, and how many lose."""
    moved = [report.findings.moved for report in reports.values()]
    return sum(each.gaining for each in moved), sum(each.losing for each in moved)
