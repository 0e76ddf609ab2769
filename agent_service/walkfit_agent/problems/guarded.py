"""Checks each call of a user's objective. Its error messages leave the device, so they quote no value."""

from __future__ import annotations

import logging
import math
from typing import Any

import numpy as np

from walkfit_agent.runtime.processor import place
from walkfit_core.errors import InputError
from walkfit_core.maths.models.objective import Objective
from walkfit_core.maths.numerics.arrays import Vector, is_finite

#: How the `math` module, NumPy and SciPy say that an argument is outside a function's domain.
_DOMAIN_ERRORS = ("math domain error", "expected a positive input", "expected a nonnegative", "infs or NaNs")

_log = logging.getLogger(__name__)


class GuardedObjective(Objective):
    """A wrapper that gives a user's objective a copy of x, and checks and copies what it returns.

    Outside the objective's domain, every method returns NaN.
    """

    def __init__(self, objective: Objective, unknowns: int) -> None:
        self._objective, self._unknowns = objective, unknowns

    def value(self, x: Vector) -> float:
        return float(self._call("value", x, ()))

    def gradient(self, x: Vector) -> Vector:
        gradient: Vector = self._call("gradient", x, (self._unknowns,))
        return gradient

    def hessian(self, x: Vector) -> Any:
        return self._call("hessian", x, (self._unknowns,) * 2)

    def slopes(self, x: Vector) -> Vector:
        """Return the gradient, or NaN without asking for it where the value is not finite."""
        return self.gradient(x) if math.isfinite(self.value(x)) else np.full(len(x), math.nan)

    def require_finite(self, x: Vector, where: str) -> None:
        """Raise InputError, whose message ends with `where`, unless value and derivatives are finite."""
        for rank, name in enumerate(("value", "gradient", "hessian")):
            found = self._call(name, x, (self._unknowns,) * rank, trial=False)
            if found is not None and not np.isfinite(abs(found).max()):
                raise InputError(f"The {name} of its objective is not finite {where}.")

    def _call(self, name: str, x: Vector, shape: tuple[int, ...], *, trial: bool = True) -> Any:
        if not is_finite(x):
            return np.broadcast_to(math.nan, shape)
        try:
            method = getattr(self._objective, name)
            found = None if method is None else method(x.copy())
        except (Exception, SystemExit) as error:
            if trial and _is_overshoot(error):
                return np.broadcast_to(math.nan, shape)
            _log.exception("The %s of an objective failed", name)
            hint = "Outside its domain, have `value` return infinity" if trial else "Check the start's length"
            raise InputError(
                f"The {name} of its objective raised {type(error).__name__}{place(error)}, for an x of "
                f"shape {x.shape}; see the agent's log. {hint}."
            ) from None
        return None if found is None and name == "hessian" else _checked(name, found, shape)


def _is_overshoot(error: BaseException) -> bool:
    if isinstance(error, ArithmeticError | np.linalg.LinAlgError):
        return True
    return isinstance(error, ValueError) and any(words in str(error) for words in _DOMAIN_ERRORS)


def _checked(name: str, found: Any, shape: tuple[int, ...]) -> Any:
    try:
        array = found.tocsr() if len(shape) == 2 and hasattr(found, "tocsr") else np.asarray(found)
    except (TypeError, ValueError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in "fiu":
        complaint = "None" if found is None else "something other than real numbers"
    elif array.shape == shape:
        return array.astype(float)
    elif math.prod(array.shape) == math.prod(shape) == 1:
        return array.astype(float).reshape(shape)
    else:
        complaint = f"shape {array.shape}"
    wanted = f"an array of shape {shape}, to suit the start" if shape else "one number"
    raise InputError(f"The {name} of its objective returned {complaint}; have it return {wanted}.")
