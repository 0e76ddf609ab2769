"""The README, the tutorial, and the sample files that they begin with."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tests import pages
from walkfit import InputError, demo_data

ROOT = Path(__file__).parents[2]
TUTORIAL = ROOT / "docs" / "tutorial.md"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "empty").mkdir()
    return tmp_path / "empty"


def test_the_tutorial_runs_as_pasted_and_leaves_nothing(folder, tmp_path):
    pages.follow(TUTORIAL.read_text(), folder, tmp_path / "transcript")
    assert list(folder.iterdir()) == []


def test_the_readme_runs_as_pasted(folder, tmp_path):
    pages.follow((ROOT / "README.md").read_text(), folder, tmp_path / "transcript")


@pytest.mark.parametrize(
    ("commands", "complaint"),
    [
        ("echo one", "lacks 'two'"),
        ("echo two; echo one", "lacks 'two'"),
        ("echo one; false; echo two", "^one"),
    ],
)
def test_a_page_that_is_wrong_fails(folder, tmp_path, commands, complaint):
    with pytest.raises(AssertionError, match=complaint):
        pages.follow(f"```sh\n{commands}\n```\n```text\none\ntwo\n```\n", folder, tmp_path / "transcript")


def test_the_tutorial_shows_the_fit_of_the_joined_files(folder):
    demo_data.write_sample(folder)
    joined = pd.concat(map(pd.read_csv, folder.glob("sites/*.csv")))
    fit = smf.ols(
        "energy_kwh ~ outside_c + occupants + sunlight_wm2 + I(1.0 * (day == 'weekend'))", joined
    ).fit()
    table = TUTORIAL.read_text().partition("97.5%\n")[2].partition("```")[0]
    shown = np.array([line.split()[1:3] for line in table.splitlines()], float)
    np.testing.assert_allclose(shown[:, 0], fit.params, rtol=1e-5)
    np.testing.assert_allclose(shown[:, 1], fit.bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("theirs", "complaint"),
    [
        ("a/b/sites/north.csv", "not an empty folder"),
        ("a/b/sites/mine.csv", "not an empty folder"),
        ("a/b", "not an empty folder"),
        ("a", r"Cannot write the sample .*\(Not a directory\)"),
    ],
)
def test_the_sample_is_never_written_over_or_among_other_files(folder, theirs, complaint):
    (folder / theirs).parent.mkdir(parents=True, exist_ok=True)
    (folder / theirs).write_text("mine")
    before = set(folder.rglob("*"))
    with pytest.raises(InputError, match=complaint):
        demo_data.write_sample(folder / "a" / "b")
    assert set(folder.rglob("*")) == before
    assert (folder / theirs).read_text() == "mine"
