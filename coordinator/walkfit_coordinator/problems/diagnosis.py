"""Telling apart the two causes of flat curvature: separation, which leaves no optimum, and far outliers."""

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

#: A proof is sought when a direction has only this share of its starting curvature left, and again after
#: each further fall by the second share.
_SUSPECT = 1e-5
_FURTHER = 1e-2

#: And after this many surveys, and each time that their number has doubled.
_SLOW = 16

#: A row counts as predicted surely within this, at most.
_MARGIN = 0.05

#: Where no proof can be had, a direction with this share of its starting curvature has none left.
_FLAT = 1e-10

#: `recession_direction` goes these multiples of a point's flat part further on, and then of its null part.
_FAR = 3
_FARTHER = 100

#: Past this condition number of the curvature, the walks get coordinates that suit it, up to so many times.
_MAX_CONDITION = 1e8
_MAX_MOVES = 20


def needs_new_coordinates(plan: TablePlan, curvature: Matrix) -> bool:
    """Whether the columns should be centred and whitened afresh, as the rows' `curvature` weighs them.

    A far outlier sets the scale of its column, and yet has no curvature once it is predicted surely.
    """
    movable = plan.basis.whitened and plan.steps_directly and plan.moves < _MAX_MOVES
    return movable and arrays.condition(curvature) > _MAX_CONDITION


class Suspicion:
    """A schedule for tests of separation. Each costs totals, so it is not repeated until more has changed."""

    def __init__(self) -> None:
        self._flatness, self._surveys = _SUSPECT, _SLOW

    def is_due(self, flatness: float, surveys: int) -> bool:
        """`flatness` is the least share of its starting curvature that any direction has left."""
        flatness = max(flatness, 1e-16)
        if due := flatness < self._flatness or surveys >= self._surveys:
            self._flatness = min(self._flatness, _FURTHER * flatness)
            self._surveys = max(self._surveys, 2 * surveys)
        return due


class Diagnosis:
    """Watches the best surveys of one plan for separation. It costs no total unless there is a sign of it."""

    def __init__(self, members: Totals, plan: RegressionPlan, null: Survey) -> None:
        self._members = members
        self._plan = plan
        self._start = float(arrays.diagonal(null.curvature).min())
        self._suspicion = Suspicion()

    async def separation(self, best: Survey, surveys: int) -> Ending | None:
        """The ending, if the objective falls for ever along some direction."""
        plan, job = self._plan, self._plan.job
        if not plan.family.separable or job.l1 or job.l2:
            return None
        if not plan.layout.roles and best.losses.sum() < plan.family.least_loss:
            return separated(plan, plan.basis.raw(best.point), proved=True)
        flatness = 1.0
        if plan.whitened and plan.dense:
            curvatures, directions = np.linalg.eigh(best.curvature)
            flatness, flattest = max(curvatures[0] / self._start, 1e-16), directions[:, 0]
            # A point that has overshot is flat too, but there the gradient pulls back.
            level = abs(best.gradient @ flattest) < 100 * _FLAT * self._start
            if not plan.checkable and flatness < _FLAT and level:
                return separated(plan, self._flattest(best), proved=False)
        if not (plan.checkable and self._suspicion.is_due(flatness, surveys if plan.steps_directly else 0)):
            return None
        direction = await self._prove(best, min(math.sqrt(flatness), _MARGIN))
        return None if direction is None else separated(plan, direction, proved=True)

    async def _prove(self, best: Survey, margin: float) -> Vector | None:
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
        """The direction of least curvature, in raw coefficients, pointing the way that the fit has gone."""
        basis, flattest = self._plan.basis, np.linalg.eigh(best.curvature)[1][:, 0]
        return basis.unscale(basis.transform @ flattest * math.copysign(1, flattest @ best.point))


async def recession_direction(
    surveyor: Surveyor, best: Survey, start: float, stretch: float
) -> Vector | None:
    """A direction along which a multinomial loss falls for ever, as far as rounding can show.

    Far out along the flat directions, the rows that are predicted surely drop out of every sum. If the
    classes are separated, the other rows then neither curve nor pull along some direction. Beside a far
    outlier they still pull, by about their spread over its distance.

    The coordinates must be whitened, with the `stretch` given, so that the curvature at zero is `start`.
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
    level = norm(farther.gradient @ null) <= 16 * EPSILON * (stretch + leak)
    return np.asarray(direction) if level and farther.objective <= (1 + 1e-6) * far.objective else None


def _pool(reports: Mapping[str, pb.Report]) -> tuple[Moments | None, bool]:
    """The uncertain rows, and whether a site withheld its own."""
    sites = [convert.moments(report.findings.uncertain) for report in reports.values()]
    pooled = moments.pool(sites) if any(site.rows for site in sites) else None
    return pooled, any(report.findings.withheld for report in reports.values())


def _count(reports: Mapping[str, pb.Report]) -> tuple[int, int]:
    moved = [report.findings.moved for report in reports.values()]
    return sum(each.gaining for each in moved), sum(each.losing for each in moved)
