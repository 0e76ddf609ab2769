"""A user's algorithm in the simulator: what it is given, what it gets for free, and its mistakes."""

import re
import runpy
import sys
import threading

import numpy as np
import pytest

import walkfit
from tests import outside, pooled
from tests.coordinator.stories import assert_right, play, world_of
from walkfit.cli import job_flags
from walkfit_agent.failover import authorisation
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.job.submission import Submission
from walkfit_coordinator.launch.delegation import charter_template
from walkfit_core.maths.algorithms.baselines import BASELINES
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import abilities

pytestmark = pytest.mark.filterwarnings("ignore::walkfit.NotConvergedWarning")

FRAMES = [(frame - frame.mean()) / frame.std() for frame in pooled.generate([40, 70, 50, 30])]

Tracking = runpy.run_path(outside.EXAMPLES / "gradient_tracking.py")["GradientTracking"]
Sag = runpy.run_path(outside.EXAMPLES / "token_sag.py")["TokenSag"]

each_example = pytest.mark.parametrize("kind", [Tracking, Sag])


def own(base=walkfit.Algorithm, **members):
    return type("Own", (base,), {"name": "own", **members})()


def fit(algorithm, frames=FRAMES, **options):
    return walkfit.fit(frames, algorithm=algorithm, **{"on": "simulator", **options})


def world_with(algorithm, **job):
    walkfit.register_algorithm(algorithm)
    return world_of(algorithm=algorithm.name, **job)


def point(result):
    return [result.intercept, *result.coefficients.values()]


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("coca", {}),
        ("coca", {"rho": 0.3}),
        ("extra", {"step": 0.1}),
        ("nn-k", {"step": 0.1, "series_terms": 1}),
    ],
)
def test_a_copy_of_a_baseline_is_that_baseline(name, given, loss):
    frames = [frame.assign(y=frame["y"] > 0) for frame in FRAMES]
    built_in = fit(name, frames, loss=loss, max_hops=60, **given)
    copy = fit(own(type(BASELINES[name])), frames, loss=loss, max_hops=60, parameters=given)
    np.testing.assert_allclose(point(copy), point(built_in), rtol=1e-7)
    assert (copy.hops, copy.communication.vectors) == (built_in.hops, built_in.communication.vectors)


@pytest.mark.parametrize("walks", [1, 3])
def test_the_papers_rule_can_be_written_as_a_token_method(walks):
    def visits(self, node, rho, tau):
        dual = np.zeros_like(node.estimate)
        token = yield node.estimate
        while True:
            before = node.estimate - dual / rho
            node.estimate = node.prox((rho * token + tau * node.estimate) / (rho + tau), rho + tau, -dual)
            dual = dual + rho * (token - node.estimate)
            token = yield token + node.walks / node.agents * (node.estimate - dual / rho - before)

    job = {"rho": 1, "tau": 3, "walks": walks, "max_hops": 90}
    np.testing.assert_allclose(point(fit(own(visits=visits), **job)), point(fit("pw-admm", **job)), rtol=1e-9)


@pytest.mark.parametrize("given", [{}, {"step": 1}])
def test_a_nodes_functions_agree_with_one_another(given):
    nodes = []

    def exchanges(self, node, step=1):
        nodes.append(node)
        while True:
            yield None

    fit(
        own(exchanges=exchanges),
        [f.assign(y=f["y"] > 0) for f in FRAMES],
        loss="logistic",
        max_hops=4,
        **given,
    )
    random, node = np.random.default_rng(0), nodes[0]
    for penalty in (0.01, 1, 30):
        x, way, dual = random.normal(size=(3, 4))
        ahead, behind = x + 1e-5 * way, x - 1e-5 * way
        assert (node.value(ahead) - node.value(behind)) / 2e-5 == pytest.approx(node.gradient(x) @ way)
        assert (node.gradient(ahead) - node.gradient(behind)) / 2e-5 == pytest.approx(node.hessian(x) @ way)
        found = node.prox(x, penalty, dual)
        assert node.gradient(found) + dual == pytest.approx(penalty * (x - found), abs=1e-6)


@each_example
def test_every_vector_is_counted(kind):
    world, frames = world_with(kind()), []
    world.on_frame = lambda sender, recipient, frame: frames.append(frame)
    result = play(world)
    assert_right(result)
    lengths = [len(values) for frame in frames if (values := frame.token.value or frame.share.value)]
    assert set(lengths) == {2 * len(point(result))}
    assert result.communication.vectors == 2 * len(lengths)
    assert result.communication.bytes == sum(frame.ByteSize() for frame in frames)


@each_example
def test_it_outlives_a_bad_network_and_restarts(kind):
    world = world_with(kind())
    world.network.loss, world.network.duplication, world.network.late = 0.01, 0.2, 0.01
    result = play(world, (4, lambda: world.start_agent("site2")), (12, world.start_coordinator))
    assert_right(result)
    assert result.epochs >= 3


def test_parameters_come_from_the_job_then_from_defaults_then_from_the_signature():
    seen = set()

    def exchanges(self, node, a=1, b=1, *, long_name: int = 1, d=1):
        seen.add(repr((a, b, long_name, d)))
        yield from Tracking().exchanges(node, 0.1)

    algorithm = own(exchanges=exchanges, vectors=2, defaults=lambda self, c: {"a": 2, "b": c.agents})
    fit(algorithm, parameters={"a": np.float32(0.5), "long_name": 3}, max_hops=8)
    assert seen == {"(0.5, 4.0, 3, 1.0)"}
    job = Job(target="y", **job_flags.of_algorithm("own:a=0.5:long-name=3"))
    assert Submission.load(Submission(job, Quorum(4)).dump()).job.given == {"a": 0.5, "long_name": 3}


def test_a_method_that_is_not_exact_ends_where_it_settles():
    result = fit(own(type(BASELINES["dgd"])))
    assert "own settled at a biased point" in result.reason


def test_a_method_that_agrees_on_a_wrong_point_is_not_believed():
    def visits(self, node):
        while True:
            yield node.estimate + 1

    result = fit(own(visits=visits), max_hops=300)
    assert (result.status, "check the code of own" in result.reason) == ("not-converged", True)


def set_estimate(value):
    return lambda node, arrived: setattr(node, "estimate", value) or (np.ones(4), np.ones(4))


def spoilt(method, mistake, after):
    """One agent makes its `mistake` after so many good messages. The others' code is sound."""
    starts = iter([False, True, False, False])

    def steps(self, node):
        faulty, arrived = next(starts), np.broadcast_to(0.0, (2, 4))
        for _ in range(after if faulty else 10**6):
            arrived = yield node.estimate, node.estimate
        yield mistake(node, arrived)

    return own(vectors=2, **{method: steps})


@pytest.mark.parametrize("after", [0, 3])
@pytest.mark.parametrize("method", ["exchanges", "visits"])
@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        (lambda node, arrived: {}["a cell"], r"met KeyError at line \d+ of test_own_algorithms.py; see"),
        (lambda node, arrived: sys.exit(), "met SystemExit"),
        (lambda node, arrived: node.estimate, r"yielded shape \(4,\); give numbers of shape \(2, 4\)"),
        (lambda node, arrived: (node.estimate, 1.0), "yielded vectors of unequal lengths"),
        (lambda node, arrived: np.ones((2, 4)) * 1j, "yielded values that are not real numbers"),
        (set_estimate(np.ones((4, 1))), r"set node.estimate to shape \(4, 1\)"),
        (set_estimate(None), "set node.estimate to None"),
        (lambda node, arrived: arrived[0].fill(0), "changed an array that it was handed at line"),
        (lambda node, arrived: node.estimate.fill(0), "changed an array"),
        (lambda node, arrived: node.weights.fill(0), "changed an array"),
        (lambda node, arrived: (node.estimate, node.estimate), "has returned"),
    ],
)
def test_a_mistake_names_its_site(mistake, complaint, method, after):
    result = fit(spoilt(method, mistake, after))
    assert result.status == "failed"
    assert re.match(rf"Site \S+: The algorithm 'own' {complaint}", result.reason), result.reason
    assert "a cell" not in result.reason


@pytest.mark.parametrize("method", ["exchanges", "visits"])
@pytest.mark.parametrize(
    "mistake", [lambda node, arrived: (np.ones(4), np.full(4, np.nan)), set_estimate(np.full(4, np.inf))]
)
def test_a_value_that_is_not_finite_ends_the_run(mistake, method):
    assert fit(spoilt(method, mistake, after=3)).status == "diverged"
    assert "begins with a value that is not finite" in fit(spoilt(method, mistake, after=0)).reason


def test_a_token_cannot_be_held_back_and_a_method_must_be_a_generator():
    assert "yielded None" in fit(spoilt("visits", lambda node, arrived: None, after=2)).reason
    assert "yields nothing" in fit(own(exchanges=lambda self, node: node.estimate)).reason


def test_what_it_keeps_is_not_overwritten_and_what_it_sent_may_be():
    def exchanges(self, node, step):
        buffer, kept, copies = np.empty((2, 4)), [], []
        steps, heard = Tracking().exchanges(node, step), None
        while True:
            buffer[:] = steps.send(heard)
            heard = yield buffer
            kept, copies = [*kept[-1:], heard], [*copies[-1:], heard.copy()]
            assert np.array_equal(kept, copies)

    assert point(fit(own(Tracking, exchanges=exchanges))) == point(fit(Tracking()))


def test_its_code_runs_aside_so_that_a_slow_step_leaves_the_agent_answering():
    threads = set()

    def exchanges(self, node):
        while True:
            threads.add(threading.current_thread().name)
            yield node.estimate

    assert fit(own(exchanges=exchanges), FRAMES[:2], on="processes", max_hops=8).hops == 8
    assert threads == {"walkfit-compute"}


def takes(**defaults):
    def exchanges(self, node, rate, turns: int = 1):
        yield

    return own(exchanges=exchanges, defaults=lambda self, conditions: defaults)


@pytest.mark.parametrize(
    ("algorithm", "options", "message"),
    [
        (Tracking, {}, "Give an instance"),
        (own(), {}, "give it one of the methods"),
        (own(Tracking, visits=Sag.visits), {}, "give it one of the methods"),
        (own(Tracking, name="ipw-admm"), {}, "is a built-in algorithm"),
        (own(Tracking, vectors=0), {}, "set `vectors` to a whole number from 1 to 64"),
        (own(Sag, routing="shortest"), {}, "set `routing` to one of"),
        (own(exchanges=lambda self, node, **any: None), {}, "each parameter by name"),
        (own(Tracking, defaults=lambda self, conditions: 1 / 0), {}, "raised ZeroDivisionError"),
        (takes(), {}, "own needs a finite number for rate; give --parameters rate=VALUE"),
        (takes(rate=np.nan), {}, "needs a finite number for rate"),
        (takes(rate=1, rat=1), {}, "has a default for 'rat', but no such parameter"),
        (takes(rate=1), {"parameters": {"turns": 1.5}}, "needs a whole number for turns"),
        (takes(), {"parameters": {"rat": 1}}, "own has no parameter rat; it takes parameter rate"),
        (takes(), {"parameters": {"rate": "fast"}}, "Cannot read 'rate=fast'"),
        (takes(), {"parameters": ["rate=1", "rate=2"]}, "has rate twice"),
        (Tracking(), {"step": 1, "parameters": {"step": 2}}, "not both"),
        (Tracking(), {"walks": 2}, "has no walks"),
        (Sag(), {"walks": 2}, "keeps its sum in one token"),
        (Sag(), {"l1": 0.1}, "cannot take --l1"),
        (Sag(), {"on": "docker"}, "The algorithm 'token-sag' exists only in this process"),
        ("ipw-admm", {"parameters": {"rate": 1}}, "ipw-admm has no parameter rate"),
    ],
)
def test_what_cannot_run_is_refused_with_a_remedy(algorithm, options, message):
    with pytest.raises(walkfit.InputError, match=re.escape(message)):
        fit(algorithm, **options)


def test_an_agent_of_an_earlier_release_is_named(monkeypatch):
    monkeypatch.setattr(abilities, "ALL", tuple(set(abilities.ALL) - {"algorithms"}))
    with pytest.raises(walkfit.InputError, match=r"Site \S+: .* cannot take --algorithm token-sag; upgrade"):
        fit(Sag())
    assert fit("extra").converged


def test_an_agent_with_another_version_is_named():
    world = world_with(own(Tracking))

    def outdate(name, order):
        if name == "site4" and order.HasField("epoch"):
            order.epoch.rounds.parameters["momentum"] = 0.5

    world.on_order = outdate
    with pytest.raises(walkfit.InputError, match=r"Site site4: Its algorithm 'own' has other parameters"):
        world.play()


def test_a_deputy_may_open_epochs_of_the_chartered_algorithm_alone():
    def allows(chartered, rule):
        charter = charter_template(
            "launch", Submission(Job(target="y", algorithm=chartered), Quorum(2)), 30, ""
        )
        walks = pb.Walks(routing="rotor", rule=pb.Rounds(algorithm=rule) if rule else None)
        return authorisation.allows(charter, pb.Order(epoch=pb.Epoch(walks=walks)), "launch")

    walkfit.register_algorithm(Sag())
    assert allows("token-sag", "token-sag")
    assert not allows("token-sag", None)
    assert not allows("ipw-admm", "token-sag")
