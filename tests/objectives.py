"""Objectives for tests, each as one `Function` a site."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

import walkfit


@dataclass
class Function(walkfit.Objective):
    f: object
    g: object
    h: object = None

    def value(self, x):
        return self.f(x)

    def gradient(self, x):
        return self.g(x)

    def hessian(self, x):
        return self.h and self.h(x)


def minimize(sites, start, *, hessian=True, **options):
    """In the simulator, and with no warning for a run that does not converge."""
    sites = sites if hessian else [Function(site.f, site.g) for site in sites]
    with warnings.catch_warnings(action="ignore"):
        return walkfit.minimize(sites, start, **{"on": "simulator"} | options)


def total(sites):
    def summed(part):
        return lambda x: sum(getattr(site, part)(x) for site in sites)

    return Function(summed("f"), summed("g"), summed("h"))


def error(result, expected):
    assert result.converged, result.reason
    return np.linalg.norm(result.x - expected) / np.linalg.norm(expected)


#: Functions of one number, with their two derivatives.
SQUARE = (lambda r: r**2 / 2, lambda r: r, np.ones_like)
DOME = (lambda r: -(r**2) / 2, lambda r: -r, lambda r: -np.ones_like(r))
LINE = (lambda r: r, np.ones_like, np.zeros_like)
CUBE = (lambda r: r**3, lambda r: 3 * r**2, lambda r: 6 * r)
QUARTIC = (lambda r: r**4, lambda r: 4 * r**3, lambda r: 12 * r**2)
EXP = (np.exp, np.exp, np.exp)
BARRIER = (lambda r: -np.log(r), lambda r: -1 / r, lambda r: r**-2.0)
HYPERBOLA = (lambda r: np.hypot(1, r), lambda r: r / np.hypot(1, r), lambda r: np.hypot(1, r) ** -3)
HUBER = (lambda r: special.huber(1, r), lambda r: np.clip(r, -1, 1), lambda r: 1.0 * (abs(r) < 1))


def of_rows(shape, matrix, shift=0.0):
    """The sum of `shape` over matrix · x − shift."""
    matrix = matrix if sparse.issparse(matrix) else np.atleast_2d(matrix).astype(float)
    value, slope, bend = shape
    across = matrix.T
    return Function(
        lambda x: value(matrix @ x - shift).sum(),
        lambda x: across @ slope(matrix @ x - shift),
        lambda x: (across * bend(matrix @ x - shift)) @ matrix,
    )


def fitting(shape, unknowns=4, sites=3, seed=0, scales=1.0):
    """Noisy linear equations, for unknowns of about these `scales`."""
    random = np.random.default_rng(seed)
    truth, matrices = random.normal(size=unknowns), random.normal(size=(sites, 3 * unknowns, unknowns))
    return [of_rows(shape, m / scales, m @ truth + random.normal(size=len(m))) for m in matrices]


def polytope(unknowns=5, sites=4, seed=0):
    """Its analytic centre. Zero is inside, and near some of the walls."""
    random = np.random.default_rng(seed)
    walls = random.normal(size=(sites, 2 * unknowns, unknowns))
    return [of_rows(BARRIER, each, -(10 ** random.uniform(-3, 1, len(each)))) for each in walls]


def denoising(unknowns=1000, sites=4):
    """A signal, of which each site sees every few samples, under a smooth penalty on its steps."""
    signal = np.sign(np.sin(np.arange(unknowns) / 40)) + np.random.default_rng(0).normal(0, 0.3, unknowns)
    same = sparse.eye_array(unknowns, format="csr")
    steps = 2 * (same[1:] - same[:-1])
    return [
        total([of_rows(SQUARE, same[i::sites], signal[i::sites]), of_rows(HYPERBOLA, steps[i::sites])])
        for i in range(sites)
    ]


def with_axis(shape, unknowns, *, turned, centre=1.0):
    """`shape` along one direction, and a bowl at `centre` along the others. None is for no shape."""
    axes = np.eye(unknowns)
    if turned:
        axes = np.linalg.qr(np.random.default_rng(0).normal(size=axes.shape))[0]
    special = [of_rows(shape, axes[0])] if shape else []
    return [total([*special, of_rows(SQUARE, axes[1:], centre + shift)]) for shift in (-1, 0, 2)]
