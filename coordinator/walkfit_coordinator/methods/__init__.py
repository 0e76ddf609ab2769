"""The leader's side of each decentralized algorithm: how it opens an epoch, and reacts to a survey."""

from walkfit_coordinator.methods.method import Method
from walkfit_coordinator.methods.plugged import Synchronous
from walkfit_coordinator.methods.tuning import SelfTuningWalks
from walkfit_coordinator.methods.walks import PaperWalks, UsersWalks
from walkfit_coordinator.solver.plan import Plan
from walkfit_coordinator.solver.survey import Survey, Surveyor
from walkfit_core.maths.algorithms import registry
from walkfit_core.maths.algorithms.algorithm import has_tokens


def choose(plan: Plan, surveyor: Surveyor, start: Survey) -> Method:
    """Return the method that runs the plan's algorithm from the survey `start`."""
    if (algorithm := registry.find(plan.job.algorithm)) is not None:
        return (UsersWalks if has_tokens(algorithm) else Synchronous)(plan, surveyor, start, algorithm)
    return (PaperWalks if plan.job.as_printed else SelfTuningWalks)(plan, surveyor, start)
