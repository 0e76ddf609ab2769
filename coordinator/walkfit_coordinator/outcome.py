"""What a run hands back at its end."""

from __future__ import annotations

import math
from dataclasses import dataclass

from walkfit_coordinator.job import Job
from walkfit_coordinator.signals import Status
from walkfit_core import tables
from walkfit_core.maths.arrays import Vector
from walkfit_core.model import Model


@dataclass(frozen=True)
class SiteFit:
    rows: int
    rows_dropped: int
    #: The mean loss of the fleet's model on this site's rows. None for a site with no rows.
    loss: float | None


@dataclass(frozen=True)
class Doubts:
    """How far the figures of an answer may be from the pooled fit's. Infinite unless it has converged."""

    coefficients: Vector
    standard_errors: Vector | None
    deviance: float
    dispersion: float
    aic: float
    #: Of the mean loss, for each site that has rows.
    sites: dict[str, float]


@dataclass(frozen=True)
class Answer:
    """The model at a run's last good survey, polished if that has converged."""

    layout: tables.Layout
    #: In the columns' own units, after the intercept if there is one.
    coefficients: Vector
    #: None unless the fit has converged, is unpenalised, has full curvature and has a built-in loss.
    #: NaN for one that cannot be vouched for.
    standard_errors: Vector | None
    #: Of the t distribution for the coefficients, or None where the normal one applies.
    degrees_of_freedom: int | None
    #: None if diagonal curvature was never enough to bound it.
    error: float | None
    #: Twice the summed loss: of this model, and of the best one with no slopes.
    deviance: float
    null_deviance: float | None
    #: Pearson's χ² over the degrees of freedom, and Akaike's criterion. None where they are not known.
    dispersion: float | None
    aic: float | None
    #: Empty in a private run.
    sites: dict[str, SiteFit]
    doubts: Doubts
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


def model_of(outcome: Outcome, *, with_sites: bool = False) -> Model:
    """The model of an outcome that has an answer."""
    job, answer = outcome.job, outcome.answer
    assert answer is not None
    terms, first = answer.layout.terms, int(job.intercept)
    errors = [] if answer.standard_errors is None else answer.standard_errors[first:].tolist()
    rows = {name: site.rows for name, site in answer.sites.items()}
    return Model(
        answer.layout,
        job.loss,
        float(answer.coefficients[0]) if job.intercept else 0.0,
        dict(zip(terms, answer.coefficients[first:].tolist(), strict=True)),
        {term: error for term, error in zip(terms, errors, strict=False) if not math.isnan(error)},
        outcome.status,
        outcome.rows,
        job.l1,
        job.l2,
        dict.fromkeys(outcome.agents) | rows if with_sites else {},
    )
