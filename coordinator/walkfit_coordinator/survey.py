"""Surveys: asking the members for their loss, gradient and curvature at one point.

Nothing else may call a run converged. A survey does not depend on tokens, so no fault can fool it.
walkfit_core/maths/judging.py says what one shows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from walkfit_coordinator.plan import Plan
from walkfit_coordinator.signals import Ended
from walkfit_coordinator.totals import Question, Totals
from walkfit_core.maths import arrays
from walkfit_core.maths.arrays import Mask, Metric, Vector
from walkfit_core.maths.judging import SINGULAR, Floor, Survey
from walkfit_core.maths.null_model import LevelSearch
from walkfit_core.maths.spectrum import Lanczos
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.convert import from_bytes, vector

__all__ = ["Survey", "Surveyor"]


class Surveyor:
    """Takes the surveys of one plan, and keeps what need not be asked for twice."""

    def __init__(self, members: Totals, plan: Plan) -> None:
        self._members = members
        self._plan = plan
        self._curvature: Metric | None = None
        self._floor: Floor | None = None
        #: Bounds the curvature of any one member at the first survey, where a baseline needs it.
        self.steepest = 0.0
        #: For the null model's intercept, where an offset calls for one. It rides on the surveys.
        self.search = LevelSearch(plan.loss, float(plan.units.origin[0])) if plan.seeks_level else None

    @property
    def singular(self) -> bool:
        """Whether probes have shown that the Hessian of a wide model is singular."""
        return self._floor is not None and self._floor.least < SINGULAR

    async def survey(self, point: Vector) -> Survey:
        plan, yardstick, size = self._plan, self._plan.yardstick, len(point)
        fresh = self._curvature is None or not plan.quadratic
        readings = await self._read(point, with_curvature=fresh)
        gradient = self._sum([vector(reading.gradient) for reading in readings], size)
        if fresh:
            parts = [from_bytes(reading.curvature) for reading in readings]
            packed = self._sum(parts, size * (size + 1) // 2 if plan.dense else size)
            if self._curvature is None and not plan.job.self_tuning and np.isfinite(packed).all():
                each = (arrays.unpack(part, size, dense=True) for part in parts)
                self.steepest = max(float(np.linalg.eigvalsh(curvature)[-1]) for curvature in each)
            self._curvature = arrays.unpack(packed, size, dense=plan.dense)
        assert self._curvature is not None

        survey = yardstick.read(point, np.array([each.loss for each in readings]), gradient, self._curvature)
        if plan.dense or survey.error == math.inf:
            return survey
        if (free := yardstick.wants_floor(survey, self._floor)) is not None:
            self._floor = Floor(await self._least_curvature(survey, free), point, free)
        return survey if self._floor is None else yardstick.bound(survey, self._floor)

    def gain(self, before: Survey, after: Survey) -> float:
        return self._plan.yardstick.gain(before, after)

    async def finish_search(self, point: Vector) -> None:
        """Find the null model, if the surveys were too few to."""
        while self.search and self.search.open:
            await self._read(point, with_curvature=False)

    async def _read(self, point: Vector, *, with_curvature: bool) -> list[pb.Reading]:
        order = pb.Survey(plan=self._plan.number, point=point.tolist(), with_curvature=with_curvature)
        if search := self.search if self.search and self.search.open else None:
            order.level = search.level
        readings = await self._members.total(
            Question(pb.Order(survey=order), lambda reports: [r.reading for r in reports.values()])
        )
        if search:
            search.absorb(self._sum([vector(reading.null_model) for reading in readings], 3))
        return readings

    def _sum(self, parts: Sequence[Vector], size: int) -> Vector:
        total = np.zeros(size)
        for name, part in zip(self._plan.weights, parts, strict=True):
            if len(part) != size:
                raise Ended("failed", f"Site {name} answered a survey with the wrong number of values.")
            total += part
        return total

    async def _least_curvature(self, survey: Survey, free: Mask) -> float:
        """A lower bound for the latest survey's Hessian among the `free` terms, relative to its diagonal."""
        if not free.any():
            return 1.0
        plan, scaling = self._plan, free / np.sqrt(survey.own)
        # The start must be independent of the data, which may have been generated from the same seed.
        lanczos = Lanczos(int(free.sum()), np.random.default_rng([plan.job.seed, *b"probe"]))
        while lanczos.least_seen >= SINGULAR:
            direction = np.zeros(len(scaling))
            direction[free] = lanczos.vector * scaling[free]
            order = pb.Order(probe=pb.Probe(plan=plan.number, direction=direction.tolist()))
            products = await self._members.total(
                Question(order, lambda reports: [vector(r.product.value) for r in reports.values()])
            )
            if (bound := lanczos.absorb((self._sum(products, len(scaling)) * scaling)[free])) is not None:
                return bound
        return 0.0
