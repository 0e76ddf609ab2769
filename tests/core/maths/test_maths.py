"""The smaller pieces of the mathematics, each against an independent answer."""

from random import Random

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.pooled import suited
from walkfit_core.maths import topology
from walkfit_core.maths.admm.proximal import Newton
from walkfit_core.maths.admm.routing import Rotor
from walkfit_core.maths.models import lasso, losses
from walkfit_core.maths.models.regression import local_objective
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics import arrays, moments
from walkfit_core.maths.numerics.basis import raw_basis
from walkfit_core.maths.numerics.spectrum import Lanczos

seeded = settings(max_examples=30, deadline=None, derandomize=True)
seeds = st.integers(0, 10**6)


def test_logistic_loss_keeps_its_digits_far_from_the_boundary():
    loss, eta, y = losses.find("logistic"), np.array([50.0, -800.0]), np.array([1.0, 1.0])
    np.testing.assert_allclose(loss.value(eta, y), [np.exp(-50), 800])
    np.testing.assert_allclose(loss.slope(eta, y), [-np.exp(-50), -1])


@seeded
@given(seeds, st.lists(st.integers(0, 30), min_size=1, max_size=6).filter(any))
def test_pooled_moments_are_those_of_one_table(seed, rows):
    random = np.random.default_rng(seed)
    parts = [random.normal(random.normal(1e6, 5, 4), 1, (count, 4)) for count in rows]
    pooled = moments.pool([moments.measure(part[:, :3], part[:, 3], with_factor=True) for part in parts])
    centred = np.vstack(parts) - np.vstack(parts).mean(axis=0)
    np.testing.assert_allclose(pooled.means, np.vstack(parts).mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(pooled.factor.T @ pooled.factor, centred.T @ centred, atol=1e-5)
    np.testing.assert_allclose(pooled.squares, (centred**2).sum(axis=0), atol=1e-5)


@seeded
@given(seeds, st.booleans())
def test_the_lasso_minimiser_meets_the_optimality_conditions(seed, dense):
    random = np.random.default_rng(seed)
    design = random.normal(size=(9, 8))
    metric = design.T @ design if dense else random.uniform(0.1, 2, 8)
    weights, gradient = np.append(0, random.uniform(0, 3, 7)), random.normal(0, 2, 8)
    point = random.normal(size=8) * random.integers(0, 2, 8)
    found = lasso.minimise(weights, metric, gradient, point)
    slope = gradient + arrays.times(metric, found - point)
    np.testing.assert_allclose(slope[found != 0], -(weights * np.sign(found))[found != 0], atol=1e-8)
    assert (np.abs(slope[found == 0]) <= weights[found == 0] + 1e-8).all()


@seeded
@given(seeds, st.sampled_from(list(losses.BUILT_IN.values())), st.booleans())
def test_the_local_solver_balances_the_force_even_from_far_away(seed, loss, dense):
    random = np.random.default_rng(seed)
    features, target = (
        np.c_[np.ones(20), random.normal(size=(20, 3))],
        suited(loss, random.integers(0, 2, 20).astype(float)),
    )
    objective = local_objective(
        loss, Rows(features, target), raw_basis(3, intercept=True), fleet_weight=20, l2=0, dense=dense
    )
    stiffness, start, force = (
        np.eye(4) / 20 if dense else np.ones(4) / 20,
        random.normal(size=4),
        random.normal(size=4),
    )
    with np.errstate(all="ignore"):  # a trial step may overflow
        step = Newton(objective, stiffness, np.zeros(4), accuracy=1e-9).step(start, force)
    np.testing.assert_allclose(
        objective.gradient(start + step) + arrays.times(stiffness, step), force, atol=1e-5
    )


@seeded
@given(seeds, st.sampled_from([1e-1, 1e-4, 1e-9]))
def test_lanczos_finds_one_small_eigenvalue_hidden_below_the_rest(seed, hidden):
    random = np.random.default_rng(seed)
    eigenvalues = np.append(hidden, random.uniform(0.8, 1.2, 299))
    lanczos, products = Lanczos(300, random), 1
    while (bound := lanczos.absorb(eigenvalues * lanczos.vector)) is None:
        products += 1
    assert hidden / 3 < bound <= hidden
    assert products < 40


@pytest.mark.parametrize("kind", topology.TOPOLOGIES)
@pytest.mark.parametrize("count", [1, 2, 3, 7, 40])
def test_every_topology_is_connected_and_so_is_its_thinning(kind, count):
    names = [f"n{index}" for index in range(count)]
    graph = topology.build(kind, names, 0.05, seed=count)
    thinned = topology.thin(graph, 4, seed=0)
    assert list(graph) == list(thinned) == names
    for each in (graph, thinned):
        assert nx.is_connected(nx.Graph({name: list(each[name]) for name in names}))
    assert all(graph.has_edge(*link) for link in thinned.edges)


@pytest.mark.parametrize(("density", "links"), [(0.1, 122), (0.3, 368), (0.8, 980), (1, 1225)])
def test_a_random_graph_has_the_papers_number_of_links(density, links):
    assert topology.build("random", list(map(str, range(50))), density, seed=1).number_of_edges() == links


def test_a_rotor_takes_each_link_once_a_turn_least_visited_first():
    rotor = Rotor(["a", "b", "c"], Random(0))
    rotor.hear("a", 9)
    rotor.hear("c", 4)
    assert [rotor.choose() for _ in range(6)] == ["b", "c", "a", "b", "c", "a"]
