"""The paper's problems, in the paper's units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import root
from scipy.special import expit

from walkfit import sites
from walkfit_coordinator.job.job import Job
from walkfit_core.maths import topology
from walkfit_core.maths.models import losses, synthetic
from walkfit_core.maths.models.regression import RegressionObjective, local_objective
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics.arrays import Matrix, Vector, norm
from walkfit_core.maths.numerics.basis import raw_basis
from walkfit_core.maths.topology import Graph


@dataclass(frozen=True)
class Setting:
    """One of `synthetic.PROBLEMS` on a random graph with density · N(N − 1)/2 links."""

    problem: str
    agents: int
    density: float

    def job(self, seed: int) -> Job:
        """Return the job that `walkfit fit --synthetic` runs for this setting."""
        loss = synthetic.PROBLEMS[self.problem]
        return Job(target="y", loss=loss, intercept=False, density=self.density, seed=seed)


@dataclass(frozen=True)
class Instance:
    """One random draw of a setting, with the data and graph that the simulator has for the same seed."""

    setting: Setting
    seed: int
    graph: Graph
    #: The paper's f_i, by agent: a mean over the agent's rows, with no ½ on the square.
    objectives: dict[str, RegressionObjective]
    optimum: Vector

    @classmethod
    def draw(cls, setting: Setting, seed: int) -> Instance:
        loss = losses.find(synthetic.PROBLEMS[setting.problem])
        data = synthetic.generate(setting.problem, setting.agents, seed)
        names = list(sites.generated(setting.problem, setting.agents, seed))
        pooled = _mean_loss(loss, np.vstack([x for x, _ in data]), np.concatenate([y for _, y in data]))
        return cls(
            setting,
            seed,
            topology.build("random", names, setting.density, seed),
            {name: _mean_loss(loss, *site) for name, site in zip(names, data, strict=True)},
            _minimiser(pooled),
        )

    @property
    def start(self) -> Vector:
        return np.zeros_like(self.optimum)

    @property
    def quadratic(self) -> bool:
        return next(iter(self.objectives.values())).quadratic

    @property
    def numbers(self) -> float:
        """The count of numbers that one update reads, by which the simulator times it."""
        objective = next(iter(self.objectives.values()))
        return (1 if self.quadratic else 10) * (objective.design.size + len(self.optimum) ** 2)

    def accuracy(self, estimates: list[Vector]) -> float:
        """The paper's measure: mean_i ‖x_i − x*‖ / ‖x⁰ − x*‖."""
        return float(np.linalg.norm(np.array(estimates) - self.optimum, axis=1).mean()) / norm(self.optimum)


class _LeastSquares(RegressionObjective):
    """Least squares with a gradient in few NumPy calls, whose overhead dominates at two features."""

    @cached_property
    def _at_zero(self) -> Vector:
        return super().gradient(np.zeros(self.design.shape[1]))

    def gradient(self, point: Vector) -> Vector:
        gradient: Vector = self._constant_curvature.dot(point) + self._at_zero
        return gradient


class _Logistic(RegressionObjective):
    """Logistic loss with a gradient in few NumPy calls, for the same reason."""

    @cached_property
    def _signed(self) -> tuple[Matrix, Matrix]:
        rows = (1 - 2 * self.target)[:, None] * self.design
        return rows, self.weight * rows

    def gradient(self, point: Vector) -> Vector:
        rows, weighted = self._signed
        gradient: Vector = expit(rows.dot(point)).dot(weighted)
        return gradient


def _mean_loss(loss: losses.Loss, features: Matrix, target: Vector) -> RegressionObjective:
    basis = raw_basis(features.shape[1], intercept=False)
    objective = local_objective(
        loss, Rows(features, target), basis, fleet_weight=len(target), l2=0, dense=True
    )
    if objective.quadratic:
        return _LeastSquares(**{**vars(objective), "weight": 2 * objective.weight})
    return _Logistic(**vars(objective))


def _minimiser(objective: RegressionObjective) -> Vector:
    """Find x* as the root of the gradient, which rounding blurs far less than it does the least value."""
    start = np.zeros(objective.design.shape[1])
    return np.asarray(root(objective.gradient, start, jac=objective.curvature, tol=1e-14).x, np.float64)
