"""Objectives that compute in single precision, in whole or in part."""

import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit

from tests.objectives import Function, error, minimize, total
from walkfit import InputError
from walkfit_core.maths.numerics import differences


def sites(seed, kind=np.float32, ridge=0.0, mistake=0.0):
    """Logistic loss on three sites. A `ridge` is added in doubles, so that no result looks like a float32."""
    random = np.random.default_rng(seed)
    features = random.normal(size=(3, 80, 3)).astype(np.float32).astype(kind)
    outcomes = (random.random((3, 80)) < expit(features @ [1, -0.5, 0])).astype(kind)

    def site(matrix, y):
        def value(x):
            eta = matrix @ x.astype(kind)
            return np.sum(np.logaddexp(0, eta) - y * eta) + ridge * x @ x / 2

        def gradient(x):
            return (matrix.T @ (expit(matrix @ x.astype(kind)) - y) + ridge * x) * [1, 1 + mistake, 1]

        return Function(value, gradient)

    return list(map(site, features, outcomes))


def minimum(seed, ridge):
    return optimize.root(total(sites(seed, np.float64, ridge)).g, np.zeros(3), tol=1e-12).x


@pytest.mark.parametrize("ridge", [0.0, 0.01])
@pytest.mark.parametrize("seed", range(4))
def test_a_right_gradient_gives_the_minimum(seed, ridge):
    result = minimize(sites(seed, ridge=ridge), np.zeros(3), tolerance=1e-4)
    assert error(result, minimum(seed, ridge)) < 1e-4
    assert ridge or "computes in single precision" in result.warnings[0]


def test_a_tolerance_that_it_cannot_meet_is_blamed_on_single_precision():
    result = minimize(sites(0, ridge=0.01), np.zeros(3), tolerance=1e-9, algorithm="central-newton")
    assert result.status == "not-converged"
    assert "single precision" in result.reason


def test_doubles_get_no_warning():
    assert minimize(sites(0, np.float64), np.zeros(3)).warnings == []


@pytest.mark.parametrize("ridge", [0.0, 0.01])
def test_a_wrong_gradient_is_still_caught(ridge):
    with pytest.raises(InputError, match=r"gradient .* not the derivative"):
        minimize(sites(0, ridge=ridge, mistake=0.2), np.zeros(3), tolerance=1e-4)


@pytest.mark.parametrize("smooth", [0.0, 1e-3])
@pytest.mark.parametrize("length", [1.0, 1e-3, 1e-6])
def test_steps_too_short_for_a_float32_convict_no_derivative(length, smooth):
    def along(t):
        x = 0.7 + length * t
        return np.array([np.float32(100 + x * x) + np.float64(smooth * x)]), np.array(
            [(2 * x + smooth) * length]
        )

    assert not differences.departs(along)
