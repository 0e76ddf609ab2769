"""Building a table fit's answer: accurate figures are kept, and the others are replaced by warnings."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from walkfit_coordinator.job.outcome import Answer, SiteFit
from walkfit_coordinator.problems.regression_plan import RegressionPlan
from walkfit_coordinator.problems.table import TablePlan
from walkfit_core.maths.inference.estimates import Estimates
from walkfit_core.maths.inference.figures import GOOD
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.maths.numerics.basis import EPSILON, leading
from walkfit_core.maths.numerics.bounded import Bounded

#: Errors clustered by fewer sites than this are commonly too small.
FEW_SITES = 30

#: Dispersion is worth a warning above this, if chance cannot explain it either.
_OVERDISPERSED = 1.2


def answer_from(
    plan: TablePlan, estimates: Estimates, null_deviance: Bounded[float] | None, of_fit: Iterable[str] = ()
) -> Answer:
    """Derive the figures that users see from the solver's. `of_fit` has the solver's own warnings."""
    job, family, freedom = plan.job, plan.family, plan.rows - plan.basis.size
    warnings = [*plan.warnings, *of_fit]
    shown = estimates.only("coefficients")
    if family.dispersion and not (job.l1 or job.l2) and estimates.eta_error < math.inf:
        if (off := _standard_errors_off(plan, estimates)) > GOOD:
            warnings.append(_off_warning(plan, off))
        else:
            shown = estimates.plus(
                standard_errors=_accurate_errors(estimates),
                dispersion=_dispersion(plan, estimates),
                aic=_aic(plan, estimates),
            )
            warnings.extend(_error_warnings(plan, estimates))
    if family.dispersion:
        shown = shown.plus(deviance=estimates.deviance, null_deviance=null_deviance)
    if family.quadratic and null_deviance and (total := null_deviance.value):
        shown = shown.plus(
            r_squared=Bounded(1 - estimates.deviance.value / total, estimates.deviance.bound / total)
        )
    return Answer(
        shown.plus(sites=None if job.private else _sites(plan, estimates)),
        warnings=tuple(warnings),
        layout=plan.layout,
        terms=[None, *plan.terms[1:]] if job.intercept and not plan.layout.classes else list(plan.terms),
        degrees_of_freedom=freedom if family.quadratic and job.errors == "classical" else None,
    )


def falls_short(plan: TablePlan, estimates: Estimates) -> bool:
    """Return whether rounding leaves the coefficients, or their classical standard errors, too inexact."""
    errors = _accurate_errors(estimates)
    if errors is None or np.isnan(errors.value).any():
        classical = estimates.standard_errors is not None and plan.job.errors == "classical"
        if classical or _error_in_standard_errors(plan, estimates) > GOOD:
            return True
    return _standard_errors_off(plan, estimates) > GOOD


def _accurate_errors(estimates: Estimates) -> Bounded[Vector] | None:
    """Return the standard errors, with NaN for each that is too inexact, or None if all are.

    Those of an exact fit are zero, and are kept.
    """
    if estimates.standard_errors is None:
        return None
    good = (estimates.standard_errors.bound <= GOOD * estimates.standard_errors.value) | (
        estimates.deviance.value == 0
    )
    return (
        replace(estimates.standard_errors, value=np.where(good, estimates.standard_errors.value, np.nan))
        if good.any()
        else None
    )


def _error_in_standard_errors(plan: TablePlan, estimates: Estimates) -> float:
    """Bound every coefficient's distance from the optimum, in classical standard errors."""
    if plan.family.dispersion != "estimated":
        return estimates.eta_error
    if not estimates.deviance.value:
        return 0.0
    # A wide model's point is not polished, so the pooled fit's deviance may be lower by this much.
    least = estimates.deviance.value - (0 if plan.dense else estimates.eta_error**2)
    return estimates.eta_error / math.sqrt(least / plan.rows) if least > 0 else math.inf


def _standard_errors_off(plan: TablePlan, estimates: Estimates) -> float:
    """Bound how many standard errors any coefficient is from the pooled fit's, beyond its own rounding."""
    if estimates.standard_errors is None or estimates.deviance.value == 0:
        return 0.0 if plan.dense else _error_in_standard_errors(plan, estimates)
    errors = estimates.standard_errors.value
    if plan.job.errors != "classical":  # an inexact sandwich error is left out on its own
        errors = np.where(estimates.standard_errors.bound <= GOOD * errors, errors, math.inf)
    beyond = estimates.coefficients.bound - EPSILON * np.abs(estimates.coefficients.value)
    with np.errstate(divide="ignore"):
        return float((beyond[beyond > 0] / errors[beyond > 0]).max(initial=0))


def _off_warning(plan: TablePlan, off: float) -> str:
    if not plan.dense:
        remedy = f"lower --tolerance, or use {plan.way_to_dense}"
    elif not plan.steps_directly:
        remedy = "lower --tolerance, or use the default algorithm"
    elif isinstance(plan, RegressionPlan) and not plan.checkable:
        remedy = "upgrade the agents, so that they can check the answer against their rows"
    else:
        remedy = "leave out far outliers, and columns that are nearly combinations of others"
    many = f"up to {1.05 * off:.2g}" if off < math.inf else "any number of"
    return (
        f"The coefficients may be {many} standard errors from the pooled fit, so standard errors, AIC and "
        f"dispersion are left out; {remedy}."
    )


def _error_warnings(plan: TablePlan, estimates: Estimates) -> Iterator[str]:
    if estimates.standard_errors is None:
        if plan.dense and plan.rows == plan.basis.size:
            yield "There are as many coefficients as rows, so no row is left to give standard errors."
        return
    if plan.family.dispersion == "estimated" and estimates.deviance.value == 0:
        yield "The model fits every row exactly, so its standard errors are 0 and p-values mean nothing."
    elif (errors := _accurate_errors(estimates)) is None or np.isnan(errors.value).any():
        names = leading(
            np.ones(len(plan.terms)) if errors is None else np.isnan(errors.value) * 1.0, plan.terms, 1
        )
        yield f"The standard errors of {names} cannot be told from rounding, and are left out."
    if plan.job.errors == "site" and plan.sites_with_rows < FEW_SITES:
        yield (
            f"Errors clustered by only {plan.sites_with_rows} sites are often too small, and so are their "
            f"p-values; they need about {FEW_SITES} sites."
        )
    freedom = plan.rows - plan.basis.size
    if (data := plan.family.equidispersed) and plan.job.errors == "classical" and freedom > 0:
        dispersion = (estimates.pearson or estimates.deviance).value / freedom
        if dispersion > max(_OVERDISPERSED, 1 + 3 * math.sqrt(2 / freedom)):
            measure = "dispersion" if estimates.pearson else "dispersion, judged by the deviance,"
            yield (
                f"The {measure} is {dispersion:.3g}, where {data} would have 1, so the standard "
                f"errors are about {math.sqrt(dispersion):.2g} times too small; use --errors robust."
            )


def _dispersion(plan: TablePlan, estimates: Estimates) -> Bounded[float] | None:
    """Return Pearson's χ² over the degrees of freedom."""
    pearson, freedom = estimates.pearson, plan.rows - plan.basis.size
    if pearson is None or freedom <= 0 or not math.isfinite(pearson.value):
        return None
    return Bounded(pearson.value / freedom, pearson.bound / freedom)


def _aic(plan: TablePlan, estimates: Estimates) -> Bounded[float] | None:
    """Return Akaike's criterion as statsmodels has it: an estimated dispersion is no parameter."""
    # Where a check of the rows has given −2 times the log-likelihood, that includes the saturated part.
    misfit, saturated = (
        estimates.figures.get("misfit"),
        0.0 if "misfit" in estimates.figures else plan.saturated,
    )
    misfit = misfit or plan.family.misfit(estimates.deviance, plan.rows)
    if misfit is None or saturated is None or not math.isfinite(misfit.value - saturated):
        return None
    rounding = 1e-12 * (abs(misfit.value) + abs(saturated))
    return Bounded(misfit.value - 2 * saturated + 2 * plan.basis.size, misfit.bound + rounding)


def _sites(plan: TablePlan, estimates: Estimates) -> Bounded[dict[str, Any]]:
    """Return each site's `SiteFit`, and the bound on the mean loss of each site that has rows."""
    eta_error = estimates.eta_error if estimates.deviance.value else 0.0
    fits: dict[str, Any] = {}
    bounds: dict[str, Any] = {}
    for (name, site), loss in zip(plan.pooled.descriptions.items(), estimates.losses.tolist(), strict=True):
        weight = plan.weights[name]
        fits[name] = SiteFit(site.rows, site.rows_dropped, loss / weight if site.rows else None)
        if weight:
            bounds[name] = eta_error * (math.sqrt(2 * abs(loss)) + eta_error) / weight
    return Bounded(fits, bounds)
