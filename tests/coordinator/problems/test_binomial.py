"""Grouped binomial data, under --trials and as weighted proportions, against statsmodels."""

import json

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests import pooled
from tests.coordinator.failover.test_deputies import Story
from tests.fleet import WALKFIT
from walkfit import InputError, Model
from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_agent.audit.audit_file import AuditFile
from walkfit_agent.audit.auditor import Auditor
from walkfit_agent.site.allowed_columns import AllowedColumns
from walkfit_agent.site.rules import Rules
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_core import tables
from walkfit_core.maths.models import losses
from walkfit_core.tables.census import Census

TRIALS = {"target": "s", "trials": "n"}
PROPORTIONS = {"target": "p", "weights": "n"}


def generate(rows=120, most=30, noise=0.0):
    random = np.random.default_rng(2)
    frame = pd.DataFrame(random.normal(size=(rows, 2)), columns=["x0", "x1"])
    frame = frame.assign(n=random.integers(1, most, rows), w=random.uniform(0.5, 1.2, rows))
    frame["o"] = random.normal(0, 0.1, rows)
    eta = 0.4 + 1.2 * frame["x0"] - 0.5 * frame["x1"] + random.normal(0, noise, rows)
    frame["s"] = random.binomial(frame["n"], 1 / (1 + np.exp(-eta)))
    return frame.assign(p=frame["s"] / frame["n"])


def fit(frame, sites=4, **job):
    return pooled.simulate(
        pooled.split(frame, sites), **{"loss": "logistic", "features": ("x0", "x1"), **job}
    )


def reference(frame, target, trials=None, weights=None, offset=None, errors="classical", slopes=("x0", "x1")):
    model = sm.GLM(
        np.column_stack([frame[target], frame[trials] - frame[target]]) if trials else frame[target],
        sm.add_constant(frame)[["const", *slopes]],
        sm.families.Binomial(),
        var_weights=frame[weights] if weights else None,
        offset=frame[offset] if offset else None,
    )
    kind = {"classical": "nonrobust", "robust": "HC0", "site": "cluster"}[errors]
    groups = {"groups": np.repeat(range(4), len(frame) // 4)} if errors == "site" else None
    return model.fit(cov_type=kind, cov_kwds=groups, tol=1e-12, tol_criterion="params")


def assert_same(result, frame, **job):
    expected = reference(frame, **job)
    assert result.converged, result.reason
    errors = [each.standard_error for each in (result.intercept_inference, *result.inference.values())]
    np.testing.assert_allclose([result.intercept, *result.x], expected.params, rtol=1e-7)
    np.testing.assert_allclose(errors, expected.bse, rtol=1e-6)
    np.testing.assert_allclose(
        [result.deviance, result.dispersion, result.aic, result.null_deviance],
        [
            *(expected.deviance, expected.pearson_chi2 / expected.df_resid, expected.aic),
            reference(frame, **job, slopes=()).deviance,
        ],
        rtol=1e-6,
    )


@pytest.mark.parametrize("private", [False, True])
@pytest.mark.parametrize(
    "job",
    [
        TRIALS,
        {**TRIALS, "weights": "w", "offset": "o"},
        {**TRIALS, "errors": "robust"},
        {**TRIALS, "errors": "site"},
        PROPORTIONS,
    ],
    ids=lambda job: "-".join(job.values()),
)
def test_every_figure_matches_statsmodels(job, private):
    result = fit(generate(), private=private, **job)
    assert_same(result, generate(), **job)
    assert not any("dispersion" in warning for warning in result.warnings)


def test_a_million_trials_per_row_match_too():
    frame = generate(most=10**6)
    assert_same(fit(frame, **TRIALS), frame, **TRIALS)


@pytest.mark.parametrize(("y", "off"), [(1e-9, 1e-3), (0.3, 1e-5), (0.75, -1e-5), (0.2, 900), (0.2, -900)])
def test_the_loss_keeps_its_digits(y, off):
    eta = np.log(y / (1 - y)) + off
    with mpmath.workdps(60):
        p, at = mpmath.mpf(y), mpmath.mpf(eta)
        expected = p * mpmath.log(p) + (1 - p) * mpmath.log(1 - p) + mpmath.log1p(mpmath.exp(at)) - p * at
    found = losses.find("logistic").grouped.value(np.array([eta]), np.array([y]))
    np.testing.assert_allclose(found, float(expected), rtol=1e-9)


def test_a_ridge_gives_the_fit_of_the_single_trials():
    frame = generate(40, 6)
    single = frame.loc[frame.index.repeat(frame["n"])]
    single = single.assign(y=1 * (single.groupby(level=0).cumcount() < single["s"]))
    np.testing.assert_allclose(fit(frame, l2=0.2, **TRIALS).x, fit(single, l2=0.2).x, rtol=1e-6)


@pytest.mark.parametrize("job", [TRIALS, PROPORTIONS])
def test_overdispersion_is_warned_of(job):
    (warning,) = fit(generate(noise=1.0), **job).warnings
    assert "where binomial counts would have 1" in warning


@pytest.mark.parametrize("private", [False, True])
def test_a_level_with_no_successes_is_named(private):
    frame = generate().assign(ward=np.tile(["a", "b", "c"], 40))
    frame.loc[frame["ward"] == "c", "s"] = 0
    result = fit(frame, features=("x0", "ward"), private=private, **TRIALS)
    assert result.status == "failed"
    assert result.reason.startswith("Perfect separation: 'ward=c' has no events")


def test_rows_that_all_fit_closely_are_not_taken_for_separation():
    frame = pd.DataFrame({"x0": [-1, 0, 1] * 2, "n": 4, "s": [1, 2, 3] * 2})
    result = fit(frame, 2, features=("x0",), **TRIALS)
    assert (result.converged, result.x) == (True, pytest.approx([np.log(3)]))


@pytest.mark.parametrize(
    ("successes", "trials", "complaint"),
    [
        (5, 4, "column 's': there are more successes than trials"),
        (1, 0, "column 's': there are more successes than trials"),
        (-1, 4, "the number of successes is negative or not a whole number"),
        (0.5, 4, "give --weights in place of --trials"),
        (0, -4, "column 'n': the number of trials is negative"),
        (1, 2.5, "column 'n': the number of trials is negative or not a whole number"),
    ],
)
def test_counts_that_cannot_be_are_refused(successes, trials, complaint):
    frame = generate().astype(float)
    frame.loc[40, ["s", "n"]] = successes, trials
    with pytest.raises(InputError, match=f"Site site1: .*{complaint}"):
        fit(frame, **TRIALS)


def test_rows_with_no_trials_are_dropped():
    frame = generate().astype(float)
    frame.loc[[3, 4], ["s", "n"]] = 0
    frame.loc[50, "n"] = np.nan
    result = fit(frame, **TRIALS)
    assert_same(result, frame.drop([3, 4, 50]), **TRIALS)
    assert "3 more dropped for missing values or no trials" in result.summary()
    assert "The number of trials is 0 in 2 of 30 rows" in result.warnings[0]


@pytest.mark.parametrize(
    ("change", "job", "complaint"),
    [
        ({"s": 0}, TRIALS, "Every trial fails"),
        ({"s": 0, "n": 0}, TRIALS, "Every row has 0 trials"),
        ({"s": lambda frame: frame["n"]}, TRIALS, "Every trial succeeds"),
        ({}, {**TRIALS, "loss": "poisson"}, "--trials is for binomial data"),
        ({}, {**TRIALS, "positive": "1"}, "leave out --positive"),
        ({}, {"target": "s", "trials": "s"}, "both name 's'"),
        ({}, {"target": "p"}, "holds proportions.*in --weights.*as --trials"),
        ({"p": np.repeat([0, 0.25, 0.5, 1], 30)}, {"target": "p"}, "holds proportions.*--weights.*--trials"),
        ({"p": lambda frame: frame["p"].where(frame.index < 90, 7)}, PROPORTIONS, "is not from 0 to 1"),
    ],
)
def test_a_job_that_cannot_be_fitted_says_why(change, job, complaint):
    with pytest.raises(InputError, match=complaint):
        fit(generate().assign(**change), **job)


def test_proportions_are_found_when_no_site_has_more_than_two():
    frame = generate().assign(p=np.repeat([0, 0.25, 0.1, 0.5, 0.5, 0.75, 1, 0.25], 15))
    assert_same(fit(frame, **PROPORTIONS), frame, **PROPORTIONS)


def test_two_fractions_are_still_two_classes():
    frame = generate().assign(y=lambda frame: 1 * (frame["p"] > 0.5))
    result = fit(frame.assign(p=0.25 + frame["y"] / 2), **PROPORTIONS)
    np.testing.assert_allclose(result.x, reference(frame, "y", weights="n").params[1:], rtol=1e-7)
    assert "read as two classes and not as proportions" in result.warnings[0]


@pytest.mark.parametrize("job", [TRIALS, PROPORTIONS])
def test_the_model_file_predicts_a_probability_from_the_features_alone(job):
    frame = generate()
    model = fit(frame, **job).model
    assert (Model.parse(model.dump().encode()), json.loads(model.dump())["version"]) == (model, 4)
    np.testing.assert_allclose(model.predict(frame[["x0", "x1"]]), reference(frame, **job).mu, rtol=1e-7)


def with_two_rare_rows(outcome):
    frame = generate().assign(n=lambda frame: frame["n"] + 20)
    rare = np.zeros(len(frame))
    rare[[0, 1]] = 9, 12
    frame["s"] = rare if outcome == "success" else frame["n"] - rare
    return frame.assign(p=frame["s"] / frame["n"])


@pytest.mark.parametrize("outcome", ["success", "failure"])
@pytest.mark.parametrize("job", [TRIALS, PROPORTIONS])
def test_the_rows_with_an_outcome_are_a_cell(job, outcome):
    frame = with_two_rare_rows(outcome)
    with pytest.raises(InputError, match=f"Only one or two rows .* of '{job['target']}'"):
        fit(frame, private=True, **job)

    table = tables.as_table(frame)
    selection = tables.Selection(features=("x0",), binary="trials" not in job, **job)
    layout = tables.agree({"a": tables.describe(table, selection, 2)}, selection)
    assert sorted(Census.of(tables.encode(table, layout), layout).labels) == [2, 120]
    with pytest.raises(tables.SmallCellError):
        tables.describe(table, selection, 3)
    with pytest.raises(tables.SmallCellError):
        tables.encode(table, layout, min_cell=3)


def test_no_proportion_leaves_a_site():
    frame = generate().assign(p=np.tile([0.11, 0.22, 0.33], 40))
    description = tables.describe(tables.as_table(frame), tables.Selection(binary=True, **PROPORTIONS))
    assert "0.22" not in repr(description)


def test_the_column_of_trials_is_under_the_sites_rules_and_in_its_audit(tmp_path):
    job = Job(loss="logistic", features=("x0", "x1"), **TRIALS)
    world = World(job, pooled.sources(pooled.split(generate(), 3)), Quorum(3, 60, 2))
    world.rules["site2"] = Rules(columns=AllowedColumns(["s", "x0", "x1"]))
    world.auditors["site0"] = Auditor(AuditFile(tmp_path / "audit.jsonl"), "site0")
    result = result_of(world.play())
    assert_same(result, generate()[:80], **TRIALS)
    assert "'n'" in result.agents_missing["site2"]
    lines = [json.loads(line) for line in (tmp_path / "audit.jsonl").read_text().splitlines()]
    assert {"n" in line["columns"] for line in lines} == {True}


def test_the_second_release_never_fits_another_model_in_silence(fleet, second_release, tmp_path):
    """Its site has only two proportions, which it describes as classes."""
    frame = generate().assign(
        y=lambda frame: frame["w"], p=lambda frame: frame["p"].where(frame.index < 60, 0.5)
    )
    files = pooled.write(pooled.split(frame, 2), tmp_path)
    fleet.agent("site0", files["site0"])
    fleet.agent("site1", files["site1"], program=second_release)
    proportions = "--loss logistic --target p --weights n"
    for program, flags, complaint in [
        (
            WALKFIT,
            "--loss logistic --target s --trials n",
            "site1: Its release of walkfit cannot take --trials",
        ),
        (WALKFIT, "--loss gamma --target y", "site1: Its release of walkfit cannot take --loss gamma"),
        (WALKFIT, proportions, "need a later release of walkfit on site1"),
        (second_release, proportions, "logistic loss needs two"),
    ]:
        leader = fleet.coordinator(2, "--features", "x0", *flags.split(), program=program)
        assert (leader.process.wait(90), complaint in leader.log) == (2, True), leader.log


@pytest.mark.parametrize("job", [TRIALS, PROPORTIONS])
def test_a_deputy_finishes_the_fit(job):
    frame = generate()
    roles = {role: column for role, column in job.items() if role != "target"}
    sites = pooled.split(frame[["x0", "x1", "n"]].assign(y=frame[job["target"]]), 4)
    story = Story(pooled.sources(sites), loss="logistic", **roles)
    story.play((2, story.world.kill_coordinator), seconds=60)
    assert story.leaders == ["coordinator", "site0"]
    model = story.models["site3"][-1]
    np.testing.assert_allclose(
        [model.intercept, *model.coefficients.values()], reference(frame, **job).params, rtol=1e-6
    )


def test_one_row_with_another_share_of_successes_is_a_small_cell():
    frame = generate().assign(n=lambda frame: 2 * frame["n"], s=lambda frame: frame["n"] // 2)
    frame.loc[7, "s"] += 1
    table, selection = tables.as_table(frame), tables.Selection(features=("x0",), **TRIALS)
    assert tables.describe(table, selection).rows == 120
    with pytest.raises(tables.SmallCellError):
        tables.describe(table, selection, 2)


def test_one_fraction_in_a_weighted_target_of_two_classes_is_warned_of():
    frame = generate().assign(p=lambda frame: frame["p"].round())
    frame.loc[7, "p"] = 0.1
    selection = tables.Selection(binary=True, **PROPORTIONS)
    (warning,) = tables.describe(tables.as_table(frame), selection).warnings
    assert "row 8, column 'p': the target is a fraction" in warning
    assert not tables.describe(tables.as_table(generate()), selection).warnings


def test_trials_that_differ_by_millions_beside_a_large_offset():
    frame = pd.DataFrame(
        {
            "x0": [1.06, -0.78, 2.166, -0.073, 0.749, -0.136, -0.638, 1.279, 0.393, 2.843, 1.066, 6.131],
            "x1": [4.699, -0.996, 0.248, 1.541, 1.824, -0.757, -0.354, 1.432, 0.126, 1.536, 1.701, 0.077],
            "o": [-3.31, 0.7, 0.12, -1.317, -2.875, -2.889, 7.577, -7.103, -7.061, 6.729, 0.827, -1.057],
            "n": [3, 371308, 36, 2453, 3, 5, 12212, 1565, 21276, 7985137, 1526, 9],
            "s": [0, 371294, 0, 241, 0, 5, 12212, 0, 134, 178766, 25, 0],
        }
    )
    result = fit(frame, 3, offset="o", **TRIALS)
    assert result.converged, result.reason
    expected = reference(frame, offset="o", **TRIALS).params
    np.testing.assert_allclose([result.intercept, *result.coefficients.values()], expected, rtol=1e-5)


def test_the_name_binomial_leads_to_the_flags():
    with pytest.raises(InputError, match="--loss logistic, with --trials"):
        Job(target="s", loss="binomial")
