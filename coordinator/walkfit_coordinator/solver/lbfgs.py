"""Central L-BFGS: the leader takes the steps, and the agents answer with losses and gradients alone.

It is the reference for wide models, as no message holds a matrix. Steps come in stretches. Only the last step
of a stretch ends in a full survey, which can certify convergence, and whose diagonal curvature scales the
next stretch. The other steps use glances, which are surveys without curvature.

With an ℓ1 penalty each step keeps to one orthant, where the objective is smooth, and a coefficient that would
change its sign stops at zero. This is the projected scaled subgradient method, a variant of OWL-QN.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

import numpy as np

from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.survey import Survey, Surveyor
from walkfit_core.maths.convergence.criterion import MARGIN
from walkfit_core.maths.models import lasso
from walkfit_core.maths.numerics.arrays import Vector, norm

#: How many steps are remembered. They cost no traffic, so it is far more than the usual 10.
_MEMORY = 100

#: The most steps between two full surveys.
_STRETCH = 20

#: The method gives up after this many stretches in a row that neither halve the error nor lower the objective
#: by the share `_NOTABLE`.
_MAX_IDLE = 25
_NOTABLE = 1e-9

#: The constants c₁ and c₂ of Wolfe's conditions, for sufficient decrease and for curvature.
_GAINED = 1e-4
_KEPT = 0.9
_MAX_TRIALS = 30


class Lbfgs:
    """The state of central L-BFGS under one plan: its recent steps, and its line searches."""

    def __init__(self, plan: Plan, surveyor: Surveyor, on_glance: Callable[[Survey], None]) -> None:
        self.steps = 0
        self._plan = plan
        self._surveyor = surveyor
        self._on_glance = on_glance
        #: Each step, and the change in the gradient over it.
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=_MEMORY)
        #: The least estimated error and the least objective, as of the last stretch that made progress.
        self._progress = math.inf, math.inf
        self._idle = 0

    async def advance(self, start: Survey) -> Survey | None:
        """Take one stretch of steps from `start`. Return the survey at its end, or None if no step helps."""
        # A glance only estimates its error. If `start` has a certified bound too, the ratio of its estimate
        # to its bound corrects the error to aim for.
        guess = self._plan.criterion.read(start.point, start.losses, start.gradient, start.curvature).error
        if self._is_idle(guess, start.objective):
            return None
        aim = MARGIN * self._plan.job.tolerance * (guess / start.error if start.certain and guess else 1.0)
        scales = start.diagonal + norm(start.gradient) / self._plan.trust_radius
        here, glance = start, partial(self._surveyor.glance, earlier=start)
        for _ in range(_STRETCH - 1):
            if (guess if here is start else here.error) <= aim:
                break
            if (there := await self._step(here, scales, glance)) is None:
                return None if here is start else await self._surveyor.survey(here.point)
            self._on_glance(here := there)
        last = await self._step(here, scales, self._surveyor.survey)
        return last if last or here is start else await self._surveyor.survey(here.point)

    def _is_idle(self, guess: float, objective: float) -> bool:
        """Count a stretch, and return whether too many have made no real progress.

        Once the gradient is mostly rounding error, steps can seem to gain for ever.
        """
        least_guess, least = self._progress
        self._idle += 1
        if guess < least_guess / 2 or objective + _NOTABLE * abs(objective) < least:
            self._progress, self._idle = (min(guess, least_guess), min(objective, least)), 0
        return self._idle > _MAX_IDLE

    async def _step(
        self, here: Survey, scales: Vector, evaluate: Callable[[Vector], Awaitable[Survey]]
    ) -> Survey | None:
        if self._plan.lasso is None:
            there = await self._search(here, _direction(self._pairs, here.gradient, scales), evaluate)
        else:
            there = await self._search_orthant(here, self._plan.lasso, scales, evaluate)
        if there is None and self._pairs:
            self._pairs.clear()
            return await self._step(here, scales, evaluate)
        if there is not None:
            self.steps += 1
            step, change = there.point - here.point, there.gradient - here.gradient
            if step @ change > 0:
                self._pairs.append((step, change))
        return there

    async def _search(
        self, here: Survey, direction: Vector, evaluate: Callable[[Vector], Awaitable[Survey]]
    ) -> Survey | None:
        """Find a point that meets Wolfe's conditions, or else the furthest with a sufficient decrease."""
        if not -math.inf < (first := float(here.gradient @ direction)) < 0:
            return None
        found, length = None, 1.0
        (short, falling), (long, rising) = (0.0, first), (math.inf, math.nan)
        for _ in range(_MAX_TRIALS):
            trial = await evaluate(here.point + length * direction)
            slope = float(trial.gradient @ direction)
            if trial.converged:
                return trial
            if not self._surveyor.gain(here, trial) > -_GAINED * length * first:
                long, rising = length, slope
            elif slope < _KEPT * first:
                found, short, falling = trial, length, slope
            else:
                return trial
            if short > _KEPT * long:  # the gradient is too rough for a narrower bracket to help
                break
            level = falling / (falling - rising) if rising > falling else 0.0  # by the secant
            length = 4 * length if long == math.inf else short + min(max(level, 0.1), 0.5) * (long - short)
        return found

    async def _search_orthant(
        self, here: Survey, weights: Vector, scales: Vector, evaluate: Callable[[Vector], Awaitable[Survey]]
    ) -> Survey | None:
        """Backtrack to a point with a sufficient decrease, under an ℓ1 penalty with these `weights`."""
        slope = here.gradient + lasso.nearest_subgradient(weights, here.point, here.gradient)
        signs = np.where(here.point != 0, np.sign(here.point), -np.sign(slope))
        # The coefficients that the penalty holds at zero take no part in the curvature either.
        pairs = [(step * abs(signs), change * abs(signs)) for step, change in self._pairs]
        direction = _direction([(step, change) for step, change in pairs if step @ change > 0], slope, scales)
        for halvings in range(_MAX_TRIALS):
            point = here.point + 0.5**halvings * direction
            point[(weights > 0) & (point * signs <= 0)] = 0
            if 0 < (promised := float(slope @ (here.point - point))) < math.inf:
                trial = await evaluate(point)
                if trial.converged or self._surveyor.gain(here, trial) > _GAINED * promised:
                    return trial
        return None


def _direction(pairs: Sequence[tuple[Vector, Vector]], gradient: Vector, scales: Vector) -> Vector:
    """Return the search direction by the two-loop recursion, from a multiple of the diagonal `scales`."""
    direction, shares = -gradient, []
    for step, change in reversed(pairs):
        shares.append(step @ direction / (step @ change))
        direction -= shares[-1] * change
    direction /= scales
    if pairs:
        step, change = pairs[-1]
        direction *= step @ change / (change @ (change / scales))
    for step, change in pairs:
        direction += (shares.pop() - change @ direction / (step @ change)) * step
    return direction
