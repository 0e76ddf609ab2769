"""The walks reach the pooled fit without tuning, and say so only when they have."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from tests import pooled
from walkfit import sites
from walkfit.simulator.world import World
from walkfit_coordinator.job.job import Job
from walkfit_core.maths.models import synthetic
from walkfit_core.maths.topology import TOPOLOGIES

#: Five of these sites have fewer rows than there are features.
UNEQUAL_ROWS = [1, 400, 2, 30, 3, 4, 150, 5]


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_self_tuning_converges_on_every_topology_for_every_number_of_walks(topology):
    for walks in range(1, len(UNEQUAL_ROWS) + 1):
        seed = 10 * list(TOPOLOGIES).index(topology) + walks
        loss = ["squared", "logistic", "poisson"][seed % 3]
        frames = pooled.generate(UNEQUAL_ROWS, 6, loss, seed)
        result = pooled.simulate(frames, loss=loss, topology=topology, density=0.4, walks=walks, seed=seed)
        assert result.converged, (walks, result.reason)
        assert pooled.error(result, frames, loss=loss) <= 1e-6


def papers_least_squares(**job):
    job = Job(target="y", intercept=False, density=0.3, walks=10, **job)
    outcome = World(job, sites.generated("least-squares", 50, seed=0)).play()
    features, targets = map(
        np.concatenate, zip(*synthetic.generate("least-squares", 50, seed=0), strict=True)
    )
    return outcome, np.linalg.lstsq(features, targets)[0]


def test_self_tuning_solves_the_papers_problem_in_fifty_hops_an_agent():
    outcome, optimum = papers_least_squares()
    assert outcome.status == "converged"
    assert outcome.hops <= 50 * 50
    np.testing.assert_allclose(outcome.answer.coefficients, optimum, rtol=1e-6)


def test_the_parameters_of_figure_3_converge_in_one_epoch():
    outcome, optimum = papers_least_squares(rho=1, tau=3)
    assert (outcome.status, outcome.epochs) == ("converged", 1)
    np.testing.assert_allclose(outcome.answer.coefficients, optimum, rtol=1e-6)


def test_the_parameters_of_figure_2_diverge_promptly_with_a_remedy():
    outcome, _ = papers_least_squares(rho=3, tau=1.5)
    assert (outcome.status, outcome.answer) == ("diverged", None)
    assert outcome.hops <= 200 * 50
    assert "--tau" in outcome.reason


def test_the_papers_rule_weighs_unequal_sites_by_their_rows():
    frames = [frame / frame.abs().max() for frame in pooled.generate([10, 200, 40], 2)]
    result = pooled.simulate(frames, rho=1, tau=1, l2=0.1, walks=1)
    ridge = pooled.fitted(Ridge(alpha=0.1 * 250), frames)
    assert result.converged
    assert pooled.distance(result, ridge, frames) <= 1e-6


@pytest.mark.parametrize("loss", pooled.FAMILIES)
@pytest.mark.parametrize("tolerance", [0.3, 1e-3, 1e-9])
def test_the_error_estimate_is_the_true_error(loss, tolerance):
    frames = pooled.generate([80, 50, 120], 4, loss, seed=3)
    result = pooled.simulate(frames, loss=loss, tolerance=tolerance)
    assert result.converged
    assert result.error_estimate <= tolerance
    assert result.error_estimate == pytest.approx(
        pooled.error(result, frames, loss=loss), rel=0.05, abs=1e-12
    )


def test_a_run_that_is_cut_short_says_so_and_knows_how_far_it_is():
    frames = pooled.generate([50] * 6)
    result = pooled.simulate(frames, max_hops=20)
    assert (result.status, result.hops, result.standard_errors) == ("not-converged", 20, {})
    assert "--max-hops" in result.reason
    assert result.error_estimate == pytest.approx(pooled.error(result, frames), rel=1e-6)


def test_a_timeout_ends_the_run_with_its_best_point():
    frames = pooled.generate([50] * 6)
    result = pooled.simulate(frames, timeout=0.005)
    assert result.status == "not-converged"
    assert "--timeout" in result.reason
    assert result.error_estimate == pytest.approx(pooled.error(result, frames), rel=1e-6)


def test_a_tolerance_below_rounding_is_not_claimed():
    result = pooled.simulate(pooled.generate([50] * 3), tolerance=1e-18)
    assert result.status == "not-converged"
    assert "--tolerance" in result.reason


@pytest.mark.parametrize("agents", [1, 2])
def test_the_smallest_fleets_work(agents):
    frames = pooled.generate([60] * agents, loss="logistic")
    assert pooled.error(pooled.simulate(frames, loss="logistic"), frames, loss="logistic") <= 1e-6


def test_the_same_seed_gives_the_same_run():
    frames = pooled.generate([30] * 6)
    first, again, other = (pooled.simulate(frames, seed=seed).to_dict() for seed in (1, 1, 2))
    assert first == again
    # Another seed takes another route to the same minimum, where the coefficients may agree to the last bit.
    assert first["seconds"] != pytest.approx(other["seconds"])


@pytest.mark.parametrize("topology", ["tree", "ring"])
def test_default_routing_needs_no_more_hops_than_a_uniform_walk(topology):
    frames = pooled.generate([20] * 24)
    rotor, uniform = (
        pooled.simulate(frames, topology=topology, walks=3, algorithm=a) for a in ("ipw-admm", "pw-admm")
    )
    assert rotor.converged
    assert rotor.hops <= uniform.hops
