"""Polishing a regression: the last Newton steps, from a point that meets the tolerance to exact figures.

The tolerance is relative to all the slopes together, so one dominant column can hide the error in the others.
If the method allows direct steps, the answer moves to the optimum. Otherwise the answer stays, and the
optimum serves only to bound its error.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from walkfit_coordinator.job.signals import Ended
from walkfit_coordinator.problems.regression_plan import RegressionPlan
from walkfit_coordinator.solver.survey import Survey, Surveyor
from walkfit_coordinator.solver.totals import Question, Totals
from walkfit_core.maths.convergence import findings
from walkfit_core.maths.convergence.findings import Findings
from walkfit_core.maths.inference import figures
from walkfit_core.maths.inference.estimates import Estimates
from walkfit_core.maths.inference.refinement import Refinement
from walkfit_core.maths.numerics.arrays import Vector
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert

_CLUSTERS = {"robust": pb.Examine.ROWS, "site": pb.Examine.SITES}

#: Each step gains three digits or more, unless rounding is in the way.
_MAX_STEPS = 12

#: Polishing by surveys ends at this relative error.
_POLISHED = 1e-10


@dataclass(frozen=True)
class Polished:
    """The estimates after polishing, and the number of Newton steps by which the answer moved."""

    estimates: Estimates
    direct_steps: int


async def polish(
    members: Totals, plan: RegressionPlan, surveyor: Surveyor, survey: Survey
) -> Polished | None:
    """Polish `survey`. Return None if the sites' raw rows do not bear out that the optimum is near."""
    if not plan.refinable:
        return await _by_surveys(plan, surveyor, survey)
    refined = await _by_checks(members, plan, survey)
    if refined is None or plan.steps_directly:
        return refined
    return Polished(figures.from_survey(plan.criterion, survey).against(refined.estimates), 0)


async def _by_surveys(plan: RegressionPlan, surveyor: Surveyor, survey: Survey) -> Polished:
    """Polish with a survey after each Newton step, for a plan that cannot use iterative refinement."""
    steps = 0
    while plan.steps_directly and plan.dense and survey.step.any() and steps < _MAX_STEPS:
        trial = await surveyor.survey(survey.point + survey.step)
        if not (trial.converged and trial.error < survey.error):
            break
        survey, steps = trial, steps + 1
        if plan.quadratic or survey.error <= max(_POLISHED, 3 * survey.rounding):
            break
    return Polished(figures.from_survey(plan.criterion, survey), steps)


async def _by_checks(members: Totals, plan: RegressionPlan, survey: Survey) -> Polished | None:
    """Polish by iterative refinement, in which the sites compute each score from their raw rows."""
    clusters = _CLUSTERS.get(plan.job.errors, pb.Examine.CLUSTERS_UNSPECIFIED)
    refinement = Refinement(plan.criterion, survey, convert.CLUSTERS.get(clusters), plan.sites_with_rows)

    async def check(examine: pb.Examine) -> tuple[Findings, Vector]:
        high, low = refinement.coefficients
        examine.high.extend(high.tolist())
        examine.low.extend(low.tolist())
        if refinement.basis is not plan.basis:
            examine.basis.CopyFrom(convert.basis_message(refinement.basis))
        order = pb.Order(check=pb.Check(plan=plan.number, examine=examine))
        return await members.total(Question(order, lambda reports: _add(reports, plan.basis.size)))

    for steps in range(1, _MAX_STEPS + 1):
        total = await check(pb.Examine(with_curvature=not plan.quadratic, clusters=clusters))
        if (step := refinement.absorb(*total)) is None:
            break
        if step.settled:
            found = step.estimates
            if figures.needs_last_check(plan.family) and not plan.job.l2:
                # As in statsmodels, a sandwich keeps the observed Hessian.
                expected, dispersion = plan.job.errors == "classical", refinement.dispersion(found)
                last, _ = await check(
                    pb.Examine(with_curvature=expected, expected=True, dispersion=dispersion)
                )
                found = refinement.complete(found, last)
            return Polished(found, steps)
    return None


def _add(reports: Mapping[str, pb.Report], size: int) -> tuple[Findings, Vector]:
    """Return the total of the members' checks, and each member's summed loss."""
    answers = {name: report.findings.examined for name, report in reports.items()}
    for name, answer in answers.items():
        if not len(answer.score_high) == len(answer.score_low) == size:
            raise Ended("failed", f"Site {name} answered a check with the wrong number of values.")
    total = findings.combine(map(convert.findings, answers.values()))
    return total, np.array([answer.loss for answer in answers.values()])
