"""The arithmetic of a check, against fractions."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest

from walkfit_core.maths.convergence import findings
from walkfit_core.maths.models import losses, null_model
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics import compensated
from walkfit_core.maths.numerics.basis import raw_basis, rewhitened

exactly = np.frompyfunc(Fraction, 1, 1)


@pytest.mark.parametrize("cuts", [1, 2])
def test_a_dot_product_keeps_twice_the_digits(cuts):
    random = np.random.default_rng(0)
    first, second = random.normal(size=(2, 5000)) * 10 ** random.uniform(-3, 3, (2, 5000))
    high, low = compensated.total(compensated.multiply((first, 0 * first), (second, 0 * first)), 0, cuts=cuts)
    error = Fraction(high) + Fraction(low) - exactly(first) @ exactly(second)
    assert abs(error) <= compensated.PRECISION * np.abs(first) @ np.abs(second)


def test_findings_add_up_across_sites_and_blocks_to_the_exact_score():
    random = np.random.default_rng(1)
    matrix = np.c_[np.ones(9000), random.integers(10**9, 10**9 + 99, (9000, 2))]
    target, point = matrix @ [3, 5, -2] + random.integers(-4, 5, 9000), np.array([3.0, 5, -2])
    found = findings.combine(
        findings.examine(
            losses.find("squared"),
            Rows(matrix[part], target[part]),
            raw_basis(2, intercept=True),
            (point, np.zeros(3)),
            with_curvature=False,
            clusters="rows",
        )
        for part in (slice(7000), slice(0), slice(7000, None))
    )
    residuals = matrix @ point - target
    assert list(exactly(found.score[0]) + exactly(found.score[1])) == list(
        exactly(residuals) @ exactly(matrix)
    )
    assert found.loss == residuals @ residuals / 2
    np.testing.assert_allclose(found.meat, matrix.T * residuals**2 @ matrix, rtol=1e-12)


@pytest.mark.parametrize("intercept", [True, False])
def test_a_rewhitened_basis_makes_the_curvature_round(intercept):
    random = np.random.default_rng(2)
    matrix, weights = random.normal(5, [1, 30, 0.1], (40, 3)), random.random(40) ** 4
    if intercept:
        matrix[:, 0] = 1
    basis = rewhitened(raw_basis(3 - intercept, intercept=intercept), matrix.T * weights @ matrix)
    design = matrix @ basis.unscale(basis.transform)
    hessian = design.T * weights @ design
    np.testing.assert_allclose(hessian / hessian[0, 0], np.eye(3), atol=1e-8)


@pytest.mark.parametrize("count", [0, 1, 2.5, 49, 50, 1e6, 1e17])
def test_poissons_likelihood_keeps_its_digits_for_any_count(count):
    poisson, y = losses.find("poisson"), np.array([count], float)
    eta = np.log(y + np.sqrt(y) + 1)
    with mpmath.workdps(50):
        at = mpmath.mpf(eta[0])
        expected = float(count * at - mpmath.exp(at) - mpmath.loggamma(mpmath.mpf(count) + 1))
    assert poisson.saturated(Rows(np.empty((1, 0)), y), 1) - poisson.value(eta, y)[0] == pytest.approx(
        expected, rel=1e-6
    )


@pytest.mark.parametrize("start", [-300, 0, 300])
@pytest.mark.parametrize("name", ["logistic", "poisson"])
def test_the_null_models_intercept_is_found_from_far_away(name, start):
    random, loss = np.random.default_rng(3), losses.find(name)
    target, offset = 1.0 * random.integers(0, 2, 50), random.normal(0, 10, 50)
    search = null_model.LevelSearch(loss, start)
    while search.open:
        search.absorb(null_model.reading(loss, target, None, offset, search.level))
    assert loss.mean(search.level + offset).sum() == pytest.approx(target.sum(), rel=1e-5)
    assert search.least == pytest.approx(loss.value(search.level + offset, target).sum(), rel=1e-13)
