"""Separation is told from a far outlier, and the reason names the levels that cause it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests import pooled

CLASSES = np.array(["ash", "elm", "oak"])


def rows(loss, count=150):
    """A number and two categories. With multinomial loss, oak has the greatest slope."""
    random = np.random.default_rng(5)
    x = random.normal(size=count)
    target = {
        "logistic": 1 * (x + random.logistic(size=count) > 0),
        "poisson": random.poisson(np.exp(x / 2)),
        "multinomial": CLASSES[(np.outer(x, [0, 0.7, 1.4]) + random.gumbel(size=(count, 3))).argmax(axis=1)],
    }[loss]
    labels = {"ward": random.choice(list("ABC"), count), "sex": random.choice(list("fm"), count)}
    return pd.DataFrame({"x": x, **labels, "y": target})


def with_outlier(frame, x, y):
    return pd.concat([frame, pd.DataFrame([{"x": x, "ward": "B", "sex": "f", "y": y}])], ignore_index=True)


def cause(frame, loss, **job):
    result = pooled.simulate(pooled.split(frame), loss=loss, **job)
    assert (result.status, result.reason[:20]) == ("failed", "Perfect separation: "), result.reason
    assert "not proved" not in result.reason
    return result.reason[20:].partition(", so the coefficients grow")[0]


@pytest.mark.parametrize(
    ("far", "label", "sites", "job"),
    [
        (1e5, "oak", 3, {}),
        (1e7, "oak", 1, {}),
        (-1e9, "ash", 2, {}),
        (1e10, "oak", 3, {"private": True}),
        (1e12, "oak", 3, {"algorithm": "central-newton"}),
    ],
)
def test_an_outlier_that_is_predicted_surely_leaves_the_multinomial_fit_of_the_other_rows(
    far, label, sites, job
):
    frame = rows("multinomial")
    design = sm.add_constant(pd.get_dummies(frame[["x", "ward", "sex"]], drop_first=True, dtype=float))
    expected = sm.MNLogit(frame["y"], design).fit(tol=1e-12, disp=False)
    result = pooled.simulate(pooled.split(with_outlier(frame, far, label), sites), loss="multinomial", **job)
    assert result.converged, result.reason
    assert [warning for warning in result.warnings if "missing-value code" not in warning] == []
    np.testing.assert_allclose(result.x, expected.params.T.to_numpy().ravel(), rtol=1e-7)
    np.testing.assert_allclose(list(result.standard_errors.values()), expected.bse.T.stack(), rtol=1e-6)


@pytest.mark.parametrize("far", [1e7, 1e9, 1e11])
def test_an_outlier_that_stays_in_doubt_is_not_separation_and_no_current_agent_is_called_old(far):
    """Its class is elm, so it holds oak's slope down to elm's."""
    result = pooled.simulate(pooled.split(with_outlier(rows("multinomial"), far, "elm")), loss="multinomial")
    assert "Perfect separation" not in result.summary()
    assert "upgrade" not in result.summary()
    assert result.converged or far > 1e7
    assert result.coefficients["oak: x"] == pytest.approx(result.coefficients["elm: x"], abs=1e-4)


@pytest.mark.parametrize(
    ("loss", "outcomes", "job", "expected"),
    [
        ("logistic", {"A": 0}, {}, "'ward=A' (the reference level) has no events"),
        ("logistic", {"A": 0}, {"private": True}, "'ward=A' (the reference level) has no events"),
        ("logistic", {"A": 0}, {"intercept": False}, "'ward=A' has no events"),
        ("logistic", {"A": 1}, {}, "'ward=A' (the reference level) has only events"),
        ("logistic", {"f": 0}, {}, "'sex=f' (the reference level) has no events"),
        ("logistic", {"f": 0}, {"intercept": False}, "'sex=f' (the reference level) has no events"),
        ("logistic", {"m": 0}, {}, "'sex=m' has no events"),
        (
            "logistic",
            {"A": 0, "C": 1},
            {},
            "'ward=A' (the reference level) has no events, 'ward=C' has only events",
        ),
        (
            "poisson",
            {"A": 0, "B": 0},
            {},
            "'ward=A' (the reference level) has no events, 'ward=B' has no events",
        ),
        (
            "poisson",
            {"A": 0, "f": 0},
            {},
            "'ward=A' (the reference level) has no events, 'sex=f' (the reference level) has no events",
        ),
        ("multinomial", {"A": "elm"}, {}, "'ward=A' (the reference level) has only rows of class 'elm'"),
        ("multinomial", {"C": "ash"}, {"private": True}, "'ward=C' has only rows of class 'ash'"),
    ],
)
def test_the_levels_with_one_outcome_are_named_and_no_others(loss, outcomes, job, expected):
    frame = rows(loss)
    for level, outcome in outcomes.items():
        frame.loc[(frame["ward"] == level) | (frame["sex"] == level), "y"] = outcome
    assert cause(frame, loss, **job) == expected


def test_a_level_that_lacks_a_class_is_named_beside_a_far_outlier():
    frame = with_outlier(rows("multinomial"), 1e9, "oak")
    frame.loc[(frame["ward"] == "A") & (frame["y"] == "ash"), "y"] = "elm"
    assert cause(frame, "multinomial") == "'ward=A' (the reference level) has no rows of class 'ash'"


def test_levels_that_separate_only_together_are_not_said_to_lack_events():
    frame = rows("logistic").query("ward != 'C'").copy()
    frame.loc[(frame["ward"] == "A") & (frame["sex"] == "f"), "y"] = 0
    frame.loc[(frame["ward"] == "B") & (frame["sex"] == "m"), "y"] = 1
    assert cause(frame, "logistic").endswith("can predict some or all of the rows exactly")
