"""Public data sets, through the command line and real gRPC, with no tuning flag, private and open."""

import json

import numpy as np
import pandas as pd
import pytest

from tests import pooled
from tests.fleet import walkfit

HEART_COLUMNS = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"


def check(arguments, rows, target, loss, agents):
    _check([*arguments, "--private"], rows, target, loss, agents)
    return _check(arguments, rows, target, loss, agents)


def _check(arguments, rows, target, loss, agents):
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


def fit_json(*arguments):
    finished = walkfit("fit", *arguments, "--json")
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)


def test_weights_an_offset_and_errors_by_device_on_parkinsons(public_data):
    file, features = (
        public_data / "parkinsons-telemonitoring" / "parkinsons_updrs.data",
        ["sex", "HNR", "DFA", "PPE"],
    )
    job = {"target": "total_UPDRS", "weights": "age", "offset": "motor_UPDRS", "errors": "site"}
    flags = [f"--{name}={value}" for name, value in job.items()]
    result = fit_json(file, "--site-column", "subject#", "--features", ",".join(features), *flags)
    columns = [*features, "total_UPDRS", "age", "motor_UPDRS"]
    pooled.assert_same_inference(
        result, [rows[columns] for _, rows in pd.read_csv(file).groupby("subject#")], **job
    )
    assert result["warnings"] == []


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize(
    "job",
    [
        {"target": "exang", "loss": "logistic", "weights": "age", "offset": "oldpeak", "errors": "robust"},
        {"target": "num", "loss": "poisson", "weights": "cp", "exposure": "age", "errors": "classical"},
        {"target": "num", "loss": "poisson", "exposure": "age", "errors": "site"},
    ],
    ids=lambda job: f"{job['loss']}, {job['errors']}",
)
def test_weights_offsets_and_errors_on_heart_disease(public_data, job):
    files, features = sorted(public_data.glob("heart-disease/*.data")), ["sex", "thalach"]
    flags = [f"--{name}={value}" for name, value in job.items()]
    result = fit_json(*files, "--columns", HEART_COLUMNS, "--features", ",".join(features), *flags)
    columns = features + [job[role] for role in ("target", "weights", "offset", "exposure") if role in job]
    frames = [
        pd.read_csv(file, names=HEART_COLUMNS.split(","), na_values="?")[columns].dropna() for file in files
    ]
    if exposure := job.get("exposure"):
        frames = [frame.assign(**{exposure: np.log(frame[exposure])}) for frame in frames]
    pooled.assert_same_inference(
        result, frames, **{key.replace("exposure", "offset"): job[key] for key in job}
    )
