"""What a run hands back at its end."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.signals import Status
from walkfit_core import tables
from walkfit_core.maths.models import losses
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.model import Model


@dataclass(frozen=True)
class SiteFit:
    rows: int
    rows_dropped: int
    #: The mean loss of the fleet's model on this site's rows. None for a site with no rows.
    loss: float | None


@dataclass(frozen=True)
class ErrorBounds:
    """How far the figures of an answer may be from the pooled fit's. Infinite unless it has converged."""

    coefficients: Vector
    standard_errors: Vector | None
    deviance: float
    dispersion: float
    aic: float
    #: Of the mean loss, for each site that has rows.
    sites: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class Answer(ABC):
    """The point of a run's last good survey, polished if that has converged."""

    #: The raw numbers, one for each of the plan's terms.
    coefficients: Vector
    #: None unless the fit has converged, is unpenalised, has full curvature and has a built-in loss.
    #: NaN for one that cannot be vouched for.
    standard_errors: Vector | None = None
    #: The relative distance from the optimum. None if nothing bounds it.
    error: float | None
    #: About the numbers, for whatever went on but needs a look.
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def model(self, outcome: Outcome, *, with_sites: bool) -> Model: ...


@dataclass(frozen=True, kw_only=True)
class Minimum(Answer):
    #: The sum of the objectives there.
    value: float

    def model(self, outcome: Outcome, *, with_sites: bool) -> Model:
        return Model.of_minimum(self.coefficients.tolist(), outcome.status, outcome.agents * with_sites)


@dataclass(frozen=True, kw_only=True)
class TableAnswer(Answer):
    layout: tables.Layout
    #: The name of each coefficient. None stands for the one intercept of a model that has it.
    terms: list[str | None]
    #: Of the t distribution for the coefficients, or None where the normal one applies.
    degrees_of_freedom: int | None
    #: Twice the summed loss: of this model, and of the best one with no slopes.
    deviance: float
    null_deviance: float | None
    #: Pearson's χ² over the degrees of freedom, and Akaike's criterion. None where they are not known.
    dispersion: float | None
    aic: float | None
    #: Empty in a private run.
    sites: dict[str, SiteFit]
    bounds: ErrorBounds

    def model(self, outcome: Outcome, *, with_sites: bool) -> Model:
        job, values = outcome.job, dict(zip(self.terms, self.coefficients.tolist(), strict=True))
        errors = zip(
            self.terms, [] if self.standard_errors is None else self.standard_errors.tolist(), strict=False
        )
        rows = {name: site.rows for name, site in self.sites.items()}
        return Model(
            self.layout,
            job.loss,
            values.get(None, 0.0),
            {term: value for term, value in values.items() if term is not None},
            {term: error for term, error in errors if term is not None and not math.isnan(error)},
            outcome.status,
            outcome.rows,
            job.l1,
            job.l2,
            dict.fromkeys(outcome.agents) | rows if with_sites else {},
            job.missing,
            losses.is_later(job.family),
        )


@dataclass(frozen=True)
class Outcome:
    run: str
    job: Job
    #: The one that ran, which the job need not have named.
    algorithm: str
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
    assert outcome.answer is not None
    return outcome.answer.model(outcome, with_sites=with_sites)
