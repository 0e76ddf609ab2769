"""Surveys: the fleet's loss, gradient and curvature at one point, and how far that is from the optimum.

Nothing else may call a run converged. A survey does not depend on tokens, so no fault can fool it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from walkfit_coordinator.plan import Plan
from walkfit_coordinator.signals import Ended
from walkfit_coordinator.totals import Question, Totals
from walkfit_core.maths import arrays, lasso
from walkfit_core.maths.arrays import Metric, Vector, norm
from walkfit_core.maths.basis import EPSILON
from walkfit_core.maths.spectrum import Lanczos
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.convert import from_bytes, vector

#: An estimated error must be within this share of the tolerance.
_MARGIN = 0.5

#: Slopes below the first share of the target's spread count as zero, and so have no relative error. They
#: are done within the second share.
_NO_SLOPES = 1e-7
_NEGLIGIBLE = 1e-13

#: A Newton step measures the error only where the curvature hardly changes along it. Separable data never
#: gets here, however loose the tolerance: its steps stay long.
_SHORT_STEP = 1e-4

#: Curvature, relative to its diagonal, below which a Hessian counts as singular.
SINGULAR = 1e-13


@dataclass(frozen=True)
class Survey:
    point: Vector
    #: Each member's summed loss.
    losses: Vector
    #: With both penalties. Infinite if anything overflowed, and then the rest means nothing.
    objective: float
    #: Of the smooth part of the objective.
    gradient: Vector
    curvature: Metric
    #: The minimiser of the quadratic model that these give, as a step from `point`.
    step: Vector
    #: The relative error in standardised units, and the part of it that rounding alone could hide.
    error: float = math.inf
    rounding: float = 0.0
    #: False while `error` rests on diagonal curvature alone, which makes it a guess.
    certain: bool = False
    converged: bool = False

    def limited_by_rounding(self, tolerance: float) -> bool:
        """Whether rounding is most of the error, and too much to let a survey ever show convergence."""
        return (
            self.certain and self.rounding > _MARGIN * tolerance / 2 and self.error < 3 * self.rounding < 0.1
        )


class Surveyor:
    def __init__(self, members: Totals, plan: Plan) -> None:
        self._members = members
        self._plan = plan
        self._lasso = plan.lasso
        self._ridge = plan.basis.ridge(plan.job.l2)
        self._curvature: Metric | None = None
        #: The greatest curvature of any one member at the first survey, where a baseline needs it.
        self.steepest = 0.0
        #: A bound on the least curvature, with the point and the coordinates that it was found for.
        self._bound: tuple[float, Vector, Vector] | None = None
        #: Probes have shown that the Hessian of a wide model is singular.
        self.singular = False

    async def survey(self, point: Vector) -> Survey:
        plan, size = self._plan, len(point)
        fresh = self._curvature is None or not plan.quadratic
        order = pb.Survey(plan=plan.number, point=point.tolist(), with_curvature=fresh)
        readings = await self._members.total(
            Question(pb.Order(survey=order), lambda reports: [r.reading for r in reports.values()])
        )
        gradient = self._sum([vector(reading.gradient) for reading in readings], size)
        if fresh:
            parts = [from_bytes(reading.curvature) for reading in readings]
            packed = self._sum(parts, size * (size + 1) // 2 if plan.dense else size)
            if self._curvature is None and not plan.job.self_tuning and np.isfinite(packed).all():
                each = (arrays.unpack(part, size, dense=True) for part in parts)
                self.steepest = max(float(np.linalg.eigvalsh(curvature)[-1]) for curvature in each)
            self._curvature = arrays.unpack(packed, size, dense=plan.dense)
        assert self._curvature is not None

        losses = np.array([reading.loss for reading in readings])
        objective = float(losses.sum() / plan.rows + 0.5 * point @ arrays.times(self._ridge, point))
        if self._lasso is not None:
            objective += float(self._lasso @ np.abs(point))
        survey = Survey(point, losses, objective, gradient, self._curvature, np.zeros(size))
        if not (
            math.isfinite(objective) and np.isfinite(gradient).all() and np.isfinite(self._curvature).all()
        ):
            return replace(survey, objective=math.inf)
        return await self._judge(survey)

    def gain(self, before: Survey, after: Survey) -> float:
        """How much the objective fell. Near the optimum its own digits run out, but the gradients' do not."""
        gain = before.objective - after.objective
        if not abs(gain) < 1e-9 * abs(before.objective):
            return gain
        gain = float((before.gradient + after.gradient) @ (before.point - after.point)) / 2
        if self._lasso is not None:
            gain += float(self._lasso @ (np.abs(before.point) - np.abs(after.point)))
        return gain

    def _sum(self, parts: Sequence[Vector], size: int) -> Vector:
        total = np.zeros(size)
        for name, part in zip(self._plan.members, parts, strict=True):
            if len(part) != size:
                raise Ended("failed", f"Site {name} answered a survey with the wrong number of values.")
            total += part
        return total

    async def _judge(self, survey: Survey) -> Survey:
        plan, point, tolerance = self._plan, survey.point, self._plan.job.tolerance
        own = arrays.diagonal(survey.curvature)
        if self._lasso is None and not own.min() > 0:
            return survey
        own = np.where(own > 0, own, 1.0)
        definite = survey.curvature + (np.diag(own) if plan.dense else own) * (SINGULAR / 10)
        if self._lasso is None:
            free, step = np.ones(len(point), bool), -arrays.solve(definite, survey.gradient)
        else:
            optimum = lasso.minimise(self._lasso, definite, survey.gradient, point)
            free, step = (optimum != 0) | (self._lasso == 0), optimum - point

        def standardised(scaled: Vector) -> Vector:
            return plan.units.scale(plan.basis.unscale(scaled))

        # The error includes the intercept's, but is measured against the slopes alone: a large mean in the
        # target must not excuse poor slopes.
        slopes = standardised(plan.basis.scaled(point + step))[int(plan.basis.intercept) :]
        if (size := norm(slopes)) < _NO_SLOPES * plan.spread:
            size = plan.spread * min(1, _NEGLIGIBLE / tolerance)
        distance = norm(standardised(arrays.times(plan.basis.transform, step)))

        least: float | None = None
        if plan.dense:
            relative = (survey.curvature / np.sqrt(own) / np.sqrt(own)[:, None])[np.ix_(free, free)]
            least = float(np.linalg.eigvalsh(relative)[0]) if free.any() else 1.0
        elif self._bound is not None or distance <= _MARGIN * tolerance * size:
            least, distance = await self._bound_distance(survey, own, step)
        if least is not None and least < SINGULAR:
            return replace(survey, step=step)

        magnitude = math.sqrt(own @ point**2) + math.sqrt(2 * abs(survey.losses.sum()) / plan.rows)
        rounding = EPSILON * plan.basis.stretch * magnitude / (least or 1.0) / size
        error = distance / size + rounding
        converged = (
            least is not None
            and error <= _MARGIN * tolerance
            and (plan.quadratic or (norm(step) if plan.whitened else distance) <= _SHORT_STEP)
            and (
                self._lasso is None
                or np.array_equal(point == 0, point + step == 0)
                or distance <= 1e-12 * size
            )
        )
        return replace(
            survey, step=step, error=error, rounding=rounding, certain=least is not None, converged=converged
        )

    async def _bound_distance(self, survey: Survey, own: Vector, step: Vector) -> tuple[float | None, float]:
        """For a wide model: the least curvature relative to the diagonal, and a bound on the distance.

        A small gradient proves nothing when columns are correlated, until that curvature is known.
        """
        gradient, free = survey.gradient, np.ones(len(own))
        if self._lasso is not None:
            # A zero coefficient stays out of the bound only if it is held there with room to spare.
            free = 1.0 * ((survey.point != 0) | (np.abs(gradient) >= 0.99 * self._lasso))
            gradient = gradient + lasso.nearest_subgradient(self._lasso, survey.point, gradient)
        if not free.any():
            return 1.0, 0.0
        if self._bound is not None:
            least, where, covered = self._bound
            if (free > covered).any() or not (self._plan.quadratic or norm(survey.point - where) <= 1e-3):
                self._bound = None
        if self._bound is None:
            least = await self._least_curvature(free / np.sqrt(own))
            self._bound = (least, survey.point, free)
        if least < SINGULAR:
            self.singular = True
            return least, math.inf
        pull = norm(gradient / np.sqrt(own))
        if self._lasso is not None:
            room = (self._lasso - np.abs(survey.gradient))[free == 0]
            if (room < np.sqrt(arrays.diagonal(survey.curvature)[free == 0] / least) * pull).any():
                return None, norm(step)
        return least, pull / least / math.sqrt(own[free > 0].min())

    async def _least_curvature(self, scaling: Vector) -> float:
        """A lower bound for the Hessian at the last survey's point, scaled on both sides by `scaling`."""
        plan, used = self._plan, scaling > 0
        # The start must be independent of the data, which may have been generated from the same seed.
        lanczos = Lanczos(int(used.sum()), np.random.default_rng([plan.job.seed, *b"probe"]))
        while lanczos.least_seen >= SINGULAR:
            direction = np.zeros(len(scaling))
            direction[used] = lanczos.vector * scaling[used]
            order = pb.Order(probe=pb.Probe(plan=plan.number, direction=direction.tolist()))
            products = await self._members.total(
                Question(order, lambda reports: [vector(r.product.value) for r in reports.values()])
            )
            if (bound := lanczos.absorb((self._sum(products, len(scaling)) * scaling)[used])) is not None:
                return bound
        return 0.0
