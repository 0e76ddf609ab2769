"""The former names of what is now in regression.py."""

from walkfit_core.maths.regression import RegressionObjective as Objective
from walkfit_core.maths.regression import local_objective

__all__ = ["Objective", "local_objective"]
