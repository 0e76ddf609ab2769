"""Finds a method's best parameters for one instance whose optimum x* is known.

The grids are unbounded. A search moves until no neighbouring point is better, so it never stops merely
because it has reached the edge of a grid.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeAlias

from walkfit.experiments.trace import Budget, Trace

Parameters: TypeAlias = dict[str, float]

#: A point of a grid: one integer for each parameter.
Place: TypeAlias = tuple[int, ...]


def parameters_at(names: tuple[str, ...], place: Place) -> Parameters | None:
    """Return the parameters at a point of the grid, or None if τ would be negative there.

    At index k, ρ and step sizes are 2^(k/4), and τ is ρk/4. COCA's threshold is 2^(k/2) · exp(−2^(j/4))^step.
    """
    steps = dict(zip(names, place, strict=True))
    values = {name: 2 ** (step / 4) for name, step in steps.items()}
    if "tau" in steps:
        values["tau"] = values["rho"] * steps["tau"] / 4
    if "censor_decay" in steps:
        values["censor_scale"] = 2 ** (steps["censor_scale"] / 2)
        values["censor_decay"] = math.exp(-values["censor_decay"])
    return values if min(values.values()) >= 0 else None


class Search:
    """A pattern search for the fewest vectors to the target or, short of it, for the best accuracy."""

    def __init__(
        self, names: tuple[str, ...], attempt: Callable[[Mapping[str, float], Budget], Trace], budget: Budget
    ) -> None:
        self.tried: dict[Place, Trace] = {}
        self._names = names
        self._attempt = attempt
        self._budget = budget

    def descend(self, start: Place, *, thorough: bool) -> Place:
        """Return the best place found, first by double steps, which skip over noise, and then by single ones.

        A `thorough` search moves every parameter, and also the first and last together, because their best
        values are correlated. Otherwise only the first parameter moves.
        """
        size, best = len(start), start
        self._try(best)
        fine = _moves(size, 1, {0})
        if thorough:
            fine += [move for axis in range(1, size) for move in _moves(size, 1, {axis})]
        coarse = [_moved(move, move) for move in fine] if thorough or size == 1 else []
        if thorough and size > 1:
            coarse += _moves(size, 2, {0, size - 1})
        for moves in (coarse, fine):
            while move := next((move for move in moves if self._improves(best, move)), None):
                best = _moved(best, move)
                moves.sort(key=move.__ne__)  # what has just helped is likeliest to help again
        return best

    def _improves(self, best: Place, move: Place) -> bool:
        place = _moved(best, move)
        return self._try(place) and _cost(self.tried[place]) < _cost(self.tried[best])

    def _try(self, place: Place) -> bool:
        """Run at `place`, or return False if it is off the grid. Runs stop at the best cost so far."""
        if (parameters := parameters_at(self._names, place)) is None:
            return False
        if place not in self.tried:
            trace = self.tried[place] = self._attempt(parameters, self._budget)
            if trace.arrived:
                self._budget = replace(self._budget, vectors=min(self._budget.vectors, trace.end.vectors))
        return True


def _cost(trace: Trace) -> tuple[float, float]:
    accuracy = math.inf if trace.status == "diverged" else trace.end.accuracy
    return (trace.end.vectors if trace.arrived else math.inf, accuracy)


def _moves(size: int, stride: int, axes: set[int]) -> list[Place]:
    """Return every move that goes one `stride` up or down along each of `axes` at once."""
    return list(itertools.product(*((-stride, stride) if axis in axes else (0,) for axis in range(size))))


def _moved(place: Place, move: Place) -> Place:
    return tuple(at + by for at, by in zip(place, move, strict=True))
