"""Fleets that are never all awake, in the simulator."""

import logging
import re
from functools import partial

import pytest

from tests import pooled, schedules
from tests.coordinator.stories import FRAMES, NAMES, assert_right, play, world_of
from tests.schedules import File
from walkfit.result import result_of
from walkfit_agent.run.agent import Agent
from walkfit_core.wire.protocol import timing


def take_turns(world, *, switched_off=True, cycle=40):
    """Half of the fleet is awake for a little under half of each cycle, and then the other half."""
    for index, name in enumerate(NAMES):
        hours = partial(schedules.keep_hours, world, name, cycle, 0.45, switched_off=switched_off)
        world.at(index % 2 * cycle / 2, hours)
        if index % 2:
            world.devices[name].kill() if switched_off else world.devices[name].freeze()
            world.at(cycle / 20, partial(world.start_agent, name))


@pytest.mark.parametrize("switched_off", [True, False])
def test_two_halves_that_take_turns_reach_the_pooled_fit(switched_off):
    world = world_of()
    outcome = world.play(partial(take_turns, switched_off=switched_off))
    assert_right(result_of(outcome))
    assert outcome.direct_steps >= 1
    assert world.run.state.plans == 1


@pytest.mark.parametrize(("loss", "limit"), [("squared", 6), ("logistic", 12)])
def test_a_fleet_that_is_awake_a_fifth_of_the_time_needs_few_wake_cycles(loss, limit):
    result, error, cycles = schedules.play_asleep(loss, agents=40, cycle=120.0, switched_off=True)
    assert (result.status, len(result.agents)) == ("converged", 40)
    assert error <= 1e-6
    assert cycles <= limit


@pytest.mark.parametrize("job", [{"algorithm": "d-admm"}, {"rho": 1, "tau": 1}])
def test_a_method_that_needs_everyone_at_once_says_so_and_takes_no_direct_step(job):
    outcome = world_of(**job).play(take_turns)
    assert (outcome.status, outcome.direct_steps) == ("failed", 0)
    assert "awake at once" in outcome.reason


def test_walks_go_among_those_awake_when_no_direct_step_is_to_be_had():
    world, sizes = world_of(curvature="diagonal"), set()
    world.on_order = lambda name, order: order.HasField("epoch") and sizes.add(len(order.epoch.neighbours))
    outcome = world.play(partial(take_turns, cycle=30))
    assert_right(result_of(outcome))
    assert (outcome.direct_steps, max(sizes)) == (0, 2)


def test_one_outage_that_has_ended_leaves_the_work_to_the_walks(caplog):
    caplog.set_level(logging.INFO, "walkfit_coordinator")
    world = world_of()
    assert_right(
        play(world, (2, lambda: world.devices["site2"].kill()), (50, lambda: world.start_agent("site2")))
    )
    said = [f"{record.agent} {record.getMessage()}".strip() for record in caplog.records]
    assert said[:1] + said[7:] == [
        "Gathering, as the run is new.",
        "Planning, as 6 members have described their rows.",
        "Judging, as plan 1 has 380 rows and 4 terms.",
        "Walking, as the tolerance is not met.",
        "Epoch 1 opens among 6 of 6 members.",
        "site2 Away: its connection has closed.",
        "The run has been waiting for site2 for 2 s.",
        "site2 Connected: it listens on life-6:1.",
        "Judging, as a leg was cut short, as site2 has left.",
        "Epoch 2 opens among 6 of 6 members.",
        "Judging, as a leg has ended.",
        "Ended as converged.",
    ]
    assert {record.run for record in caplog.records} == {world.run.state.run}


@pytest.mark.parametrize("restarts", [True, False])
def test_an_agent_that_reconnects_is_news_only_to_its_neighbours_until_the_next_survey(restarts):
    frames = pooled.generate([30] * 12)
    world, orders = world_of(frames, topology="ring", walks=3), []
    reconnect = (
        (lambda: world.start_agent("site4")) if restarts else (lambda: world.devices["site4"].redial())
    )

    def disturb():
        world.on_order = lambda name, order: orders.append((name, order.WhichOneof("content")))
        reconnect()

    result = play(world, (2, disturb))
    assert pooled.error(result, frames) <= 1e-6
    orders = [
        (name, kind) for name, kind in orders if kind != "pace"
    ]  # a sign of life, which goes regardless
    before = orders[: [kind for _, kind in orders].index("survey")]
    assert {name for name, _ in before} == {"site3", "site5"} | ({"site4"} if restarts else set())
    assert {name for name, kind in orders if kind in ("describe", "measure", "prepare")} <= {"site4"}


def changing(change, name="site1", **quorum):
    """A world in which one file changes before each reading but the first."""
    world, file = world_of(**quorum), File(pooled.generate([400], seed=9)[0], 60)

    def source():
        if file.read:
            change(file)
        return file()

    world._sources[name] = source
    return world, [FRAMES[0], file.frame.iloc[:60], *FRAMES[2:]]


def test_a_file_that_only_grows_goes_on_with_its_first_rows():
    world, frames = changing(File.grow)
    result = result_of(world.play(take_turns))
    assert (result.status, result.sites["site1"].rows, world.run.state.plans) == ("converged", 60, 1)
    assert pooled.error(result, frames) <= 1e-6


def test_rows_that_change_once_get_a_new_plan():
    world, frames = changing(File.roll)
    result = play(world, (3, lambda: world.start_agent("site1")))
    frames[1] = pooled.generate([400], seed=9)[0].iloc[5:65]
    assert pooled.error(result, frames) <= 1e-6
    assert world.run.state.plans == 2


def test_rows_that_change_at_every_wake_fail_the_run_by_name():
    result = result_of(changing(File.roll)[0].play(take_turns))
    assert result.status == "failed"
    assert re.match("Site site1: Its rows change each time that it starts; give it --state", result.reason)


def test_with_a_state_folder_they_do_not(tmp_path):
    world, frames = changing(File.roll)
    world.start_agent = partial(
        lambda start, name, *more: start(name, *more, state=tmp_path / name), world.start_agent
    )
    result = result_of(world.play(take_turns))
    assert result.converged
    assert pooled.error(result, frames) <= 1e-6


def test_agents_that_share_a_state_folder_keep_to_their_own_rows(tmp_path):
    world = world_of()
    world.start_agent = partial(world.start_agent, state=tmp_path)
    assert_right(result_of(world.play(take_turns)))


def test_a_latecomer_whose_file_is_mended_is_not_held_to_its_copy(tmp_path):
    world = world_of(FRAMES[:5])
    wrong, right = pooled.sources([FRAMES[5].drop(columns="y"), FRAMES[5]]).values()
    start = partial(world.start_agent, "site5", state=tmp_path)
    assert_right(play(world, (2, partial(start, wrong)), (4, partial(start, right))))


def test_short_wakes_count_against_a_member_only_while_it_is_awaited():
    world = world_of(patience=30)

    def hold_up_the_measure(name, order):
        if name == "site0" and order.HasField("measure"):
            world.on_order = lambda name, order: None
            device = world.devices[name]
            device._busy_until = device.now() + 60

    world.on_order = hold_up_the_measure
    restarts = [(2 + step / 8, partial(world.start_agent, "site1")) for step in range(15)]
    assert_right(play(world, *restarts, (59, lambda: setattr(world.network, "delay", (0.5, 0.5)))))


def test_a_released_agent_is_known_again_by_its_moments(monkeypatch):
    report = Agent.report

    def without_version(agent, message):
        message.ClearField("version")
        return report(agent, message)

    monkeypatch.setattr(Agent, "report", without_version)
    world = world_of()
    assert_right(result_of(world.play(take_turns)))
    assert world.run.state.plans == 1
    test_rows_that_change_once_get_a_new_plan()


def test_patience_is_for_one_absence_and_not_for_their_sum():
    world = world_of(patience=25)
    result = result_of(world.play(take_turns))
    assert_right(result)
    assert result.seconds > 25
    assert "site0" in result_of(world_of(patience=15).play(take_turns)).reason


def test_progress_says_whom_the_run_awaits_and_for_how_long():
    world, seen = world_of(), []
    world._watch = seen.append
    play(world, (3, lambda: world.devices["site2"].kill()), (50, lambda: world.start_agent("site2")))
    longest = max(seen, key=lambda progress: progress.waited)
    assert longest.waiting_for == "site2"
    assert 40 < longest.waited < 48
    assert not seen[-1].waiting_for


def test_a_latecomer_that_is_refused_after_the_plan_was_redrawn_is_simply_left_out():
    frames = [frame.assign(kind=["a", "b"] * (len(frame) // 2)) for frame in FRAMES]
    late = frames[5].assign(kind="c", x0=1e200)
    world = world_of(frames[:5], tolerance=1e-15, timeout=200, algorithm="d-admm")

    def join_at_the_second_plan(name, order):
        if order.prepare.plan == 2 and "site5" not in world.devices:
            world.start_agent("site5", pooled.sources([late])["site0"])

    world.on_order = join_at_the_second_plan
    result = play(world)
    assert (result.agents, list(result.agents_missing)) == (NAMES[:5], ["site5"])
    assert result.status != "failed"


def test_an_agent_that_hears_nothing_dials_again():
    world = world_of()

    def deafen():
        world.fleet.sessions["site1"].send = lambda order: None

    assert_right(play(world, (2, deafen)))


def test_a_fleet_of_any_size_sends_about_as_many_heartbeats():
    for agents in (100, 101, 1000, 3000):
        assert 50 <= agents / (timing.heartbeat_ticks(agents) * timing.TICK_SECONDS) <= 100


def test_links_that_take_seconds_are_not_taken_for_broken():
    world = world_of(patience=600)
    world.network.delay = (3, 3)
    result = play(world)
    assert_right(result)
    assert result.communication.vectors == result.hops


def test_walks_among_some_members_do_not_use_up_the_hop_limit_while_the_coordinator_is_away():
    world = world_of(FRAMES[:2], curvature="diagonal", max_hops=2000)

    def leave_and_crash(name, order):
        if name == "site0" and order.HasField("survey"):
            world.at(0.15, world.devices["site1"].kill)
        if name == "site0" and order.HasField("go"):
            world.on_order = lambda name, order: None
            world.kill_coordinator()
            world.at(20, world.start_agent, "site1")
            world.at(20, world.start_coordinator)

    world.on_order = leave_and_crash
    assert_right(play(world), NAMES[:2])
