"""The coordinator's side of each kind of problem."""

from typing import Any

from walkfit_coordinator.job.job import Job
from walkfit_coordinator.problems.minimisation import Minimisation
from walkfit_coordinator.problems.multinomial import Multinomial
from walkfit_coordinator.problems.regression import Regression
from walkfit_coordinator.solver.problem import Problem
from walkfit_core.maths.models import losses

_KINDS: dict[str, type[Problem[Any]]] = {losses.MULTINOMIAL: Multinomial, losses.OBJECTIVE: Minimisation}


def problem_of(job: Job) -> Problem[Any]:
    return _KINDS.get(job.loss, Regression)(job)
