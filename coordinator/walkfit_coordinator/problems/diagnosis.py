"""Recognising a problem that has no optimum."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from walkfit_coordinator.plan import WIDE
from walkfit_coordinator.problems.regression_plan import RegressionPlan
from walkfit_coordinator.problems.table import separated
from walkfit_coordinator.signals import Ending
from walkfit_coordinator.survey import Survey
from walkfit_coordinator.totals import Question, Totals
from walkfit_core.maths import arrays, moments, separation
from walkfit_core.maths.arrays import Vector
from walkfit_core.maths.moments import Moments
from walkfit_core.wire import convert
from walkfit_core.wire import coordinator_pb2 as pb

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


class Diagnosis:
    """Watches the best surveys of one plan for separation. It costs no total unless there is a sign of it."""

    def __init__(self, members: Totals, plan: RegressionPlan, null: Survey) -> None:
        self._members = members
        self._plan = plan
        self._start = float(arrays.diagonal(null.curvature).min())
        self._suspect, self._slow = _SUSPECT, _SLOW

    async def separation(self, best: Survey, surveys: int) -> Ending | None:
        """The ending, if the objective falls for ever along some direction."""
        plan, job = self._plan, self._plan.job
        if plan.quadratic or job.l1 or job.l2:
            return None
        # One misclassified row would cost at least log 2.
        if plan.loss.name == "logistic" and not plan.layout.roles and best.losses.sum() < math.log(2):
            return self._ending(plan.basis.raw(best.point))
        flatness = 1.0
        if plan.whitened and plan.dense:
            curvatures, directions = np.linalg.eigh(best.curvature)
            flatness, flattest = max(curvatures[0] / self._start, 1e-16), directions[:, 0]
            # A point that has overshot is flat too, but there the gradient pulls back.
            level = abs(best.gradient @ flattest) < 100 * _FLAT * self._start
            if not plan.checkable and flatness < _FLAT and level:
                return self._ending(plan.basis.unscale(plan.basis.transform @ flattest), proved=False)
        if not plan.checkable or (
            flatness >= self._suspect and not (surveys >= self._slow and plan.steps_directly)
        ):
            return None
        direction = await self._prove(best, min(math.sqrt(flatness), _MARGIN))
        self._suspect = min(self._suspect, _FURTHER * flatness)
        self._slow = max(self._slow, 2 * surveys)
        return None if direction is None else self._ending(direction)

    async def _prove(self, best: Survey, margin: float) -> Vector | None:
        plan, raw = self._plan, self._plan.basis.raw(best.point)
        dense = plan.dense or (plan.job.self_tuning and plan.width <= WIDE)
        sift = pb.Sift(coefficients=raw.tolist(), margin=margin, with_factor=dense)
        question = Question(pb.Order(check=pb.Check(plan=plan.number, sift=sift)), _pool)
        # The uncertain rows may be very few, and all at one site, so a private run does not ask for them.
        left, withheld = (None, True) if plan.job.private else await self._members.total(question)
        directions = [separation.open_direction(left, plan.units, raw)]
        if withheld and plan.whitened and plan.dense:
            flattest = np.linalg.eigh(best.curvature)[1][:, 0]
            onward = flattest * math.copysign(1, flattest @ best.point)
            directions.append(separation.by_labels(plan.basis.unscale(plan.basis.transform @ onward)))
        for direction in filter(None, directions):
            way = pb.Direction(
                coefficients=direction.coefficients.tolist(), centres=direction.centres.tolist()
            )
            order = pb.Order(check=pb.Check(plan=plan.number, direction=way))
            gaining, losing = await self._members.total(Question(order, _count))
            if gaining and not losing:
                return direction.coefficients
        return None

    def _ending(self, direction: Vector, *, proved: bool = True) -> Ending:
        plan = self._plan
        return separated(plan, direction[int(plan.basis.intercept) :] * plan.units.scales, proved=proved)


def _pool(reports: Mapping[str, pb.Report]) -> tuple[Moments | None, bool]:
    """The uncertain rows, and whether a site withheld its own."""
    sites = [convert.moments(report.findings.uncertain) for report in reports.values()]
    pooled = moments.pool(sites) if any(site.rows for site in sites) else None
    return pooled, any(report.findings.withheld for report in reports.values())


def _count(reports: Mapping[str, pb.Report]) -> tuple[int, int]:
    moved = [report.findings.moved for report in reports.values()]
    return sum(each.gaining for each in moved), sum(each.losing for each in moved)
