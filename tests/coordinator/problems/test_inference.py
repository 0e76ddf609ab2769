"""Weights, offsets, kinds of errors and warnings, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import ElasticNet, Lasso

from tests import pooled
from walkfit import InputError


def with_roles(frames):
    random = np.random.default_rng(7)
    return [
        frame.assign(w=random.uniform(0.2, 5, len(frame)), o=random.normal(1, 1.5, len(frame)))
        for frame in frames
    ]


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("errors", ["classical", "robust", "site"])
@pytest.mark.parametrize("loss", pooled.FAMILIES)
def test_weights_and_an_offset_match_statsmodels(loss, errors):
    frames = with_roles(pooled.generate([60, 90, 0, 40, 75], 2, loss))
    job = {"loss": loss, "errors": errors, "weights": "w", "offset": "o"}
    result = pooled.simulate(frames, **job)
    pooled.assert_same_inference(result.to_dict(), frames, **job)
    assert "var_weights" in result.summary()


def test_an_exposure_is_an_offset_of_its_logarithm():
    frames = [
        f.assign(o=np.exp(4 * f["o"])).drop(columns="w")
        for f in with_roles(pooled.generate([80] * 2, 2, "poisson"))
    ]
    result = pooled.simulate(frames, loss="poisson", exposure="o")
    logged = [frame.assign(o=np.log(frame["o"])) for frame in frames]
    pooled.assert_same_inference(result.to_dict(), logged, loss="poisson", offset="o")


@pytest.mark.parametrize("job", [{"curvature": "diagonal"}, {"algorithm": "extra"}], ids=str)
def test_other_methods_take_weights_and_an_offset_too(job):
    frames = with_roles(pooled.generate([60, 90], 2))
    result = pooled.simulate(frames, weights="w", offset="o", **job)
    expected = pooled.simulate(frames, weights="w", offset="o")
    assert result.coefficients == pytest.approx(expected.coefficients, rel=1e-5)
    assert result.aic == pytest.approx(expected.aic)


def test_a_penalty_is_set_against_the_weighted_mean_loss():
    frames = [frame.drop(columns="o") for frame in with_roles(pooled.generate([60, 90], 4))]
    rows, model = pd.concat(frames), ElasticNet(alpha=0.3, l1_ratio=1 / 3, tol=1e-14, max_iter=10**5)
    model.fit(rows.filter(like="x"), rows["y"], sample_weight=rows["w"])
    result = pooled.simulate(frames, weights="w", l1=0.1, l2=0.2)
    assert list(result.coefficients.values()) == pytest.approx(model.coef_, rel=1e-8)


def test_overdispersed_counts_are_warned_of_unless_the_errors_allow_for_them():
    frames = pooled.generate([150, 150], 2, "poisson")
    assert pooled.simulate(frames, loss="poisson").warnings == []
    frames = [frame.assign(y=9 * frame["y"]) for frame in frames]
    result = pooled.simulate(frames, loss="poisson")
    (warning,) = result.to_dict()["warnings"]
    assert f"about {result.dispersion**0.5:.2g} times too small; use --errors robust" in warning
    assert f"Warning: {warning}" in result.summary()
    assert pooled.simulate(frames, loss="poisson", errors="robust").warnings == []


def test_clustering_by_few_sites_is_warned_of_and_by_one_is_refused():
    assert "only 3 sites" in pooled.simulate(pooled.generate([20] * 3), errors="site").warnings[0]
    assert (
        pooled.simulate(pooled.generate([5] * 30), errors="site", algorithm="central-newton").warnings == []
    )
    with pytest.raises(InputError, match="two sites or more"):
        pooled.simulate(pooled.generate([20, 0]), errors="site")


def test_a_clustered_error_that_is_only_rounding_is_left_out():
    """With a term for each site, every site's score is zero."""
    frames = [frame[["y"]].assign(site=f"s{index}") for index, frame in enumerate(pooled.generate([20] * 3))]
    result = pooled.simulate(frames, errors="site")
    assert (result.status, result.standard_errors) == ("converged", {})
    assert any("cannot be told from rounding" in text for text in result.warnings)


def test_the_same_rows_under_two_names_are_warned_of():
    first, second = pooled.generate([20, 20])
    (warning,) = pooled.simulate([first, second, first]).warnings
    assert warning.startswith("Sites site0, site2 have identical")


def test_a_warning_that_sites_share_is_given_once_with_their_names():
    frames = with_roles(pooled.generate([20] * 3))
    for frame in frames[1:]:
        frame.loc[0, "w"] = 0
    (warning,) = pooled.simulate(frames, weights="w").warnings
    assert warning.startswith("Sites site1, site2: The weight is 0 in 1 of 20 rows")


def grouped(rows=120):
    random = np.random.default_rng(2)
    return pd.DataFrame({"x": random.normal(1e6, 1, rows), "g": random.choice(list("abcd"), rows)}), random


@pytest.mark.parametrize("algorithm", ["ipw-admm", "central-newton"])
@pytest.mark.parametrize("kind", ["twins", "indicators", "twins among many"])
def test_a_lasso_with_many_optima_finds_one_and_says_so(kind, algorithm):
    frame, random = grouped(12 if kind == "twins among many" else 120)
    target = frame["x"] - 1e6 + frame["g"].map(ord) + random.normal(0, 0.3, len(frame))
    frame = pd.get_dummies(frame, dtype=float, drop_first=kind != "indicators")
    if kind != "indicators":
        frame = frame.assign(twin=frame["x"])
    if kind == "twins among many":
        frame = frame.assign(**{f"n{index}": random.normal(size=12) for index in range(12)})
    result = pooled.simulate(pooled.split(frame.assign(y=target)), l1=0.05, algorithm=algorithm)
    expected = Lasso(alpha=0.05, tol=1e-14, max_iter=10**6).fit(frame, target)
    assert result.converged, result.reason
    assert result.predict(frame) == pytest.approx(expected.predict(frame), abs=1e-6)
    assert sum(map(abs, result.coefficients.values())) == pytest.approx(np.abs(expected.coef_).sum())
    assert "not unique" in result.warnings[0]


@pytest.mark.parametrize("curvature", ["auto", "diagonal"])
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize(("level", "named"), [("c", "'g=c'"), ("a", "'g=a' (the reference level)")])
def test_a_level_with_no_events_is_named_within_a_few_epochs(level, named, loss, curvature):
    frame, random = grouped()
    frames = pooled.split(frame.assign(y=random.integers(0, 2, 120) * (frame["g"] != level)))
    result = pooled.simulate(frames, loss=loss, curvature=curvature)
    assert result.status == "failed"
    assert f"Perfect separation: {named} has no events, so" in result.reason
    assert result.epochs <= 20


def test_separation_is_proved_beside_an_outlier_and_under_weights():
    frame, random = grouped()
    frame = frame.assign(y=1 * (frame["x"] > 1e6), w=random.uniform(1e-4, 1e-3, 120))
    frame.loc[frame["x"].idxmax(), "x"] = 1e12
    result = pooled.simulate(pooled.split(frame.drop(columns="g")), loss="logistic", weights="w")
    assert "Perfect separation: 'x' can" in result.reason
    overlapping = frame.drop(columns="g").assign(y=lambda rows: rows["y"] ^ (rows.index < 9))
    assert pooled.simulate(pooled.split(overlapping), loss="logistic", weights="w").converged


@pytest.mark.parametrize("job", [{}, {"curvature": "diagonal", "tolerance": 1e-9}, {"l1": 1e-12}])
def test_a_large_target_rounds_neither_its_offset_nor_its_null_model(job):
    x, shift, noise = np.random.default_rng(4).normal(size=(3, 45))
    frame = pd.DataFrame({"x": x, "shift": shift / 3, "y": 4e14 + x + noise})
    result = pooled.simulate(pooled.split(frame), offset="shift", **job)
    fit = pooled.reference([pd.DataFrame({"x": x, "y": (frame.y - 4e14) - frame["shift"]})])
    assert result.status == "converged"
    assert [result.coefficients["x"], result.null_deviance, result.r_squared] == pytest.approx(
        [fit.params["x"], fit.centered_tss, fit.rsquared], rel=1e-7
    )


def test_a_target_whose_squares_underflow_is_not_called_an_exact_fit():
    frames = [frame.assign(y=frame.y * 1e-170) for frame in pooled.generate([10, 10])]
    with pytest.raises(InputError, match="'y' are too small to square"):
        pooled.simulate(frames)


def test_clustered_errors_warn_of_a_term_that_one_site_has():
    frames = [
        frame.assign(own=float(at == 0), pair=float(at < 2))
        for at, frame in enumerate(pooled.generate([20, 20, 20, 20]))
    ]
    frames.append(frames[0].iloc[:0])
    [warning] = [text for text in pooled.simulate(frames, errors="site").warnings if "only one site" in text]
    assert ("'own'" in warning, "'pair'" in warning) == (True, False)


def test_a_fit_with_no_row_to_spare_says_why_it_has_no_standard_errors():
    result = pooled.simulate(pooled.generate([2, 2]))
    assert (result.status, result.inference) == ("converged", {})
    assert any("as many coefficients as rows" in text for text in result.warnings)


def test_rows_of_weight_zero_are_not_said_to_be_missing():
    frames = [frame.assign(w=np.arange(10) % 5) for frame in pooled.generate([10, 10])]
    assert (
        "4 more dropped for missing values or a weight of 0" in pooled.simulate(frames, weights="w").summary()
    )
