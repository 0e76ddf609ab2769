"""The synchronous baselines against their matrix forms, and the traffic that every algorithm is charged."""

from collections import defaultdict
from dataclasses import replace
from itertools import cycle

import numpy as np
import pytest
from scipy.optimize import fsolve
from scipy.special import expit

from tests import pooled
from walkfit import fleets, sites
from walkfit.simulator.world import World
from walkfit_agent.run.agent import Agent
from walkfit_agent.run.meter import Meter
from walkfit_agent.transport.links import Peer
from walkfit_coordinator.job.job import Job
from walkfit_core.maths import topology
from walkfit_core.maths.algorithms.baselines import BASELINES
from walkfit_core.maths.models import synthetic
from walkfit_core.wire.protocol import timing

AGENTS, DENSITY, SEED, EXCHANGES = 6, 0.5, 3, 15
LINKS = round(DENSITY * AGENTS * (AGENTS - 1) / 2)

PARAMETERS = {
    "d-admm": {"rho": 0.2},
    "coca": {"rho": 0.2, "censor_scale": 0.3, "censor_decay": 0.85},
    "extra": {"step": 0.3},
    "dgd": {"step": 0.3},
    "nn-k": {"step": 0.3, "series_terms": 2},
}

each_baseline = pytest.mark.parametrize("algorithm", BASELINES)
each_problem = pytest.mark.parametrize("problem", synthetic.PROBLEMS)


def job_for(problem, algorithm, **fields):
    job = Job(target="y", loss=synthetic.PROBLEMS[problem], intercept=False, density=DENSITY, seed=SEED)
    return replace(job, algorithm=algorithm, **{"max_hops": EXCHANGES * AGENTS, **fields})


def sources_for(problem):
    return sites.generated(problem, AGENTS, SEED)


class Stacked:
    """The paper's problem, with one row of x for each agent. It shares no formula with the product."""

    def __init__(self, problem):
        self.squared = problem == "least-squares"
        self.features, self.targets = map(
            np.array, zip(*synthetic.generate(problem, AGENTS, SEED), strict=True)
        )
        self.adjacency = topology.adjacency(
            topology.build("random", list(sources_for(problem)), DENSITY, SEED)
        )
        self.degrees = self.adjacency.sum(axis=1)
        links = self.adjacency / (1 + np.maximum.outer(self.degrees, self.degrees))
        self.mixing = links + np.diag(1 - links.sum(axis=1))
        self.zero = np.zeros((AGENTS, synthetic.FEATURES))
        self.vectors = 0

    def gradient(self, x):
        eta, signs = np.einsum("irk,ik->ir", self.features, x), 2 * self.targets - 1
        slopes = 2 * (eta - self.targets) if self.squared else -signs * expit(-signs * eta)
        return np.einsum("ir,irk->ik", slopes, self.features) / synthetic.ROWS

    def hessian(self, x):
        """Block diagonal, for x flattened."""
        eta = np.einsum("irk,ik->ir", self.features, x)
        weights = np.full_like(eta, 2) if self.squared else expit(eta) * expit(-eta)
        blocks = np.einsum("ir,irk,irl->ikl", weights, self.features, self.features) / synthetic.ROWS
        return np.einsum("ij,ikl->ikjl", np.eye(AGENTS), blocks).reshape(x.size, x.size)


def dgd(p, step):
    x = p.zero
    while True:
        x = p.mixing @ x - step * p.gradient(x)
        yield x


def extra(p, step):
    old, both = p.zero, np.eye(AGENTS) + p.mixing
    x = p.mixing @ old - step * p.gradient(old)
    while True:
        yield x
        old, x = x, both @ x - both @ old / 2 - step * (p.gradient(x) - p.gradient(old))


def admm(p, rho, censor_scale=0, censor_decay=0):
    """As in the paper, logistic loss is replaced by its tangent."""
    degree, x, sent, dual = np.diag(p.degrees), p.zero, p.zero, p.zero
    for k in range(1, EXCHANGES + 1):
        right = rho * (degree + p.adjacency) @ sent - dual

        def equation(flat, right=right, tangent_at=x):
            new = flat.reshape(right.shape)
            return (p.gradient(new if p.squared else tangent_at) + 2 * rho * degree @ new - right).ravel()

        x = fsolve(equation, x.ravel(), xtol=1e-13, full_output=True)[0].reshape(x.shape)
        speaks = np.linalg.norm(x - sent, axis=1) >= censor_scale * censor_decay**k
        p.vectors += p.degrees @ speaks
        sent = np.where(speaks[:, None], x, sent)
        dual = dual + rho * (degree - p.adjacency) @ sent
        yield x


def network_newton(p, step, series_terms):
    """H = D − B, and the step is the truncated series Σ (D⁻¹B)^k D⁻¹ g in place of H⁻¹ g."""
    x, identity = p.zero, np.eye(p.zero.size)
    mixing = np.kron(p.mixing, np.eye(synthetic.FEATURES))
    own = np.diag(np.diag(mixing))
    while True:
        yield from [x] * series_terms  # the exchanges within a step leave x as it is
        gradient = (identity - mixing) @ x.ravel() + step * p.gradient(x).ravel()
        inverse = np.linalg.inv(step * p.hessian(x) + 2 * (identity - own))
        ratio = inverse @ (identity - 2 * own + mixing)
        series = sum(np.linalg.matrix_power(ratio, k) for k in range(series_terms + 1))
        x = x - (series @ inverse @ gradient).reshape(x.shape)
        yield x


RECURSIONS = {"d-admm": admm, "coca": admm, "extra": extra, "dgd": dgd, "nn-k": network_newton}


@pytest.fixture
def iterates(monkeypatch):
    """Runs a fleet in this process, and gives its outcome and its estimates by exchange and agent."""
    seen, names, visited, on_order = defaultdict(list), {}, Meter.visited, Agent.on_order

    def name(agent, *order):
        on_order(agent, *order)
        names[agent.meter] = agent.name

    def record(meter, now, estimate):
        seen[names[meter]].append(estimate.copy())
        visited(meter, now, estimate)

    monkeypatch.setattr(Agent, "on_order", name)
    monkeypatch.setattr(Meter, "visited", record)

    def run(on, job, sources):
        seen.clear()
        outcome = fleets.conduct(on, job, sources)
        return outcome, np.array([seen[agent] for agent in sources]).swapaxes(0, 1)

    return run


@pytest.fixture
def _agents_in_this_process(monkeypatch):
    """They still talk over gRPC on loopback, but can be watched."""
    monkeypatch.setattr(Job, "local_code", ["anything"])


@each_baseline
@each_problem
def test_each_iterate_is_that_of_the_matrix_form(iterates, problem, algorithm):
    parameters, stacked = PARAMETERS[algorithm], Stacked(problem)
    recursion = RECURSIONS[algorithm](stacked, **parameters)
    expected = [next(recursion) for _ in range(EXCHANGES)]

    outcome, actual = iterates("simulator", job_for(problem, algorithm, **parameters), sources_for(problem))

    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-11)
    if algorithm == "coca":
        assert 0 < outcome.vectors == stacked.vectors < 2 * LINKS * EXCHANGES
    else:
        assert outcome.vectors == 2 * LINKS * EXCHANGES


@each_baseline
@each_problem
@pytest.mark.usefixtures("_agents_in_this_process")
def test_grpc_gives_the_simulators_iterates(iterates, problem, algorithm):
    job = job_for(problem, algorithm, **PARAMETERS[algorithm])
    _, simulated = iterates("simulator", job, sources_for(problem))
    _, real = iterates("processes", job, sources_for(problem))
    assert len(real) == EXCHANGES
    np.testing.assert_array_equal(real, simulated)


def carries_vector(frame):
    return bool(frame.token.value or frame.share.value)


@pytest.mark.parametrize("algorithm", [*BASELINES, "w-admm", "pw-admm", "ipw-admm"])
def test_the_simulator_counts_what_is_serialised(algorithm):
    world, frames = World(job_for("least-squares", algorithm), sources_for("least-squares")), []
    world.on_frame = lambda sender, recipient, frame: frames.append(frame)
    outcome = world.play()

    assert outcome.bytes == sum(len(frame.SerializeToString()) for frame in frames)
    assert outcome.vectors == sum(map(carries_vector, frames))
    if algorithm not in BASELINES:
        assert outcome.vectors == outcome.hops > 0


def test_polling_costs_one_answer_for_each_neighbour_at_each_hop(monkeypatch):
    answers, frames, visit_count = [], [], Agent.visit_count
    monkeypatch.setattr(Agent, "visit_count", lambda agent: answers.append(visit_count(agent)) or answers[-1])
    job = job_for("least-squares", "ipw-admm", rho=1, tau=3, topology="complete")
    world = World(job, sources_for("least-squares"))
    world.on_frame = lambda sender, recipient, frame: frames.append(frame)
    outcome = world.play()

    assert outcome.vectors == outcome.hops
    assert len(answers) == (AGENTS - 1) * outcome.hops
    assert outcome.bytes == sum(len(message.SerializeToString()) for message in [*frames, *answers])


@pytest.mark.parametrize("algorithm", ["extra", "pw-admm"])
@pytest.mark.usefixtures("_agents_in_this_process")
def test_grpc_counts_what_is_serialised(monkeypatch, algorithm):
    """Resending is switched off: loopback loses nothing, but a busy machine would resend what is late."""
    monkeypatch.setattr(timing, "RESEND_TICKS", 10**6)
    sent, send = [], Peer.send
    monkeypatch.setattr(Peer, "send", lambda peer, frame: (sent.append(frame), send(peer, frame)))
    received, on_frame = [], Agent.on_frame
    monkeypatch.setattr(
        Agent,
        "on_frame",
        lambda agent, sender, frame: (received.append(frame), on_frame(agent, sender, frame)),
    )
    outcome = fleets.conduct("processes", job_for("least-squares", algorithm), sources_for("least-squares"))

    carriers = [frame for frame in received if carries_vector(frame)]
    assert (
        outcome.vectors == len(carriers) == (2 * LINKS * EXCHANGES if algorithm == "extra" else outcome.hops)
    )
    assert outcome.bytes == sum(len(frame.SerializeToString()) for frame in sent)


@pytest.mark.parametrize(
    ("kind", "algorithm", "loss"),
    list(zip(topology.TOPOLOGIES, cycle(["d-admm", "coca", "extra"]), cycle(["logistic", "squared"]))),
)
def test_defaults_reach_the_pooled_fit_on_badly_scaled_columns(algorithm, loss, kind):
    frames = pooled.generate([60, 90, 40, 70, 80], features=2, loss=loss)
    result = pooled.simulate(frames, algorithm=algorithm, loss=loss, topology=kind)
    assert result.converged
    assert pooled.error(result, frames, loss=loss) < 1e-6


@pytest.mark.parametrize(("algorithm", "loss"), [("dgd", "squared"), ("nn-k", "logistic")])
def test_a_biased_method_says_how_far_off_it_has_settled(algorithm, loss):
    frames = pooled.generate([60, 90, 40, 70], features=2, loss=loss)
    result = pooled.simulate(frames, algorithm=algorithm, loss=loss, topology="ring")
    assert result.status == "not-converged"
    assert f"biased point, {result.error_estimate:.2g} from the optimum" in result.reason
    assert result.error_estimate == pytest.approx(pooled.error(result, frames, loss=loss), rel=0.1)


def test_a_step_too_short_to_get_anywhere_is_not_taken_for_bias():
    outcome = World(job_for("least-squares", "dgd", step=1e-7), sources_for("least-squares")).play()
    assert outcome.status == "not-converged"
    assert "--max-hops" in outcome.reason


def test_a_step_too_long_is_reported_as_diverged():
    outcome = World(job_for("least-squares", "extra", step=50), sources_for("least-squares")).play()
    assert outcome.status == "diverged"
    assert "--step" in outcome.reason
