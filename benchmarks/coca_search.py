"""How much does the pattern search of `walkfit reproduce` miss for COCA, the baseline that sets the bar?

It tries every point of the grid within `REACH` steps of that search's choice. There are thousands, so they
run in matrix form. The two that are reported for each seed run again on the agents' own code.
"""

import itertools
from statistics import median

import numpy as np
from scipy.special import expit

from walkfit.experiments import lockstep, studies
from walkfit.experiments.problem import Instance
from walkfit.experiments.trace import Budget, Point, Trace
from walkfit_core.maths import topology
from walkfit_core.maths.models import synthetic

REACH = 5


class MatrixForm:
    """COCA with one row of x for each agent. As in the paper, logistic loss is replaced by its tangent."""

    def __init__(self, instance):
        self.instance = instance
        self.adjacency = topology.adjacency(instance.graph)
        self.degrees = self.adjacency.sum(axis=1, keepdims=True)
        objectives = [instance.objectives[name] for name in instance.graph]
        self.at_zero = np.array([each.gradient(instance.start) for each in objectives])
        self.hessians = np.array([each.curvature(instance.start) for each in objectives])
        self.signed = np.array([(1 - 2 * each.target)[:, None] * each.design for each in objectives])

    def run(self, parameters, budget):
        rho, scale, decay = (parameters[name] for name in ("rho", "censor_scale", "censor_decay"))
        stiffness, agents, vectors = 2 * rho * self.degrees, len(self.degrees), 0
        inverses = np.linalg.inv(self.hessians + stiffness[:, None] * np.eye(synthetic.FEATURES))
        x = sent = dual = pull = np.zeros_like(self.at_zero)
        step, status = 0, None
        while not status:
            step += 1
            force = pull - dual + stiffness * sent
            if self.instance.quadratic:
                x = np.einsum("ikl,il->ik", inverses, force - self.at_zero)
            else:
                slopes = expit(self.signed @ x[:, :, None]).swapaxes(1, 2)
                x = (force - (slopes @ self.signed)[:, 0] / synthetic.ROWS) / stiffness
            speaks = np.linalg.norm(x - sent, axis=1, keepdims=True) >= scale * decay**step
            sent, vectors = np.where(speaks, x, sent), vectors + int(self.degrees[speaks].sum())
            pull = rho * (self.adjacency @ sent - self.degrees * sent)
            dual = dual - pull
            point = Point(step * agents, vectors, 0.0, self.instance.accuracy(x))
            status = budget.verdict(point, agents)
        return Trace(status, [point], 0)


def best_around(form, chosen, vectors):
    best = chosen
    for i, j, k in itertools.product(range(-REACH, REACH + 1), repeat=3):
        parameters = {
            "rho": chosen["rho"] * 2 ** (i / 4),
            "censor_scale": chosen["censor_scale"] * 2 ** (j / 2),
            "censor_decay": chosen["censor_decay"] ** 2 ** (k / 4),
        }
        trace = form.run(parameters, Budget(studies.FULL.budget.passes, vectors))
        if trace.arrived and trace.end.vectors < vectors:
            best, vectors = parameters, trace.end.vectors
    return best


def measure(setting):
    suite = studies.FULL
    instances = [Instance.draw(setting, seed) for seed in range(suite.seeds)]
    forms, counts = [MatrixForm(instance) for instance in instances], []

    def attempt(study, instance, parameters, budget):
        return forms[instance.seed].run(parameters, budget)

    for trial in studies.tuned(studies.Study(0, setting, "coca", "tuned"), instances, suite.budget, attempt):
        form, chosen = forms[trial.seed], trial.parameters
        best = best_around(form, chosen, trial.trace.end.vectors)
        traces = [lockstep.run(form.instance, "coca", each, suite.budget) for each in (chosen, best)]
        assert all(trace.arrived for trace in traces)
        local, whole = (trace.end.vectors for trace in traces)
        counts.append((local, whole))
        print(
            f"{setting.problem}, seed {trial.seed}: {local:,} vectors, or {whole:,} ({whole / local - 1:.0%})"
        )
    local, whole = map(median, zip(*counts, strict=True))
    print(f"{setting.problem}, median: {local:,} vectors, or {whole:,} ({whole / local - 1:.0%})")


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        for problem in synthetic.PROBLEMS:
            measure(studies.FULL.settings(problem)[-1])
