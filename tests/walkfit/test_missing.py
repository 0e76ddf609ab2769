"""--missing, from the flag to the model file, and the model with no features."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import walkfit
from tests import pooled
from tests.fleet import walkfit as command
from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_agent.site.rules import Rules
from walkfit_coordinator.job.job import Job
from walkfit_core.tables import as_table, without_codes

FRAMES = pooled.generate([40, 50, 60])


def coded(cells):
    """The frames with a code in each of `cells`, and the rows that are left without those."""
    frames = [frame.astype(object) for frame in FRAMES]
    for (site, row, column), code in cells.items():
        frames[site].loc[row, column] = code
    gone = [[row for at, row, _ in cells if at == site] for site in range(len(FRAMES))]
    return frames, [frame.drop(index=rows) for frame, rows in zip(FRAMES, gone, strict=True)]


@pytest.mark.parametrize(
    "missing",
    [[-200, "err", "inf"], np.array(["-2e2", "ERR", "inf"]), {"x0": -200, "Y": [-200, np.inf], "x2": "ERR"}],
)
@pytest.mark.parametrize("private", [False, True])
def test_a_fit_drops_the_rows_that_hold_a_code(missing, private):
    frames, clean = coded({(0, 3, "x0"): -200, (1, 0, "y"): -200.0, (1, 5, "y"): np.inf, (2, 9, "x2"): "ERR"})
    result = walkfit.fit(frames, missing=missing, private=private, on="simulator")
    assert (result.rows, result.rows_dropped) == (146, 4)
    pooled.assert_same_inference(result.to_dict(), clean)


def test_a_code_for_one_column_is_a_value_in_the_others():
    table = without_codes(as_table({"a": [9, 1], "b=c": [9, 2], "d": ["x", "9"]}), ["B=c=9", "d=X"])
    np.testing.assert_equal([column.numbers for column in table.columns], [[9, 1], [np.nan, 2], [np.nan, 9]])
    assert table.column("d").words == ()


def test_a_code_is_found_in_a_column_of_single_precision():
    table = as_table({"a": np.array([-999.9, 3.4028235e38, 1.5, 16777216], np.float32)})
    emptied = without_codes(table, ["-999.9", "3.4028235e38", "16777217"])
    np.testing.assert_equal(emptied.column("a").numbers, [np.nan, np.nan, 1.5, 16777216])


def test_the_model_file_keeps_the_codes_and_predict_applies_them(tmp_path, second_release):
    frames, clean = coded({(0, 1, "x1"): -200, (0, 2, "x0"): 9999, (2, 4, "y"): -200})
    files, model = list(pooled.write(frames, tmp_path).values()), tmp_path / "model.json"
    flags = ["--target", "y", "--missing=-200,x0=9999", "--on", "simulator", "--json", "--out", model]
    assert pooled.error(json.loads(command("fit", *files, *flags).stdout), clean) <= 1e-6
    assert walkfit.Model.load(model).missing == ("-200", "x0=9999")
    rows = pd.read_csv(io.StringIO(command("predict", model, files[0]).stdout))
    assert list(rows.index[rows["prediction"].isna()]) == [1, 2]
    assert rows.loc[1, "x1"] == -200
    np.testing.assert_allclose(rows["prediction"].dropna(), pooled.reference(clean).fittedvalues[:38])
    assert "upgrade walkfit" in command("predict", model, files[0], program=second_release).stderr


@pytest.mark.parametrize(
    ("missing", "complaint"),
    [
        ({"x9": 0}, "--missing names 'x9', which no site has"),
        ("x0=", "cannot take 'x0='"),
        ("=3", "cannot take"),
    ],
)
def test_a_code_that_could_have_no_effect_is_refused(missing, complaint):
    with pytest.raises(walkfit.InputError, match=complaint):
        walkfit.fit(FRAMES, missing=missing, on="simulator")


@pytest.mark.parametrize(("cells", "agents"), [(1, ["site1", "site2"]), (3, ["site0", "site1", "site2"])])
def test_under_min_cell_a_code_cannot_single_out_a_row(cells, agents):
    frames, _ = coded({(0, row, "x0"): -200 for row in range(cells)})
    world = World(Job(target="y", missing=("-200",)), pooled.sources(frames))
    world.rules["site0"] = Rules(min_cell=3)
    assert result_of(world.play()).agents == agents


@pytest.mark.parametrize(("right", "wrong"), [("age=103", "age=104"), ("ward=isolation", "ward=maternity")])
def test_under_min_cell_a_refusal_confirms_no_guess(right, wrong):
    frames = [
        frame.assign(age=frame.index + 20.0, ward=["in", "out"] * (len(frame) // 2)) for frame in FRAMES
    ]
    frames[0].loc[0, "age"] = 103
    frames[0].loc[0, "ward"] = "isolation" if "ward" in right else "in"

    def reasons(guess):
        world = World(Job(target="y", missing=(guess,)), pooled.sources(frames))
        world.rules["site0"] = Rules(min_cell=3)
        return result_of(world.play()).agents_missing

    assert reasons(right) == reasons(wrong) != {}


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_the_intercept_can_be_fitted_alone(loss):
    frames = [
        frame.assign(x0=frame["x0"].mask(frame.index < 5)) for frame in pooled.generate([40, 50], loss=loss)
    ]
    result = walkfit.fit(frames, loss=loss, intercept_only=True, on="simulator")
    expected = pooled.reference([frame[["y"]] for frame in frames], loss=loss)
    assert (result.rows, result.coefficients) == (90, {})
    assert result.intercept == pytest.approx(expected.params["const"])
    assert result.intercept_inference.standard_error == pytest.approx(expected.bse["const"])


def test_an_empty_list_of_features_still_fits_every_column_but_warns(tmp_path):
    for empty in ([], ()):
        with pytest.warns(walkfit.FitWarning, match="--intercept-only") as caught:
            assert pooled.error(walkfit.fit(FRAMES, features=empty, on="simulator"), FRAMES) <= 1e-6
        assert caught[0].filename == __file__
    files = pooled.write(FRAMES, tmp_path).values()
    done = command("fit", *files, "--target", "y", "--features", "", "--on", "simulator", "--json")
    assert list(json.loads(done.stdout)["coefficients"]) == ["x0", "x1", "x2"]
    assert "--intercept-only" in done.stderr
