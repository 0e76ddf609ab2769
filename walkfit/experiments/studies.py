"""The experiments: which method runs on what, and where its parameters come from."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

from walkfit.experiments import certified, lockstep, walking
from walkfit.experiments.problem import Instance, Setting
from walkfit.experiments.search import Parameters, Place, Search, parameters_at
from walkfit.experiments.trace import Budget, Trace
from walkfit_coordinator.fleet.mesh import WORKING_DEGREE
from walkfit_core.maths import topology
from walkfit_core.maths.algorithms.baselines import BASELINES
from walkfit_core.maths.algorithms.registry import REFERENCES, WALKS
from walkfit_core.maths.models import synthetic

#: The parameters in the captions of the paper's Figures 2 and 4.
PRINTED: dict[str, dict[str, Parameters]] = {
    "least-squares": {
        "w-admm": {"rho": 3},
        "pw-admm": {"rho": 3, "tau": 1.5},
        "ipw-admm": {"rho": 3, "tau": 1.5},
        "d-admm": {"rho": 1},
        "coca": {"rho": 1, "censor_scale": 1, "censor_decay": 0.85},
        "extra": {"step": 0.05},
        "dgd": {"step": 0.01},
        "nn-k": {"step": 1e-3, "series_terms": 2},
    },
    "logistic": {
        "w-admm": {"rho": 1},
        "pw-admm": {"rho": 1, "tau": 3},
        "ipw-admm": {"rho": 1, "tau": 3},
        "d-admm": {"rho": 5},
        "coca": {"rho": 5, "censor_scale": 1, "censor_decay": 0.85},
        "extra": {"step": 0.01},
        "dgd": {"step": 0.01},
        "nn-k": {"step": 1e-3, "series_terms": 2},
    },
}
FIGURE_3: Parameters = {"rho": 1, "tau": 3}

PARALLEL = ("pw-admm", "ipw-admm")

#: DGD and NN-K never reach the target. They are tuned for their accuracy after this many exchanges.
_BIASED_EXCHANGES = 100


@dataclass(frozen=True)
class Suite:
    """The size of a reproduction: its networks, seeds, numbers of walks and budget."""

    #: Agents and density, smallest first. Figure 3 and the side studies use the last.
    networks: tuple[tuple[int, float], ...]
    seeds: int
    #: Figure 3's values of M.
    walks: tuple[int, ...]
    budget: Budget

    def settings(self, problem: str) -> list[Setting]:
        return [Setting(problem, *network) for network in self.networks]


FULL = Suite(((20, 0.3), (50, 0.3), (200, 0.5)), 5, (1, 10, 30, 90), Budget(1000, 3e6))
QUICK = Suite(((5, 0.7),), 1, (1, 3), Budget(120))


@dataclass(frozen=True)
class Study:
    """One method on one setting, for each seed."""

    figure: int
    setting: Setting
    algorithm: str
    #: "printed", "summed" (the same on a loss summed over rows), "tuned", "thinned" (tuned on the links that
    #: self-tuning uses), "tuned, polls timed", "self-tuning" or "reference".
    regime: str
    #: M, where the study sets it.
    walks: int | None = None


@dataclass(frozen=True)
class Trial:
    """The result of one study for one seed, with the parameters that it used."""

    study: Study
    seed: int
    parameters: Parameters
    trace: Trace
    #: All the parameters that a search tried, each with the end of its trace.
    searched: list[tuple[Parameters, Trace]] = field(default_factory=list)


Attempt: TypeAlias = Callable[[Study, Instance, Mapping[str, float], Budget], Trace]


def studies(suite: Suite) -> Iterator[Study]:
    for figure, problem in ((2, "least-squares"), (4, "logistic")):
        for setting in suite.settings(problem):
            for regime in ("printed", "tuned"):
                for algorithm in PRINTED[problem]:
                    walks = _walks(setting) if algorithm in PARALLEL else None
                    yield Study(figure, setting, algorithm, regime, walks)
            yield Study(figure, setting, "ipw-admm", "self-tuning")
            yield from (Study(figure, setting, name, "reference") for name in REFERENCES)
    largest = suite.settings("least-squares")[-1]
    yield Study(2, largest, "coca", "thinned")
    yield from (Study(2, largest, algorithm, "summed", _walks(largest)) for algorithm in PARALLEL)
    for walks in suite.walks:
        yield from (Study(3, largest, algorithm, "printed", walks) for algorithm in PARALLEL)
        yield Study(3, largest, "ipw-admm", "self-tuning", walks)


def conduct(study: Study, suite: Suite) -> list[Trial]:
    instances = [Instance.draw(study.setting, seed) for seed in range(suite.seeds)]
    if study.regime in ("self-tuning", "reference"):
        return [_certified(study, instance) for instance in instances]
    if study.regime in ("printed", "summed"):
        return [_printed(study, instance, suite.budget) for instance in instances]
    if study.regime == "thinned":
        instances = [replace(i, graph=topology.thin(i.graph, WORKING_DEGREE, i.seed)) for i in instances]
    return list(tuned(study, instances, suite.budget, _attempt))


def _walks(setting: Setting) -> int:
    """Return M for Figures 2 and 4. The paper does not give it."""
    return max(2, setting.agents // 5)


def _certified(study: Study, instance: Instance) -> Trial:
    trace, walks = certified.run(instance, study.algorithm, study.walks)
    return Trial(study, instance.seed, {"walks": walks} if walks else {}, trace)


def _printed(study: Study, instance: Instance, budget: Budget) -> Trial:
    parameters = FIGURE_3 if study.figure == 3 else PRINTED[study.setting.problem][study.algorithm]
    if study.regime == "summed":  # dividing ρ and τ is the same as multiplying every f_i
        parameters = {name: value / synthetic.ROWS for name, value in parameters.items()}
    trace = _attempt(study, instance, parameters, budget)
    return Trial(study, instance.seed, _completed(study, parameters), trace)


def tuned(study: Study, instances: list[Instance], budget: Budget, attempt: Attempt) -> Iterator[Trial]:
    """Yield each instance's trial at the best parameters that a search finds.

    The first instance tunes every parameter. The others start from its best, and tune only ρ or the step.
    """
    algorithm = study.algorithm
    if algorithm in BASELINES and not BASELINES[algorithm].exact:
        budget = replace(budget, passes=_BIASED_EXCHANGES)
    names, start = _grid(algorithm, instances[0])
    for instance in instances:
        search = Search(names, partial(attempt, study, instance), budget)
        best = search.descend(start, thorough=instance is instances[0])
        start = best if instance is instances[0] else start
        tried = {
            place: (_completed(study, parameters_at(names, place) or {}), trace)
            for place, trace in search.tried.items()
        }
        ends = [(parameters, replace(trace, points=[trace.end])) for parameters, trace in tried.values()]
        parameters, trace = tried[best]
        yield Trial(study, instance.seed, parameters, trace, ends)
        if algorithm == "ipw-admm":
            timed = walking.run(instance, algorithm, parameters, budget, timed_polls=True)
            yield Trial(replace(study, regime="tuned, polls timed"), instance.seed, parameters, timed)


def _grid(algorithm: str, instance: Instance) -> tuple[tuple[str, ...], Place]:
    """Return the parameters to search, and a starting place at which the method converges."""
    degree = 2 * instance.graph.number_of_edges() / len(instance.graph)
    penalty = round(4 * math.log2((0.2 if instance.quadratic else 0.3) / degree))
    # Each start is given for least squares, and then for logistic loss.
    grids: dict[str, tuple[tuple[str, ...], Place, Place]] = {
        "w-admm": (("rho",), (-4,), (1,)),
        "pw-admm": (("rho", "tau"), (-6, 6), (-9, 8)),
        "ipw-admm": (("rho", "tau"), (-7, 8), (-11, 9)),
        "d-admm": (("rho",), (penalty + 3,), (penalty + 1,)),
        "coca": (("rho", "censor_scale", "censor_decay"), (penalty, -2, -12), (penalty, -5, -11)),
        "extra": (("step",), (-2,), (2,)),
        "dgd": (("step",), (-13,), (-11,)),
        "nn-k": (("step",), (-12,), (-9,)),
    }
    names, squared, logistic = grids[algorithm]
    return names, squared if instance.quadratic else logistic


def _completed(study: Study, parameters: Mapping[str, float]) -> Parameters:
    """Return `parameters` with those that no search varies: the number of walks, and NN-K's K."""
    fixed = {"walks": study.walks} if study.walks else {}
    return {**parameters, **fixed, **({"series_terms": 2} if study.algorithm == "nn-k" else {})}


def _attempt(study: Study, instance: Instance, parameters: Mapping[str, float], budget: Budget) -> Trace:
    if study.algorithm in WALKS:
        return walking.run(instance, study.algorithm, _completed(study, parameters), budget)
    return lockstep.run(instance, study.algorithm, _completed(study, parameters), budget)
