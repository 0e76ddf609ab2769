"""`walkfit reproduce` and `walkfit compare`, and the light drivers that stand in for the simulator."""

import csv
import json
from contextlib import ExitStack
from dataclasses import replace
from random import Random

import numpy as np
import pytest
import statsmodels.api as sm
from typer.testing import CliRunner

from tests import pooled
from tests.fleet import free_address, walkfit
from walkfit import sites
from walkfit.cli import _app
from walkfit.embedding import start_agent
from walkfit.experiments import certified, lockstep, walking
from walkfit.experiments.problem import Instance, Setting
from walkfit.experiments.search import Search, parameters_at
from walkfit.experiments.studies import FIGURE_3, PARALLEL, PRINTED
from walkfit.experiments.trace import Budget, Point, Trace
from walkfit.simulator.network import Network
from walkfit.simulator.world import World
from walkfit_core.errors import InputError
from walkfit_core.maths.algorithms.registry import BUILT_IN, WALKS
from walkfit_core.maths.models import synthetic

PNG = b"\x89PNG"


def compare(*arguments):
    """What the command prints. It runs in this process, which saves importing everything again."""
    done = CliRunner().invoke(_app(), ["compare", *map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("problem", PRINTED)
def test_the_optimum_is_the_pooled_fit(problem):
    features, target = map(np.concatenate, zip(*synthetic.generate(problem, 10, 2), strict=True))
    family = pooled.FAMILIES[synthetic.PROBLEMS[problem]]()
    expected = sm.GLM(target, features, family).fit(tol=1e-14).params
    np.testing.assert_allclose(Instance.draw(Setting(problem, 10, 0.5), 2).optimum, expected, rtol=1e-10)


@pytest.mark.parametrize("algorithm", PRINTED["logistic"])
@pytest.mark.parametrize("problem", PRINTED)
def test_a_light_driver_agrees_with_the_simulator(problem, algorithm):
    instance, parameters = Instance.draw(Setting(problem, 8, 0.5), 1), PRINTED[problem][algorithm]
    job = replace(instance.setting.job(1), algorithm=algorithm, **parameters)
    if algorithm == "coca":  # or it sends nothing in so short a run
        job, parameters = replace(job, censor_scale=0.01), {**parameters, "censor_scale": 0.01}
    if algorithm in WALKS:
        job, trace = (
            replace(job, walks=1),
            walking.run(instance, algorithm, parameters, Budget(12), timed_polls=True),
        )
    else:
        trace = lockstep.run(instance, algorithm, parameters, Budget(6))

    world, times = World(replace(job, max_hops=trace.end.hops), sites.generated(problem, 8, 1)), []
    world.on_frame = lambda sender, recipient, frame: times.append(world.devices[sender].now())
    outcome = world.play()

    estimates = [device.agent.meter.estimate for device in world.devices.values()]
    assert trace.end.accuracy == pytest.approx(instance.accuracy(estimates), rel=1e-10)
    assert (trace.end.hops, trace.end.vectors) == (outcome.hops, outcome.vectors)
    assert trace.bytes == pytest.approx(outcome.bytes, rel=0.02)
    assert trace.end.seconds == pytest.approx(times[-1] - times[0], rel=0.2)  # the delays are drawn afresh


def several_walks(problem, algorithm, walks, hops):
    """A world whose walks never rest for a survey, and the time and accuracy after each of its visits."""
    instance = Instance.draw(Setting(problem, 12, 0.4), 1)
    job = replace(instance.setting.job(1), algorithm=algorithm, walks=walks, max_hops=hops, **FIGURE_3)
    world, visits = World(job, sites.generated(problem, 12, 1)), []

    def note(sender, recipient, frame):
        if frame.HasField("token"):
            estimates = [device.agent.meter.estimate for device in world.devices.values()]
            visits.append((world.devices[sender].now(), instance.accuracy(estimates)))

    world.on_frame = note
    return instance, world, visits


@pytest.fixture
def _no_rests(monkeypatch):
    monkeypatch.setattr("walkfit_coordinator.methods.walks._watched_passes", lambda agents: 10**6)


@pytest.mark.parametrize("walks", [2, 5, 12])
@pytest.mark.parametrize("algorithm", PARALLEL)
@pytest.mark.parametrize("problem", PRINTED)
@pytest.mark.usefixtures("_no_rests")
def test_given_the_same_delays_several_walks_meet_in_the_simulators_order(problem, algorithm, walks):
    instance, world, visits = several_walks(problem, algorithm, walks, hops=240)
    trace = walking.run(instance, algorithm, {**FIGURE_3, "walks": walks}, Budget(10))

    # Tokens draw their delays from the driver's stream. Polls and orders take no time, as in the driver.
    drivers, note = Network(Random(instance.seed)), world.on_frame

    def delay(sender, recipient, frame):
        note(sender, recipient, frame)
        world.network.arrivals = drivers.arrivals if frame.HasField("token") else lambda: [0]

    world.network.delay, world.on_frame = (0, 0), delay
    world.play()

    later = [point for point in trace.points if point.hops >= walks]  # the first visits end all at once
    seconds, accuracy = np.array([visits[point.hops - 1] for point in later]).T
    first = trace.points[0].seconds - visits[0][0]
    assert later[-1].hops >= 120
    np.testing.assert_allclose([point.accuracy for point in later], accuracy, rtol=1e-10)
    # In least squares, a simulated agent's factor has one more row to read: 2 ns in a hop of 65 µs.
    np.testing.assert_allclose([point.seconds for point in later], seconds + first, rtol=2e-4)


@pytest.mark.parametrize("algorithm", PARALLEL)
@pytest.mark.usefixtures("_no_rests")
def test_with_delays_of_their_own_several_walks_cost_what_they_do_in_the_simulator(algorithm):
    instance, world, visits = several_walks("least-squares", algorithm, 3, hops=1203)
    trace = walking.run(instance, algorithm, {**FIGURE_3, "walks": 3}, Budget(100), timed_polls=True)
    outcome = world.play()

    assert (trace.end.hops, trace.end.vectors) == (outcome.hops, outcome.vectors)
    assert trace.bytes == pytest.approx(outcome.bytes, rel=0.02)
    assert trace.end.seconds == pytest.approx(visits[-1][0] - visits[0][0], rel=0.1)
    assert np.log(trace.end.accuracy) == pytest.approx(np.log(visits[-1][1]), rel=0.2)


@pytest.mark.parametrize("algorithm", ["pw-admm", "ipw-admm"])
def test_parallel_walks_diverge_with_figure_2s_parameters_and_converge_with_figure_3s(algorithm):
    instance = Instance.draw(Setting("least-squares", 20, 0.3), 0)
    figure_2 = walking.run(instance, algorithm, {"rho": 3, "tau": 1.5, "walks": 4}, Budget(500))
    figure_3 = walking.run(instance, algorithm, {"rho": 1, "tau": 3, "walks": 4}, Budget(500))
    assert (figure_2.status, figure_3.status) == ("diverged", "reached")


def test_self_tuning_is_charged_for_all_that_the_simulator_counts():
    instance = Instance.draw(Setting("least-squares", 12, 0.5), 0)
    trace, _ = certified.run(instance, "ipw-admm")
    outcome = World(instance.setting.job(0), sites.generated("least-squares", 12, 0)).play()
    assert trace.status == "converged"
    assert trace.end.accuracy < 1e-6
    assert trace.end.vectors == outcome.vectors + outcome.control_vectors > outcome.vectors
    assert trace.end.seconds > outcome.seconds


@pytest.mark.parametrize(("best", "found"), [((23, 7), (23, 7)), ((-30, -5), (-30, 0))])
def test_a_search_goes_as_far_as_it_must_but_never_to_a_negative_tau(best, found):
    names = ("rho", "tau")

    def attempt(parameters, budget):
        place = 4 * np.log2(parameters["rho"]), 4 * parameters["tau"] / parameters["rho"]
        return Trace("reached", [Point(1, round(100 + np.sum(np.subtract(place, best) ** 2)), 1, 0)], 0)

    assert Search(names, attempt, Budget(1)).descend((0, 2), thorough=True) == found
    assert parameters_at(names, (0, -1)) is None


def test_quick_mode_writes_every_figure_and_table(tmp_path):
    done = walkfit("reproduce", "--quick", "--out", tmp_path / "new", "--jobs", 2)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr

    folder = tmp_path / "new"
    images = ["summary", "figure-3", *(f"figure-{n}-{kind}" for n in (2, 4) for kind in ("printed", "tuned"))]
    assert all((folder / f"{name}.png").read_bytes().startswith(PNG) for name in images)
    for number in (2, 4):
        assert {row["algorithm"] for row in rows(folder / f"figure-{number}.csv")} == set(BUILT_IN)
    assert {row["walks"] for row in rows(folder / "figure-3.csv")} == {"1", "3"}
    costs = {(row["figure"], row["algorithm"], row["regime"]): row for row in rows(folder / "costs.csv")}
    assert costs["2", "ipw-admm", "printed"]["status"] == "diverged"
    assert int(costs["2", "ipw-admm", "tuned"]["poll_bytes"]) > 0
    assert "central Newton (reference)" in (folder / "costs.md").read_text()

    tried = [
        row for row in rows(folder / "searches.csv") if (row["figure"], row["algorithm"]) == ("2", "d-admm")
    ]
    (best,) = [float(row["rho"]) for row in tried if row["best"] == "True"]
    assert min(float(row["rho"]) for row in tried) < best < max(float(row["rho"]) for row in tried)


def test_compare_gives_one_table_and_one_plot_for_files(tmp_path):
    files = pooled.write(pooled.generate([50, 60, 70], features=2), tmp_path).values()
    names = ["ipw-admm:walks=2", "extra", "extra:step=9", "dgd", "central-newton"]
    flags = ["--target", "y", "--on", "simulator", "--algorithms", ",".join(names), "--out", tmp_path / "out"]
    assert "central-newton (reference)" in compare(*files, *flags)

    table = json.loads((tmp_path / "out" / "comparison.json").read_text())
    assert [row["algorithm"] for row in rows(tmp_path / "out" / "comparison.csv")] == names
    assert [row["status"] for row in table] == [
        "converged",
        "converged",
        "diverged",
        "not-converged",
        "converged",
    ]
    assert [row["reference"] for row in table] == [False] * 4 + [True]
    assert table[-1]["vectors"] == 0 < table[-1]["control_bytes"]
    assert (tmp_path / "out" / "comparison.png").read_bytes().startswith(PNG)


def test_compare_runs_one_algorithm_after_another_on_a_running_fleet(tmp_path):
    address = free_address()
    with ExitStack() as agents:
        for index, frame in enumerate(pooled.generate([50, 60, 70], features=2)):
            agents.enter_context(start_agent(f"site{index}", frame, coordinator=address))
        flags = ["--target", "y", "--algorithms", "ipw-admm,d-admm", "--out", tmp_path, "--json"]
        printed = compare("--listen", address, "--expect", 3, *flags)
    assert [row["status"] for row in json.loads(printed)] == ["converged"] * 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--algorithms", "extra,sgd"], "No algorithm called 'sgd'"),
        (["--algorithms", "extra:rho=1"], "extra has no --rho"),
        (["--algorithms", "extra:step=long"], "Cannot read 'step=long'"),
        (["--expect", 3], "leave out the data"),
    ],
)
def test_compare_refuses_bad_flags_before_it_runs_anything(tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        compare("--synthetic", "logistic", "--out", tmp_path / "out", *flags)
    assert not (tmp_path / "out").exists()
