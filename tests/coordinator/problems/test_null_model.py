"""With no intercept, R² and the null deviance are centred just when the columns span a constant."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests import pooled


def rows(loss="squared", levels=3, count=120):
    random = np.random.default_rng(2)
    x, weights = random.normal(2, 1, count), random.uniform(0.5, 2, count)
    target = {
        "squared": 10 + x / 5 + random.normal(size=count),
        "logistic": 1 * (x / 2 + random.logistic(size=count) > 0),
        "poisson": random.poisson(3 + x**2),
        "multinomial": random.choice(["ash", "elm", "oak"], count, p=[0.5, 0.3, 0.2]),
    }[loss]
    group = [f"g{index % levels}" for index in range(count)]
    return pd.DataFrame({"x": x, "g": group, "w": weights, "o": random.normal(0, 0.3, count), "y": target})


def indicators(frame):
    return pd.get_dummies(frame, columns=["g"], dtype=float)


DESIGNS = {
    "a category": lambda frame: frame,
    "0/1 columns": indicators,
    "a constant column": lambda frame: frame.assign(g=2.5),
    "shares that sum to 100": lambda frame: frame.assign(g=100 - frame["x"]),
    "too few indicators": lambda frame: indicators(frame).drop(columns="g_g0"),
    "nearly a constant": lambda frame: frame.assign(g=1e4 + frame["o"]),
}


def fit(frame, **job):
    unused = tuple({"w", "o"} - {job.get("weights"), job.get("offset")})
    result = pooled.simulate(pooled.split(frame), intercept=False, exclude=unused, **job)
    assert result.converged, result.reason
    return result


def design(frame):
    return pd.get_dummies(frame.drop(columns=["w", "o", "y"]), dtype=float)


@pytest.mark.parametrize("job", [{}, {"private": True, "weights": "w"}], ids=str)
@pytest.mark.parametrize("kind", DESIGNS)
def test_r_squared_is_statsmodels(kind, job):
    frame = DESIGNS[kind](rows())
    expected = sm.WLS(frame["y"], design(frame), frame["w"] if job else 1).fit()
    assert fit(frame, **job).r_squared == pytest.approx(expected.rsquared, rel=1e-6)


def test_so_it_is_for_a_wide_set_of_indicators():
    frame = indicators(rows(levels=140, count=420))
    assert fit(frame).r_squared == pytest.approx(sm.OLS(frame["y"], design(frame)).fit().rsquared, rel=1e-6)


@pytest.mark.parametrize(
    ("loss", "kind", "job"),
    [
        ("logistic", "a category", {}),
        ("logistic", "a category", {"curvature": "diagonal", "l2": 0.1}),
        ("logistic", "0/1 columns", {"offset": "o"}),
        ("poisson", "0/1 columns", {"private": True, "weights": "w"}),
        ("poisson", "a constant column", {"offset": "o", "weights": "w"}),
    ],
    ids=str,
)
def test_the_null_deviance_is_that_of_the_best_constant(loss, kind, job):
    frame = DESIGNS[kind](rows(loss))
    given = {"var_weights": frame.get(job.get("weights")), "offset": frame.get(job.get("offset"))}
    expected = sm.GLM(frame["y"], np.ones(len(frame)), pooled.FAMILIES[loss](), **given).fit(tol=1e-12)
    assert fit(frame, loss=loss, **job).null_deviance == pytest.approx(expected.deviance, rel=1e-9)


@pytest.mark.parametrize("kind", ["a category", "0/1 columns"])
def test_so_it_is_for_multinomial_loss(kind):
    frame = DESIGNS[kind](rows("multinomial"))
    counts = frame["y"].value_counts()
    expected = -2 * counts @ np.log(counts / len(frame))
    assert fit(frame, loss="multinomial").null_deviance == pytest.approx(expected, rel=1e-9)
