"""Public data sets, through the command line and real gRPC, with no tuning flag."""

import json

import pandas as pd
import pytest

from tests import pooled
from tests.fleet import walkfit

HEART_COLUMNS = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"


def check(arguments, rows, target, loss, agents):
    finished = walkfit("fit", *arguments, "--target", target, "--loss", loss, "--json")
    assert finished.returncode == 0, finished.stderr
    result, complete = json.loads(finished.stdout), rows.dropna()
    expected = pooled.reference([complete], target, loss)
    assert (result["status"], len(result["agents"])) == ("converged", agents)
    assert (result["rows"], result["rows_dropped"]) == (len(complete), len(rows) - len(complete))
    assert result["hops"] <= 100 * agents
    assert pooled.distance(result, expected.params, [complete]) <= 1e-6
    assert result["standard_errors"] == pytest.approx(dict(expected.bse.drop("const")), rel=1e-5)
    return result, expected


def test_gas_turbine(public_data):
    files = sorted(public_data.glob("gas-turbine/*.csv"))
    rows = pd.concat(pd.read_csv(file).rename(columns=str.strip) for file in files).drop(columns="CO")
    check([*files, "--exclude", "CO"], rows, "NOX", "squared", 5)


def test_parkinsons_telemonitoring(public_data):
    file = public_data / "parkinsons-telemonitoring" / "parkinsons_updrs.data"
    rows = pd.read_csv(file).drop(columns=["subject#", "motor_UPDRS"])
    check([file, "--site-column", "subject#", "--exclude", "motor_UPDRS"], rows, "total_UPDRS", "squared", 42)


def test_heart_disease(public_data):
    files = sorted(public_data.glob("heart-disease/*.data"))
    rows = pd.concat(pd.read_csv(file, names=HEART_COLUMNS.split(","), na_values="?") for file in files)
    rows = rows.drop(columns=["slope", "ca", "thal"]).assign(num=lambda rows: rows["num"] != 0)
    flags = ["--columns", HEART_COLUMNS, "--exclude", "slope,ca,thal", "--negative", "0"]
    result, expected = check([*files, *flags], rows, "num", "logistic", 4)
    assert {"const": result["intercept"], **result["coefficients"]} == pytest.approx(
        dict(expected.params), rel=1e-5
    )


@pytest.mark.parametrize(("target", "loss"), [("body_mass_g", "squared"), ("sex", "logistic")])
def test_penguins(public_data, target, loss):
    file = public_data / "penguins" / "penguins.csv"
    raw = pd.read_csv(file).drop(columns="island")
    rows = pd.get_dummies(raw.dropna(), prefix_sep="=", drop_first=True, dtype=float).reindex(raw.index)
    rows = rows.rename(columns={"sex=male": "sex"} if target == "sex" else {})
    result, expected = check([file, "--site-column", "island"], rows, target, loss, 3)
    assert {"const": result["intercept"], **result["coefficients"]} == pytest.approx(
        dict(expected.params), rel=1e-5
    )
