import csv
import io
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings

from tests.core.tables.forms import LEVELS, TERMS, expected_matrix, forms, tables
from tests.fleet import walkfit
from walkfit_core.errors import InputError
from walkfit_core.model import Model, write_predictions
from walkfit_core.tables import Feature, Layout, ReadOptions

VERSION_1 = Path(__file__).with_name("model-version-1.json")


@pytest.fixture
def model():
    return Model.load(VERSION_1)


def linear(features, weights, loss="squared"):
    layout = Layout("y", tuple(features))
    return Model(layout, loss, 1.0, dict(zip(layout.terms, weights, strict=True)), {}, "converged", rows=9)


def predictions_csv(model, path, **options):
    out = io.StringIO()
    write_predictions(model, path, ReadOptions(**options), out)
    return out.getvalue()


def test_a_version_1_file_predicts_and_is_saved_unchanged(model, tmp_path):
    data = {"species": ["Adelie", "gentoo", None, "Gentoo"], "mass": [2, 8, 1, None]}
    np.testing.assert_allclose(model.predict(data), [0.5, 1 / (1 + math.exp(-1)), np.nan, np.nan])
    np.testing.assert_array_equal(model.predict(pd.DataFrame(data)), model.predict(data))
    model.save(tmp_path / "model.json")
    assert (tmp_path / "model.json").read_text() == VERSION_1.read_text()


def test_coefficients_survive_a_file_exactly(tmp_path):
    model = linear([Feature("é"), Feature("b")], np.array([1 / 3, -5e-324]))
    model.save(tmp_path / "model.json")
    assert Model.load(tmp_path / "model.json") == model


def test_a_diverged_model_is_valid_json_but_does_not_predict(tmp_path):
    path = tmp_path / "model.json"
    replace(linear([Feature("x")], [math.inf]), status="diverged").save(path)
    assert '"x": null' in path.read_text()
    with pytest.raises(InputError, match="'diverged'"):
        Model.load(path).predict({"x": [1]})


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 5', "upgrade walkfit"),
        ('"version": 1', '"version": 2', "'weights' is absent"),
        ('"version": 1', '"version": "1"', "damaged"),
        ("walkfit-model", "other", "not a walkfit model"),
        ("{", "", "damaged"),
        ('"mass": 0.5', '"mass": "0.5"', "'mass' is not a number"),
        ('"mass": 0.5,', "", "do not match"),
        ('"Adelie"', "7", "a level is not text"),
        ('"layout"', '"outlay"', "'layout' is absent"),
    ],
)
def test_files_that_are_not_this_model(tmp_path, old, new, cause):
    path = tmp_path / "model.json"
    path.write_text(VERSION_1.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=cause):
        Model.load(path)


def test_paths_that_cannot_be_used(model, tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        Model.load(tmp_path / "absent.json")
    with pytest.raises(InputError, match="cannot be written"):
        model.save(tmp_path / "absent" / "model.json")


def test_arrays_are_read_by_position():
    model = linear([Feature("x0"), Feature("x1")], [1, -1], "poisson")
    np.testing.assert_allclose(model.predict(np.array([[2, 1], [0, 1]])), [math.exp(2), 1])
    with pytest.raises(InputError, match="3 columns and the model 2 features"):
        model.predict(np.ones((2, 3)))


def test_a_category_without_a_reference():
    model = linear([Feature("g", ("1", "2"), all_levels=True)], [10, 20])
    assert model.predict({"g": [2.0, 1.0]}).tolist() == [21, 11]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("mass,species\n1,Adelie\n\n2,Emperor\n", "line 4, column 'species': the label is none of"),
        ("mass,species\n1,Adelie\nl,Adelie\n", "line 3, column 'mass'"),
        ("mass,kind\n1,Adelie\n", "no column 'species'"),
    ],
)
def test_rows_that_cannot_be_predicted_stop_all_output(model, tmp_path, content, cause):
    (tmp_path / "new.csv").write_text(content)
    out = io.StringIO()
    with pytest.raises(InputError, match=cause):
        write_predictions(model, tmp_path / "new.csv", ReadOptions(), out)
    assert not out.getvalue()


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (
            "Title\n\nid;note;x;\n007;a, b;1.000,5;\n12345678901234567890;;NA;\nTotal;;1.000,5;\n",
            {},
            'id,note,x,prediction\n007,"a, b",1000.5,2002.0\n12345678901234567890,,NA,\n',
        ),
        ("x\n1.5\n2\n", {}, "x,prediction\n1.5,4.0\n2,5.0\n"),
        ("x\n1,5\n2\n", {"separator": ";"}, "x,prediction\n1.5,4.0\n2,5.0\n"),
        ("3,?\n", {"columns": ("x", "y")}, "x,y,prediction\n3,?,7.0\n"),
        ("x,y\n", {}, "x,y,prediction\n"),
    ],
)
def test_predictions_are_standard_csv_with_the_inputs_columns(tmp_path, content, options, expected):
    (tmp_path / "new.csv").write_text(content)
    assert predictions_csv(linear([Feature("x")], [2]), tmp_path / "new.csv", **options) == expected


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(rows=tables, form=forms)
def test_every_form_gives_the_same_predictions(tmp_path_factory, rows, form):
    weights = np.arange(1, len(TERMS) + 1) / 64
    model = linear(
        [Feature("dose"), Feature("body mass"), Feature("région", LEVELS), Feature("smoker")], weights
    )
    path = form.write(tmp_path_factory.getbasetemp() / "predict.csv", rows)
    matrix = expected_matrix(rows)

    predictions = model.predict(path)
    scale = 1 + np.nan_to_num(np.abs(matrix)).max(axis=1)
    np.testing.assert_allclose(predictions / scale, (1 + matrix @ weights) / scale, atol=1e-14)
    written = [
        float(row["prediction"] or "nan") for row in csv.DictReader(io.StringIO(predictions_csv(model, path)))
    ]
    np.testing.assert_array_equal(written, predictions)


def with_roles(**roles):
    model = linear([Feature("x")], [0.5], "poisson")
    return replace(model, layout=replace(model.layout, **roles))


def test_predictions_use_the_offset_and_exposure_and_need_no_weights(tmp_path):
    model = with_roles(weights="w", offset="o", exposure="years")
    model.save(tmp_path / "model.json")
    assert Model.load(tmp_path / "model.json") == model
    rows = {"x": [2, 0, 1, 1], "o": [-1, 1, None, 0], "years": [3, 0.5, 1, None]}
    np.testing.assert_allclose(model.predict(rows), [3 * math.e, math.e**2 / 2, np.nan, np.nan])
    with pytest.raises(InputError, match="no column 'years'"):
        model.predict({"x": [1], "o": [0]})


def test_an_array_may_hold_the_exposure():
    model = linear([Feature("x0")], [0], "poisson")
    model = replace(model, layout=replace(model.layout, exposure="x1"))
    np.testing.assert_allclose(model.predict(np.array([[5, 2]])), [2 * math.e])


def test_the_first_release_refuses_a_model_with_an_exposure(released, tmp_path):
    with_roles(exposure="years").save(tmp_path / "model.json")
    (tmp_path / "new.csv").write_text("x,years\n1,2\n")
    old = walkfit("predict", "model.json", "new.csv", program=released, cwd=tmp_path)
    assert (old.returncode, old.stdout) == (2, "")
    assert "upgrade walkfit" in old.stderr


def test_a_model_of_the_first_release_predicts_the_same_and_can_go_back(released, tmp_path):
    random = np.random.default_rng(0)
    rows = {"x": random.normal(size=60).round(3), "g": random.choice(["oak", "elm", "ash"], 60)}
    pd.DataFrame(rows | {"y": random.poisson(3, 60)}).to_csv(tmp_path / "rows.csv", index=False)
    fit = "fit rows.csv --target y --loss poisson --agents 2 --on simulator --out old.json"
    assert walkfit(*fit.split(), program=released, cwd=tmp_path).returncode == 0

    model = Model.load(tmp_path / "old.json")
    model.save(tmp_path / "new.json")
    for name in ("old.json", "new.json"):
        old = walkfit("predict", name, "rows.csv", program=released, cwd=tmp_path)
        assert old.stdout == predictions_csv(model, tmp_path / "rows.csv")


def test_a_spreadsheet_runs_no_text_and_keeps_every_number(tmp_path):
    formulas = ["=A1*2", "+1+cmd", "-2-3", "@NOW()", "-dash", "＝1"]
    harmless = ["-3", "+4.5", "-1e-3", "-5%", "-", "+", "a=b", "0042"]
    lines = ["x,=note", *(f"-1.5, {cell}" for cell in formulas + harmless)]
    (tmp_path / "new.csv").write_text("\n".join(lines), encoding="utf-8")
    written = predictions_csv(linear([Feature("x")], [2]), tmp_path / "new.csv")
    header, *rows = csv.reader(io.StringIO(written))
    assert header == ["x", "'=note", "prediction"]
    assert rows == [["-1.5", cell, "-2.0"] for cell in [f"'{cell}" for cell in formulas] + harmless]
