"""Whether walks with diagonal curvature will cost more to finish than matrices would.

A diagonal cannot follow correlated columns, which whitening cures once and for all. Nor can it follow sites
whose curvatures differ, and only full curvature cures that. Costs are in vectors for each member.
"""

from __future__ import annotations

import math

from walkfit_coordinator.plan import Plan
from walkfit_coordinator.survey import Survey
from walkfit_coordinator.traffic import Traffic

#: For each coordinate. Whitening takes a triangle of doubles and one of floats. Full curvature takes two of
#: doubles: once if it is constant, and otherwise several times.
_WHITENING = 0.75
_CONSTANT_CURVATURE = 1.0
_CHANGING_CURVATURE = 3.0

#: What a fit takes once its curvature suits it.
_FIT = 150

#: A rate is taken over so many legs. Walks only slow down as they go, so an early forecast is a low one.
_LEGS = 3

#: But where the curvature changes, the first legs may be slow for that reason alone. The dearer remedy waits.
_SETTLING = 3


class Forecast:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        #: Before each leg: the cost so far, and the error.
        self._history: list[tuple[float, float]] = []
        self._certain = False

    def note(self, survey: Survey, traffic: Traffic) -> None:
        plan = self._plan
        if survey.certain != self._certain:  # a bound cannot be compared with a guess
            self._history, self._certain = [], survey.certain
        vectors = traffic.totals()[1] + traffic.control_numbers / plan.basis.size
        self._history.append((vectors / len(plan.members), survey.error))

    def is_slow(self) -> bool:
        plan, legs = self._plan, _LEGS
        if plan.can_whiten:
            price = _WHITENING * plan.width
        elif plan.quadratic:
            price = _CONSTANT_CURVATURE * plan.basis.size
        else:
            price, legs = _CHANGING_CURVATURE * plan.basis.size, _LEGS + _SETTLING
        return len(self._history) > legs and self._cost_to_go() > price + _FIT

    def _cost_to_go(self) -> float:
        (then, old), (now, new) = self._history[-1 - _LEGS], self._history[-1]
        if not 0 < new < old:
            return math.inf
        return math.log(new / self._plan.job.tolerance) * (now - then) / math.log(old / new)
