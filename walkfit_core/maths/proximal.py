"""The problem that an agent solves at each visit.

Given its estimate x, a stiffness S and a force p, find the step d with ∇f_i(x + d) + S d = p. That is the
minimiser of f_i(x + d) + ½ dᵀS d − pᵀd.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from walkfit_core.maths.arrays import Metric, Vector, solve, times
from walkfit_core.maths.local import LocalObjective

_MAX_NEWTON_STEPS = 30
_MAX_HALVINGS = 40
_MAX_CONJUGATE_STEPS = 50

#: A residual that shrinks by less than this in one step shows that the stored Hessian is out of date.
_STALE = 0.25


class Solver(Protocol):
    def step(self, estimate: Vector, force: Vector) -> Vector: ...


class Tangent:
    """The paper's shortcut for logistic loss: f_i is replaced by its tangent at x."""

    def __init__(self, objective: LocalObjective, stiffness: Metric) -> None:
        self._objective = objective
        self._stiffness = stiffness

    def step(self, estimate: Vector, force: Vector) -> Vector:
        return solve(self._stiffness, force - self._objective.gradient(estimate))


class Newton:
    """Damped Newton steps that keep one Hessian for as long as it works.

    They stop once the residual has shrunk by the factor `accuracy`. A rough step costs the walks speed but
    never correctness: it is zero only where the exact one is.
    """

    def __init__(self, objective: LocalObjective, stiffness: Metric, start: Vector, accuracy: float) -> None:
        self._objective = objective
        self._stiffness = stiffness
        self._accuracy = accuracy
        self._invert = self._inverse_at(start)

    def step(self, estimate: Vector, force: Vector) -> Vector:
        objective = self._objective
        residual = force - objective.gradient(estimate)
        if objective.quadratic:
            return self._invert(residual)

        def merit(step: Vector) -> float:
            return objective.value(estimate + step) + float(
                step @ (0.5 * times(self._stiffness, step) - force)
            )

        def residual_at(step: Vector) -> Vector:
            return force - objective.gradient(estimate + step) - times(self._stiffness, step)

        step = np.zeros_like(estimate)
        size = float(residual @ residual)
        goal = self._accuracy**2 * size
        for _ in range(_MAX_NEWTON_STEPS):
            if not size > goal:
                break
            trial = step + self._invert(residual)
            left = residual_at(trial)
            if not left @ left <= _STALE * size:
                self._invert = self._inverse_at(estimate + step)
                direction = self._invert(residual)
                length = _backtrack(merit, step, direction, float(residual @ direction))
                if length == 0:
                    break
                trial = step + length * direction
                left = residual_at(trial)
            step, residual, size = trial, left, float(left @ left)
        return step

    def _inverse_at(self, point: Vector) -> Callable[[Vector], Vector]:
        system = self._objective.curvature(point) + self._stiffness
        if system.ndim == 2:
            try:
                return np.linalg.inv(system).dot
            except np.linalg.LinAlgError:  # far from the optimum, the stiffness can be lost in rounding
                return np.linalg.pinv(np.nan_to_num(system), hermitian=True).dot
        hessian = self._objective.hessian(point)
        return lambda residual: _conjugate_gradients(
            lambda vector: hessian(vector) + self._stiffness * vector, residual, system, self._accuracy / 2
        )


def _backtrack(merit: Callable[[Vector], float], start: Vector, direction: Vector, descent: float) -> float:
    """Armijo's step length, or 0 where the descent on offer is lost in rounding."""
    before = merit(start)
    if descent <= 1e-14 * abs(before):
        return 0.0
    for halvings in range(_MAX_HALVINGS):
        length = 0.5**halvings
        if merit(start + length * direction) <= before - 0.1 * length * descent:
            return length
    return 0.0


def _conjugate_gradients(
    multiply: Callable[[Vector], Vector], residual: Vector, diagonal: Vector, accuracy: float
) -> Vector:
    # scipy has this too, but importing it would add half as much again to an agent's memory.
    solution = np.zeros_like(residual)
    direction = residual / diagonal
    size = residual @ direction
    goal = accuracy**2 * size
    for _ in range(_MAX_CONJUGATE_STEPS):
        if not size > goal:
            break
        image = multiply(direction)
        length = size / (direction @ image)
        solution += length * direction
        residual = residual - length * image
        scaled = residual / diagonal
        size, previous = residual @ scaled, size
        direction = scaled + size / previous * direction
    return solution
