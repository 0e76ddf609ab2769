"""What a run hands back at its end."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from walkfit_coordinator.job import Job
from walkfit_coordinator.plan import Plan
from walkfit_coordinator.signals import Status
from walkfit_coordinator.survey import Survey
from walkfit_core import tables
from walkfit_core.maths import arrays, losses
from walkfit_core.maths.arrays import Vector


@dataclass(frozen=True)
class SiteFit:
    rows: int
    rows_dropped: int
    #: The mean loss of the fleet's model on this site's rows. None for a site with no rows.
    loss: float | None


@dataclass(frozen=True)
class Answer:
    """The model at a run's last good survey."""

    layout: tables.Layout
    #: In the columns' own units, after the intercept if there is one.
    coefficients: Vector
    #: None unless the fit has converged, is unpenalised, has full curvature and has a built-in loss.
    standard_errors: Vector | None
    #: Of the t distribution for the coefficients, or None where the normal one applies.
    degrees_of_freedom: int | None
    #: None if diagonal curvature was never enough to bound it.
    error: float | None
    #: Twice the summed loss: of this model, and of the best one with no slopes.
    deviance: float
    null_deviance: float
    sites: dict[str, SiteFit]
    #: About the numbers, for whatever went on but needs a look.
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Outcome:
    run: str
    job: Job
    status: Status
    reason: str
    #: None if the run diverged or failed.
    answer: Answer | None
    agents: list[str]
    #: The answer's, and those about the run itself.
    warnings: tuple[str, ...]
    #: The agents that are out, each with the reason.
    absent: dict[str, str]
    rows: int
    rows_dropped: int
    walks: int
    epochs: int
    direct_steps: int
    seconds: float
    hops: int
    vectors: int
    bytes: int
    control_bytes: int
    relayed_bytes: int
    #: Every real number in the control traffic, in units of one coefficient vector.
    control_vectors: int


def answer_from(plan: Plan, survey: Survey, null: Survey) -> Answer:
    deviance, freedom = 2 * float(survey.losses.sum()), plan.rows - plan.basis.size
    errors = None
    unpenalised = not plan.job.l1 and not plan.job.l2 and plan.job.loss in losses.BUILT_IN
    if survey.converged and unpenalised and plan.dense and (freedom > 0 or not plan.quadratic):
        # Mapping a factor of the covariance to raw units keeps the digits that mapping the whole would lose.
        factor = np.linalg.inv(np.linalg.cholesky(survey.curvature * plan.rows)).T
        transform = plan.basis.transform if plan.whitened else np.diag(plan.basis.transform)
        dispersion = deviance / freedom if plan.quadratic else 1.0
        errors = np.sqrt(dispersion) * np.linalg.norm(
            plan.basis.unscale(arrays.times(transform, factor)), axis=1
        )
    return Answer(
        layout=plan.layout,
        coefficients=plan.basis.raw(survey.point) + 0.0,  # adding zero turns −0.0 into 0.0
        standard_errors=errors,
        degrees_of_freedom=freedom if plan.quadratic else None,
        error=survey.error if survey.certain else None,
        deviance=deviance,
        null_deviance=2 * float(null.losses.sum()),
        sites={
            name: SiteFit(site.rows, site.rows_dropped, float(loss) / site.rows if site.rows else None)
            for (name, site), loss in zip(plan.descriptions.items(), survey.losses, strict=True)
        },
    )
