"""The agent's side of a job that minimises the sum of the users' own objectives."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from walkfit_agent.problems.guarded import GuardedObjective
from walkfit_agent.runtime.processor import RefusedError
from walkfit_agent.site.rules import Rules
from walkfit_agent.site.site import Site
from walkfit_core.errors import InputError
from walkfit_core.maths.models.objective import ScaledObjective
from walkfit_core.maths.numerics import differences
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.convert import vector

_SINGLE_PRECISION = (
    "Its objective computes in single precision, which can hide a mistake in its gradient and may not allow "
    "a --tolerance under 1e-4; compute it in float64 if you can."
)


class ObjectiveSite(Site[ScaledObjective]):
    """A site that has a user's objective in place of a table, and can check its derivatives."""

    _held: GuardedObjective | None = None
    _scales: Vector | float = 1.0
    _lengths: Vector | float = 0.0

    def check(self, order: pb.Check) -> pb.Report:
        if not order.HasField("sound"):
            return super().check(order)
        objective, x = self._own(), vector(order.sound.x)
        objective.require_finite(x, "at a point where it was finite before; make it depend on x alone")
        if order.sound.ahead:
            objective.require_finite(
                vector(order.sound.ahead),
                "just downhill of the best point, which is no minimum; correct it there, or have it rise "
                "towards the edge of its domain, as a logarithmic barrier does",
            )
        slopes = objective.gradient(x)
        reaches, secants = np.array(
            [
                differences.secant(objective.slopes, x, slope, axis)
                for axis, slope in enumerate(slopes.tolist())
            ]
        ).T
        least = np.maximum(1e-3 * np.abs(x), 1e-5 * self._lengths * bool(order.plan))
        _check_derivatives(objective, x, np.maximum(reaches, least), each_axis=bool(order.plan))
        concave = bool(order.plan) and self.objective(order.plan).is_concave(x * self._scales)
        sounded = pb.Sounded(pulls=np.abs(slopes).tolist(), secants=secants.tolist(), concave=int(concave))
        return pb.Report(findings=pb.Findings(sounded=sounded))

    def release(self) -> None:
        super().release()
        self._held = None

    def _describe(self, order: pb.Describe) -> pb.Report:
        if rule := rule_about_rows(self._rules):
            self._decline(rule, f"Its --{rule} can hold only for a table, so it serves no objective.")
        start = vector(order.selection.start)
        objective = self._held = self._held or GuardedObjective(self._snapshots.objective(), len(start))
        objective.require_finite(start, "at the start; correct it, or start inside its domain")
        first, again = _readings(objective, start), _readings(objective, start)
        if not np.allclose(first, again, rtol=0, atol=1e-6 * np.abs(first).max()):
            raise InputError("Its objective gives two answers for one x; make it depend on x alone.")
        # Code cannot be hashed like rows, so its digest is of its answers. They are rounded first, because
        # threads can change their last digits.
        aside = _readings(objective, start + 1e-3 * _direction(np.abs(start) + (start == 0)))
        fractions, exponents = np.frexp(np.nan_to_num(np.append(first, aside)))
        digest = self._snapshots.digest(order.run, np.ldexp(np.round(fractions * 2**28), exponents).tobytes())
        version = pb.Version(digest=digest, used=digest if order.selection.private else "")
        warnings = [_SINGLE_PRECISION] * _is_single_precision(first, aside)
        return pb.Report(description=pb.Description(warnings=warnings), version=version)

    def _prepare(self, order: pb.Prepare) -> ScaledObjective:
        self._scales, self._lengths = scales, lengths = vector(order.scales), vector(order.lengths)
        return ScaledObjective(self._own(), scales, lengths, dense=order.dense)

    def _own(self) -> GuardedObjective:
        if self._held is None:
            raise RefusedError(pb.Refusal.OUT_OF_STEP, "The agent is in no run.")
        return self._held


def rule_about_rows(rules: Rules) -> str:
    """Return the name of a rule that is set and can apply only to a table, or "" if there is none."""
    given = {"min-rows": rules.min_rows, "min-cell": rules.min_cell, "allow-columns": rules.columns}
    return next((name for name, rule in given.items() if rule), "")


def _readings(objective: GuardedObjective, x: Vector) -> Vector:
    return np.append(objective.value(x), objective.slopes(x))


def _is_single_precision(first: Vector, aside: Vector) -> bool:
    """Whether the value, or the gradient, changes between two `_readings` and yet always fits a float32."""
    changed, fits = aside != first, aside.astype(np.float32) == aside
    return any(changed[part].any() and fits[part][changed[part]].all() for part in (slice(1), slice(1, None)))


def _direction(lengths: Vector, seed: int = 0) -> Vector:
    """Return a pseudo-random direction that moves every unknown, and is the same at each call."""
    random = np.random.default_rng([seed, *b"direction"])
    return np.asarray(lengths * random.uniform(0.5, 1, len(lengths)) * random.choice([-1, 1], len(lengths)))


def _check_derivatives(objective: GuardedObjective, x: Vector, lengths: Vector, *, each_axis: bool) -> None:
    """Raise InputError if the derivatives disagree with finite differences, at `x` or beside it.

    The second point is there because many mistakes vanish at zero. One wrong entry of a gradient can hide
    among many right ones, unless `each_axis` is tested by itself.
    """

    def gradient_departs(point: Vector, way: Vector) -> bool:
        def along(step: float) -> tuple[Vector, Vector]:
            moved = point + step * way
            return np.array([objective.value(moved)]), np.array([objective.slopes(moved) @ way])

        return differences.departs(along)

    def hessian_departs(point: Vector, way: Vector) -> bool:
        def along(step: float) -> tuple[Vector, Vector]:
            moved = point + step * way
            inside = math.isfinite(objective.value(moved))
            bend = objective.hessian(moved) @ way if inside else np.full(len(x), math.nan)
            return objective.slopes(moved) * lengths, bend * lengths

        return differences.departs(along)

    way, beside = _direction(lengths), x + 0.3 * _direction(lengths, 1)
    points = [x, beside] if math.isfinite(objective.value(beside)) else [x]
    checks = [("gradient", "value", gradient_departs)]
    checks += [("hessian", "gradient", hessian_departs)] * (objective.hessian(x) is not None)
    for name, function, departs in checks:
        for point in points:
            if departs(point, way):
                raise _not_the_derivative(name, function, _culprit(partial(departs, point), way))
    for axis in differences.suspects(objective.value, x, objective.gradient(x), lengths) if each_axis else ():
        alone = lengths * (np.arange(len(x)) == axis)
        if gradient_departs(x, alone) and gradient_departs(x, -alone):
            raise _not_the_derivative("gradient", "value", f" by x[{axis}]")


def _not_the_derivative(name: str, function: str, culprit: str) -> InputError:
    return InputError(
        f"The {name} of its objective is not the derivative of its {function}{culprit}; correct it."
    )


def _culprit(departs: Callable[[Vector], bool], way: Vector) -> str:
    """Return words that name an unknown along which the derivative is wrong, found by bisection."""
    suspects = np.arange(len(way))
    while len(suspects) > 1:
        halves = np.array_split(suspects, 2)
        guilty = (half for half in halves if departs(way * np.isin(np.arange(len(way)), half)))
        suspects = next(guilty, suspects[:0])
    return f" by x[{suspects[0]}]" if len(suspects) else ""
