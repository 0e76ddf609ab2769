"""Losses, penalties, inference and degenerate data, against statsmodels and scikit-learn."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor, Ridge

from tests import pooled
from walkfit import InputError


def split(features, target, sites=4):
    return pooled.split(pd.DataFrame(features).add_prefix("x").assign(y=target), sites)


@pytest.mark.parametrize("loss", pooled.FAMILIES)
def test_inference_matches_statsmodels(loss):
    frames = pooled.generate([90, 40, 200], 3, loss, seed=1)
    result, expected = pooled.simulate(frames, loss=loss, tolerance=1e-9), pooled.reference(frames, loss=loss)
    found = [result.intercept_inference, *result.inference.values()]
    np.testing.assert_allclose([each.standard_error for each in found], expected.bse, rtol=1e-6)
    np.testing.assert_allclose([each.p_value for each in found], expected.pvalues, rtol=1e-5)
    np.testing.assert_allclose([(each.lower, each.upper) for each in found], expected.conf_int(), rtol=1e-6)
    if loss == "squared":
        assert result.r_squared == pytest.approx(expected.rsquared)
    else:
        assert (result.deviance, result.null_deviance) == pytest.approx(
            (expected.deviance, expected.null_deviance)
        )


def test_a_fit_through_the_origin_matches_statsmodels():
    frames = pooled.generate([40, 60])
    rows = pd.concat(frames)
    expected = pooled.sm.OLS(rows["y"], rows.drop(columns="y")).fit()
    result = pooled.simulate(frames, intercept=False, tolerance=1e-9)
    assert result.intercept == 0
    assert result.coefficients == pytest.approx(dict(expected.params))
    assert result.standard_errors == pytest.approx(dict(expected.bse))
    assert result.r_squared == pytest.approx(expected.rsquared)


def test_an_odd_site_stands_out():
    frames = pooled.generate([100] * 5)
    frames[3] = frames[3].assign(y=frames[3]["y"] * 5)
    result = pooled.simulate(frames)
    residuals = frames[3]["y"] - result.predict(frames[3])
    assert result.sites["site3"].loss == pytest.approx((residuals**2).mean() / 2)
    assert [line.split()[0] for line in result.summary().splitlines() if "the median" in line] == ["site3"]


@pytest.mark.parametrize(
    ("loss", "model"),
    [
        ("squared", Ridge(alpha=0.3 * 300)),
        ("logistic", LogisticRegression(C=1 / (0.3 * 300), solver="newton-cholesky", tol=1e-13)),
        ("poisson", PoissonRegressor(alpha=0.3, solver="newton-cholesky", tol=1e-13)),
    ],
)
def test_ridge_matches_scikit_learn(loss, model):
    frames = pooled.generate([100, 50, 150], 5, loss)
    result = pooled.simulate(frames, loss=loss, l2=0.3)
    assert pooled.distance(result, pooled.fitted(model, frames), frames) <= 1e-6
    assert result.standard_errors == {}


@pytest.mark.parametrize(("l1", "l2"), [(0.1, 0), (0.5, 0), (0.1, 0.2)])
@pytest.mark.parametrize(("rows", "features"), [([100, 3, 150, 40], 12), ([6, 5, 9], 30), ([100] * 3, 140)])
def test_lasso_and_elastic_net_match_scikit_learn_with_the_same_zeros(l1, l2, rows, features):
    frames = pooled.generate(rows, features, seed=2)
    result = pooled.simulate(frames, l1=l1, l2=l2)
    expected = pooled.fitted(
        ElasticNet(alpha=l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-14, max_iter=10**6), frames
    )
    zeros = [name for name, value in expected.items() if value == 0]
    assert result.converged, result.reason
    assert 0 < len(zeros) < features
    assert [name for name, value in result.coefficients.items() if value == 0] == zeros
    assert pooled.distance(result, expected, frames) <= 1e-6


def test_sparse_logistic_regression_matches_scikit_learn():
    frames = pooled.generate([100, 80, 120], 8, "logistic", seed=4)
    rows = pd.concat(frames)
    frames = [((frame - rows.mean()) / rows.std()).assign(y=frame["y"]) for frame in frames]
    model = LogisticRegression(C=1 / (0.03 * 300), l1_ratio=1, solver="saga", tol=1e-12, max_iter=10**5)
    result, expected = pooled.simulate(frames, loss="logistic", l1=0.03), pooled.fitted(model, frames)
    assert {name for name, value in result.coefficients.items() if not value} == {
        n for n in expected if not expected[n]
    }
    assert pooled.distance(result, expected, frames) <= 1e-6


def test_a_penalty_that_zeroes_every_slope_leaves_the_mean():
    frames = pooled.generate([30, 30])
    result = pooled.simulate(frames, l1=1e6)
    assert (result.converged, set(result.coefficients.values())) == (True, {0})
    assert result.intercept == pytest.approx(pd.concat(frames)["y"].mean())


def exact_least_squares(features, target):
    """Coefficients and standard errors in rational arithmetic, with no rounding at all."""
    design = np.array([[Fraction(1), *map(Fraction, row)] for row in features])
    y, size = np.array([Fraction(value) for value in target]), design.shape[1]
    work = np.hstack([design.T @ design, np.eye(size, dtype=int).astype(object)])
    for pivot in range(size):
        work[pivot] /= work[pivot, pivot]
        for row in set(range(size)) - {pivot}:
            work[row] -= work[row, pivot] * work[pivot]
    coefficients = work[:, size:] @ (design.T @ y)
    residuals = y - design @ coefficients
    variances = residuals @ residuals / (len(y) - size) * np.diagonal(work[:, size:])
    return coefficients.astype(float), np.sqrt(variances.astype(float))


@pytest.mark.parametrize("noise", [1, 1e-4, 1e-8])
def test_a_condition_number_of_1e9_still_gives_six_digits(noise):
    random = np.random.default_rng(0)
    left, right = np.linalg.qr(random.normal(size=(200, 6)))[0], np.linalg.qr(random.normal(size=(6, 6)))[0]
    features = np.sqrt(200) * left * np.logspace(0, -9, 6) @ right
    target = 2 + features @ random.normal(size=6) + noise * random.normal(size=200)
    assert np.linalg.cond(features) == pytest.approx(1e9, rel=0.01)
    result = pooled.simulate(split(features, target), tolerance=1e-10)
    coefficients, errors = exact_least_squares(features, target)
    assert result.converged, result.reason
    np.testing.assert_allclose([result.intercept, *result.coefficients.values()], coefficients, rtol=1e-6)
    np.testing.assert_allclose(list(result.standard_errors.values()), errors[1:], rtol=1e-6)


def test_large_offsets_in_the_columns_and_the_target_cost_no_digits():
    random = np.random.default_rng(1)
    features = random.normal(size=(120, 2)) + np.array([1.7e9, 0])
    target = 1e10 + (features - features.mean(axis=0)) @ [2, -1] + random.normal(size=120)
    result = pooled.simulate(split(features, target))
    np.testing.assert_allclose(
        list(result.coefficients.values()), exact_least_squares(features, target)[0][1:], 1e-6
    )


@pytest.mark.parametrize(
    ("extra", "named"),
    [
        (lambda frame: 0.1, r"'extra' is constant"),
        (lambda frame: frame["x1"], r"'x1', 'extra' are duplicates"),
        (lambda frame: frame["x0"] - 2 * frame["x2"] + 273.15, r"'x0', 'x2', 'extra' are duplicates"),
    ],
)
def test_columns_that_determine_nothing_are_named_and_a_ridge_cures_them(extra, named):
    frames = [frame.assign(extra=extra) for frame in pooled.generate([30, 50])]
    with pytest.raises(InputError, match=named):
        pooled.simulate(frames)
    result = pooled.simulate(frames, l2=0.01)
    assert pooled.distance(result, pooled.fitted(Ridge(alpha=0.01 * 80), frames), frames) <= 1e-6


def test_fewer_rows_than_coefficients_is_refused():
    with pytest.raises(InputError, match="7 coefficients cannot be determined from 5"):
        pooled.simulate(pooled.generate([2, 3], 6))


@pytest.mark.parametrize("tolerance", [1e-6, 0.5])
@pytest.mark.parametrize(
    ("loss", "leak"),
    [
        ("logistic", lambda frame: frame["y"] + frame["x0"] / frame["x0"].abs().max() / 4),
        ("logistic", lambda frame: frame["y"] * (frame.index % 20 == 0)),
        ("poisson", lambda frame: 1 * ((frame["y"] == 0) & (frame.index % 3 == 0))),
    ],
    ids=["complete", "in one rare class", "of zero counts"],
)
def test_separation_is_named_and_never_called_converged(loss, leak, tolerance):
    frames = [frame.assign(leak=leak) for frame in pooled.generate([60, 80, 40], 2, loss)]
    result = pooled.simulate(frames, loss=loss, tolerance=tolerance)
    assert (result.status, result.coefficients) == ("failed", {})
    assert "separation" in result.reason
    assert "'leak'" in result.reason
    assert pooled.simulate(frames, loss=loss, l2=0.01).converged


def test_a_site_with_one_class_and_an_empty_site_change_nothing():
    first, second, third = pooled.generate([80, 80, 80], loss="logistic")
    frames = [first[first["y"] == 1], second[second["y"] == 0], third, third.iloc[:0]]
    result = pooled.simulate(frames, loss="logistic", topology="ring")
    assert pooled.error(result, frames, loss="logistic") <= 1e-6
    assert (result.sites["site3"].rows, result.sites["site3"].loss) == (0, None)


def test_a_negative_count_is_refused_by_site():
    frames = pooled.generate([20, 20], loss="poisson")
    frames[1].loc[4, "y"] = -1
    with pytest.raises(InputError, match=r"Site site1: The target is negative in 1 of 20 rows"):
        pooled.simulate(frames, loss="poisson")


def test_poisson_copes_with_counts_over_many_orders_of_magnitude():
    random = np.random.default_rng(0)
    features = np.sort(random.normal(size=(300, 2)), axis=0) * [1, -1] + random.normal(0, 0.5, (300, 2))
    frames = split(features, random.poisson(np.exp(3 + features @ [3, 0.5])), sites=6)
    rows = pd.concat(frames)
    expected = pooled.sm.GLM(
        rows["y"], pooled.sm.add_constant(rows[["x0", "x1"]]), pooled.FAMILIES["poisson"]()
    )
    assert (
        pooled.distance(pooled.simulate(frames, loss="poisson"), expected.fit(tol=1e-13).params, frames)
        <= 1e-6
    )


def test_an_exact_fit_and_a_constant_target_converge():
    features = np.random.default_rng(0).normal(size=(40, 2))
    assert pooled.simulate(split(features, 1 + features @ [2, 3])).coefficients == pytest.approx(
        {"x0": 2, "x1": 3}
    )
    constant = pooled.simulate(split(features, 7.0))
    assert (constant.converged, constant.intercept, constant.coefficients) == (True, 7, {"x0": 0, "x1": 0})
