"""From a fit's bounded figures to its answer: what can be vouched for is kept, and the rest is warned of."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from walkfit_coordinator.job.outcome import ErrorBounds, SiteFit, TableAnswer
from walkfit_coordinator.problems.regression_plan import RegressionPlan
from walkfit_coordinator.problems.table import TablePlan
from walkfit_core.maths.inference.figures import GOOD, Figures
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.maths.numerics.basis import EPSILON, leading
from walkfit_core.maths.numerics.bounded import Bounded

#: Errors clustered by fewer sites than this are commonly too small.
FEW_SITES = 30

#: Dispersion is worth a warning above this, if chance cannot explain it either.
_OVERDISPERSED = 1.2

_UNKNOWN = Bounded(math.nan, 0.0)


def answer_from(
    plan: TablePlan, figures: Figures, null_deviance: float | None, of_fit: Iterable[str] = ()
) -> TableAnswer:
    """`of_fit` has any warnings that the figures do not show."""
    job, freedom = plan.job, plan.rows - plan.basis.size
    warnings = [*plan.warnings, *of_fit]
    errors, dispersion, aic = None, _UNKNOWN, _UNKNOWN
    if plan.family.dispersion and not (job.l1 or job.l2) and figures.slack < math.inf:
        if (off := _standard_errors_off(plan, figures)) > GOOD:
            warnings.append(_off_warning(plan, off))
        else:
            errors, aic = _vouched(figures), _aic(plan, figures)
            if figures.pearson is not None and freedom > 0:
                dispersion = Bounded(figures.pearson.value / freedom, figures.pearson.bound / freedom)
            warnings.extend(_error_warnings(plan, figures, errors))
    return TableAnswer(
        layout=plan.layout,
        terms=[None, *plan.terms[1:]] if job.intercept and not plan.layout.classes else list(plan.terms),
        coefficients=figures.coefficients.value,
        standard_errors=errors,
        degrees_of_freedom=freedom if plan.quadratic and job.errors == "classical" else None,
        error=figures.error,
        deviance=figures.deviance.value,
        null_deviance=null_deviance,
        dispersion=dispersion.value if math.isfinite(dispersion.value) else None,
        aic=aic.value if math.isfinite(aic.value) else None,
        sites={} if job.private else _site_fits(plan, figures),
        bounds=ErrorBounds(
            coefficients=figures.coefficients.bound,
            standard_errors=None if figures.errors is None else figures.errors.bound,
            deviance=figures.deviance.bound,
            dispersion=dispersion.bound,
            aic=aic.bound,
            sites={} if job.private else _site_bounds(plan, figures),
        ),
        warnings=tuple(warnings),
    )


def falls_short(plan: TablePlan, figures: Figures) -> bool:
    """Whether rounding keeps the coefficients, or their classical standard errors, from being good."""
    errors = _vouched(figures)
    if errors is None or np.isnan(errors).any():
        classical = figures.errors is not None and plan.job.errors == "classical"
        if classical or _slack_in_errors(plan, figures) > GOOD:
            return True
    return _standard_errors_off(plan, figures) > GOOD


def _vouched(figures: Figures) -> Vector | None:
    """The standard errors, with NaN for any that is not good. Those of an exact fit are zero."""
    if figures.errors is None:
        return None
    good = (figures.errors.bound <= GOOD * figures.errors.value) | (figures.deviance.value == 0)
    return np.where(good, figures.errors.value, np.nan) if good.any() else None


def _slack_in_errors(plan: TablePlan, figures: Figures) -> float:
    """No coefficient is off by more classical standard errors than this."""
    if plan.family.dispersion != "estimated":
        return figures.slack
    if not figures.deviance.value:
        return 0.0
    # The pooled fit's deviance is lower than that of a point that is not polished.
    least = figures.deviance.value - (0 if plan.dense else figures.slack**2)
    return figures.slack / math.sqrt(least / plan.rows) if least > 0 else math.inf


def _standard_errors_off(plan: TablePlan, figures: Figures) -> float:
    """How many standard errors any coefficient may be from the pooled fit's, beyond its own rounding."""
    if figures.errors is None or figures.deviance.value == 0:
        return 0.0 if plan.dense else _slack_in_errors(plan, figures)
    errors = figures.errors.value
    if plan.job.errors != "classical":  # one that is not good is left out by itself
        errors = np.where(figures.errors.bound <= GOOD * errors, errors, math.inf)
    beyond = figures.coefficients.bound - EPSILON * np.abs(figures.coefficients.value)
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


def _error_warnings(plan: TablePlan, figures: Figures, errors: Vector | None) -> Iterator[str]:
    if figures.errors is None:
        if plan.dense and plan.rows == plan.basis.size:
            yield "There are as many coefficients as rows, so no row is left to give standard errors."
        return
    if plan.family.dispersion == "estimated" and figures.deviance.value == 0:
        yield "The model fits every row exactly, so its standard errors are 0 and p-values mean nothing."
    elif errors is None or np.isnan(errors).any():
        names = leading(np.ones(len(plan.terms)) if errors is None else np.isnan(errors) * 1.0, plan.terms, 1)
        yield f"The standard errors of {names} cannot be told from rounding, and are left out."
    if plan.job.errors == "site" and plan.sites_with_rows < FEW_SITES:
        yield (
            f"Errors clustered by only {plan.sites_with_rows} sites are often too small, and so are their "
            f"p-values; they need about {FEW_SITES} sites."
        )
    freedom = plan.rows - plan.basis.size
    if (data := plan.family.equidispersed) and plan.job.errors == "classical" and freedom > 0:
        dispersion = (figures.pearson or figures.deviance).value / freedom
        if dispersion > max(_OVERDISPERSED, 1 + 3 * math.sqrt(2 / freedom)):
            measure = "dispersion" if figures.pearson else "dispersion, judged by the deviance,"
            yield (
                f"The {measure} is {dispersion:.3g}, where {data} would have 1, so the standard "
                f"errors are about {math.sqrt(dispersion):.2g} times too small; use --errors robust."
            )


def _aic(plan: TablePlan, figures: Figures) -> Bounded[float]:
    """Return Akaike's criterion as statsmodels has it: an estimated dispersion is no parameter."""
    misfit, saturated = figures.misfit, plan.saturated if figures.misfit is None else 0.0
    misfit = misfit or plan.family.misfit(figures.deviance, plan.rows)
    if misfit is None or saturated is None:
        return _UNKNOWN
    rounding = 1e-12 * (abs(misfit.value) + abs(saturated))
    return Bounded(misfit.value - 2 * saturated + 2 * plan.basis.size, misfit.bound + rounding)


def _site_fits(plan: TablePlan, figures: Figures) -> dict[str, SiteFit]:
    return {
        name: SiteFit(site.rows, site.rows_dropped, float(loss) / plan.weights[name] if site.rows else None)
        for (name, site), loss in zip(plan.pooled.descriptions.items(), figures.losses, strict=True)
    }


def _site_bounds(plan: TablePlan, figures: Figures) -> dict[str, float]:
    slack = figures.slack if figures.deviance.value else 0.0
    bounds = slack * (np.sqrt(2 * np.abs(figures.losses)) + slack)
    return {
        name: float(bound) / weight
        for (name, weight), bound in zip(plan.weights.items(), bounds, strict=True)
        if weight
    }
