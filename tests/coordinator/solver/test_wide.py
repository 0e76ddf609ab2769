"""Wide models: matrices cross the wire only when they pay, and "converged" is still true."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso, LogisticRegression, Ridge

from tests import pooled, traffic
from walkfit import InputError
from walkfit_coordinator.problems import multinomial, regression, table
from walkfit_coordinator.solver.forecast import Forecast

FEATURES, AGENTS, ROWS = 140, 4, 350


def chained(correlation, loss="squared"):
    return pooled.chained(correlation, [ROWS] * AGENTS, FEATURES, loss)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_mildly_correlated_columns_converge_with_no_matrix_in_any_message(loss):
    frames = chained(0.3, loss)
    with traffic.watched() as sent:
        result = pooled.simulate(frames, loss=loss)
    assert result.converged
    assert pooled.error(result, frames, loss=loss) <= result.error_estimate <= 1e-6
    assert (result.warnings, result.direct_steps) == ([], 0)
    assert result.aic == pytest.approx(pooled.reference(frames, loss=loss).aic)
    assert sent.largest < 8 * 5 * FEATURES


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_strongly_correlated_columns_are_whitened_once_and_the_curvature_stays_diagonal(loss):
    frames = chained(0.995, loss)
    with traffic.watched() as sent:
        result = pooled.simulate(frames, loss=loss)
    assert result.converged
    assert pooled.error(result, frames, loss=loss) <= result.error_estimate <= 1e-6
    assert (result.warnings, result.direct_steps) == ([], 0)
    triangles = AGENTS * 8 * FEATURES**2 / 2
    assert sent.bytes["reading"] < triangles / 2
    assert triangles / 2 < sent.bytes["prepare"] < 0.7 * triangles


@pytest.fixture
def small(monkeypatch):
    """Every model is wide, and is whitened after its first leg. It never turns dense for being slow."""
    for module in (regression, multinomial, table):
        monkeypatch.setattr(module, "WIDE", 0)
    monkeypatch.setattr(Forecast, "is_slow", lambda own: own._plan.can_whiten and len(own._history) > 1)


def awkward(seed, loss):
    """Shared factors, a near twin, unlike scales and sites with their own means, each to a random degree."""
    random = np.random.default_rng(seed)
    loadings, frames = random.normal(size=(2, 8)) * 10 ** random.uniform(-1, 1.5), []
    gap, spread, scales = 10 ** random.uniform(-3, 0), random.uniform(0, 1), 10 ** random.uniform(-2, 2, 8)
    truth = random.normal(size=8) / np.sqrt(8 + np.sum(loadings**2))
    for _ in range(3):
        columns = (
            random.normal(random.normal(0, spread, 8), 1, (120, 8)) + random.normal(size=(120, 2)) @ loadings
        )
        columns[:, 1] = columns[:, 0] + gap * random.normal(size=120)
        y = columns @ truth + random.logistic(size=120)
        y = {"squared": y, "logistic": y > 0, "multinomial": np.digitize(y, [-1, 1])}[loss] * 1
        frames.append(pd.DataFrame(columns * scales).add_prefix("x").assign(y=y))
    return frames


@pytest.mark.parametrize("seed", range(16))
def test_the_bound_on_whitened_columns_holds_in_standardised_units(seed, small):
    loss, tolerance = ("squared", "logistic")[seed % 2], (1e-2, 1e-4, 1e-6)[seed % 3]
    frames = awkward(seed, loss)
    result = pooled.simulate(
        frames, loss=loss, tolerance=tolerance, private=seed % 5 == 0, algorithm="ipw-admm"
    )
    expected = pooled.reference(frames, loss=loss).params
    assert result.converged
    assert pooled.distance(result, expected, frames) <= result.error_estimate + 1e-11 <= tolerance
    for name, value in result.coefficients.items():
        assert abs(value - expected[name]) <= result.margins.coefficients[name] + 1e-10 * abs(value)


@pytest.mark.parametrize("loss", ["squared", "multinomial"])
def test_a_ridge_on_whitened_columns(loss, small):
    frames = awkward(1, loss)
    with traffic.watched() as sent:
        result = pooled.simulate(frames, loss=loss, l2=1e-3)
    rows = pd.concat(frames)
    model = LogisticRegression(C=1 / 0.36, solver="newton-cholesky", tol=1e-12)
    model = (Ridge(0.36) if loss == "squared" else model).fit(rows.drop(columns="y"), rows["y"])
    assert result.converged
    assert sent.messages["prepare"] == 2 * len(frames)
    slopes = [value for name, value in result.coefficients.items() if "x" in name]
    np.testing.assert_allclose(slopes, model.coef_.ravel(), rtol=1e-4, atol=1e-6)


def test_a_tolerance_below_the_rounding_of_whitened_rows_brings_full_curvature(small):
    result = pooled.simulate(twinned(1e-3), tolerance=1e-11)
    assert result.converged
    assert len(result.standard_errors) == FEATURES


def test_sites_that_each_see_few_directions_turn_to_full_curvature_with_no_second_whitening():
    frames = pooled.chained(0.9, [11] * 14, FEATURES, "squared")
    with traffic.watched() as sent:
        result = pooled.simulate(frames)
    assert result.converged
    assert pooled.error(result, frames) <= 1e-6
    assert len(result.standard_errors) == FEATURES
    assert (sent.messages["measure"], sent.messages["prepare"]) == (2 * len(frames), 3 * len(frames))


@pytest.mark.parametrize("l1", [0.2, 0.01])
def test_a_lasso_with_fewer_rows_than_features_has_scikit_learns_zeros(l1):
    frames = pooled.chained(0.3, [10] * 3, FEATURES, "squared")
    result = pooled.simulate(frames, l1=l1)
    expected = pooled.fitted(Lasso(l1, tol=1e-13, max_iter=10**6), frames)
    assert result.converged
    assert pooled.distance(result, expected, frames) <= 1e-6
    assert all((value == 0) == (expected[name] == 0) for name, value in result.coefficients.items())


def test_held_to_a_diagonal_strong_correlation_is_slow_but_not_wrong():
    frames = chained(0.9)
    result = pooled.simulate(frames, curvature="diagonal", tolerance=1e-3)
    assert result.converged
    assert pooled.error(result, frames) <= 1e-3


def twinned(gap):
    """A last column so like the first that the gradient hardly shows how their weight should be split."""
    random = np.random.default_rng(1)
    return [
        frame.assign(**{f"x{FEATURES - 1}": frame["x0"] + gap * random.normal(size=ROWS)})
        for frame in chained(0.2)
    ]


def test_a_small_gradient_along_a_hidden_direction_is_not_taken_for_convergence():
    frames = twinned(1e-6)
    held = pooled.simulate(frames, curvature="diagonal", max_hops=150 * AGENTS)
    assert pooled.error(held, frames) > 0.5
    assert held.status == "not-converged"
    free = pooled.simulate(frames)
    assert free.converged
    assert pooled.error(free, frames) <= 1e-6


def test_duplicate_columns_are_named_in_a_wide_model_too():
    with pytest.raises(InputError, match=f"'x0', 'x{FEATURES - 1}' are duplicates"):
        pooled.simulate(twinned(0))
