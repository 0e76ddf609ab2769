"""Fit one model to data that stays on many devices. docs/reference/python.md describes these names.

They are the whole public interface. Each is imported on first use, so that an agent's process does not
load the coordinator, and the command line can set up numpy before numpy loads.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from walkfit.api import FitWarning, connect, fit, minimize
    from walkfit.embedding import RunningAgent, start_agent
    from walkfit.result import NotConvergedWarning, Result
    from walkfit_core.errors import InputError
    from walkfit_core.maths.algorithms.algorithm import Algorithm, Conditions
    from walkfit_core.maths.algorithms.node import Node
    from walkfit_core.maths.algorithms.registry import register_algorithm
    from walkfit_core.maths.models.losses import Loss, register_loss
    from walkfit_core.maths.models.objective import Objective
    from walkfit_core.model import Model
    from walkfit_core.tables import ReadOptions

__all__ = [
    "Algorithm",
    "Conditions",
    "FitWarning",
    "InputError",
    "Loss",
    "Model",
    "Node",
    "NotConvergedWarning",
    "Objective",
    "ReadOptions",
    "Result",
    "RunningAgent",
    "connect",
    "fit",
    "minimize",
    "register_algorithm",
    "register_loss",
    "start_agent",
]

_HOMES = {
    "Algorithm": "walkfit_core.maths.algorithms.algorithm",
    "Conditions": "walkfit_core.maths.algorithms.algorithm",
    "FitWarning": "walkfit.api",
    "InputError": "walkfit_core.errors",
    "Loss": "walkfit_core.maths.models.losses",
    "Model": "walkfit_core.model",
    "Node": "walkfit_core.maths.algorithms.node",
    "NotConvergedWarning": "walkfit.result",
    "Objective": "walkfit_core.maths.models.objective",
    "ReadOptions": "walkfit_core.tables",
    "Result": "walkfit.result",
    "RunningAgent": "walkfit.embedding",
    "connect": "walkfit.api",
    "fit": "walkfit.api",
    "minimize": "walkfit.api",
    "register_algorithm": "walkfit_core.maths.algorithms.registry",
    "register_loss": "walkfit_core.maths.models.losses",
    "start_agent": "walkfit.embedding",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'walkfit' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
