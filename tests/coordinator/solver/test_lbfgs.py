"""Central L-BFGS: as quick as SciPy's, with no matrix in any message, and certified."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from sklearn.linear_model import Lasso, LogisticRegression

import walkfit
from tests import hard_cases, objectives, pooled, traffic

LBFGS = {"algorithm": "central-lbfgs"}


@pytest.mark.parametrize(
    ("loss", "private"), [("squared", False), ("logistic", False), ("logistic", True), ("poisson", False)]
)
def test_it_reaches_the_pooled_fit_within_its_own_bound(loss, private):
    frames = pooled.generate([150] * 4, 8, loss)
    result = pooled.simulate(frames, loss=loss, private=private, **LBFGS)
    assert result.converged
    assert pooled.error(result, frames, loss=loss) <= result.error_estimate <= 1e-6
    assert result.hops == 0
    how, traffic = result.summary().splitlines()[-2:]
    assert re.fullmatch(r"central-lbfgs took \S+ s, with the coordinator taking every step\.", how)
    assert traffic.startswith("The agents sent one another nothing")


def test_it_needs_no_more_evaluations_than_scipy_and_sends_no_matrix():
    frames = pooled.chained(0.9, [400] * 3, 40, "logistic")
    rows, optimum = pd.concat(frames), pooled.reference(frames, loss="logistic").params.to_numpy()
    y = rows.pop("y").to_numpy()
    design = np.column_stack([np.ones(len(y)), (rows - rows.mean()) / rows.std(ddof=0)])
    optimum = np.append(optimum[0] + rows.mean() @ optimum[1:], optimum[1:] * rows.std(ddof=0))
    with traffic.watched() as sent:
        result = pooled.simulate(frames, loss="logistic", **LBFGS)
    reached, errors = pooled.error(result, frames, loss="logistic"), []

    def objective(point):
        errors.append(np.linalg.norm(point - optimum) / np.linalg.norm(optimum[1:]))
        eta = design @ point
        return np.mean(np.logaddexp(0, eta) - y * eta), (special.expit(eta) - y) @ design / len(y)

    optimize.minimize(objective, np.zeros(41), jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 0})
    assert result.converged
    assert sent.messages["survey"] / 3 <= sum(error > reached for error in errors)
    assert sent.messages["probe"] > 0
    assert sent.bytes["reading"] < 1.3 * sent.bytes["survey"]
    assert sent.largest < 8 * 5 * 41


@pytest.mark.parametrize("classes", [2, 3])
def test_a_ridge_on_columns_of_unlike_scales_matches_scikit_learn(classes):
    frames = [
        frame.assign(y=np.digitize(frame["y"], [0, 0.6][: classes - 1]))
        for frame in pooled.generate([100] * 3, 6)
    ]
    rows, loss = pd.concat(frames), "logistic" if classes == 2 else "multinomial"
    y = rows.pop("y")
    model = LogisticRegression(C=1 / (0.1 * 300), solver="newton-cholesky", tol=1e-12).fit(rows, y)
    result = pooled.simulate(frames, loss=loss, l2=0.1, **LBFGS)
    assert result.converged
    slopes = [value for name, value in result.coefficients.items() if "x" in name.replace("intercept", "")]
    np.testing.assert_allclose(slopes, model.coef_.ravel(), atol=1e-5)


@pytest.mark.parametrize(("rows", "correlation"), [(10, 0.3), (100, 0.9)])
@pytest.mark.parametrize("l1", [0.2, 0.01])
def test_a_lasso_has_scikit_learns_zeros(rows, correlation, l1):
    frames = pooled.chained(correlation, [rows] * 3, 60, "squared")
    result = pooled.simulate(frames, l1=l1, **LBFGS)
    expected = pooled.fitted(Lasso(l1, tol=1e-13, max_iter=10**6), frames)
    assert result.converged, result.reason
    assert pooled.distance(result, expected, frames) <= 1e-6
    assert all((value == 0) == (expected[name] == 0) for name, value in result.coefficients.items())


@pytest.mark.parametrize("shape", [objectives.HYPERBOLA, objectives.EXP], ids=["hyperbola", "exp"])
def test_users_objectives_match_scipy_from_far_off(shape):
    sites = objectives.fitting(shape)
    whole = objectives.total(sites)
    expected = optimize.minimize(
        whole.f, np.zeros(4), jac=whole.g, hess=whole.h, method="trust-exact", tol=1e-12
    )
    assert objectives.error(objectives.minimize(sites, np.full(4, 5.0), **LBFGS), expected.x) < 1e-6


def test_it_stops_where_rounding_is_most_of_the_gradient():
    frames, job = hard_cases.draw(4)
    result = pooled.simulate(frames, loss=job["loss"], **LBFGS)
    assert result.direct_steps < 1000
    assert result.converged or "raise --tolerance" in result.reason


def test_it_waits_for_sleepers():
    frames = pooled.generate([50] * 3)
    result = walkfit.fit(frames, target="y", on="simulator", sleep="awake=30%,cycle=20s", **LBFGS)
    assert result.converged
    assert pooled.error(result, frames) <= 1e-6


def test_data_with_no_single_optimum_is_never_converged():
    frames = pooled.generate([60] * 3, 3, "logistic")
    twins = pooled.simulate([f.assign(twin=f["x0"]) for f in frames], loss="logistic", **LBFGS)
    assert twins.status == "failed"
    assert "--algorithm central-newton" in twins.reason
    marked = [f.assign(mark=(f["y"] == 1) * (f.index < 5) * 1.0) for f in frames]
    assert not pooled.simulate(marked, loss="logistic", **LBFGS).converged


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"errors": "robust"}, "no matrix"),
        ({"curvature": "full"}, "no matrix"),
    ],
)
def test_what_it_cannot_do_is_refused(options, complaint):
    with pytest.raises(walkfit.InputError, match=complaint):
        pooled.simulate(pooled.generate([20] * 2), **options, **LBFGS)
