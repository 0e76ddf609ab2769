"""Confirming a minimum of a function that is only known to be smooth.

A short Newton step shows a minimum only if the curvature that it rests on is real, and persists. In a flat
valley the curvature is only rounding error. Under exp(x) it dies away, so the steps never shrink. So the
point is first polished by full Newton steps, and the curvature is then compared with the change in the
gradient, well beyond the step that is left.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

import numpy as np

from walkfit_coordinator.solver.survey import Survey, Surveyor, add
from walkfit_coordinator.solver.totals import Question, Totals
from walkfit_core.maths.convergence.criterion import MARGIN, SINGULAR
from walkfit_core.maths.convergence.smooth_criterion import SmoothCriterion
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Matrix, Vector, norm
from walkfit_core.maths.numerics.basis import EPSILON
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert

#: Polishing ends at the relative error `_POLISHED`, after `_MAX_STEPS`, or when a step is longer than
#: `_SHRINKING` times the one before.
_POLISHED = 1e-11
_MAX_STEPS = 12
_SHRINKING = 0.8

#: If polishing moves the point by more than this relative distance, it is repeated once, because the members
#: checked their derivatives only where it began.
_FAR = 1e-4

#: At `_BEYOND` times the remaining step, the Hessian's diagonal must keep the share `_LASTING` of its size. A
#: function with no minimum keeps under half as much, and x⁴ regains all of it.
_BEYOND = 16
_LASTING = 0.1

#: The gradient is sampled at these multiples of a radius. Rounding error would not grow in step with them.
_SPANS = np.array([[1.0, 4.0, 16.0], [-1.0, -4.0, -16.0]])
_MAX_RADII = 5

#: The shortest span must show this share of the claimed curvature, and each longer span this share of what
#: the one before it showed.
_MIN_AGREEMENT = 0.8

#: An eigenvalue of the scaled Hessian counts as negative below `_NEGATIVE`. Below `_FAINT`, it may be lost in
#: rounding.
_NEGATIVE = -1e-6
_FAINT = 1e-7


class Cause(enum.Enum):
    """The reason that a point could not be confirmed as a minimum."""

    SADDLE = enum.auto()
    FLAT = enum.auto()
    #: The curvature dies away downhill.
    FADING = enum.auto()
    #: The gradient does not follow the curvature, as with rounding or a kink.
    ROUGH = enum.auto()


@dataclass(frozen=True)
class Unconfirmed:
    """A failed confirmation: its cause, and the direction along which that showed."""

    cause: Cause
    direction: Vector


@dataclass(frozen=True)
class _Flattest:
    """The direction of least curvature, with length 1 in the metric of the Hessian's diagonal."""

    direction: Vector
    curvature: float

    @property
    def unconfirmed(self) -> Unconfirmed | None:
        if self.curvature >= SINGULAR:
            return None
        return Unconfirmed(Cause.SADDLE if self.curvature < _NEGATIVE else Cause.FLAT, self.direction)


@dataclass(frozen=True)
class Confirmed:
    """A polished point and its remaining error. `Confirmation.confirm` returns one only for a minimum."""

    survey: Survey
    #: The Newton step that is left, and its relative length.
    step: Vector
    error: float
    direct_steps: int
    #: A survey well beyond that step, once the curvature has been tested there.
    beyond: Survey | None = None


@dataclass(frozen=True)
class Confirmation:
    """The test of whether a survey is next to a strict local minimum. It asks the members for totals."""

    members: Totals
    plan: int
    surveyor: Surveyor
    criterion: SmoothCriterion
    #: Tells whether a survey's curvature is the true, full Hessian. If it is not, the members are asked for
    #: Hessian-vector products.
    has_full_hessian: Callable[[Survey], Awaitable[bool]]

    async def confirm(self, survey: Survey) -> Confirmed | Unconfirmed:
        steps = 0
        for _ in range(2):
            full_hessian, before = await self.has_full_hessian(survey), survey
            # A survey that claims convergence has shown that there is a Newton step.
            if not survey.converged and (
                unconfirmed := (await self._flattest(survey, full_hessian=full_hessian)).unconfirmed
            ):
                return unconfirmed
            found = await self._polish(survey, steps, full_hessian=full_hessian)
            survey, steps = found.survey, found.direct_steps
            if settled := self.criterion.relative(survey, survey.point - before.point) <= _FAR:
                break

        flattest = await self._flattest(survey, full_hessian=full_hessian)
        if flattest.unconfirmed:
            return flattest.unconfirmed
        beyond = await self._beyond(survey, found.step) if settled else None
        kept = arrays.diagonal(beyond.curvature) / survey.diagonal if beyond else np.zeros(1)
        if lasts := bool((kept >= _LASTING).all()):
            # An inflection regains the size of its curvature too, so the unknown that changes most is traced.
            axis = np.eye(1, len(kept), int(np.abs(np.log(kept)).argmax()))[0]
            claims = [
                (flattest.direction, flattest.curvature),
                (found.step, -float(survey.gradient @ found.step)),
                (axis, float(axis @ await self._times(survey, axis, full_hessian=full_hessian))),
            ]
            if await self._gradient_agrees(found, claims):
                return replace(found, beyond=beyond)
        if flattest.curvature < _FAINT:
            return Unconfirmed(Cause.FLAT, flattest.direction)
        return Unconfirmed(Cause.ROUGH if lasts else Cause.FADING, found.step)

    async def _flattest(self, survey: Survey, *, full_hessian: bool) -> _Flattest:
        every = np.ones(len(survey.point), np.bool_)
        if full_hessian:
            values, directions = np.linalg.eigh(survey.relative_curvature(every))
        else:
            await self.surveyor.return_to(survey)
            _, vectors, products = await self.surveyor.least_curvature(survey, every)
            values, directions = np.linalg.eigh(np.nan_to_num(products @ vectors.T))
            directions = vectors.T @ directions[:, :1]
        return _Flattest(directions[:, 0] / np.sqrt(survey.diagonal), float(values[0]))

    async def _times(self, survey: Survey, vector: Vector, *, full_hessian: bool) -> Vector:
        """Return the Hessian at the survey's point times `vector`."""
        if full_hessian:
            return survey.curvature @ vector
        await self.surveyor.return_to(survey)
        return await self.surveyor.probe(vector)

    async def _polish(self, survey: Survey, steps: int, *, full_hessian: bool) -> Confirmed:
        """Take full Newton steps while they shrink, and return the best point. `steps` were taken before."""

        async def with_step(survey: Survey, steps: int) -> Confirmed:
            step = await self._newton_step(survey, full_hessian=full_hessian)
            return Confirmed(survey, step, self.criterion.relative(survey, step), steps)

        found = await with_step(survey, steps)
        for _ in range(_MAX_STEPS if EPSILON < found.error < math.inf else 0):
            trial = await self.surveyor.survey(found.survey.point + found.step)
            if trial.objective == math.inf:
                break
            earlier, later = found, await with_step(trial, found.direct_steps + 1)
            found = later if later.error < earlier.error else earlier
            if not _POLISHED < later.error < _SHRINKING * earlier.error:
                break
        return found

    async def _newton_step(self, survey: Survey, *, full_hessian: bool) -> Vector:
        """Solve for the Newton step, with the Hessian scaled to a unit diagonal."""
        size, roots = len(survey.point), np.sqrt(survey.diagonal)
        residual = -survey.gradient / roots
        if full_hessian:
            system = survey.relative_curvature(np.ones(size, np.bool_)) + SINGULAR / 10 * np.eye(size)
            return arrays.solve(system, residual) / roots
        await self.surveyor.return_to(survey)
        return await self._conjugate_gradients(residual, roots)

    async def _conjugate_gradients(self, residual: Vector, roots: Vector) -> Vector:
        """Return the Newton step from the members' Hessian-vector products.

        `residual` is minus the gradient over `roots`, the roots of the Hessian's diagonal. The step is
        infinite if a direction turns up whose curvature is not positive.
        """
        step, direction, goal = np.zeros(len(roots)), residual, 1e-8 * norm(residual)
        for _ in range(4 * len(roots)):
            if not (left := norm(residual)) > goal:
                break
            image = await self.surveyor.probe(direction / left / roots) * left / roots
            if not (curvature := direction @ image) > 0:
                return np.full(len(roots), math.inf)
            length = left**2 / curvature
            step, residual = step + length * direction, residual - length * image
            direction = residual + (norm(residual) / left) ** 2 * direction
        return step / roots

    async def _beyond(self, survey: Survey, step: Vector) -> Survey | None:
        """Survey a point well beyond `step`. Return None if either end has no curvature to compare."""
        if not (arrays.is_finite(step) and arrays.diagonal(survey.curvature).min() > 0):
            return None
        beyond = await self.surveyor.survey(survey.point + _BEYOND * step) if step.any() else survey
        return beyond if beyond.objective < math.inf else None

    async def _gradient_agrees(self, found: Confirmed, claims: list[tuple[Vector, float]]) -> bool:
        """Return whether the gradient changes as each claimed curvature predicts, on both sides of the point.

        A claim is a direction d and its curvature dᵀHd. All must hold from some radius that is within the
        tolerance, and well beyond the step that is left.
        """
        survey, radius = found.survey, MARGIN * self.criterion.tolerance
        directions, curvatures = (
            np.array(part) for part in zip(*(c for c in claims if c[0].any()), strict=True)
        )
        lengths = np.array([self.criterion.relative(survey, direction) for direction in directions])
        # Conjugate gradients can overlook a faint slope, so the step along each direction counts by itself.
        left = max(found.error, EPSILON, *(np.abs(directions @ survey.gradient) / curvatures * lengths))
        for _ in range(_MAX_RADII):
            if not radius >= _BEYOND * left:
                break
            multiples = (radius / lengths)[:, None, None] * _SPANS
            steps = (multiples[..., None] * directions[:, None, None]).reshape(multiples.size, -1)
            rises = (await self._trace(survey, steps)).reshape(multiples.shape)
            shares = rises / (multiples**2 * curvatures[:, None, None])
            if (shares[..., 0] >= _MIN_AGREEMENT).all() and (
                shares[..., 1:] >= _MIN_AGREEMENT * shares[..., :-1]
            ).all():
                return True
            radius /= 64
        return False

    async def _trace(self, survey: Survey, steps: Matrix) -> Vector:
        """Return step · (g(point + step) − g(point)) for each row of `steps`, where g is the gradient."""
        trace = pb.Trace(point=survey.point.tolist(), steps=convert.to_bytes(steps))
        order = pb.Order(check=pb.Check(plan=self.plan, trace=trace))
        rises = await self.members.total(
            Question(
                order,
                lambda reports: {n: convert.vector(r.findings.traced.rises) for n, r in reports.items()},
            )
        )
        return add(rises, len(steps))
