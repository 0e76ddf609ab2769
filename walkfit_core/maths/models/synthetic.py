"""The paper's generated data. Neither problem has an intercept."""

import numpy as np

from walkfit_core.errors import InputError
from walkfit_core.maths.models.losses import Logistic
from walkfit_core.maths.numerics.arrays import Matrix, Vector

#: The loss that each problem is fitted with.
PROBLEMS = {"least-squares": "squared", "logistic": "logistic"}

ROWS = 30
FEATURES = 2


def generate(problem: str, agents: int, seed: int) -> list[tuple[Matrix, Vector]]:
    """Return each agent's features and targets. Logistic targets are 0 and 1, for the paper's −1 and 1."""
    random = np.random.default_rng(seed)
    if problem == "least-squares":
        return [(random.random((ROWS, FEATURES)), random.random(ROWS)) for _ in range(agents)]
    if problem != "logistic":
        raise InputError(f"There is no generated problem {problem!r}; choose {' or '.join(PROBLEMS)}.")
    truth = random.standard_normal(FEATURES)
    sites = []
    for _ in range(agents):
        features = random.standard_normal((ROWS, FEATURES))
        sites.append((features, (random.random(ROWS) <= Logistic().mean(features @ truth)).astype(float)))
    return sites
