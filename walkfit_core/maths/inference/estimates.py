"""The collection of estimates that goes from the solver to the user, each under its name and with its bound.

A figure is put in wherever it can be computed. It reaches the user if walkfit/record.py declares its name.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.maths.numerics.bounded import Bounded


@dataclass(frozen=True)
class Estimates:
    """The figures of one fit. One that is not known is absent. A figure may be a number, array or mapping."""

    #: The relative error, as in `Survey.error`, or None if nothing bounds it.
    error: float | None
    #: Each member's summed loss.
    losses: Vector = field(default_factory=lambda: np.empty(0))
    #: A bound on the distance to the optimum in the Hessian's norm: the root of Σ wc (η − η*)², for each
    #: row's weight w and curvature c, where η* is the pooled fit's linear predictor.
    eta_error: float = math.inf
    figures: Mapping[str, Bounded[Any]] = field(default_factory=dict)

    def plus(self, **figures: Bounded[Any] | None) -> Estimates:
        """Return a copy with these figures too. None takes a figure out."""
        merged = {**self.figures, **figures}
        return replace(self, figures={name: each for name, each in merged.items() if each is not None})

    def only(self, *names: str) -> Estimates:
        """Return a copy with only the figures that are named."""
        return replace(self, figures={name: self.figures[name] for name in names})

    def against(self, optimum: Estimates) -> Estimates:
        """Return the `optimum`'s figures, but with these coefficients and this deviance.

        The bounds of those two are their distances from the optimum's, plus the optimum's own bounds.
        """
        own = {}
        for name in ("coefficients", "deviance"):
            value, best = self.figures[name].value, optimum.figures[name]
            own[name] = Bounded(value, abs(value - best.value) + best.bound)
        return replace(self, figures={**optimum.figures, **own})

    @property
    def coefficients(self) -> Bounded[Vector]:
        """The coefficients in the columns' own units, beginning with the intercept if there is one."""
        return self.figures["coefficients"]

    @property
    def standard_errors(self) -> Bounded[Vector] | None:
        return self.figures.get("standard_errors")

    @property
    def deviance(self) -> Bounded[float]:
        """Twice the summed loss."""
        return self.figures["deviance"]

    @property
    def pearson(self) -> Bounded[float] | None:
        """Pearson's χ²."""
        return self.figures.get("pearson")
