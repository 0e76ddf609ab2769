"""Faults in the simulator: first as stories, then as seeded schedules."""

import contextlib
import json
import re

import pytest

from tests import pooled, schedules
from tests.coordinator.stories import FRAMES, NAMES, assert_right, play, world_of
from walkfit import InputError
from walkfit.result import result_of
from walkfit_agent.site.rules import Rules
from walkfit_agent.site.sources import HeldSource
from walkfit_collector import view
from walkfit_collector.store import Store
from walkfit_coordinator.members import roster
from walkfit_core.tables import as_table
from walkfit_core.wire.protocol import abilities


def isolate(world, name):
    world.network.cuts |= {frozenset((name, other)) for other in NAMES}


def topology_file(folder, *links):
    path = folder / "links.txt"
    path.write_text("# a comment\n" + "".join(f"site{one} site{other}\n" for one, other in links))
    return path


def test_lost_repeated_and_late_tokens_leave_even_one_unbroken_epoch_exact():
    frames = [(frame - frame.mean()) / frame.std() for frame in FRAMES]
    world = world_of(frames, rho=1, tau=2, algorithm="pw-admm", walks=2)
    world.network.loss, world.network.duplication, world.network.late = 0.02, 0.3, 0.05
    result = play(world)
    assert (result.status, result.epochs) == ("converged", 1)
    assert result.communication.vectors > result.hops
    assert pooled.error(result, frames) <= 1e-6


def test_agents_that_agree_on_a_wrong_point_are_not_believed():
    frames = [(frame - frame.mean()) / frame.std() for frame in FRAMES]
    world = world_of(frames, rho=1, tau=2, algorithm="pw-admm", walks=2, max_hops=3000)

    def zero_one_token(sender, recipient, frame):
        if (frame.token.walk, frame.token.hop) == (0, 40):
            frame.token.value[:] = [0] * 4

    world.on_frame = zero_one_token
    result = play(world)
    estimates = [device.agent.meter.estimate for device in world.devices.values()]
    assert max(abs(estimate - estimates[0]).max() for estimate in estimates) < 1e-9
    assert result.status == "not-converged"
    assert result.error_estimate == pytest.approx(pooled.error(result, frames))
    assert result.error_estimate > 1e-3


@pytest.mark.parametrize("walks", [1, 3])
def test_a_token_that_vanishes_after_its_acknowledgement_is_noticed(walks):
    world = world_of(walks=walks)

    def swallow(sender, recipient, frame):
        if (frame.token.epoch, frame.token.walk, frame.token.hop) == (1, 0, 5):
            world.devices[recipient].agent.epoch._newest_hop[0] = 10**9

    world.on_frame = swallow
    result = play(world)
    assert_right(result)
    assert result.seconds > 15


@pytest.mark.parametrize("algorithm", ["ipw-admm", "extra"])
def test_a_killed_agent_returns_at_a_new_address(algorithm):
    world = world_of(algorithm=algorithm)
    assert_right(
        play(world, (3, lambda: world.devices["site2"].kill()), (20, lambda: world.start_agent("site2")))
    )


def test_a_frozen_agent_thaws_with_stale_tokens_in_hand():
    world = world_of(walks=6)
    assert_right(
        play(world, (3, lambda: world.devices["site1"].freeze()), (30, lambda: world.devices["site1"].thaw()))
    )


def test_walks_go_on_while_the_coordinator_is_down_and_it_resumes_the_same_run():
    world, seen = world_of(), []

    def look():
        agents = [device.agent for device in world.devices.values()]
        seen.append(({agent.meter.run for agent in agents}, sum(agent.meter.hops for agent in agents)))

    result = play(world, (3, world.kill_coordinator), (20, look), (30, look), (30, world.start_coordinator))
    look()
    assert_right(result)
    assert seen[1][1] > seen[0][1] + 100
    assert seen[0][0] == seen[2][0] == {json.loads(world._disk.text)["run"]}
    assert result.hops == seen[2][1]


def test_an_agent_that_stays_away_fails_the_run_by_name():
    world = world_of()
    result = play(world, (3, lambda: world.devices["site4"].kill()))
    assert (result.status, result.coefficients, list(result.agents_missing)) == ("failed", {}, ["site4"])
    assert "site4" in result.reason
    assert "--min-agents" in result.reason


def test_with_min_agents_the_rest_go_on_and_the_result_says_who_is_out():
    world = world_of(min_agents=5, topology="star")
    result = play(world, (3, lambda: world.devices["site0"].kill()))
    assert_right(result, NAMES[1:])
    assert list(result.agents_missing) == ["site0"]


@pytest.mark.parametrize(
    ("min_agents", "ending"),
    [
        (None, "or allow a fit with fewer through --min-agents."),
        (6, "or lower --min-agents from 6."),
        (5, ""),
    ],
)
def test_an_agent_that_is_lost_before_the_first_plan_is_missed_like_any_other(min_agents, ending):
    world = world_of(min_agents=min_agents)
    world.on_order = lambda name, order: order.HasField("measure") and world.devices["site2"].kill()
    result = play(world)
    assert (result.converged, list(result.agents_missing)) == (not ending, ["site2"])
    assert result.reason.endswith(ending)


def test_a_bad_latecomer_does_not_end_a_run_that_has_no_plan_yet():
    world = world_of(FRAMES[:5])
    wrong = HeldSource(as_table(FRAMES[5].drop(columns="y")))
    result = play(
        world,
        (0.25, lambda: world.devices["site0"].freeze()),
        (1, lambda: world.start_agent("site5", wrong)),
        (3, lambda: world.devices["site0"].thaw()),
    )
    assert_right(result, NAMES[:5])


def test_an_agent_that_never_ends_its_reading_is_not_called_missing():
    world = world_of(FRAMES[:2])
    result = play(world, (0, lambda: setattr(world.devices["site1"], "compute", lambda *work: None)))
    assert result.reason.startswith("Site site1: It spent over 3600 s on reading its data; see its log, or")


def test_timers_go_on_after_an_agent_is_left_out_of_the_gathering():
    world = world_of(patience=5, min_agents=4, timeout=100)
    result = play(
        world,
        (0, lambda: setattr(world.devices["site5"], "compute", lambda *work: None)),
        (8, lambda: world.devices["site4"].kill()),
    )
    assert_right(result, NAMES[:4])


def test_an_answer_under_a_void_plan_ends_the_work_that_is_timed(monkeypatch):
    monkeypatch.setattr(roster, "WORK_LIMIT_SECONDS", 30)
    world, changed = world_of(FRAMES[:5]), pooled.generate([45], seed=3)[0]

    def void_the_plan_while_others_work(name, order):
        if name == "site0" and order.HasField("survey"):
            world.on_order = lambda name, order: None
            world.devices["site0"].freeze()
            world.start_agent("site1", HeldSource(as_table(changed)))
            world.start_agent("site5", HeldSource(as_table(FRAMES[5])))
            world.devices["site5"].compute = lambda *work: None
            world.at(2, world.devices["site0"].thaw)
            world.at(30, setattr, world.network, "delay", (0.5, 0.5))

    world.on_order = void_the_plan_while_others_work
    result = play(world)
    assert (result.status, result.agents) == ("converged", NAMES[:5]), result.reason
    assert pooled.error(result, [FRAMES[0], changed, *FRAMES[2:5]]) <= 1e-6


def test_a_newcomer_does_not_stand_in_for_a_missing_agent():
    world = world_of(FRAMES[:5])
    latecomer = HeldSource(as_table(FRAMES[5]))
    result = play(
        world, (3, lambda: world.devices["site0"].kill()), (4, lambda: world.start_agent("site5", latecomer))
    )
    assert (result.status, list(result.agents_missing)) == ("failed", ["site0"])


@pytest.mark.parametrize(("min_agents", "status"), [(None, "failed"), (6, "converged")])
def test_too_few_agents_at_the_start(min_agents, status):
    result = play(world_of(expect=7, min_agents=min_agents))
    assert result.status == status
    assert re.search("1 of (the )?7", result.reason)


def test_a_late_joiner_is_included():
    world = world_of(FRAMES[:5])
    assert_right(play(world, (4, lambda: world.start_agent("site5", HeldSource(as_table(FRAMES[5]))))))


def test_a_late_joiner_with_the_wrong_columns_is_left_out_with_the_reason():
    world = world_of(FRAMES[:5])
    wrong = HeldSource(as_table(FRAMES[5].drop(columns="y")))
    result = play(world, (4, lambda: world.start_agent("site5", wrong)))
    assert_right(result, NAMES[:5])
    assert "'y'" in result.agents_missing["site5"]


def dashboard_of(world, *events):
    """Each agent's state at the end, and the incidents."""
    batches = []
    world.sinks.append(batches.append)
    play(world, *events)
    with contextlib.closing(Store(None)) as store:
        store.record(batches)
        shown = view.build(store.recording(batches[0].run))
    incidents = [(each["agent"], each["kind"]) for each in shown["incidents"] if "agent" in each["kind"]]
    return {agent["name"]: agent["state"] for agent in shown["agents"]}, incidents


@pytest.mark.parametrize("dies_at", [0.35, 3], ids=["before the first survey", "during the walks"])
def test_the_dashboard_tells_a_site_that_declines_from_one_that_is_down(dies_at):
    world = world_of(min_agents=4)
    world.rules["site2"] = Rules(min_rows=31)
    states, incidents = dashboard_of(world, (dies_at, lambda: world.devices["site4"].kill()))
    assert (states["site2"], states["site4"], incidents) == ("left-out", "down", [("site4", "agent-down")])


def test_an_agent_that_is_given_up_and_returns_before_the_first_survey_is_not_shown_as_down():
    world = world_of(min_agents=4, patience=5)

    def return_when_given_up(name, order):
        if order.HasField("measure") and world.devices[name].now() > 5:
            world.on_order = lambda name, order: None
            world.start_agent("site4")

    world.on_order = return_when_given_up
    states, incidents = dashboard_of(world, (0.35, lambda: world.devices["site4"].kill()))
    assert incidents == [("site4", "agent-down"), ("site4", "agent-up")]
    assert states["site4"] != "down"


def test_an_agent_below_its_minimum_rows_takes_no_part():
    world = world_of()
    world.rules["site2"] = Rules(min_rows=31)
    result = play(world)
    assert_right(result, [name for name in NAMES if name != "site2"])
    assert "minimum of 31" in result.agents_missing["site2"]


def test_the_graph_is_repaired_around_a_link_that_never_heals():
    world = world_of(topology="star")
    assert_right(play(world, (3, lambda: world.network.cuts.add(frozenset(("site0", "site3"))))))


def test_hidden_agents_are_found_out_and_linked_to_others():
    world = world_of(topology="ring")
    world.network.hidden = {"site1", "site2", "site3"}
    assert_right(play(world))


def test_an_agent_that_reaches_only_the_coordinator_is_linked_through_it(tmp_path):
    line = topology_file(tmp_path, (0, 1), (1, 2), (2, 3), (3, 4), (4, 5))
    world = world_of(topology=line, walks=6)
    result = play(world, (0, lambda: isolate(world, "site0")))
    assert_right(result)
    assert set(world.fleet.relayed_links) == {frozenset(("site0", "site1"))}
    assert result.communication.relayed_bytes > 0


@pytest.mark.parametrize("kind", ["hidden", "dial_only"])
@pytest.mark.parametrize("algorithm", ["ipw-admm", "d-admm"])
def test_a_fleet_that_nobody_can_dial_walks_on_relays(kind, algorithm):
    world = world_of(algorithm=algorithm)
    setattr(world.network, kind, set(NAMES))
    result = play(world)
    assert_right(result)
    assert 0 < result.communication.relayed_bytes <= result.communication.bytes


def test_nothing_is_relayed_while_direct_links_can_join_the_fleet():
    world = world_of(topology="ring")
    world.network.dial_only = set(NAMES[1:])
    assert_right(play(world))
    assert world.fleet.traffic.relayed_bytes == 0


@pytest.mark.parametrize(("algorithm", "included"), [("ipw-admm", NAMES), ("d-admm", NAMES[1:])])
def test_an_agent_with_no_link_and_no_relay_is_surveyed_all_the_same_or_left_out(
    algorithm, included, monkeypatch
):
    monkeypatch.setattr(abilities, "ALL", tuple(set(abilities.ALL) - {"relay"}))
    world = world_of(min_agents=2, algorithm=algorithm)
    result = play(world, (0, lambda: isolate(world, "site0")))
    assert_right(result, included)
    assert all("No working link" in reason for reason in result.agents_missing.values())


def test_repairs_keep_to_the_links_of_a_topology_file(tmp_path):
    links = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0)]
    world, used = world_of(topology=topology_file(tmp_path, *links), min_agents=2), set()
    world.on_frame = lambda sender, recipient, frame: used.add(frozenset((int(sender[4]), int(recipient[4]))))
    result = play(
        world, (3, lambda: world.devices["site0"].kill()), (3, lambda: world.devices["site2"].kill())
    )
    assert_right(result, ["site1", *NAMES[3:]])
    assert any("No working link joined site1" in warning for warning in result.warnings)
    assert used <= set(map(frozenset, links))


def test_a_topology_file_that_omits_an_agent_is_refused(tmp_path):
    with pytest.raises(InputError, match="disconnected: add a link from site5"):
        play(world_of(topology=topology_file(tmp_path, (0, 1), (1, 2), (2, 3), (3, 4))))


def test_an_agent_whose_heartbeats_are_held_up_at_every_start_is_given_longer():
    world = world_of()

    def script(world):
        device = world.devices["site2"]
        obey = device.agent.on_order

        def choke_on_measure(order, selection=None):
            obey(order, selection)
            if order.HasField("measure"):
                device.freeze()
                world.at(15, device.thaw)

        device.agent.on_order = choke_on_measure

    assert_right(result_of(world.play(script)))


@pytest.mark.parametrize(("life", "status"), [(1, "converged"), (0.15, "failed")])
def test_an_agent_that_restarts_for_ever_fails_the_run_unless_it_lives_to_answer(life, status):
    world = world_of()

    def restart():
        world.start_agent("site0")
        world.at(life, restart)

    result = play(world, (1, restart))
    assert result.status == status
    if result.converged:
        assert_right(result)
    else:
        assert "Site site0: It keeps restarting" in result.reason


# In 385 an agent with a token loses everyone, and in 9998 a sleeper always leaves between two legs.
@pytest.mark.parametrize("seed", [*range(50), 385, 9998])
def test_a_seeded_schedule_ends_right_or_fails_clearly(seed):
    assert schedules.play(seed).complaint is None
