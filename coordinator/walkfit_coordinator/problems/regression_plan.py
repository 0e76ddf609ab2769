"""The plan of a regression, and its surveys."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from walkfit_coordinator.problems.table import TablePlan
from walkfit_coordinator.solver.survey import Survey, Surveyor, add
from walkfit_coordinator.solver.totals import Totals
from walkfit_core.maths.convergence.regression_criterion import RegressionCriterion
from walkfit_core.maths.models import regression
from walkfit_core.maths.models.families.family import Family
from walkfit_core.maths.models.null_model import LevelSearch
from walkfit_core.maths.numerics.arrays import Matrix, Vector, as_matrix
from walkfit_core.maths.numerics.basis import Basis
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert


@dataclass(frozen=True, kw_only=True)
class RegressionPlan(TablePlan):
    """The plan of a regression: its family and coordinates, and what is known of its null model.

    Its `spread` is the typical size of the linear predictor.
    """

    basis: Basis
    family: Family
    #: Whether the members can prove separation and check an answer against their raw rows.
    checkable: bool
    #: Whether some columns are combinations of others, which only an ℓ1 penalty allows.
    dependent: bool
    #: Raw coefficients that give every row a linear predictor of 1. None if the columns span no constant.
    constant: Vector | None
    #: The null model's linear predictor, less any offset. If `seeks_level`, it is only a first guess.
    level: float

    @property
    def quadratic(self) -> bool:
        return self.family.quadratic

    @property
    def whitened(self) -> bool:
        return self.basis.whitened

    @cached_property
    def criterion(self) -> RegressionCriterion:
        job = self.job
        return RegressionCriterion(
            self.basis,
            self.units,
            self.rows,
            self.weight,
            self.spread,
            job.tolerance,
            self.family,
            job.l1,
            job.l2,
        )

    @property
    def term_units(self) -> Basis:
        return self.units

    @property
    def order(self) -> pb.Prepare:
        return self._order(self.basis)

    @property
    def width(self) -> int:
        """The number of columns in the design, without the intercept."""
        return len(self.layout.terms)

    @property
    def refinable(self) -> bool:
        """Whether iterative refinement against the raw rows can find the optimum to its last digit."""
        return self.checkable and self.dense and not self.job.l1

    @property
    def seeks_level(self) -> bool:
        """Whether an offset leaves the null model's intercept with no closed form."""
        return self.constant is not None and not self.quadratic and bool(self.job.offset or self.job.exposure)

    @property
    def null_point(self) -> Vector:
        """The best model with no slopes or, if `seeks_level`, a guess at it."""
        return self.basis.point(self.units.raw(np.zeros(self.basis.size)))

    def null_curvature(self) -> Matrix | None:
        """Return the Hessian at the null point from the pooled moments, if every row has the same curvature.

        Return None if the members must be asked. They always are under squared loss, whose standard errors
        rest on that one survey.
        """
        alike = self.checkable and self.family.canonical
        alike &= not (self.quadratic or self.job.offset or self.job.exposure)
        if not (alike and self.steps_directly and self.dense and self.whitened) or self.moves:
            return None
        if (gram := regression.gram(self.pooled.moments, self.basis)) is None:
            return None
        level = self.units.origin[:1] if self.job.intercept else np.zeros(1)
        return self.family.information(level) * gram + as_matrix(self.criterion.ridge)

    @property
    def start(self) -> Vector:
        return np.zeros(self.basis.size) if self.job.as_printed else self.null_point


class RegressionSurveyor(Surveyor):
    """The surveyor of a regression, which also finds the null model's deviance.

    If an offset calls for a search for the null model's intercept, each survey carries one step of it.
    """

    _plan: RegressionPlan

    def __init__(self, members: Totals, plan: RegressionPlan) -> None:
        super().__init__(members, plan)
        self.search = LevelSearch(plan.family, plan.level) if plan.seeks_level else None
        #: A survey of the best constant predictor, for a model with no intercept whose columns span a
        #: constant.
        self.at_constant: Survey | None = None

    async def survey(self, point: Vector) -> Survey:
        plan = self._plan
        first = not self.latest and np.array_equal(point, plan.null_point)
        curvature = plan.null_curvature() if first else None
        if curvature is not None and self._is_interim(survey := await self._assuming(point, curvature)):
            return survey
        return await super().survey(point)

    async def measure_constant(self, first: Survey) -> None:
        """Survey the best constant predictor if need be. With no intercept, the `first` survey is at zero."""
        plan = self._plan
        if plan.constant is not None and not (plan.job.intercept or plan.quadratic or plan.seeks_level):
            self.at_constant = await self.glance(plan.basis.point(plan.level * plan.constant), first)

    async def finish_search(self, point: Vector) -> None:
        """Finish the search for the null model's intercept, if the run's surveys were too few for it."""
        while self.search and self.search.open:
            await self._read(self._order(point, with_curvature=False))

    async def _read(self, order: pb.Survey) -> dict[str, pb.Reading]:
        if search := self.search if self.search and self.search.open else None:
            order.level = search.level
        readings = await super()._read(order)
        if search:
            search.absorb(add({name: convert.vector(each.null_model) for name, each in readings.items()}, 3))
        return readings
