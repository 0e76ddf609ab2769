"""Whole fleets under --link and --sleep. Real times are checked only from below."""

import csv
import json
from contextlib import ExitStack
from itertools import pairwise

import pytest
from typer.testing import CliRunner

import walkfit
from tests import pooled, schedules
from tests.coordinator.stories import FRAMES, NAMES, assert_right
from tests.coordinator.turns import conduct
from walkfit.cli import _app
from walkfit.experiments import networks
from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_core.emulation import Emulation
from walkfit_core.errors import InputError


def world_of(link=None, sleep=None, frames=FRAMES, takeover=None, **job):
    job = Job(target="y", **job)
    return World(
        job, pooled.sources(frames), takeover=takeover, emulation=Emulation.parse(link, sleep, job.seed)
    )


def hop_times(world):
    """From each token's leaving one agent to its leaving the next, with its size."""
    sent = []
    world.on_frame = lambda sender, recipient, frame: (
        frame.HasField("token") and sent.append((world.devices[sender].now(), frame.ByteSize()))
    )
    assert_right(result_of(world.play()))
    return sorted((later - time, size) for (time, size), (later, _) in pairwise(sent))


@pytest.mark.parametrize(("relayed", "crossings"), [(False, 1), (True, 2)])
def test_a_hop_takes_the_delay_and_its_bytes_on_each_link_that_it_crosses(relayed, crossings):
    world = world_of("delay=20ms,rate=100kbit", walks=1)
    world.network.dial_only = set(NAMES) if relayed else set()
    times = hop_times(world)
    seconds, size = times[len(times) // 4]  # others wait for a link to open, a survey or an acknowledgement
    on_the_wire = size + 5 + 9 + 20 + 32  # gRPC, HTTP/2, IP and TCP
    assert seconds == pytest.approx(crossings * (0.02 + 8 * on_the_wire / 1e5), rel=0.01)


def test_a_message_that_takes_longer_than_the_timers_allow_is_no_silence(caplog):
    caplog.set_level("INFO", "walkfit_coordinator")
    frames = pooled.generate([200] * 3, 80)
    result = result_of(world_of("rate=20kbit", frames=frames, algorithm="central-newton").play())
    assert pooled.error(result, frames) <= 1e-6
    assert result.seconds > 8 * 8 * 81 * 82 / 2 / 2e4  # one matrix
    assert (caplog.text.count("Connected"), caplog.text.count("Away")) == (len(frames), 0)


def test_a_link_that_the_coordinator_shares_is_as_many_times_slower():
    frames = pooled.generate([100] * 6, 20)
    apart, shared = (world_of("rate=100kbit", frames=frames, algorithm="central-newton") for _ in range(2))
    shared.wires.sharers = 6
    assert shared.play().seconds / apart.play().seconds == pytest.approx(6, rel=0.02)


def test_a_poll_crosses_its_links_too():
    seconds = {
        algorithm: world_of("delay=20ms", algorithm=algorithm, walks=1, rho=1, max_hops=600).play()
        for algorithm in ("ipw-admm", "pw-admm")
    }
    polled, plain = (outcome.seconds / outcome.hops for outcome in seconds.values())
    assert polled - plain == pytest.approx(0.04, rel=0.2)


def test_a_deputy_finishes_the_job_over_the_same_links_among_sleepers():
    world, models = world_of("delay=100ms,loss=2%,rate=1Mbit", "awake=70%,cycle=10s", takeover=5), {}
    world.on_model = models.__setitem__

    def kill_once_chartered(name, order):
        if order.HasField("survey"):
            world.at(0, world.kill_coordinator)

    world.on_order = kill_once_chartered
    world.play_until(
        lambda: len(models) == len(NAMES) or world.devices["site0"].now() > 900, lambda world: None
    )
    assert sorted(models) == NAMES
    assert all(schedules.model_error(model, FRAMES) <= 1e-6 for model in models.values())


@pytest.mark.parametrize("cycle", ["1s", "8s", "60s", "20min"])
@pytest.mark.parametrize("awake", ["5%", "60%"])
def test_any_cycle_needs_no_tuning(awake, cycle):
    link = "delay=20ms,jitter=5ms,loss=2%,rate=1Mbit"
    assert_right(result_of(world_of(link, f"awake={awake},cycle={cycle}").play()))


def test_no_agent_speaks_or_hears_in_its_sleep():
    world, moments = world_of("delay=20ms", "awake=50%,cycle=3s"), []
    world.on_order = world.on_report = lambda name, message: moments.append((name, world.devices[name].now()))
    world.on_frame = lambda name, recipient, frame: world.on_report(name, frame)
    world.play()
    assert len(moments) > 100
    assert all(next(world.emulation.sleep_schedule(name, now))[0] for name, now in moments)


def test_the_seed_decides_a_simulated_run():
    conditions = {"link": "delay=20ms,jitter=5ms,loss=5%", "sleep": "awake=50%,cycle=9s", "on": "simulator"}
    first, again, other = (
        walkfit.fit(FRAMES, algorithm="central-newton", seed=seed, **conditions).seconds for seed in (1, 1, 2)
    )
    assert first == again != other


def test_a_private_fit_in_processes_is_right_on_bad_links_among_sleepers():
    conditions = {"link": "delay=5ms,jitter=2ms,loss=0.2%,rate=10Mbit", "sleep": "awake=80%,cycle=0.2s"}
    with pytest.warns(walkfit.FitWarning, match="between neighbours"):
        result = walkfit.fit(FRAMES[:3], private=True, walks=1, **conditions)
    assert result.converged, result.reason
    assert pooled.error(result, FRAMES[:3]) <= 1e-6
    assert result.seconds >= 0.003 * result.hops > 0


def test_a_real_relayed_hop_crosses_two_links(fleet):
    with ExitStack() as agents:
        for name, frame in zip(NAMES[:2], FRAMES, strict=False):
            hub = fleet.coordinator_address
            agents.enter_context(
                walkfit.start_agent(name, frame, coordinator=hub, listen=None, link="delay=10ms")
            )
        result = conduct(fleet, Quorum(2), walks=1)
    assert_right(result, NAMES[:2])
    assert result.seconds >= 2 * 0.01 * result.hops > 0


def test_the_commands_take_the_flags(tmp_path):
    def run(*arguments):
        return CliRunner().invoke(_app(), list(map(str, arguments)), catch_exceptions=False).stdout

    job = ("--synthetic", "least-squares", "--agents", 4, "--on", "simulator", "--json")
    slow = ("--link", "delay=1s", "--sleep", "awake=90%,cycle=1s")
    assert json.loads(run("fit", *job))["seconds"] < 1 < json.loads(run("fit", *job, *slow))["seconds"]
    (row,) = json.loads(run("compare", *job, *slow, "--algorithms", "d-admm", "--out", tmp_path))
    assert row["seconds"] > row["hops"] / 4
    with pytest.raises(InputError, match="give each its own --link"):
        run("compare", "--expect", 2, "--target", "y", *slow)


def test_the_figure_of_networks_has_every_reference_and_shows_who_needs_everyone_awake(tmp_path):
    done = CliRunner().invoke(_app(), ["reproduce", "--networks", "--quick", "--out", str(tmp_path)])
    assert done.exit_code == 0, done.output
    assert (tmp_path / "networks.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader((tmp_path / "networks.csv").read_text().splitlines()))
    assert {row["algorithm"] for row in rows} >= {"ipw-admm", "central-newton", *networks.REFERENCES}
    failed = [row for row in rows if row["status"] != "converged"]
    assert {(row["algorithm"], bool(row["sleep"])) for row in failed} == {("d-admm", True)}
