"""Multinomial loss, against statsmodels and scikit-learn on the pooled rows."""

import csv
import io
import json
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import walkfit
from tests import pooled
from tests.coordinator.failover.test_deputies import Story
from tests.coordinator.stories import play, world_of
from tests.fleet import walkfit as command
from walkfit import InputError, Model
from walkfit_core.maths.models.multinomial import Contrasts, MultinomialObjective, local_objective
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics.basis import raw_basis
from walkfit_core.model import write_predictions

fit = partial(pooled.simulate, loss="multinomial")


def generate(sites=4, rows=60):
    """Three classes, of which each site lacks one."""
    random, frames = np.random.default_rng(0), pooled.generate([rows] * sites, features=2)
    for index, frame in enumerate(frames):
        score = (frame.pop("y").to_numpy()[:, None] * [0, 1, -1]) + random.gumbel(size=(rows, 3))
        score[:, index % 3] = -np.inf
        frame["y"] = np.array(["ash", "elm", "oak"])[score.argmax(axis=1)]
    return frames


FRAMES = generate()
ROWS = pd.concat(FRAMES, ignore_index=True)


def statsmodels_fit(rows=ROWS, target="y", *, intercept=True, **options):
    design = rows.drop(columns=target).astype(float)
    model = sm.MNLogit(rows[target], sm.add_constant(design) if intercept else design)
    return model.fit(method="newton", tol=1e-12, maxiter=100, disp=False, **options)


def flat(table):
    return np.asarray(table).T.ravel()


def assert_same(result, expected):
    assert result.converged, result.reason
    np.testing.assert_allclose(result.x, flat(expected.params), rtol=1e-8)
    np.testing.assert_allclose(list(result.standard_errors.values()), flat(expected.bse), rtol=1e-6)
    np.testing.assert_allclose(list(result.p_values.values()), flat(expected.pvalues), rtol=1e-4)
    np.testing.assert_allclose([result.deviance, result.aic], [-2 * expected.llf, expected.aic], rtol=1e-9)


def ridge(rows, l2, weights=None):
    total = len(rows) if weights is None else weights.sum()
    model = LogisticRegression(C=1 / (l2 * total), solver="newton-cholesky", tol=1e-12, max_iter=100)
    return model.fit(rows.drop(columns="y"), rows["y"], weights)


def assert_near(result, model, within):
    assert result.converged, result.reason
    expected = np.column_stack([model.intercept_, model.coef_]).ravel()
    assert np.linalg.norm(result.x - expected) <= within * np.linalg.norm(expected)


def test_the_penguins_species_from_files_to_predictions(public_data, tmp_path):
    path, features = public_data / "penguins" / "penguins.csv", ["bill_length_mm", "flipper_length_mm"]
    flags = [
        "--target=species",
        f"--features={','.join(features)}",
        "--site-column=island",
        "--out=model.json",
    ]
    done = command("fit", path, *flags, "--loss=multinomial", "--json", "--report=run.html", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    result, rows = json.loads(done.stdout), pd.read_csv(path)[["species", *features]]
    expected = statsmodels_fit(rows.dropna(), "species")
    assert result["classes"] == ["Adelie", "Chinstrap", "Gentoo"]
    assert list(result["coefficients"])[2:4] == ["Chinstrap: flipper_length_mm", "Gentoo: (intercept)"]
    np.testing.assert_allclose(list(result["coefficients"].values()), flat(expected.params), rtol=1e-8)
    np.testing.assert_allclose(list(result["standard_errors"].values()), flat(expected.bse), rtol=1e-6)
    assert result["null_deviance"] == pytest.approx(-2 * expected.llnull)
    assert "Gentoo: bill_length_mm" in (tmp_path / "run.html").read_text()

    predicted = pd.read_csv(io.StringIO(command("predict", "model.json", path, cwd=tmp_path).stdout))
    known = rows.notna().all(axis=1)
    np.testing.assert_allclose(predicted.filter(like="P(")[known], expected.predict(), atol=1e-9)
    assert list(predicted["prediction"][known]) == [
        result["classes"][i] for i in expected.predict().argmax(1)
    ]
    assert predicted[~known].iloc[:, -4:].isna().all(axis=None)


def test_the_digits_with_two_classes_at_each_site():
    pixels, digit = load_digits(return_X_y=True)
    rows = pd.DataFrame(pixels).add_prefix("p").assign(y=digit)
    result, expected = fit([rows[digit // 2 == site] for site in range(5)], l2=0.1), ridge(rows, 0.1)
    assert_near(result, expected, 1e-6)
    np.testing.assert_allclose(
        result.predict(rows), expected.predict_proba(rows.drop(columns="y")), atol=1e-6
    )
    assert (result.standard_errors, result.classes) == ({}, tuple("0123456789"))


@pytest.mark.parametrize("job", [{}, {"private": True}, {"algorithm": "central-newton"}], ids=str)
def test_sites_that_lack_a_class_give_statsmodels_fit(job):
    result = fit(FRAMES, **job)
    assert_same(result, statsmodels_fit())
    assert "The reference class is 'ash'." in result.summary()


def test_with_no_intercept():
    assert_same(fit(FRAMES, intercept=False), statsmodels_fit(intercept=False))


@pytest.mark.parametrize("errors", ["robust", "site"])
def test_sandwich_errors(errors):
    expected = statsmodels_fit()
    scores, bread = expected.model.score_obs(flat(expected.params)), expected.cov_params().to_numpy()
    if errors == "site":
        scores = scores.reshape(4, 60, -1).sum(axis=1) * np.sqrt(4 / 3 * 239 / (240 - 6))
    found = fit(FRAMES, errors=errors, private=errors == "site").standard_errors
    np.testing.assert_allclose(list(found.values()), np.linalg.norm(scores @ bread, axis=0), rtol=1e-6)


@pytest.mark.parametrize("job", [{}, {"curvature": "diagonal"}, {"algorithm": "d-admm"}], ids=str)
def test_weights_and_a_ridge_on_every_class(job):
    frames = [frame.assign(w=1 + np.arange(60) % 3) for frame in FRAMES]
    expected = ridge(ROWS, 0.01, pd.concat(frames)["w"])
    assert_near(fit(frames, l2=0.01, weights="w", **job), expected, 1e-5 if "algorithm" in job else 1e-8)


@pytest.mark.parametrize("job", [{}, {"private": True}, {"algorithm": "central-newton"}], ids=str)
@pytest.mark.parametrize("whole", [True, False], ids=["every class", "one class"])
def test_separation_is_named(whole, job):
    def marked(frame):
        return frame.assign(mark=(frame["y"] == "oak") * 1.0 - whole * (frame["y"] == "ash"))

    frames = [marked(frame).assign(mark=lambda f: f["mark"] + f["x0"] / 1e3) for frame in FRAMES]
    result = fit(frames, **job)
    assert (result.status, result.model) == ("failed", None)
    assert result.reason.startswith("Perfect separation:")
    assert "'mark'" in result.reason


def test_a_crash_costs_nothing_but_time():
    world = world_of(FRAMES, loss="multinomial")
    result = play(world, (3, lambda: world.devices["site1"].kill()), (9, lambda: world.start_agent("site1")))
    assert_same(result, statsmodels_fit())


def test_a_deputy_finishes_and_every_device_gets_the_model():
    story = Story(pooled.sources(FRAMES), loss="multinomial")
    story.play((3, story.world.kill_coordinator), seconds=80)
    assert (len(story.leaders), len(story.models)) == (2, 4)
    for models in story.models.values():
        np.testing.assert_allclose(models[-1].x, flat(statsmodels_fit().params), rtol=1e-8)


def test_only_its_model_file_has_the_new_version_and_a_damaged_one_is_refused(tmp_path):
    model = fit([frame.replace("oak", "=oak") for frame in FRAMES]).model
    document = json.loads(model.dump())
    assert (document["version"], Model.parse(model.dump().encode())) == (3, model)
    assert model.classify(ROWS) == [("ash", "elm", "=oak")[i] for i in statsmodels_fit().predict().argmax(1)]
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    write_predictions(model, tmp_path / "rows.csv", walkfit.ReadOptions(), out := io.StringIO())
    assert {row["prediction"] for row in csv.DictReader(io.StringIO(out.getvalue()))} == {"'=oak", "elm"}
    del document["coefficients"]["elm: x0"]
    with pytest.raises(InputError, match="do not match"):
        Model.parse(json.dumps(document).encode())


@pytest.mark.parametrize(
    ("frames", "job", "complaint"),
    [
        (FRAMES, {"l1": 0.1}, "cannot take --l1"),
        (FRAMES, {"offset": "x0"}, "leave out --offset"),
        (FRAMES, {"positive": "ash"}, "need --loss logistic"),
        (FRAMES, {"target": "x0"}, "do not look like classes"),
        ([frame.assign(y="ash") for frame in FRAMES], {}, "needs from 2 to 200 classes"),
        ([frame.assign(x2=frame["x0"]) for frame in FRAMES], {}, "duplicates or combinations"),
    ],
)
def test_what_it_cannot_fit_is_refused(frames, job, complaint):
    with pytest.raises(InputError, match=complaint):
        fit(frames, **job)


def test_a_class_that_is_rare_everywhere_stays_on_its_device_in_a_private_run():
    frames = [FRAMES[0].assign(y=["yew", *FRAMES[0]["y"][1:]]), *FRAMES[1:]]
    with pytest.raises(InputError, match=r"Site site0: Some value of 'y' .*--min-agents") as stopped:
        fit(frames, private=True)
    result = fit(frames, private=True, without=("site0",))
    assert_same(result, statsmodels_fit(ROWS[60:]))
    assert "yew" not in result.summary() + str(stopped.value)


@pytest.mark.parametrize("dense", [True, False], ids=["full", "diagonal"])
def test_a_site_never_holds_a_number_for_every_row_and_class(dense):
    random, rows, classes = np.random.default_rng(0), 60_000, 60
    site = Rows(np.ones((rows, 1)), random.integers(0, classes, rows).astype(float))
    coordinates, point = Contrasts(raw_basis(0, intercept=True), classes, True), np.zeros(classes - 1)
    tracemalloc.start()
    try:
        objective = local_objective(site, coordinates, fleet_weight=rows, l2=0, dense=dense)
        value, gradient, curvature = (
            objective.value(point),
            objective.gradient(point),
            objective.curvature(point),
        )
        product, meat = objective.hessian(point)(gradient), objective.meat(point, by_row=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * rows * classes / 3
    shares = np.bincount(site.target.astype(int)) / rows
    assert (value, np.trace(meat)) == pytest.approx((np.log(classes), rows * (1 - 1 / classes)))
    np.testing.assert_allclose(coordinates.matrix @ gradient, 1 / classes - shares, atol=1e-12)
    np.testing.assert_allclose(classes * curvature, np.eye(classes - 1) if dense else 1, atol=1e-9)
    np.testing.assert_allclose(classes * product, gradient, atol=1e-12)


def test_an_agent_that_runs_out_of_memory_says_so(monkeypatch):
    monkeypatch.setattr(MultinomialObjective, "curvature", lambda self, point: np.empty(2**58))
    with pytest.raises(InputError, match=r"^Site site\d: The agent has too little memory"):
        fit(FRAMES)


def test_a_coordinator_that_runs_out_of_memory_says_so(monkeypatch):
    monkeypatch.setattr(Contrasts, "term_curvature", lambda self, hessian: np.empty(2**58))
    result = fit(FRAMES)
    assert (result.status, result.reason[:37]) == ("failed", "The coordinator has too little memory")
