"""What a run hands back at its end."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.signals import Status
from walkfit_core import tables
from walkfit_core.maths.inference.estimates import Estimates
from walkfit_core.maths.models import losses
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.model import Model


@dataclass(frozen=True)
class SiteFit:
    """One site's part in a fit."""

    rows: int
    rows_dropped: int
    #: The mean loss of the fleet's model on this site's rows. None for a site with no rows.
    loss: float | None


@dataclass(frozen=True)
class Answer:
    """The estimates at a run's last good point, which are polished if the run has converged."""

    estimates: Estimates
    #: About the numbers, for whatever went on but needs a look.
    warnings: tuple[str, ...] = ()
    #: None for the minimum of an objective, which has no columns.
    layout: tables.Layout | None = None
    #: The name of each coefficient of a table's model. None stands for the one intercept.
    terms: Sequence[str | None] = ()
    #: Of the t distribution for the coefficients, or None where the normal one applies.
    degrees_of_freedom: int | None = None

    @property
    def coefficients(self) -> Vector:
        return self.estimates.coefficients.value

    @property
    def standard_errors(self) -> Vector | None:
        """None for a fit that has none. One that cannot be told from rounding is NaN."""
        errors = self.estimates.standard_errors
        return None if errors is None else errors.value

    @property
    def error(self) -> float | None:
        """The relative distance from the optimum. None if nothing bounds it."""
        return self.estimates.error


@dataclass(frozen=True)
class Outcome:
    """How a run ended: its status, its answer if it has one, who took part, and what it cost."""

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
    job, answer = outcome.job, outcome.answer
    assert answer is not None
    if answer.layout is None:
        return Model.of_minimum(answer.coefficients.tolist(), outcome.status, outcome.agents * with_sites)
    values = dict(zip(answer.terms, answer.coefficients.tolist(), strict=True))
    errors = [] if answer.standard_errors is None else answer.standard_errors.tolist()
    sites = answer.estimates.figures.get("sites")
    rows = {name: site.rows for name, site in sites.value.items()} if sites else {}
    return Model(
        answer.layout,
        job.loss,
        values.get(None, 0.0),
        {term: value for term, value in values.items() if term is not None},
        {
            term: error
            for term, error in zip(answer.terms, errors, strict=False)
            if term is not None and not math.isnan(error)
        },
        outcome.status,
        outcome.rows,
        job.l1,
        job.l2,
        dict.fromkeys(outcome.agents) | rows if with_sites else {},
        job.missing,
        losses.is_later(job.family),
        **job.expressions,
    )
