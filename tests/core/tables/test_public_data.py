"""The design matrices of the public data sets are those that pandas builds from the pooled files."""

import numpy as np
import pandas as pd
import pytest

from tests.core.tables.forms import pooled
from walkfit_core.errors import DataError
from walkfit_core.tables import ReadOptions, read_table, split_by

HEART = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"


def assert_same_design(layout, matrix, frame):
    expected = pd.get_dummies(frame, prefix_sep="=", drop_first=True)
    assert sorted(layout.terms) == sorted(expected.columns)
    np.testing.assert_array_equal(matrix, expected[list(layout.terms)].to_numpy(float))


def test_gas_turbine(public_data):
    paths = sorted(public_data.glob("gas-turbine/*.csv"))
    layout, matrix, y = pooled({path.stem: read_table(path) for path in paths}, "NOX", exclude=("CO",))
    frame = pd.concat(pd.read_csv(path).rename(columns=str.strip) for path in paths)
    assert_same_design(layout, matrix, frame.drop(columns=["NOX", "CO"]))
    np.testing.assert_array_equal(y, frame["NOX"])


def test_heart_disease(public_data):
    paths = sorted(public_data.glob("heart-disease/*.data"))
    names, exclude = tuple(HEART.split(",")), ("slope", "ca", "thal")
    sites = {path.name: read_table(path, ReadOptions(columns=names)) for path in paths}
    layout, matrix, y = pooled(sites, "num", exclude=exclude, binary=True, negative="0")
    frame = pd.concat(pd.read_csv(path, names=names, na_values="?") for path in paths)
    frame = frame.drop(columns=list(exclude)).dropna()
    assert len(y) == 740
    assert_same_design(layout, matrix, frame.drop(columns="num"))
    np.testing.assert_array_equal(y, frame["num"] != 0)


def test_penguins_by_island(public_data):
    path = public_data / "penguins" / "penguins.csv"
    layout, matrix, y = pooled(
        split_by([read_table(path)], "island"), "sex", exclude=("island",), binary=True
    )
    frame = pd.read_csv(path).dropna().sort_values("island", kind="stable")
    assert_same_design(layout, matrix, frame.drop(columns=["island", "sex"]))
    np.testing.assert_array_equal(y, frame["sex"] == "male")


def test_raw_penguins_have_an_identifier(public_data):
    sites = split_by([read_table(public_data / "penguins" / "penguins_raw.csv")], "Island")
    with pytest.raises(DataError, match="'Individual ID' looks like an identifier"):
        pooled(sites, "Body Mass (g)")
