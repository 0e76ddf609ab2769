"""--no-tokens and --min-sites, under this release's leaders and a released one."""

import json
from contextlib import ExitStack

import pytest

import walkfit
from tests import objectives, pooled
from tests.agent.secure_aggregation.test_masking import Device, circle_of
from tests.agent.secure_aggregation.test_masking import fleet as devices_named
from tests.coordinator.failover.test_deputies import Story
from tests.coordinator.stories import FRAMES, NAMES, assert_right, play, world_of
from walkfit import certs
from walkfit.simulator.describing import DescribedWorld
from walkfit.simulator.world import World
from walkfit_agent.site.rules import Rules
from walkfit_agent.site.sources import HeldSource
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.run.summary_run import SummaryRequest
from walkfit_core.errors import InputError
from walkfit_core.wire import coordinator_pb2 as pb

NO_TOKENS = Rules(no_tokens=True)


@pytest.mark.parametrize(
    "job", [{}, {"algorithm": "extra"}, {"algorithm": "w-admm", "private": True}], ids=str
)
def test_a_site_with_no_tokens_declines_at_once_and_the_job_goes_on(job):
    world, asked = world_of(**job), set()
    world.rules["site0"] = NO_TOKENS
    world.on_order = lambda name, order: asked.add((name, order.WhichOneof("content")))
    assert_right(result := play(world), NAMES[1:])
    assert "--no-tokens" in result.agents_missing["site0"]
    assert asked.isdisjoint({("site0", "measure"), ("site0", "epoch")})


@pytest.mark.parametrize(
    "job", [{"private": True}, {"algorithm": "central-newton"}, {"algorithm": "central-lbfgs"}], ids=str
)
def test_central_steps_suit_sites_with_no_tokens(job):
    world = world_of(**job)
    world.rules.update(dict.fromkeys(NAMES, NO_TOKENS))
    assert_right(play(world))


def test_a_walk_that_every_site_declines_fails_with_the_remedy():
    world = world_of()
    world.rules.update(dict.fromkeys(NAMES, NO_TOKENS))
    result = play(world)
    assert (result.status, "--algorithm central-newton" in result.reason) == ("failed", True)


def test_a_deputy_is_held_to_no_tokens_too():
    story = Story(pooled.sources(FRAMES))
    story.world.rules["site4"] = NO_TOKENS
    story.play((4, story.world.kill_coordinator))
    assert story.leaders == ["coordinator", "site0"]
    assert list(story.models["site1"][-1].sites) == [name for name in NAMES if name != "site4"]


@pytest.mark.parametrize(("private", "cause"), [(False, pb.Refusal.DECLINED), (True, pb.Refusal.FAULT)])
def test_an_epoch_that_was_not_announced_opens_no_link(private, cause):
    device = Device("a", rules=NO_TOKENS)
    device.describe(private=private)
    refusal = device.ask(epoch=pb.Epoch(neighbours=[pb.Neighbour(name="b")])).refusal
    assert (refusal.cause, "--no-tokens" in refusal.message) == (cause, True)
    device.control.agent._host.meet.assert_not_called()


@pytest.mark.parametrize(("least", "kept"), [([6] * 6, 6), ([0, 0, 0, 5, 0, 7], 5), ([0, 0, 3, 5, 6, 7], 3)])
def test_sites_leave_until_all_that_remain_have_enough_company(least, kept):
    world, circles = world_of(private=True), set()
    world.rules.update({name: Rules(min_sites=count) for name, count in zip(NAMES, least, strict=True)})
    world.on_order = lambda name, order: circles.add(len(order.circle.members))
    assert_right(result := play(world), NAMES[:kept])
    assert all("--min-sites" in result.agents_missing[name] for name in NAMES[kept:])
    assert circles == {0, kept}


def test_min_sites_fails_a_private_job_that_is_too_small_and_means_nothing_to_an_open_one():
    worlds = world_of(private=True), world_of()
    for world in worlds:
        world.rules.update(dict.fromkeys(NAMES, Rules(min_sites=7)))
    result = play(worlds[0])
    assert (result.status, "--min-sites is 7, and only 6" in result.reason) == ("failed", True)
    assert_right(play(worlds[1]))


def test_a_private_description_goes_on_without_just_the_site_that_wants_more_members():
    world = DescribedWorld(SummaryRequest(private=True), pooled.sources(FRAMES))
    world.rules.update(site0=Rules(min_sites=7), site1=Rules(min_sites=5, no_tokens=True))
    summary = world.describe()
    assert (summary["agents"], summary["rows"]) == (NAMES[1:], sum(map(len, FRAMES[1:])))
    assert "--min-sites is 7" in summary["reasons_missing"]["site0"]


@pytest.mark.parametrize(("private", "rules"), [(False, NO_TOKENS), (True, Rules(min_sites=5))])
def test_both_rules_hold_for_objectives(private, rules):
    sites = objectives.fitting(objectives.HYPERBOLA, sites=4)
    world = World(
        Job(start=("0",) * 4, private=private), dict(zip(NAMES, map(HeldSource, sites), strict=False))
    )
    world.rules["site0"] = rules
    outcome = world.play()
    assert (outcome.status, list(outcome.agents)) == ("converged", NAMES[1:4])


def test_the_site_itself_declines_a_circle_that_is_too_small():
    devices = [*devices_named("a", rules=Rules(min_sites=4)), *devices_named("bcd")]
    assert devices[0].join(circle_of(devices)).HasField("done")
    assert devices[0].join(circle_of(devices[:3])).refusal.cause == pb.Refusal.DECLINED
    assert devices[0].ask(pool=pb.Pool()).HasField("refusal")


@pytest.mark.parametrize("least", [-1, 2.5, "3"])
def test_min_sites_must_be_a_count(least):
    with pytest.raises(InputError, match="--min-sites must be"):
        Rules(min_sites=least)


def test_both_rules_hold_under_a_released_coordinator(fleet, second_release, tmp_path):
    files, folder, audit = pooled.write(FRAMES[:4], tmp_path), tmp_path / "certs", tmp_path / "audit.jsonl"
    certs.issue(folder, ["coordinator", *files])
    fleet.agent(
        "site0", files["site0"], "--tls", folder / "site0", "--no-tokens", "--min-sites", 5, "--audit", audit
    )
    with ExitStack() as stack:
        for name in NAMES[1:4]:
            options = {"coordinator": fleet.coordinator_address, "tls": folder / name}
            stack.enter_context(walkfit.start_agent(name, files[name], **options))
        for rule, flags in {"--no-tokens": [], "--min-sites": ["--private"]}.items():
            job = ["--target", "y", "--tls", folder / "coordinator", *flags]
            result = fleet.coordinator(4, *job, program=second_release).result()
            assert rule in result["reasons_missing"]["site0"]
            assert pooled.error(result, FRAMES[1:4]) <= 1e-6
    start, *lines = map(json.loads, audit.read_text().splitlines())
    assert (start["rules"]["no-tokens"], start["rules"]["min-sites"]) == (True, 5)
    assert [line["rule"] for line in lines if "rule" in line] == ["no-tokens", "min-sites"]
    assert "vectors" not in {line.get("answer") for line in lines}
