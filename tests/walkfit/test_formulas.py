"""--formula and --where, from the flags to the model file, against patsy and statsmodels."""

import io
import json
import random

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import walkfit
from tests import pooled
from tests.fleet import wait_for
from tests.fleet import walkfit as command
from tests.standing import standing
from walkfit_core.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::walkfit.FitWarning")


def log_of(rows, seed=0):
    draw = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "a": draw.uniform(0.5, 4, rows),
            "b": draw.normal(size=rows),
            "g": draw.choice(["low", "mid", "top"], rows),
            "h": draw.choice(["on", "off"], rows),
            "k": draw.integers(1, 4, rows),
            "flag": draw.random(rows) < 0.5,
            "t": pd.Timestamp("2024-01-01") + pd.to_timedelta(draw.integers(0, 366 * 86400, rows), "s"),
        }
    )
    eta = np.log(frame["a"]) + 0.4 * frame["b"] * (frame["g"] == "mid") - 0.3 * (frame["h"] == "on")
    return frame.assign(y=np.exp(0.5 * eta + draw.normal(0, 0.3, rows)))


LOG = log_of(1200)

#: What patsy needs, to read the same text.
FUNCTIONS = {name: getattr(np, name) for name in ("log", "log1p", "sqrt", "exp", "abs", "sin", "cos", "pi")}
FUNCTIONS |= {
    "hour": lambda t: t.dt.hour,
    "weekday": lambda t: t.dt.day_of_week,
    "month": lambda t: t.dt.month,
}
FUNCTIONS |= {"C": lambda x, ref=None: patsy.builtins.C(x, patsy.Treatment(ref))}


def design(formula, frame):
    return patsy.dmatrices(formula, frame, patsy.EvalEnvironment([FUNCTIONS]), return_type="dataframe")


def fit(frame=LOG, **options):
    return walkfit.fit(pooled.split(frame), on="simulator", **{"algorithm": "central-newton", **options})


def assert_same_fit(result, formula, frame, family=None):
    y, x = design(formula, frame)
    expected = sm.GLM(y.iloc[:, -1], x, family).fit(tol=1e-12)
    assert result.converged, result.reason
    assert (result.rows, len(result.coefficients)) == (
        len(x),
        len(x.columns.drop("Intercept", errors="ignore")),
    )
    stored = Model.parse(result.model.dump().encode())
    np.testing.assert_allclose(
        stored.predict(frame.loc[x.index]), expected.fittedvalues, rtol=1e-6, atol=1e-7
    )
    return expected


#: Each list has ways to use one column, of which a formula takes one.
FACTORS = [
    ["a", "log(a)", "sqrt(a)", "log1p(a)", "I(1 / a)", "I(a ** 2 - a % 2)", "I(a > 2)"],
    ["b", "abs(b)", "exp(b)", "sin(b)", "cos(2 * b)", "I(-b ** 3)"],
    ["g", "C(g)", "C(g, ref='top')"],
    ["h", "flag", "C(h, ref='on')"],
    ["k", "C(k)", "C(k, ref=2)"],
    ["hour(t)", "weekday(t)", "month(t)", "sin(2 * pi * hour(t) / 24)", "C(weekday(t) < 4)"],
]

#: Each is also a query of pandas, once its times are spelled as pandas spells them.
CONDITIONS = [
    "a > 0.8",
    "-1.5 < b <= 2",
    "abs(b) < a",
    "not (b > 1.2)",
    "t >= '2024-02-10'",
    "month(t) not in [3, 7]",
]


def random_job(seed):
    draw = random.Random(seed)
    factors = [draw.choice(ways) for ways in draw.sample(FACTORS, 4)]

    def term():
        some = draw.sample(factors, 3)
        forms = [
            "{}",
            "{}",
            "{}:{}",
            "{} * {}",
            "({} + {} + {})**2",
            "({} + {}):{}",
            "{}:{}:{}",
            "{} * {} * {}",
        ]
        return draw.choice(forms).format(*some)

    right = " + ".join(term() for _ in range(draw.randint(1, 3)))
    right += draw.choice(["", "", f" - {factors[0]}:{factors[1]}", f" + {factors[1]} - {factors[0]}"])
    formula = (
        f"{draw.choice(['y', 'log(y)', 'I(y - a ** 4)'])} ~ {right}{draw.choice(['', '', ' + 0', ' - 1'])}"
    )
    return formula, draw.choice([" and ", " or "]).join(draw.sample(CONDITIONS, draw.randint(1, 2)))


@pytest.mark.parametrize("seed", range(30))
def test_a_random_formula_and_filter_give_the_fitted_values_of_patsy(seed):
    formula, where = random_job(seed)
    frame = LOG.assign(
        b=LOG["b"].mask(LOG.index % 50 == 0) if "b" not in where.replace("abs", "") else LOG["b"]
    )
    kept = frame.query(where.replace("month(t)", "t.dt.month"), engine="python")
    assert_same_fit(fit(frame, formula=formula, where=where, private=seed % 3 == 0), formula, kept)


def test_coefficients_have_the_names_and_the_meaning_of_the_terms():
    formula = "y ~ log(a) + b * C(g, ref='mid')"
    result = fit(formula=formula, algorithm="")
    expected = assert_same_fit(result, formula, LOG)
    assert list(result.coefficients) == ["log(a)", "b", "C(g)=low", "C(g)=top", "b:C(g)=low", "b:C(g)=top"]
    order = [3, 4, 1, 2, 5, 6]
    np.testing.assert_allclose(list(result.coefficients.values()), expected.params.iloc[order], rtol=1e-6)
    np.testing.assert_allclose(list(result.standard_errors.values()), expected.bse.iloc[order], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "loss"), [("I(y > 1.3) ~ log(a) + b:g", "logistic"), ("k ~ 0 + g:h + sqrt(a)", "poisson")]
)
def test_other_losses_take_a_formula(formula, loss):
    result = fit(formula=formula, loss=loss)
    expected = assert_same_fit(result, formula, LOG, pooled.FAMILIES[loss]())
    assert result.null_deviance == pytest.approx(expected.null_deviance)


def test_separation_is_traced_to_an_interaction():
    frame = LOG[:300].assign(y=(LOG["y"] > 1.3) | (LOG["g"] == "top") & (LOG["h"] == "on"))
    with pytest.warns(walkfit.NotConvergedWarning, match="Perfect separation: 'g=top:h=on' can predict"):
        fit(frame, formula="y ~ g * h + bs(a, df=4) + b:h", loss="logistic")


def test_multinomial_loss_takes_a_formula():
    expected = smf.mnlogit("k ~ np.log(a) * h", LOG).fit(disp=False).predict(LOG)
    np.testing.assert_allclose(
        fit(formula="k ~ log(a) * h", loss="multinomial").model.predict(LOG), expected, atol=1e-6
    )


def test_the_second_half_of_a_pair_is_the_column_of_a_transformed_target():
    pair = LOG[["a", "b"]].to_numpy(), LOG["y"].to_numpy()
    result = walkfit.fit(pair, formula="log(y) ~ x0 * x1", agents=2, on="simulator")
    np.testing.assert_allclose(result.predict(pair[0]), smf.ols("np.log(y) ~ a * b", LOG).fit().fittedvalues)


def test_a_dot_is_every_column_that_has_no_other_part():
    frame = LOG[["y", "a", "b", "k", "g", "t"]].assign(T=LOG["b"] ** 2, Y=LOG["a"] ** 2, w=LOG["k"] / 2)
    result = fit(frame, formula="log(y) ~ . - t - B + a:k", weights="w", exclude=["g"], categorical=["k"])
    expected = smf.wls("np.log(y) ~ a * C(k) + T + Y", frame, weights=frame["w"]).fit()
    assert list(result.coefficients) == ["a", "k=2", "k=3", "T", "Y", "a:k=2", "a:k=3"]
    np.testing.assert_allclose(
        result.model.predict(frame.drop(columns=["y", "w", "t"])), expected.fittedvalues
    )


@pytest.mark.parametrize(("formula", "terms"), [("y ~ .", ["a"]), ("y ~ a + h", ["a", "h=on"])])
def test_the_site_column_is_in_a_formula_only_by_name(formula, terms):
    result = walkfit.fit(LOG[["y", "a", "h"]][:60], site_column="h", formula=formula, on="simulator")
    assert list(result.coefficients) == terms


def test_a_filter_needs_no_formula_and_drops_rows_that_it_cannot_decide():
    frame = LOG[["y", "a", "b", "h"]].astype({"a": object})
    frame.loc[frame["h"] == "off", "a"] = "broken"
    frame.loc[:9, ["h", "a"]] = None, 1.0
    result = fit(frame, features=["a"], where="h != 'OFF' and b > 0 and log(b) < 0.5")
    passing = frame[frame["b"].between(0, np.exp(0.5))]
    assert_same_fit(result, "y ~ a", passing[passing["h"] == "on"].astype({"a": float}))
    assert result.rows_dropped == passing["h"].isna().sum() > 0


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ bs(a, knots=[1.5, 3]) + b",
        "y ~ bs(exp(2.5 * b), knots=[0.2, 1])",
        "y ~ g * bs(b, knots=[0], degree=2)",
        "y ~ bs(I(1e9 + 1e4 * a), knots=[1000020000]) + bs(b, df=3)",
        "y ~ 0 + bs(a, knots=[2], degree=1, lower_bound=0, upper_bound=5):b",
    ],
)
@pytest.mark.parametrize("private", [False, True])
def test_a_spline_with_given_knots_has_the_fitted_values_of_patsy(formula, private):
    assert_same_fit(fit(formula=formula, private=private), formula, LOG)


@pytest.mark.parametrize(
    "x", [LOG["a"], np.exp(2.5 * LOG["b"]), LOG["t"].dt.hour], ids=["even", "skewed", "whole"]
)
@pytest.mark.parametrize("private", [False, True])
def test_knots_from_totals_lie_near_the_quantiles_and_are_no_value_of_a_row(x, private):
    frame = LOG.assign(x=x).sort_values("x")
    result = fit(frame, formula="y ~ bs(x, df=6) + h", private=private)
    knots = json.loads(result.model.dump())["layout"]["features"][0]["spline"]["knots"]
    np.testing.assert_allclose([(x < knot).mean() for knot in knots[1:-1]], [0.25, 0.5, 0.75], atol=0.03)
    assert not np.isin(knots, x).any()
    assert_same_fit(result, f"y ~ bs(x, knots={knots[1:-1]}) + h", frame)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"formula": "y ~ a", "target": "b"}, "names the target"),
        ({"formula": "y ~ a", "features": ["b"]}, "names the features"),
        ({"formula": "y ~ 1 + a", "intercept": False}, "asks for an intercept"),
        ({"formula": "y ~ 0"}, "no features and no intercept"),
        ({"formula": "y ~ log(a) + b", "exclude": ["a"]}, "take its terms out of the formula"),
        ({"formula": "C(h, ref='on') ~ a", "loss": "logistic"}, "the target takes no ref="),
        ({"formula": "y ~ a * g - A:g"}, "one column for both 'a' and 'A'"),
        ({"formula": "y ~ . - tt"}, "no column 'tt'"),
        ({"formula": "y ~ C(g, ref='none')"}, "no level"),
        ({"formula": "y ~ C(g, ref='low') + C(g):b"}, "would both be called"),
        ({"formula": "y ~ log(g)"}, "text stands where a number should be"),
        ({"formula": "y ~ t"}, r"holds dates or times.*hour\(\)"),
        ({"formula": "y ~ C(t):C(a):C(b)"}, "limit"),
        ({"formula": "y ~ bs(k, df=8)"}, "too few different values"),
        ({"formula": "y ~ 0 + bs(a, df=4)"}, "give lower_bound="),
        ({"formula": "y ~ bs(a, df=4, upper_bound=3.9)"}, r"row \d+: bs.* outside its bounds"),
        ({"features": ["a"], "where": "a > 9"}, "--where keeps no row"),
        ({"features": ["a"], "last": "3d"}, "--time and --last go together"),
    ],
)
def test_a_job_that_cannot_be_fitted_as_written_is_refused(options, complaint):
    with pytest.raises(walkfit.InputError, match=complaint):
        fit(**options)


@pytest.mark.parametrize(
    "term", ["log(a)", "sqrt(a)", "log1p(a)", "I(b / (a + 7.125))", "I(a ** 0.5)", "exp(-1e2 * a)"]
)
def test_a_value_outside_a_domain_is_an_error_with_its_line_and_not_its_value(term, tmp_path):
    frame = LOG[:90].assign(a=LOG["a"].mask(LOG.index == 40, -7.125))
    files = list(pooled.write(pooled.split(frame), tmp_path).values())
    with pytest.raises(walkfit.InputError, match=r"Site site1: .*site1\.csv, line 12: ") as caught:
        walkfit.fit(files, formula=f"y ~ {term}", where="b > -9 and t != '2024-01-01'", on="simulator")
    assert "-7.125" not in str(caught.value)


def test_predict_passes_over_a_row_outside_a_domain_only_if_the_filter_drops_it():
    model = fit(formula="y ~ log(b)", where="b > 0 and h == 'on'").model
    assert np.isnan(model.predict({"b": [1, 2, -1], "h": ["on", "off", "on"]})).tolist() == [
        False,
        False,
        True,
    ]
    with pytest.raises(walkfit.InputError, match=r"row 2: log\(b\) needs a value above 0"):
        model.predict({"b": [1, -1]})


@pytest.mark.parametrize("terms", [{"features": ["a", "g"]}, {"formula": "y ~ sqrt(a) * C(g)"}])
def test_predict_passes_over_labels_and_text_that_the_filter_kept_out_of_the_fit(terms):
    frame = LOG[:150].assign(a=LOG["a"].astype(object).mask(LOG["h"] == "off", "broken"))
    passing = (frame["g"] != "top") & (frame["h"] == "on")
    model = fit(frame, where="g != 'top' and h == 'on'", **terms).model
    ols = smf.ols("y ~ np.sqrt(a) * g" if "formula" in terms else "y ~ a + g", LOG[:150][passing])
    np.testing.assert_allclose(model.predict(frame), ols.fit().fittedvalues.reindex(frame.index))
    with pytest.raises(walkfit.InputError, match=r"row 2.*none of the model's 2 levels"):
        model.predict({"a": [1, 1], "g": ["top", "new"], "h": ["on", "on"]})
    with pytest.raises(walkfit.InputError, match=r"row 2.*text stands where a number"):
        model.predict({"a": ["broken", "broken", 1], "g": ["low"] * 3, "h": ["off", "on", "on"]})


def test_a_code_is_reported_though_a_transformation_hides_it():
    frame = LOG.assign(b=LOG["b"].mask(LOG.index % 100 == 0, -9999))
    assert "column 'b' has a value that looks like a missing-value code" in " ".join(
        fit(frame, formula="y ~ sin(b)").warnings
    )
    assert not fit(frame, formula="y ~ sin(b)", missing=-9999).warnings


def test_a_column_whose_name_is_code_stays_a_name():
    name = "__import__('os').getcwd() + `x`; --"
    frame = LOG[["y", "a", "b"]].rename(columns={"b": name})
    quoted = "`" + name.replace("`", "\\`") + "`"
    result = fit(frame, formula=f"y ~ . + abs({quoted})", where=f"{quoted} < 9")
    assert list(result.coefficients) == ["a", name, f"abs({quoted})"]
    expected = smf.ols("y ~ a + b + abs(b)", LOG).fit().fittedvalues
    np.testing.assert_allclose(Model.parse(result.model.dump().encode()).predict(frame), expected)


def test_a_column_cannot_pass_for_a_factor():
    with pytest.raises(walkfit.InputError, match="would both be called"):
        fit(LOG[["y", "a"]].assign(**{"log(a)": LOG["b"]}), formula="y ~ . - log(a)")


@pytest.fixture(scope="module")
def document():
    return fit(formula="y ~ log(a) * g + bs(b, df=4)").model.dump()


@pytest.mark.parametrize(
    "damage",
    [
        lambda model: model.update(formula="y ~ __import__('os').getcwd()"),
        lambda model: model.update(formula="y ~ " + "(" * 10**4),
        lambda model: model.update(formula=["y ~ a"]),
        lambda model: model.pop("formula"),
        lambda model: model["layout"]["blocks"][0].update(factors=[9]),
        lambda model: model["layout"]["blocks"][0].update(factors=["0"]),
        lambda model: model["layout"]["blocks"][0].update(all_levels=[]),
        lambda model: model["layout"]["features"][2]["spline"].update(degree=10**9),
        lambda model: model["layout"]["features"][2]["spline"]["knots"].reverse(),
        lambda model: model["layout"]["features"][2]["spline"].update(knots=[0, None, 2]),
    ],
)
def test_a_model_file_with_damaged_terms_is_refused(document, damage):
    damage(model := json.loads(document))
    with pytest.raises(walkfit.InputError, match="is damaged"):
        Model.parse(json.dumps(model).encode())


def test_the_air_quality_file_fits_as_it_stands_and_predict_takes_its_raw_rows(
    public_data, tmp_path, second_release
):
    path, model = public_data / "air-quality" / "AirQualityUCI.csv", tmp_path / "model.json"
    formula = "log(`NO2(GT)`) ~ log(`PT08.S1(CO)`) + T * RH + C(hour(Time)) + I(weekday(Date) >= 5)"
    flags = ["--formula", formula, "--where", 'Date >= "2004-04-01"', "--missing=-200", "--agents", 4]
    result = json.loads(command("fit", path, *flags, "--on", "simulator", "--json", "--out", model).stdout)

    air = pd.read_csv(path, sep=";", decimal=",").iloc[:, :15].dropna(subset="Date").replace(-200, np.nan)
    air["t"] = pd.to_datetime(air["Date"] + " " + air["Time"], format="%d/%m/%Y %H.%M.%S")
    expected = smf.ols(
        "np.log(Q('NO2(GT)')) ~ C(t.dt.hour) + I(t.dt.day_of_week >= 5) + np.log(Q('PT08.S1(CO)')) + T * RH",
        air[air["t"] >= "2004-04-01"],
    ).fit()
    assert (result["status"], result["rows"]) == ("converged", expected.nobs)
    for key, figures in {"coefficients": expected.params, "standard_errors": expected.bse}.items():
        np.testing.assert_allclose(sorted(result[key].values()), sorted(figures.iloc[1:]), rtol=1e-6)
    predicted = pd.read_csv(io.StringIO(command("predict", model, path).stdout))["prediction"]
    np.testing.assert_allclose(predicted.dropna(), expected.predict(air).dropna(), rtol=1e-7)
    assert "upgrade walkfit" in command("predict", model, path, program=second_release).stderr


def test_a_released_agent_is_left_out_and_a_device_predicts_from_raw_rows(fleet, second_release, tmp_path):
    frame = LOG.assign(t=pd.Timestamp.now("UTC") - pd.to_timedelta(LOG.index % 4 * 20, "D"))
    files, job = (
        pooled.write(pooled.split(frame, 2), tmp_path),
        {"time": "t", "last": "30d", "where": "b > 0"},
    )
    with standing(fleet.coordinator_address) as address:
        fleet.agent("site0", files["site0"], program=second_release)
        with walkfit.start_agent("site1", files["site1"], coordinator=address) as device:
            result = walkfit.connect(address).fit(formula="y ~ log(a) * g", expect=2, min_agents=1, **job)
            model = wait_for(lambda: device.model)
    assert "cannot take --formula or --where or --time or --last; upgrade" in result.agents_missing["site0"]
    kept = frame[600:].query("b > 0 and index % 4 < 2", engine="python")
    assert_same_fit(result, "y ~ log(a) * g", kept)
    np.testing.assert_array_equal(model.predict(files["site0"]), result.predict(files["site0"]))


def test_a_released_coordinator_refuses_a_filter(fleet, second_release):
    hub = fleet.start("coordinator", "--serve", "--listen", fleet.coordinator_address, program=second_release)
    with pytest.raises(walkfit.InputError, match="has no --where"):
        walkfit.connect(hub.address).fit(where="a > 0", expect=1)
