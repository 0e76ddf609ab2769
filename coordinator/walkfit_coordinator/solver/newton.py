"""Newton's method by surveys: the coordinator steps, and the agents only answer.

It supplies central Newton, which is the reference for cost, the direct steps of a self-tuning run, and x* for
the accuracy curves. With few features it sends less than any decentralized method.
"""

from collections.abc import AsyncIterator

from walkfit_coordinator.solver.survey import Survey, Surveyor

_MAX_STEPS = 100
_MAX_HALVINGS = 30


async def descend(surveyor: Surveyor, survey: Survey) -> AsyncIterator[Survey]:
    """The survey after each damped step, until one has converged or no step helps."""
    for _ in range(_MAX_STEPS):
        if survey.converged or not survey.step.any():
            return
        for halvings in range(_MAX_HALVINGS):
            trial = await surveyor.survey(survey.point + 0.5**halvings * survey.step)
            if trial.converged or surveyor.gain(survey, trial) > 0:
                break
        else:
            return
        yield (survey := trial)
