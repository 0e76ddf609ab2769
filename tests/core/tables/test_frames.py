import numpy as np
import pandas as pd
import pytest

from tests.core.tables.forms import pooled
from walkfit_core.errors import InputError
from walkfit_core.tables import as_table


def test_pandas_types_and_their_missing_values():
    frame = pd.DataFrame(
        {
            "count": pd.array([1, None, 3, 4, 5], "Int64"),
            "flag": pd.array([True, True, None, False, True], "boolean"),
            "name": pd.array(["a", "a", "a", "b", None], "string"),
            "code": pd.Categorical([7, 7, 7, 10, 7]),
            "when": pd.date_range("2024-01-01", periods=5, unit="ns"),
            "y": np.arange(5, dtype=np.float32),
        }
    )
    layout, matrix, y = pooled({"a": frame}, exclude=("when",))
    assert layout.terms == ("count", "flag", "name=b", "code=10")
    assert (matrix.tolist(), y.tolist()) == ([[1, 1, 0, 0], [4, 0, 1, 1]], [0, 3])
    with pytest.raises(InputError, match="holds dates"):
        pooled({"a": frame})


@pytest.mark.parametrize(
    "features",
    [
        np.array([[1, 2], [3, 4]]),
        [[1, "2"], [3.0, 4]],
        {"x0": [1, 3], "x1": (2, 4)},
        np.array([(1, 2), (3, 4)], [("x0", int), ("x1", float)]),
    ],
)
def test_pairs(features):
    layout, matrix, y = pooled({"a": as_table((features, np.array([[5], [6]])), "price")}, "price")
    assert (layout.terms, matrix.tolist(), y.tolist()) == (("x0", "x1"), [[1, 2], [3, 4]], [5, 6])


def test_masked_values_are_missing():
    assert pooled({"a": {"x": np.ma.array([1, -999], mask=[0, 1]), "y": [1, 2]}})[1].tolist() == [[1]]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.ones(3), "is not a table"),
        ({"x": [1, 2], "y": [1]}, "from 1 to 2 values"),
        ({"x": np.ones((2, 2))}, "2 dimensions"),
        ({"x": np.array([1j])}, "complex"),
        (({"y": [1]}, [2]), "already has a column 'y'"),
        ((pd.DataFrame({"x": [1, 2]}), pd.Series([1, 2], index=[1, 0])), "different indexes"),
    ],
)
def test_what_is_not_a_table(data, cause):
    with pytest.raises(InputError, match=cause):
        as_table(data)
