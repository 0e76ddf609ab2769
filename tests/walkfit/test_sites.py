"""What the column flags do together, and the forms in which sites may be given."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import walkfit
from walkfit.sites import gather
from walkfit_coordinator.job.job import Job
from walkfit_core.errors import InputError
from walkfit_core.tables import ReadOptions, agree, describe, fleet_warnings

ROWS = {"c": [1, 1, 2, 2, 3, 3], "x": [3, 1, 4, 1, 5, 9], "y": [2, 7, 1, 8, 2, 8]}
ROLES = ("weights", "offset", "exposure")


def planned(sites, site_column=None, **fields):
    """The layout, and all the warnings."""
    job, sources = gather(sites, Job(**{"target": "y", **fields}), ReadOptions(), site_column, None)
    descriptions = {name: describe(source(), job.selection) for name, source in sources.items()}
    layout = agree(descriptions, job.selection)
    of_sites = [warning for description in descriptions.values() for warning in description.warnings]
    return layout, fleet_warnings(descriptions, job.selection, layout) + of_sites


def test_every_set_of_flags_on_one_column_is_heeded_refused_or_warned_of():
    choices = {
        "target": ["y", "c"],
        "site_column": [None, "c"],
        "features": [(), ("x",), ("x", "c")],
        "exclude": [(), ("c",)],
        "categorical": [(), ("c",)],
        **{role: [None, "c"] for role in ROLES},
    }
    for values in product(*choices.values()):
        flags = dict(zip(choices, values, strict=True))
        is_target, roles = flags["target"] == "c", [role for role in ROLES if flags[role]]
        is_named = "c" in flags["features"]
        if (
            (flags["features"] and flags["exclude"])
            or (is_target and (roles or is_named))
            or (flags["offset"] and flags["exposure"])
        ):
            with pytest.raises(InputError):
                planned(ROWS, loss="poisson", **flags)
            continue

        layout, warnings = planned(ROWS, loss="poisson", **flags)
        by_default = not (flags["features"] or flags["exclude"] or is_target or roles)
        is_feature = is_named or (by_default and (flags["categorical"] or not flags["site_column"]))
        terms = (["c=2", "c=3"] if flags["categorical"] else ["c"]) if is_feature else []
        assert [term for term in layout.terms if term.startswith("c")] == terms, flags
        assert layout.roles == dict.fromkeys(roles, "c"), flags
        expected = ["--exclude"] * (is_target + len(roles)) if flags["exclude"] else []
        expected += ["--categorical"] if flags["categorical"] and not is_feature else []
        expected += ["'c'"] if flags["weights"] and flags["exposure"] else []
        assert [warning.split()[0] for warning in warnings] == expected, flags


def test_a_flag_is_known_by_the_column_that_it_names():
    assert planned(ROWS, "c", categorical=("C",))[0].terms == ("c=2", "c=3", "x")
    assert "still used as --target" in planned(ROWS, exclude=("Y",))[1][0]
    assert planned(ROWS | {"Y": ROWS["x"]}, exclude=("Y",))[1] == []


def test_a_named_category_with_one_level_is_warned_of():
    assert "only one level" in planned(ROWS | {"c": [1] * 6}, categorical=("c",))[1][0]


def test_a_term_for_the_site_matches_statsmodels():
    random = np.random.default_rng(1)
    level = np.repeat([0, 1, 2], 20)
    x = random.normal(size=60) + 3 * level
    frame = pd.DataFrame({"ward": level, "x": x, "y": x - 8 * level + random.normal(size=60)})
    result = walkfit.fit(frame, site_column="ward", categorical=["ward"], on="simulator")
    expected = smf.ols("y ~ C(ward) + x", frame).fit().params.tolist()
    assert [result.intercept, *result.coefficients.values()] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("form", [np.array, pd.DataFrame])
def test_y_may_be_a_column(form, width):
    pair = (np.arange(4.0 * width).reshape(4, width), form([[3], [1], [4], [1]]))
    _, sources = gather(pair, Job(target="y"), ReadOptions(), None, None)
    assert [source().column("y").numbers.tolist() for source in sources.values()] == [[3, 1, 4, 1]]


def test_two_sites_of_one_column_are_no_pair():
    sites = (pd.DataFrame({"y": [1, 2]}), pd.DataFrame({"y": [3, 4]}))
    assert len(gather(sites, Job(target="y"), ReadOptions(), None, None)[1]) == 2


def test_the_files_of_a_fit_are_finished(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,2\n3,4")
    table = gather([tmp_path / "a.csv"], Job(target="y"), ReadOptions(), None, None)[1]["a"]()
    assert (table.rows, table.warnings) == (2, ())


def test_warnings_reach_the_result(tmp_path):
    pd.DataFrame(ROWS).to_csv(tmp_path / "full.csv", index=False)
    (tmp_path / "blank.csv").touch()
    files = [tmp_path / "full.csv", tmp_path / "blank.csv"]
    with pytest.warns(walkfit.FitWarning):
        result = walkfit.fit(files, features=["x"], categorical=["c"], on="simulator")
    assert any("blank" in warning and "nothing" in warning for warning in result.warnings)
    assert any("--categorical has no effect on 'c'" in warning for warning in result.warnings)


def test_a_saved_model_with_every_role_predicts_as_statsmodels(tmp_path):
    random = np.random.default_rng(2)
    frame = pd.DataFrame(random.uniform(0.2, 2, (80, 4)), columns=["x", "w", "o", "e"])
    frame["y"] = random.poisson(frame.e * np.exp(frame.x + frame.o))
    result = walkfit.fit(
        frame, agents=2, loss="poisson", weights="w", offset="o", exposure="e", on="simulator"
    )
    result.model.save(tmp_path / "model.json")
    family = sm.families.Poisson()
    expected = smf.glm(
        "y ~ x", frame, family=family, var_weights=frame.w, offset=frame.o, exposure=frame.e
    ).fit()
    predictions = walkfit.Model.load(tmp_path / "model.json").predict(frame[["x", "o", "e"]])
    np.testing.assert_allclose(predictions, expected.mu, rtol=1e-5)
