"""Predicts whether finishing with diagonal curvature would cost more traffic than sending matrices.

A diagonal cannot represent correlated columns, which whitening cures once and for all. Nor can it represent
sites whose curvatures differ, and only full curvature cures that. Costs are in vectors per member.
"""

from __future__ import annotations

import math

from walkfit_coordinator.job.traffic import Traffic
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.survey import Survey

#: The cost of each remedy, per coordinate. Whitening sends one triangular matrix of doubles and one of
#: floats. Full curvature sends two of doubles: once if it is constant, and otherwise several times.
_WHITENING = 0.75
_CONSTANT_CURVATURE = 1.0
_CHANGING_CURVATURE = 3.0

#: The cost of a whole fit once its curvature suits it.
_FIT = 150

#: The rate of convergence is measured over this many legs. Walks only slow down as they go, so an early
#: forecast underestimates the cost.
_LEGS = 3

#: More legs are measured before the most expensive remedy, because over a few legs the error can rise while
#: the objective falls.
_MORE_LEGS = 8


class Forecast:
    """An estimate of the traffic that walks with diagonal curvature still need, from their rate so far."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        #: Whether the remedy is full curvature that changes.
        self._dear = not (plan.can_whiten or plan.quadratic)
        #: Before each leg: the cost so far, and the error.
        self._history: list[tuple[float, float]] = []
        self._latest: Survey | None = None
        self._opening: float | None = None

    def note(self, survey: Survey, traffic: Traffic) -> None:
        plan, latest = self._plan, self._latest or survey
        cost = (traffic.totals()[1] + traffic.control_numbers / plan.basis.size) / len(plan.members)
        self._opening = cost if self._opening is None else self._opening
        # After a leg that was undone the walks tune themselves, and may do better. That is worth waiting for
        # until it has cost as much as the dearest remedy would.
        retuned = survey is self._latest and self._dear and cost - self._opening < self._price
        if retuned or survey.certain != latest.certain:  # a bound cannot be compared with a guess
            self._history = []
        self._history.append((cost, survey.error))
        self._latest = survey

    def is_slow(self) -> bool:
        legs = _MORE_LEGS if self._dear else _LEGS
        return len(self._history) > legs and self._cost_to_go(legs) > self._price + _FIT

    @property
    def _price(self) -> float:
        plan = self._plan
        if plan.can_whiten:
            return _WHITENING * plan.width
        return (_CONSTANT_CURVATURE if plan.quadratic else _CHANGING_CURVATURE) * plan.basis.size

    def _cost_to_go(self, legs: int) -> float:
        (then, old), (now, new) = self._history[-1 - legs], self._history[-1]
        if not 0 < new < old:
            return math.inf
        return math.log(new / self._plan.job.tolerance) * (now - then) / math.log(old / new)
