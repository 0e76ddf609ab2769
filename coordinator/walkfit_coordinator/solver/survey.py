"""Surveys: asking the members for their loss, gradient and curvature at one point.

No run converges without one. A survey does not depend on tokens, so a lost or doubled token cannot falsify
it. walkfit_core/maths/convergence/criterion.py turns its totals into a bound on the error.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from walkfit_coordinator.job.signals import Ended
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.totals import Question, Totals
from walkfit_core.maths.convergence.criterion import SINGULAR, EigenvalueBound, Survey
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Mask, Matrix, Metric, Vector
from walkfit_core.maths.numerics.spectrum import Lanczos
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.abilities import Ability
from walkfit_core.wire.protocol.convert import from_bytes, vector

__all__ = ["Survey", "Surveyor", "add"]

#: Curvature is reused while it predicts the change in the gradient over a leg to within this share.
_MAX_MISFIT = 1 / 3


class Surveyor:
    """The object that takes one plan's surveys. It caches any curvature that does not change."""

    def __init__(self, members: Totals, plan: Plan) -> None:
        self._members = members
        self._plan = plan
        self._curvature: Metric | None = None
        self._floor: EigenvalueBound | None = None
        #: The largest eigenvalue of any member's Hessian at the first survey. Only methods that take no
        #: direct steps have it, for their default parameters.
        self.steepest = 0.0
        #: The point that the members were last asked about.
        self.latest: list[float] = []

    @property
    def singular(self) -> bool:
        """Whether probes have shown that the Hessian of a wide model is singular."""
        return self._floor is not None and self._floor.least < SINGULAR

    async def survey(self, point: Vector) -> Survey:
        plan, criterion, size = self._plan, self._plan.criterion, len(point)
        fresh = self._curvature is None or not plan.quadratic
        readings = await self._read(self._order(point, with_curvature=fresh))
        gradient = add({name: vector(each.gradient) for name, each in readings.items()}, size)
        if fresh:
            parts = {name: from_bytes(each.curvature) for name, each in readings.items()}
            packed = add(parts, size * (size + 1) // 2 if plan.dense else size)
            if self._curvature is None and not plan.steps_directly and np.isfinite(packed).all():
                each = (arrays.unpack(part, size, dense=True) for part in parts.values())
                self.steepest = max(float(np.linalg.eigvalsh(curvature)[-1]) for curvature in each)
            self._curvature = arrays.unpack(packed, size, dense=plan.dense)
        assert self._curvature is not None

        losses = np.array([each.loss for each in readings.values()])
        survey = criterion.read(point, losses, gradient, self._curvature)
        if plan.dense or survey.error == math.inf:
            return survey
        if (free := criterion.needs_eigenvalue_bound(survey, self._floor)) is not None:
            self._floor = EigenvalueBound((await self.least_curvature(survey, free))[0], point, free)
        return survey if self._floor is None else criterion.bound(survey, self._floor)

    async def onward(self, earlier: Survey, point: Vector) -> Survey:
        """Survey the end of a leg that began at `earlier`, reusing that curvature if it is still accurate."""
        plan = self._plan
        keeps = plan.job.self_tuning and plan.dense and not plan.quadratic and plan.trust_radius == math.inf
        if keeps and not self._members.lacking(Ability.ANCHOR):
            survey = await self._assuming(point, earlier.curvature)
            if self._is_interim(survey) and _foretells(earlier, survey):
                return replace(survey, anchor=earlier.point if earlier.anchor is None else earlier.anchor)
        return await self.survey(point)

    async def glance(self, point: Vector, earlier: Survey) -> Survey:
        """Ask for the loss and gradient alone, and assume `earlier`'s diagonal. This certifies nothing."""
        return await self._assuming(point, arrays.diagonal(earlier.curvature))

    def gain(self, before: Survey, after: Survey) -> float:
        return self._plan.criterion.gain(before, after)

    async def return_to(self, survey: Survey) -> None:
        """Repeat `survey` without curvature, so that the next probes are taken at its point.

        Members answer a probe at the point of their latest survey, and no other question may come in between.
        """
        await self._read(self._order(survey.point, with_curvature=False))

    async def probe(self, direction: Vector) -> Vector:
        """Return the fleet's Hessian times `direction`."""
        order = pb.Order(probe=pb.Probe(plan=self._plan.number, direction=direction.tolist()))
        products = await self._members.total(
            Question(order, lambda reports: {name: vector(r.product.value) for name, r in reports.items()})
        )
        return add(products, len(direction))

    async def least_curvature(self, survey: Survey, free: Mask) -> tuple[float, Matrix, Matrix]:
        """Bound the least eigenvalue of the Hessian on the `free` terms, scaled to a unit diagonal.

        Return the lower bound, the orthonormal Lanczos vectors that were probed, and their products, one per
        row.
        """
        if not free.any():
            return 1.0, np.empty((0, 0)), np.empty((0, 0))
        scaling, vectors, products, bound = free / np.sqrt(survey.diagonal), [], [], None
        # The start must be independent of the data, which may have been generated from the same seed.
        lanczos = Lanczos(int(free.sum()), np.random.default_rng([self._plan.job.seed, *b"probe"]))
        while bound is None and lanczos.least_seen >= SINGULAR:
            direction = np.zeros(len(scaling))
            direction[free] = lanczos.vector * scaling[free]
            vectors.append(lanczos.vector)
            products.append((await self.probe(direction) * scaling)[free])
            bound = lanczos.absorb(products[-1]) if np.isfinite(products[-1]).all() else 0.0
        return bound or 0.0, np.array(vectors), np.array(products)

    async def _assuming(self, point: Vector, curvature: Metric) -> Survey:
        readings = await self._read(self._order(point, with_curvature=False))
        gradient = add({name: vector(each.gradient) for name, each in readings.items()}, len(point))
        losses = np.array([each.loss for each in readings.values()])
        return self._plan.criterion.read(point, losses, gradient, curvature)

    def _is_interim(self, survey: Survey) -> bool:
        """Return whether the run is sure to go on after `survey`. No ending may rest on reused curvature."""
        final = survey.converged or survey.limited_by_rounding(self._plan.job.tolerance)
        return survey.certain and not final

    def _order(self, point: Vector, *, with_curvature: bool) -> pb.Survey:
        return pb.Survey(plan=self._plan.number, point=point.tolist(), with_curvature=with_curvature)

    async def _read(self, order: pb.Survey) -> dict[str, pb.Reading]:
        self.latest = order.point[:]
        return await self._members.total(
            Question(pb.Order(survey=order), lambda reports: {name: r.reading for name, r in reports.items()})
        )


def _foretells(earlier: Survey, later: Survey) -> bool:
    """Return whether the earlier curvature predicts the later gradient, in that curvature's own norm."""
    move, curvature = later.point - earlier.point, earlier.curvature
    foretold = curvature @ move
    missed = later.gradient - earlier.gradient - foretold
    definite = curvature + SINGULAR * np.diag(earlier.diagonal)
    return bool(missed @ arrays.solve(definite, missed) <= _MAX_MISFIT**2 * (move @ foretold))


def add(parts: Mapping[str, Vector], size: int) -> Vector:
    """Sum the members' vectors, and end the run if one has the wrong length."""
    total = np.zeros(size)
    for name, part in parts.items():
        if len(part) != size:
            raise Ended("failed", f"Site {name} answered a survey with the wrong number of values.")
        total += part
    return total
