"""Every figure of a converged fit is right, or is left out or bounded: against exact arithmetic."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests import exact, hard_cases, pooled
from walkfit import InputError
from walkfit_coordinator.members.members import Members
from walkfit_core.wire.protocol import abilities


@pytest.fixture
def unchecked(monkeypatch):
    """Agents that answer no Check, as in the first release."""
    monkeypatch.setattr(abilities, "ALL", tuple(set(abilities.ALL) - {"check"}))


@pytest.fixture
def orders(monkeypatch):
    """The question of each total."""
    asked, total = [], Members.total
    monkeypatch.setattr(Members, "total", lambda members, q: (asked.append(q.order), total(members, q))[1])
    return asked


def dominated():
    """One column explains nearly everything, and so hides the other from the tolerance."""
    random = np.random.default_rng(5)
    meter, load = np.sort(random.uniform(4e9, 4.1e9, 45)), random.normal(30, 4, 45)
    target = 1.00003 * meter + 0.2 * load + random.normal(0, 0.6, 45)
    return pooled.split(pd.DataFrame({"x0": meter, "x1": load, "y": target}))


def complaints(result, frames, **job):
    assert result.converged, result.reason
    return hard_cases.measure(result, exact.fit(frames, **job), frames, job).complaints


@pytest.mark.parametrize("seed", [641, 1397, *range(10_000, 10_035)])
def test_hard_regressions_hold_the_bounds(seed):
    trial = hard_cases.play(seed)
    assert trial.ending in ("converged", "separation")
    assert not trial.complaints


@pytest.mark.parametrize("loss", pooled.FAMILIES)
def test_the_exact_answer_is_statsmodels_on_easy_data(loss):
    frames = pooled.generate([30, 40], 2, loss)
    found, expected = exact.fit(frames, loss), pooled.reference(frames, loss=loss)
    assert_allclose(found.coefficients.astype(float), expected.params, rtol=1e-9)
    assert_allclose([*found.errors, found.aic], [*expected.bse, expected.aic], rtol=1e-9)


def test_a_wrong_digit_is_noticed():
    frames = dominated()
    other = [frame.assign(y=frame["y"] + 1e-5 * frame["x1"]) for frame in frames]
    assert hard_cases.misprints(pooled.simulate(frames), exact.fit(other), frames, {})


@pytest.mark.parametrize("algorithm", ["ipw-admm", "central-newton"])
def test_a_dominant_column_hides_no_error_in_the_others(algorithm):
    frames = dominated()
    result = pooled.simulate(frames, algorithm=algorithm)
    assert not complaints(result, frames)
    assert result.warnings == []


def test_surveys_alone_polish_for_agents_that_cannot_check(unchecked, orders):
    frames = dominated()
    result, expected = pooled.simulate(frames), exact.fit(frames)
    assert (result.direct_steps, result.warnings) == (1, [])
    assert abs(result.coefficients["x1"] - float(expected.coefficients[2])) < 1e-3 * expected.errors[2]
    assert_allclose(list(result.standard_errors.values()), expected.errors[1:], rtol=1e-3)
    assert not hard_cases.misprints(result, expected, frames, {})
    assert not any(order.HasField("check") for order in orders)


def test_a_job_that_needs_checks_names_the_agents_that_lack_them(unchecked):
    with pytest.raises(InputError, match="--errors robust needs a later release of walkfit on site0, site1"):
        pooled.simulate(pooled.generate([20, 20]), errors="robust")


@pytest.mark.parametrize("job", [{"algorithm": "extra"}, {"curvature": "diagonal"}], ids=str)
def test_a_method_that_is_not_polished_says_how_far_off_it_may_be(job):
    frames = dominated()
    result, expected = pooled.simulate(frames, **job), exact.fit(frames)
    assert (result.status, result.direct_steps) == ("converged", 0)
    assert (result.standard_errors, result.aic, result.dispersion) == ({}, None, None)
    off = abs(result.coefficients["x1"] - float(expected.coefficients[2])) / expected.errors[2]
    claimed = result.warnings[0].split("may be ")[1].removeprefix("up to ").split()[0]
    assert 1e-3 < off <= float(claimed.replace("any", "inf"))
    assert not hard_cases.misprints(result, expected, frames, {})


def test_the_papers_rule_keeps_its_own_point_and_gets_standard_errors_where_that_is_close():
    frames = [frame / frame.abs().max() for frame in pooled.generate([40, 50], 1)]
    result, expected = pooled.simulate(frames, rho=0.3, tau=0.3, walks=1), exact.fit(frames)
    assert (result.status, result.direct_steps, result.warnings) == ("converged", 0, [])
    assert result.standard_errors["x0"] == pytest.approx(expected.errors[1], rel=1e-9)
    assert not hard_cases.misprints(result, expected, frames, {})


@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_a_penalised_fit_is_polished_too(penalty):
    frames = dominated()
    result = pooled.simulate(frames, **{penalty: 1e-12})
    assert result.coefficients["x1"] == pytest.approx(float(exact.fit(frames).coefficients[2]), rel=1e-6)
    assert (result.standard_errors, result.aic) == ({}, None)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_faint_ridge_on_fewer_rows_than_features_is_borne_out(loss):
    frames = pooled.generate([6, 5, 9], 30, loss, seed=2)
    result, rows = pooled.simulate(frames, loss=loss, l2=1e-12), pd.concat(frames)
    assert result.converged, result.reason
    assert_allclose(result.predict(rows), rows["y"], atol=1e-8)


@pytest.mark.parametrize("loss", pooled.FAMILIES)
def test_ordinary_data_takes_one_check_and_no_matrix_that_is_known(loss, orders):
    result = pooled.simulate(pooled.generate([200, 300, 100], 5, loss), loss=loss)
    (check,) = [order.check.examine for order in orders if order.HasField("check")]
    assert (check.with_curvature, check.clusters, check.HasField("basis")) == (loss != "squared", 0, False)
    assert result.direct_steps == 1
    assert result.to_dict()["direct_steps"] == 1


@pytest.mark.parametrize("first", [-10, 0, 100, 1000])
def test_an_exact_polynomial_gets_its_coefficients(first):
    x, truth = np.arange(first, first + 21.0), [7, -3, 5, 2, -1, 3]
    frame = pd.DataFrame({f"x{power}": x**power for power in range(1, 6)})
    result = pooled.simulate(pooled.split(frame.assign(y=truth[0] + frame @ truth[1:]), 2))
    assert_allclose([result.intercept, *result.coefficients.values()], truth, rtol=1e-12)
    assert (set(result.standard_errors.values()), result.deviance, result.aic) == ({0}, 0, None)
    assert "fits every row exactly" in result.warnings[0]


@pytest.mark.parametrize("noise", [1e-3, 1e3])
def test_a_noisy_polynomial_loses_nothing_to_a_pooled_qr_solve(noise):
    x = np.linspace(3, 9, 50)
    frame = pd.DataFrame({f"x{power}": x**power for power in range(1, 11)})
    frames = pooled.split(
        frame.assign(y=frame.sum(axis=1) + noise * np.random.default_rng(0).normal(size=50))
    )
    assert not complaints(pooled.simulate(frames), frames)


@pytest.mark.parametrize("far", [1e7, -1e7, 1e14, -1e14])
@pytest.mark.parametrize("loss", pooled.FAMILIES)
def test_a_far_outlier_on_either_side_is_fitted_and_is_not_separation(loss, far):
    frame = pd.concat(pooled.generate([45], 2, loss, seed=3))
    frame.loc[0, ["x0", "y"]] = far, 0
    frames = pooled.split(frame)
    assert not complaints(pooled.simulate(frames, loss=loss), frames, loss=loss)


def test_an_outlier_beyond_doubles_is_not_called_converged():
    frame = pd.concat(pooled.generate([60], 2, "logistic", seed=3))
    frame.loc[0, ["x0", "y"]] = 1e30, 0
    result = pooled.simulate(pooled.split(frame), loss="logistic", algorithm="central-newton")
    assert (result.status, result.standard_errors) == ("not-converged", {})


@pytest.mark.parametrize("errors", ["classical", "robust"])
@pytest.mark.parametrize(
    ("sentinel", "status"), [(1e9, "converged"), (1e18, "converged"), (1e36, "not-converged")]
)
def test_a_sentinel_in_a_feature_and_the_target_is_fitted_or_owned_up_to(sentinel, status, errors):
    frame = pd.concat(pooled.generate([30], 2))
    frame.loc[0, ["x0", "y"]] = sentinel
    frames = pooled.split(frame)
    result = pooled.simulate(frames, errors=errors)
    assert result.status == status
    assert not complaints(result, frames, errors=errors) if result.converged else "outliers" in result.reason
