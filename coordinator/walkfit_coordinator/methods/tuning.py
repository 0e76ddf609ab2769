"""Self-tuning walks: how long each epoch lasts, and what to do when one goes wrong.

Nothing proves that several walks converge. So every epoch starts from the best point yet, and one that
leaves the objective no lower is undone and tried again with fewer walks or more damping.
"""

from __future__ import annotations

import math

import numpy as np

from walkfit_coordinator.job.signals import Ending
from walkfit_coordinator.methods.method import Opening
from walkfit_coordinator.methods.walks import Walks
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.problem import Stall
from walkfit_coordinator.solver.survey import Survey, Surveyor
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Metric
from walkfit_core.maths.topology import Graph

#: Lengths of an epoch, in passes.
FIRST_PASSES = 6.0
MIN_PASSES = 3.0
MAX_PASSES = 12.0

#: The number of digits that an epoch gains grows roughly as this power of its length.
_YIELD = 2 / 3

#: A fit that starts this near the optimum, as a refit does, has few digits to gain. It uses the shortest
#: epochs, which gain the most per hop, at the price of one or two more surveys.
_WARM = 0.1

#: The last epoch aims at this share of the tolerance, so that it seldom falls just short.
_AIM = 0.1

#: Under an ℓ1 penalty the curvature may be singular. This share of its diagonal is added.
_FLOOR = 1e-6

#: Off-diagonal entries below this share of the diagonal are only the rounding error of whitening.
_ROUNDING = 1e-12

#: The damping while epochs help. Less gains little, and slows long legs on a star.
_LIGHT_DAMPING = 0.25

_MAX_SETBACKS = 12

#: The radius grows by this factor after an epoch that helps, and shrinks by it after one that does not.
_STRIDE = 4


class SelfTuningWalks(Walks):
    """The default method: random walk ADMM that takes its penalty from the curvature, and needs no ρ."""

    reopens = True

    def __init__(self, plan: Plan, surveyor: Surveyor, start: Survey) -> None:
        super().__init__(plan, surveyor, start)
        self._damping = _LIGHT_DAMPING
        self._penalty = start.curvature
        self._warm = start.error < _WARM
        self._passes = MIN_PASSES if self._warm else FIRST_PASSES
        self._setbacks = 0
        #: The trust radius: how far the next epoch may go. It is infinite if the problem needs no limit.
        self._radius = _STRIDE * plan.trust_radius
        #: After each epoch: the passes spent so far, and the error of the current survey.
        self._history = [(0.0, start.error)]

    def open(self, graph: Graph) -> Opening:
        curvature = _tidied(self.current.curvature)
        share = _FLOOR if self.plan.job.l1 else 1e-14
        floor = share * (arrays.median(arrays.diagonal(curvature)) or 1.0)
        if self.plan.trust_radius < math.inf:  # as in Levenberg's method
            pull = arrays.norm(self.current.gradient)
            floor = max(share * float(self.current.diagonal.max()), pull / self._radius)
        elif self.current.certain and self.plan.dense and not self.plan.job.l1:
            floor = 0.0  # the survey has shown that the curvature is definite
        total_penalty = self._penalty = curvature + floor * arrays.identity_like(curvature)
        return self.opening(total_penalty, self._passes, damping=self._damping, floor=floor)

    def review(self, survey: Survey | None) -> Ending | None:
        before = self.current
        if survey is not None and (survey.converged or self.surveyor.gain(before, survey) > 0):
            self.current, self._setbacks = survey, 0
            self._damping = max(_LIGHT_DAMPING, self._damping / 2)
            self._radius *= _STRIDE
        elif self._setbacks < _MAX_SETBACKS:
            self._retreat()
        else:
            return Stall(
                "not-converged",
                "The objective has stopped falling, even with one heavily damped walk; "
                "raise --tolerance, or add --l2 if the columns are nearly dependent.",
            )
        self._history.append((self._history[-1][0] + self._passes, self.current.error))
        longest = MAX_PASSES if self.plan.quadratic or self.current.error < 0.01 else FIRST_PASSES
        self._passes = MIN_PASSES if self._warm else self._next_passes(longest)
        return None

    def remedy(self) -> str:
        return "use a better connected --topology" if self.plan.dense else "use --curvature full"

    def wants_full_curvature(self) -> bool:
        """Return whether diagonal curvature cannot work at all. `Forecast` judges whether it is too slow."""
        return self.surveyor.singular or self._setbacks > _MAX_SETBACKS / 2

    def _next_passes(self, longest: float) -> float:
        """Split the work that is left into the fewest equal epochs, and return the length of one."""
        repeats = self._passes_to_go() / self._passes
        if repeats == math.inf:
            return longest
        epochs = max(1, math.ceil(repeats / (longest / self._passes) ** _YIELD))
        return max(self._passes * (max(repeats, 0) / epochs) ** (1 / _YIELD), MIN_PASSES)

    def _passes_to_go(self) -> float:
        """Estimate the passes needed to reach the tolerance, at the last epoch's rate of convergence."""
        (then, old), (now, new) = self._history[-2:]
        if not 0 < new < old < math.inf:
            return math.inf
        return math.log(new / (_AIM * self.plan.job.tolerance)) * (now - then) / math.log(old / new)

    def _retreat(self) -> None:
        """After an epoch that did not help, use fewer walks, more damping and a smaller trust radius."""
        self._setbacks += 1
        if self.plan.trust_radius < math.inf:
            tried = arrays.norm(arrays.solve(self._penalty, self.current.gradient))
            self._radius = (tried or self._radius) / _STRIDE
        self._warm = False  # a short epoch may have gained too little to show above rounding
        self._damping = max(self._damping, 1.0)
        if self.walks == 1 or self._setbacks > 1:
            self._damping *= 2
        self.walks = (self.walks + 1) // 2


def _tidied(curvature: Metric) -> Metric:
    """Zero the off-diagonal entries if they are only rounding error, so the matrix is sent as a vector."""
    if curvature.ndim == 1:
        return curvature
    own = np.diagonal(curvature)
    rounding = np.abs(np.triu(curvature, 1)).max() <= _ROUNDING * own.min()
    return np.diag(own) if rounding else curvature
