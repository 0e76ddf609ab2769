"""The update rule, held beside the paper (Ye, Chen, Ma and Xiao, 2019, section II-A)."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit

from tests.pooled import suited
from walkfit import sites
from walkfit.simulator.world import World
from walkfit_coordinator.job.job import Job
from walkfit_core.maths.admm.rule import Rule, Terms, opening
from walkfit_core.maths.models import losses, synthetic
from walkfit_core.maths.models.regression import local_objective
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.basis import raw_basis

AGENTS, WALKS, RHO, TAU = 6, 3, 1.3, 2.1


def tokens_sent(problem, hops=90, **job):
    """Every token that a run sends, in order, each with the visits that every agent had made by then."""
    loss = synthetic.PROBLEMS[problem]
    job = Job(target="y", loss=loss, intercept=False, rho=RHO, max_hops=hops, density=0.6, **job)
    world = World(job, sites.generated(problem, AGENTS, seed=0))
    world.network.delay = (1e-4, 1e-4)  # so that polling cannot reorder an agent's tokens
    sent = []

    def note(sender, recipient, frame):
        if frame.HasField("token"):
            neighbours = world.devices[sender].agent.epoch.neighbours
            sent.append((frame.token, {name: world.devices[name].agent.meter.hops for name in neighbours}))

    world.on_frame = note
    assert world.play().epochs == 1
    assert len(sent) == hops
    return sent


def replay(problem, sent, walks, tau):
    """Algorithm 1, written from the paper alone, along the route that the run took."""
    data = synthetic.generate(problem, AGENTS, seed=0)
    x, dual, z = np.zeros((AGENTS, 2)), np.zeros((AGENTS, 2)), np.zeros((walks, 2))
    for token, _ in sent:
        i, m = int(token.sender.removeprefix("agent-")), token.walk
        o, t = data[i]
        if problem == "least-squares":

            def f(v, o=o, t=t):
                return np.mean((o @ v - t) ** 2)  # a mean, with no ½
        else:
            sign = 2 * t - 1
            slope = -(sign * expit(-sign * (o @ x[i]))) @ o / len(t)

            def f(v, slope=slope):
                return slope @ v  # the tangent at x_i, less its constant

        def lagrangian(v, i=i, m=m, f=f):
            gap, move = z[m] - v, v - x[i]
            return f(v) + dual[i] @ gap + RHO / 2 * gap @ gap + tau / 2 * move @ move

        new_x = minimize(lagrangian, x[i], jac="3-point", tol=1e-10).x  # the x update
        new_dual = dual[i] + RHO * (z[m] - new_x)  # the λ update
        z[m] += walks / AGENTS * ((new_x - new_dual / RHO) - (x[i] - dual[i] / RHO))  # the z update
        x[i], dual[i] = new_x, new_dual
        yield z[m]


@pytest.mark.parametrize("problem", list(synthetic.PROBLEMS))
@pytest.mark.parametrize(
    ("algorithm", "walks", "tau"), [("pw-admm", WALKS, TAU), ("ipw-admm", WALKS, TAU), ("w-admm", 1, 0)]
)
def test_every_token_is_what_the_papers_three_updates_give(problem, algorithm, walks, tau):
    sent = tokens_sent(problem, algorithm=algorithm, walks=walks, tau=tau)
    for (token, _), expected in zip(sent, replay(problem, sent, walks, tau), strict=True):
        np.testing.assert_allclose(token.value, expected, atol=1e-6)


def test_walks_start_on_distinct_agents():
    sent = tokens_sent("least-squares", hops=AGENTS, walks=AGENTS, tau=TAU)
    assert len({token.sender for token, _ in sent}) == AGENTS


def test_ipw_sends_each_token_to_the_least_visited_neighbour():
    for token, visits in tokens_sent("least-squares", algorithm="ipw-admm", walks=1, tau=TAU):
        assert visits[token.recipient] == min(visits.values())


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    hops=st.lists(st.tuples(st.integers(0, AGENTS - 1), st.integers(0, WALKS - 1)), min_size=1, max_size=40),
    loss=st.sampled_from(list(losses.BUILT_IN.values())),
    self_tuning=st.booleans(),
    dense=st.booleans(),
    l1=st.sampled_from([0, 0.05]),
    seed=st.integers(0, 1000),
)
def test_the_sum_is_conserved_in_any_order_of_hops(hops, loss, self_tuning, dense, l1, seed):
    random = np.random.default_rng(seed)
    rows, basis = random.integers(1, 12, AGENTS), raw_basis(3, intercept=True)
    objectives = [
        local_objective(
            loss,
            Rows(
                np.c_[np.ones(count), random.normal(size=(count, 3))],
                suited(loss, 1.0 * random.integers(0, 2, count)),
            ),
            basis,
            fleet_weight=rows.sum(),
            l2=0.01,
            dense=dense,
        )
        for count in rows
    ]
    point, weights = random.normal(0, 0.3, 4), basis.lasso(l1) if l1 else None
    total = sum(objective.curvature(point) for objective in objectives)
    total = total if self_tuning else 3 * arrays.identity_like(total)
    token, imbalance = opening(
        total, point, sum(objective.gradient(point) for objective in objectives), weights
    )
    terms = Terms(AGENTS, WALKS, total, 1.0, point, token, imbalance, self_tuning, lasso=weights)
    rules, tokens = [Rule(objective, terms) for objective in objectives], [token] * WALKS

    for agent, walk in hops:
        tokens[walk] = rules[agent].visit(tokens[walk])

    share = rules[0].share
    carried = arrays.times(total, (1 - share) * np.mean(tokens, axis=0))
    held = sum(
        arrays.times(rule.penalty, share * rule.resident - rule.estimate) + rule.dual for rule in rules
    )
    np.testing.assert_allclose(carried + held, 0, atol=1e-10)
    assert not np.array_equal(tokens[hops[0][1]], token)
