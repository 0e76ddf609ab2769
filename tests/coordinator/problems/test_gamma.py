"""Gamma loss, against statsmodels' default fit and scikit-learn."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import GammaRegressor

from tests import pooled
from tests.coordinator.failover.test_deputies import Story
from walkfit import InputError, Loss, Model, register_loss
from walkfit.client import request_for
from walkfit_coordinator.job.job import OPTIONS, Job, Quorum
from walkfit_coordinator.job.submission import Submission
from walkfit_core.maths.models import losses


def generate(shape=2.0, scale=1.0, rows=240):
    random = np.random.default_rng(4)
    frame = pd.DataFrame(random.normal(size=(rows, 2)), columns=["x0", "x1"])
    frame = frame.assign(w=random.uniform(0.2, 5, rows), o=random.normal(size=rows))
    mean = scale * np.exp(1 + 0.6 * frame["x0"] - 0.3 * frame["x1"])
    return frame.assign(y=mean * random.gamma(shape, 1 / shape, rows))


def fit(frame, **job):
    return pooled.simulate(pooled.split(frame, 4), loss="gamma", features=("x0", "x1"), **job)


def reference(frame, errors="classical", weights=None, offset=None, columns=("const", "x0", "x1")):
    model = sm.GLM(
        frame["y"],
        sm.add_constant(frame)[list(columns)],
        sm.families.Gamma(sm.families.links.Log()),
        var_weights=frame[weights] if weights else None,
        offset=frame[offset] if offset else None,
    )
    kind = {"classical": "nonrobust", "robust": "HC0", "site": "cluster"}[errors]
    groups = {"groups": np.repeat(range(4), len(frame) // 4)} if errors == "site" else None
    return model.fit(cov_type=kind, cov_kwds=groups, tol=1e-11, tol_criterion="params", maxiter=1000)


def assert_same(result, expected):
    assert result.converged, result.reason
    found = [result.intercept_inference, *result.inference.values()]
    np.testing.assert_allclose([result.intercept, *result.x], expected.params, rtol=1e-7)
    np.testing.assert_allclose([each.standard_error for each in found], expected.bse, rtol=1e-6)
    np.testing.assert_allclose([(each.lower, each.upper) for each in found], expected.conf_int(), rtol=1e-6)
    np.testing.assert_allclose(
        [result.dispersion, result.deviance, result.aic],
        [expected.scale, expected.deviance, expected.aic],
        rtol=1e-6,
    )


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("private", [False, True])
@pytest.mark.parametrize("roles", [{}, {"weights": "w", "offset": "o"}], ids=["plain", "roles"])
@pytest.mark.parametrize("errors", ["classical", "robust", "site"])
def test_every_figure_matches_statsmodels(errors, roles, private):
    frame = generate()
    result = fit(frame, errors=errors, private=private, **roles)
    assert_same(result, reference(frame, errors, **roles))
    assert result.null_deviance == pytest.approx(reference(frame, **roles, columns=["const"]).deviance)


@pytest.mark.parametrize(("shape", "scale"), [(2, 1e-9), (2, 1e9), (1e6, 1), (0.3, 1)])
def test_any_scale_and_dispersion_match_statsmodels(shape, scale):
    frame = generate(shape, scale)
    assert_same(fit(frame), reference(frame))


@pytest.mark.parametrize("algorithm", ["ipw-admm", "central-newton"])
def test_an_outlier_that_leaves_the_other_rows_no_curvature_is_fitted(algorithm):
    frame = generate()
    frame.loc[0, "y"] *= 1e15
    result = fit(frame, algorithm=algorithm)
    assert result.converged, result.reason
    scores = sm.add_constant(frame[["x0", "x1"]]).T @ (frame["y"] / result.predict(frame) - 1)
    np.testing.assert_allclose(scores, 0, atol=1e-8)


@pytest.mark.parametrize("algorithm", ["ipw-admm", "central-newton", "central-lbfgs"])
def test_ridge_matches_scikit_learn(algorithm):
    frames = [generate()[["x0", "x1", "y"]]]
    expected = pooled.fitted(GammaRegressor(alpha=0.3, solver="newton-cholesky", tol=1e-13), frames)
    result = fit(frames[0], l2=0.3, algorithm=algorithm)
    assert pooled.distance(result, expected, frames) <= 1e-6
    assert (result.converged, result.inference, result.aic) == (True, {}, None)


def test_the_lasso_meets_its_optimality_conditions():
    frame = generate()
    result = fit(frame, l1=0.4)
    pulls = sm.add_constant(frame[["x0", "x1"]]).T @ (frame["y"] / result.predict(frame) - 1) / len(frame)
    np.testing.assert_allclose(pulls[:2], [0, 0.4], atol=1e-6)
    assert (result.coefficients["x1"], abs(pulls["x1"]) < 0.4) == (0, True)


def test_a_fit_with_no_matrix_guesses_no_dispersion_or_aic():
    result = fit(generate(), algorithm="central-lbfgs")
    assert result.deviance == pytest.approx(reference(generate()).deviance)
    assert (result.inference, result.dispersion, result.aic) == ({}, None, None)


def test_an_exact_fit_says_so():
    frame = generate()
    result = fit(frame.assign(y=np.exp(2 + frame["x0"] - frame["x1"])))
    assert (result.converged, result.deviance, result.aic) == (True, 0, None)
    assert result.x == pytest.approx([1, -1])
    assert "fits every row exactly" in result.warnings[-1]


@pytest.mark.parametrize("value", [0, -2])
def test_a_target_that_is_not_positive_is_refused(value):
    frame = generate()
    frame.loc[70, "y"] = value
    with pytest.raises(InputError, match="Site site1: The target is zero or negative in 1 of 60 rows"):
        fit(frame)


def test_the_help_and_the_need_for_a_later_release_follow_from_the_family():
    assert "gamma" in OPTIONS["loss"].help.text
    job = Job(target="y", loss="gamma")
    assert (job.needs_level_3, job.level_3_flags) == (True, ["--loss gamma"])
    with pytest.raises(InputError, match=r"choose from .*gamma"):
        Job(target="y", loss="gama")


class OwnGamma(Loss):
    name = "gamma"
    dispersion = "fixed"  # a user's attribute is no trait

    def value(self, eta, y):
        return (eta - y) ** 2 / 2

    def slope(self, eta, y):
        return eta - y

    def curvature(self, eta, y):
        return np.ones_like(eta)


def test_a_users_loss_called_gamma_stays_theirs_and_each_model_keeps_its_own_link(monkeypatch):
    frame = generate()[["x0", "x1", "y"]]
    built_in = Model.parse(fit(frame).model.dump().encode())
    with monkeypatch.context() as patch:
        patch.setattr(losses._USERS, "_registered", {})
        register_loss(OwnGamma())
        own = fit(frame)
        request = request_for(Job(target="y", loss="gamma"), expect=None, patience=None, min_agents=None)
        assert Submission.of_request(request, Quorum(3)).job.loss == "gamma"
        assert (own.aic, own.inference, Job(target="y", loss="gamma").needs_level_3) == (None, {}, False)
        np.testing.assert_allclose(own.predict(frame), pooled.reference([frame]).fittedvalues, atol=1e-5)
        np.testing.assert_allclose(built_in.predict(frame), reference(frame).fittedvalues, rtol=1e-7)
    assert [json.loads(model.dump())["version"] for model in (own.model, built_in)] == [1, 4]
    with pytest.raises(InputError, match="means a user's own"):
        own.predict(frame)
    with pytest.raises(InputError, match="means a user's own"):
        Submission.of_request(request, Quorum(3))


def test_a_deputy_finishes_the_fit():
    frame = generate()[["x0", "x1", "y"]]
    story = Story(pooled.sources(pooled.split(frame, 4)), loss="gamma")
    story.play((2, story.world.kill_coordinator), seconds=60)
    assert story.leaders == ["coordinator", "site0"]
    model = story.models["site3"][-1]
    np.testing.assert_allclose(model.predict(frame), reference(frame).fittedvalues, rtol=1e-6)
