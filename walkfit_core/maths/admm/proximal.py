"""Solvers for the proximal step of ADMM, which an agent takes each time that a token visits it.

Given the agent's estimate x, a penalty matrix S (the *stiffness*) and a linear term p (the *force*), the step
d minimises f_i(x + d) + ½ dᵀS d − pᵀd. So it solves ∇f_i(x + d) + S d = p.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from walkfit_core.maths.models.local import LocalObjective
from walkfit_core.maths.numerics.arrays import Metric, Vector, norm, solve, times

_MAX_NEWTON_STEPS = 30
_MAX_HALVINGS = 40
_MAX_CONJUGATE_STEPS = 50

#: If a step leaves more than this share of the squared residual, the stored Hessian is out of date.
_MAX_RESIDUAL_RATIO = 0.25

#: The linear model of the gradient is trusted up to `_TRUST_FACTOR` times the distance over which it was
#: tested. Its relative error is taken to be at least `_LEAST_MODEL_ERROR`.
_TRUST_FACTOR = 2.0
_LEAST_MODEL_ERROR = 1e-3

#: A Hessian that mispredicts the gradient's change by this share costs more in extra gradients than a new one
#: would.
_MAX_MISPREDICTION = 0.03


class Solver(Protocol):
    """A solver of one agent's proximal problem, which may keep work from one visit to the next."""

    def step(self, estimate: Vector, force: Vector) -> Vector:
        """Return the step d from `estimate`, for the `force` p."""

    def restart(self, start: Vector) -> None:
        """Prepare for a new epoch, in which the estimate begins at `start`."""


class Tangent:
    """A solver that replaces f_i by its tangent at x (linearised ADMM), as in the paper's logistic fits."""

    def __init__(self, objective: LocalObjective, stiffness: Metric) -> None:
        self._objective = objective
        self._stiffness = stiffness

    def step(self, estimate: Vector, force: Vector) -> Vector:
        return solve(self._stiffness, force - self._objective.gradient(estimate))

    def restart(self, start: Vector) -> None:
        pass


class Newton:
    """A solver that takes damped Newton steps, and keeps one Hessian for as long as it works.

    It stops once the residual has shrunk by the factor `accuracy`. An inexact step slows the walks but does
    not change their limit, because it is zero only where the exact step is.

    To save passes over the rows, gradients are extrapolated from the last exact one with the Hessian, while
    the error in doing so is within `accuracy` too. As the steps shrink, so does the error that is allowed, so
    an exact gradient is always computed again in the end.
    """

    def __init__(self, objective: LocalObjective, stiffness: Metric, start: Vector, accuracy: float) -> None:
        self._objective = objective
        self._stiffness = stiffness
        self._accuracy = accuracy
        #: The last exact gradient, and its point.
        self._known: tuple[Vector, Vector] | None = None
        self._linearise(start)

    def step(self, estimate: Vector, force: Vector) -> Vector:
        objective = self._objective
        if objective.quadratic:
            return self._invert(force - objective.gradient(estimate))

        def merit(step: Vector) -> float:
            return objective.value(estimate + step) + float(
                step @ (0.5 * times(self._stiffness, step) - force)
            )

        def residual_at(step: Vector) -> Vector:
            return force - self._exact(estimate + step) - times(self._stiffness, step)

        if self._stale and self._spent > 2 + len(estimate) / 2:  # about what a Hessian costs
            self._linearise(estimate)
        step = np.zeros_like(estimate)
        modelled = self._model_error(estimate) < math.inf
        residual = force - self._modelled(estimate) if modelled else residual_at(step)
        size = float(residual @ residual)
        goal = self._accuracy**2 * size
        for _ in range(_MAX_NEWTON_STEPS):
            if not (size > goal or modelled):
                break
            trial = step + self._invert(residual)
            if self._model_error(estimate + trial) <= math.sqrt(goal):
                return trial
            left = residual_at(trial)
            if not left @ left <= _MAX_RESIDUAL_RATIO * size:
                if modelled:  # the fault may be the model's, and not the Hessian's
                    residual, modelled = residual_at(step), False
                    size = float(residual @ residual)
                    continue
                self._linearise(estimate + step)
                direction = self._invert(residual)
                length = _backtrack(merit, step, direction, float(residual @ direction))
                if length == 0:
                    break
                trial = step + length * direction
                left = residual_at(trial)
            step, residual, size, modelled = trial, left, float(left @ left), False
        return step

    def restart(self, start: Vector) -> None:
        if self._objective.quadratic:
            return
        self._exact(start)
        if self._stale or not self._tested:
            self._linearise(start)

    def _exact(self, point: Vector) -> Vector:
        """Compute the gradient from the rows, and use it to test and then recentre the linear model."""
        known = self._known
        if known is not None and not (point != known[1]).any():
            return known[0]
        gradient = self._objective.gradient(point)
        if known is not None and self._hessian is not None:
            predicted = self._modelled(point)
            self._tested = norm(point - known[1])
            self._missed = norm(gradient - predicted) + _LEAST_MODEL_ERROR * norm(predicted - known[0])
            self._spent += 1
            self._stale = not self._missed <= _MAX_MISPREDICTION * norm(gradient - known[0])
        self._known = gradient, point
        return gradient

    def _modelled(self, point: Vector) -> Vector:
        """Extrapolate the gradient to `point` from the last exact one, with the stored Hessian."""
        assert self._known is not None
        assert self._hessian is not None
        return self._known[0] + times(self._hessian, point - self._known[1])

    def _model_error(self, point: Vector) -> float:
        """Estimate the error of the modelled gradient at `point`. It is infinite beyond the tested range."""
        if self._known is None or not self._tested > 0 or not self._missed < math.inf:
            return math.inf
        share = norm(point - self._known[1]) / self._tested
        return self._missed * max(share, share**2) if share <= _TRUST_FACTOR else math.inf

    def _linearise(self, point: Vector) -> None:
        """Compute and store the curvature at `point`, and the inverse of the Newton system."""
        curvature = self._objective.curvature(point)
        #: None if the curvature is only a diagonal, which is too rough to extrapolate gradients with.
        self._hessian = curvature if curvature.ndim == 2 else None
        #: The distance over which the linear model was last tested, and its error there.
        self._tested = self._missed = 0.0
        #: How many exact gradients have tested this Hessian, and whether the latest showed it to be stale.
        self._spent, self._stale = 0, False
        self._invert = self._inverse(curvature + self._stiffness, point)

    def _inverse(self, system: Metric, point: Vector) -> Callable[[Vector], Vector]:
        """Return a function that solves the Newton system. A diagonal `system` serves as preconditioner."""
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
    """Return Armijo's step length, or 0 if the possible decrease would be lost in rounding."""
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
    """Solve A x = `residual` to the relative `accuracy`, with A's `diagonal` as a Jacobi preconditioner."""
    # SciPy has this too, but an agent's install has no SciPy.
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
