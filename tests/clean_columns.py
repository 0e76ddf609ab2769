"""Honest columns of awkward shapes. Each function draws one site's rows, and any parameters of that site."""

import numpy as np

SHAPES = {
    "normal": lambda random, n: random.normal(20, 5, n).round(1),
    "shifted by 3 sd": lambda random, n: random.normal(random.normal(0, 3), 1, n),
    "means from 10 to 100": lambda random, n: random.normal(
        random.uniform(10, 100), random.uniform(2, 10), n
    ),
    "scales from 1 to 10": lambda random, n: random.gamma(2, 10 ** random.random(), n),
    "log-normal, sigma 2": lambda random, n: random.lognormal(3, 2, n).round(),
    "Student, 2 degrees": lambda random, n: (10 * random.standard_t(2, n)).round(),
    "Cauchy": lambda random, n: random.standard_cauchy(n),
    "Pareto, index 1.2": lambda random, n: (10 * random.pareto(1.2, n)).round(),
    "mostly zero": lambda random, n: (random.random(n) < random.uniform(0.01, 0.5)) * random.gamma(1, 9, n),
    "off or on": lambda random, n: (random.random(n) < random.uniform(0.3, 0.9)) * random.normal(230, 5, n),
    "rare indicator": lambda random, n: 1.0 * (random.random(n) < 0.005),
    "counts": lambda random, n: 1.0 * random.poisson(10 ** random.uniform(-1, 1), n),
    "overdispersed counts": lambda random, n: 1.0 * random.negative_binomial(0.3, 0.01, n),
    "saturating at 255": lambda random, n: random.normal(200, 50, n).round().clip(0, 255),
    "scale from 1 to 5": lambda random, n: 1.0 + random.choice(5, n, p=random.dirichlet([3] * 5)),
    "sparse counts": lambda random, n: 1.0 * random.negative_binomial(0.3, 0.4, n),
    "whole degrees near 0": lambda random, n: random.normal(4, 2, n).round(),
    "prices ending in 9": lambda random, n: random.choice([19.0, 29, 59, 99, 249, 999], n),
    "block of identifiers": lambda random, n: np.arange(n) + 1.0 + 10_000 * random.integers(12),
    "constant at a site": lambda random, n: np.full(n, float(random.integers(20, 90))),
}
