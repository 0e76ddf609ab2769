"""`walkfit.minimize` in the simulator: its answers, what it refuses to call converged, and faults."""

import itertools
import math

import numpy as np
import pytest
from scipy import optimize

from tests import objectives as of
from tests.coordinator.stories import play
from tests.objectives import Function, error, fitting, minimize, of_rows, total, with_axis
from walkfit import InputError
from walkfit.simulator.world import World
from walkfit_agent.site.sources import HeldSource
from walkfit_coordinator.job.job import Job, Quorum

either = pytest.mark.parametrize("hessian", [True, False], ids=["hessian", "differences"])

SITES = fitting(of.HYPERBOLA, sites=4)


def scipy_minimum(sites, start):
    whole = total(sites)
    with np.errstate(invalid="ignore"):
        found = optimize.minimize(
            lambda x: np.nan_to_num(whole.f(x), nan=1e300),
            start,
            jac=whole.g,
            hess=whole.h,
            method="trust-krylov" if len(start) > 100 else "trust-exact",
            options={"gtol": 1e-10},
        )
    return found.x


MINIMUM = scipy_minimum(SITES, np.zeros(4))


def test_the_analytic_centre_of_a_polytope_matches_scipy():
    sites = of.polytope()
    result = minimize(sites, np.zeros(5))
    assert error(result, scipy_minimum(sites, np.zeros(5))) < 1e-7
    assert result.value == pytest.approx(total(sites).f(result.x))


def test_a_geometric_program_with_no_hessian_matches_scipy():
    sites = fitting(of.EXP, unknowns=6, sites=5)
    assert error(minimize(sites, np.ones(6), hessian=False), scipy_minimum(sites, np.ones(6))) < 1e-7


def test_a_thousand_unknowns_match_scipy_with_no_matrix_in_any_message():
    sites, start = of.denoising(), np.zeros(1000)
    whole, tight = total(sites), {"ftol": 0, "gtol": 1e-10}
    expected = optimize.minimize(whole.f, start, jac=whole.g, method="L-BFGS-B", options=tight).x
    result = minimize(sites, start)
    assert error(result, expected) < 1e-6
    assert result.communication.control_bytes < len(sites) * 8 * 1000**2


@pytest.mark.parametrize("seed", range(10))
def test_no_unit_constant_or_start_changes_the_answer(seed):
    random = np.random.default_rng(seed)
    shape = (of.SQUARE, of.HYPERBOLA, of.HUBER, of.QUARTIC, of.HYPERBOLA)[seed % 5]
    scales, unit = 10 ** random.uniform(-8, 8, 4), 10 ** random.uniform(-12, 12)
    sites = [
        Function(
            lambda x, f=f: unit * (f.f(x) + 1e6), lambda x, f=f: unit * f.g(x), lambda x, f=f: unit * f.h(x)
        )
        for f in fitting(shape, seed=seed, scales=scales)
    ]
    result = minimize(sites, scales * random.normal(size=4) * (0, 1, 1e3)[seed % 3], hessian=seed % 2)
    assert result.converged, result.reason
    np.testing.assert_allclose(
        result.x / scales, scipy_minimum(fitting(shape, seed=seed), np.zeros(4)), atol=1e-7
    )


@pytest.mark.parametrize("algorithm", ["ipw-admm", "d-admm", "central-newton", "central-lbfgs"])
@pytest.mark.parametrize("seed", range(3))
def test_converged_is_relative_to_the_minimum_however_small_it_is_beside_the_start(seed, algorithm):
    random = np.random.default_rng(seed)
    size = 10 ** random.uniform(-12, 3)
    centres = size * random.uniform(1, 4, (3, 2))
    sites = [of_rows(of.SQUARE, np.eye(2), centre) for centre in centres]
    result = minimize(sites, size * 10 ** random.uniform(8, 13, 2), algorithm=algorithm, max_hops=900)
    # D-ADMM keeps the rounding of its first steps in its duals, and so may never get that near.
    if result.converged or algorithm != "d-admm":
        assert error(result, centres.mean(axis=0)) <= 1e-6
    assert result.warnings == []


def test_so_it_is_where_the_curvature_at_the_start_says_little():
    def rate(a):
        return Function(lambda x: a * x[0] - np.log(x[0]), lambda x: a - 1 / x, lambda x: np.diag(x**-2))

    for a, start in [(1e6, 1), (1e6, 1e4), (1e10, 1)]:
        assert error(minimize([rate(a), rate(3 * a)], start), [0.5 / a]) < 1e-9
    assert error(minimize([of_rows(of.QUARTIC, [[1]], a) for a in (1, 3)], 1e14), [2]) < 1e-9


@pytest.mark.parametrize("algorithm", ["ipw-admm", "d-admm"])
@pytest.mark.parametrize("centres", [(-1, 1), (0, 0)])
def test_a_minimum_at_zero_is_found_as_closely_from_any_start_and_has_a_warning(centres, algorithm):
    result = minimize([of_rows(of.SQUARE, [[1]], a) for a in centres], 1e9, algorithm=algorithm)
    assert (result.converged, abs(result.x[0]) < 1e-10) == (True, True)
    assert "at zero or next to it" in result.warnings[0]


def test_a_start_at_zero_does_not_pass_for_a_tiny_minimum():
    sites = [of_rows(shape, [[1e15]], a) for shape in (of.SQUARE, of.QUARTIC) for a in (1, 3)]
    assert error(minimize(sites, 0), [2e-15]) < 1e-9


def test_pulls_that_cancel_on_one_unknown_excuse_no_error_in_another():
    sites = [of_rows(of.SQUARE, np.eye(2), np.array([far, 1])) for far in (-1e9, 1e9)]
    result = minimize(sites, [0, 0], algorithm="d-admm", max_hops=600)
    assert (result.warnings, abs(result.x[1] - 1) < 1e-6 or not result.converged) == ([], True)


@pytest.mark.parametrize("seed", range(4))
def test_no_entry_is_accused_because_the_values_rounding_hides_it(seed):
    random = np.random.default_rng(seed)
    centre = random.normal(size=60) * 10 ** random.uniform(-6, 2, 60)
    sites = [
        Function(lambda x, a=a: x @ x / 2 - a @ x + a @ a / 2, lambda x, a=a: x - a)
        for a in (centre, 1.001 * centre)
    ]
    assert error(minimize(sites, np.zeros(60), algorithm="central-newton"), 1.0005 * centre) < 1e-9


def test_one_wrong_entry_of_a_gradient_does_not_hide_among_many():
    centre, wrong = 100 * np.random.default_rng(3).normal(size=150), 1 + 1e-3 * (np.arange(150) == 3)
    good, bad = (of_rows(of.SQUARE, np.eye(150), 1 + sign * centre) for sign in (1, -1))
    with pytest.raises(InputError, match=r"not the derivative of its value by x\[3\]"):
        minimize([good, Function(bad.f, lambda x: wrong * bad.g(x), bad.h)], np.zeros(150))


@either
@pytest.mark.parametrize(
    ("sites", "start", "expected"),
    [
        pytest.param([of_rows(of.SQUARE, [[1, 2], [0, 1]])], [3, 1], [0, 0], id="at zero"),
        pytest.param([of_rows(of.SQUARE, [[1]], a) for a in (-0.1, -0.2, 0.3)], 0, [0], id="at the start"),
        pytest.param([of_rows(of.QUARTIC, [[1]], 2)] * 2, 0, [2], id="with no curvature"),
        pytest.param(
            [of_rows(of.SQUARE, np.diag([1, 1e-8]), np.array([1, 1e-8]) * a) for a in (1, 3)],
            [0, 0],
            [2, 2],
            id="that hardly matters",
        ),
    ],
)
def test_an_awkward_minimum(sites, start, expected, hessian):
    result = minimize(sites, start, hessian=hessian)
    assert result.converged, result.reason
    np.testing.assert_allclose(result.x, expected, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(
    "job",
    [
        {"private": True},
        {"private": True, "curvature": "diagonal"},
        {"algorithm": "central-newton"},
        {"algorithm": "d-admm"},
        {"algorithm": "extra"},
        {"algorithm": "pw-admm", "rho": 10.0, "tau": 10.0},
    ],
    ids=str,
)
def test_other_ways_to_conduct_it(job):
    result = minimize(SITES, np.ones(4), hessian=False, **job)
    assert error(result, MINIMUM) < 1e-6
    assert bool(result.direct_steps) == (job.get("algorithm", "central-newton") == "central-newton")


@either
@pytest.mark.parametrize("turned", [False, True], ids=["on an axis", "turned"])
@pytest.mark.parametrize(
    ("shape", "reason"),
    [(None, "is flat along"), (of.DOME, "curves downwards"), (of.LINE, "keeps falling"), (of.EXP, "minimum")],
    ids=["valley", "saddle", "unbounded", "not attained"],
)
def test_what_has_no_single_minimum_never_converges(shape, reason, turned, hessian):
    result = minimize(with_axis(shape, 3, turned=turned), np.zeros(3), hessian=hessian)
    assert not result.converged
    assert reason in result.reason
    assert turned or "along x[0]" in result.reason


@either
@pytest.mark.parametrize("turned", [False, True], ids=["on an axis", "turned"])
@pytest.mark.parametrize("shape", [None, of.DOME, of.EXP], ids=["valley", "saddle", "not attained"])
def test_nor_with_diagonal_curvature_where_the_other_unknowns_dwarf_it(shape, turned, hessian):
    sites = with_axis(shape, 3, turned=turned, centre=1e9)
    near = np.linalg.lstsq(total(sites).h(np.zeros(3)), -total(sites).g(np.zeros(3)), rcond=1e-9)[0]
    assert not minimize(sites, near, hessian=hessian, curvature="diagonal", max_hops=500).converged


def test_nor_an_inflection_or_a_slope_that_is_faint_beside_the_rest():
    sites = [of_rows(of.CUBE, [[1e-3, 0]]), of_rows(of.HYPERBOLA, [[0, 1]], 600)]
    assert not minimize(sites, [1, 0], max_hops=500).converged
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    sites = [of_rows(of.EXP, axes[0]), of_rows(of.SQUARE, axes[1:], 4e8)]
    start = [-27, 4e8 + 2e-4, 4e8] @ axes
    assert not minimize(sites, start, curvature="diagonal", max_hops=500).converged


def test_nor_does_a_maximum_or_a_wide_valley():
    assert "curves downwards" in minimize([of_rows(of.DOME, np.eye(2))] * 2, [0, 0]).reason
    assert "is flat along" in minimize(with_axis(None, 130, turned=True), np.zeros(130)).reason


def test_a_minimum_of_objectives_that_are_not_all_convex_has_a_warning():
    result = minimize({"bowl": of_rows(of.SQUARE, [[2]], 2), "dome": of_rows(of.DOME, [[1]])}, 0)
    assert error(result, [4 / 3]) < 1e-9
    assert result.warnings == ["The objective is not convex at dome, so the minimum may be only a local one."]


def test_single_precision_meets_a_loose_tolerance_and_no_tight_one():
    sites = [Function(s.f, lambda x, s=s: s.g(x.astype("f4")).astype("f4"), s.h) for s in SITES]
    assert error(minimize(sites, np.zeros(4), hessian=False, tolerance=1e-4), MINIMUM) < 1e-4
    assert "too rough" in minimize(sites, np.zeros(4), tolerance=1e-11, walks=4).reason


def test_an_overshoot_that_raises_is_backed_off_from():
    sites = [
        Function(lambda x: -math.log(x[0]), lambda x: -1 / x),
        Function(lambda x: math.exp(x[0]), lambda x: [math.exp(x[0])]),
    ]
    for start in (1e-6, 20):
        assert error(minimize(sites, start), optimize.brentq(lambda x: x * math.exp(x) - 1, 0, 1)) < 1e-9


def spoilt(**parts):
    return Function(**vars(SITES[1]) | parts)


def secret_failure(x):
    raise KeyError("secret")


GOOD, THIRD, CALLS = SITES[1], np.arange(4) == 2, itertools.count()


@pytest.mark.parametrize(
    ("bad", "complaint"),
    [
        (spoilt(g=lambda x: GOOD.g(x) * (1 + 0.01 * THIRD)), r"gradient .* not the derivative .* by x\[2\]"),
        (spoilt(f=lambda x: GOOD.f(x) + x @ x), "gradient .* not the derivative"),
        (
            spoilt(f=lambda x: GOOD.f(x) + np.exp(-30 * np.sum((x - MINIMUM - 0.05) ** 2))),
            "not the derivative",
        ),
        (spoilt(h=lambda x: 2 * GOOD.h(x)), "hessian .* not the derivative"),
        (spoilt(g=lambda x: GOOD.g(x)[:, None]), r"gradient .* returned shape \(4, 1\).* shape \(4,\)"),
        (spoilt(h=lambda x: np.ones(4)), r"hessian .* returned shape \(4,\)"),
        (spoilt(f=lambda x: x), "value .* have it return one number"),
        (spoilt(g=lambda x: None), "gradient .* returned None"),
        (spoilt(f=lambda x: math.nan), "value .* not finite at the start"),
        (spoilt(h=lambda x: np.full((4, 4), math.inf)), "hessian .* not finite at the start"),
        (spoilt(f=lambda x: GOOD.f(x) if x @ x < 0.01 else math.nan), "not finite just downhill"),
        (spoilt(f=lambda x: 1 / float(x[0])), "raised ZeroDivisionError"),
        (spoilt(g=secret_failure), r"raised KeyError at line \d+ of test_objectives.py"),
        (spoilt(f=lambda x: secret_failure(x) if x.any() else 0.0), "raised KeyError"),
        (spoilt(f=lambda x: next(CALLS)), "two answers for one x"),
    ],
)
def test_a_mistake_is_an_error_that_names_the_site_and_no_value(bad, complaint):
    sites = dict(zip("abcd", SITES, strict=True)) | {"b": bad}
    with pytest.raises(InputError, match=f"^Site b: .*{complaint}") as raised:
        minimize(sites, np.zeros(4))
    assert "secret" not in str(raised.value)


def test_an_objective_may_change_its_argument_and_reuse_its_result():
    def gradient(x, buffer=np.empty(4)):  # noqa: B008
        buffer[:], x[:] = GOOD.g(x), 0
        return buffer

    assert error(minimize([SITES[0], spoilt(g=gradient, h=None), *SITES[2:]], np.zeros(4)), MINIMUM) < 1e-7


def world_of(min_agents=None, takeover=None, **job):
    sources = {f"site{index}": HeldSource(site) for index, site in enumerate(SITES)}
    quorum = Quorum(len(SITES), 30, min_agents)
    world = World(Job(start=("9",) * 4, **job), sources, quorum, durable=True, takeover=takeover)
    world.network.delay = (0.1, 0.1)
    return world


@pytest.mark.parametrize("job", [{}, {"private": True, "algorithm": "ipw-admm"}], ids=str)
def test_crashes_of_an_agent_and_of_the_coordinator(job):
    world = world_of(**job)
    crashes = [(3, lambda: world.devices["site1"].kill()), (6, lambda: world.start_agent("site1"))]
    result = play(world, *crashes, (9, world.kill_coordinator), (11, world.start_coordinator))
    assert error(result, MINIMUM) < 1e-7


def test_an_agent_that_returns_with_another_objective_brings_a_new_plan():
    world, other = world_of(), fitting(of.SQUARE)[0]
    result = play(world, (4, lambda: world.start_agent("site0", HeldSource(other))))
    assert error(result, scipy_minimum([other, *SITES[1:]], MINIMUM)) < 1e-7


def test_one_that_never_returns_is_left_out():
    world = world_of(min_agents=3)
    result = play(world, (4, lambda: world.devices["site0"].kill()))
    assert error(result, scipy_minimum(SITES[1:], MINIMUM)) < 1e-7
    assert result.warnings == ["The fit leaves out the objective of site0."]


@pytest.mark.parametrize("job", [{}, {"curvature": "diagonal", "tolerance": 1e-3}], ids=str)
def test_agents_that_are_never_all_awake_and_forget_everything(job):
    world = world_of(**job)

    def rotate(turn=0):
        world.devices[f"site{turn % 4}"].kill()
        world.start_agent(f"site{(turn - 1) % 4}")
        world.at(5, rotate, turn + 1)

    assert error(play(world, (0, rotate)), MINIMUM) < 1e-7


def test_a_deputy_finishes_and_every_device_gets_the_minimum():
    world, models = world_of(takeover=10), {}
    world.on_model = models.__setitem__
    world.play_until(lambda: len(models) == 4, lambda world: world.at(4, world.kill_coordinator))
    for model in models.values():
        np.testing.assert_allclose(model.x, MINIMUM, atol=1e-7)
