"""Models on the devices, deputies and followed jobs, in the simulator."""

import logging
from collections import defaultdict
from itertools import pairwise

import pytest

from tests import pooled, schedules
from tests.coordinator.stories import FRAMES, NAMES
from tests.schedules import File
from walkfit.simulator.world import World
from walkfit_agent.control.held_model import HeldModel
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_core.model import Model
from walkfit_core.wire.tls.security import COORDINATOR


class Story:
    """Six agents on links of a tenth of a second. The walks are under way at second 3."""

    def __init__(self, sources=None, follow=None, takeover=10, min_agents=None, **job):
        quorum = Quorum(len(sources or NAMES), 60, min_agents)
        self.world = world = World(
            Job(target="y", **job),
            sources or pooled.sources(FRAMES),
            quorum,
            durable=True,
            follow=follow,
            takeover=takeover,
        )
        world.network.delay = (0.1, 0.1)
        self.models, self.fits, self.leaders = defaultdict(list), [], []
        world.on_model = lambda name, model: self.models[name].append(model)
        world.on_fit = self.fits.append
        world.sinks.append(self._note_leader)

    def _note_leader(self, batch):
        if batch.events[0].HasField("started"):
            self.leaders.append(batch.events[0].started.leader)

    def play(self, *events, seconds=300):
        def script(world):
            for at, action in events:
                world.at(at, action)

        self.world.play_until(lambda: self.world.devices["site0"].now() >= seconds, script)

    def kill(self, name):
        return lambda: self.world.devices[name].kill()

    def start(self, name, **how):
        return lambda: self.world.start_agent(name, **how)

    def assert_all_hold_the_fit(self, frames=FRAMES):
        assert sorted(self.models) == [f"site{index}" for index in range(len(frames))]
        for models in self.models.values():
            assert list(models[-1].sites.values()) == list(map(len, frames))
            assert schedules.model_error(models[-1], frames) <= 1e-6

    def assert_at_rest(self):
        devices = self.world.devices.values()
        assert not any(each.deputy or each.control._election.charter.launch for each in devices)


def test_an_agent_with_the_coordinators_name_takes_no_place_among_the_deputies(caplog):
    caplog.set_level(logging.INFO)
    sources = pooled.sources(FRAMES)
    sources[COORDINATOR] = sources.pop("site5")
    Story(sources).play(seconds=3)
    assert "The deputies are site0, site1, site2." in caplog.messages


def test_every_member_gets_the_model_and_no_deputy_stirs_after_a_job_that_has_ended():
    story = Story()
    story.play()
    story.assert_all_hold_the_fit()
    story.assert_at_rest()
    assert story.leaders == [COORDINATOR]
    assert story.models["site0"][0].coefficients == dict(
        zip(["x0", "x1", "x2"], story.fits[0].answer.coefficients[1:], strict=True)
    )


def test_a_model_that_cannot_be_written_reaches_its_file_once_it_can(tmp_path):
    story, path = Story(), tmp_path / "model.json"

    def keep_a_file():
        story.world.devices["site0"].control.held = HeldModel(path)
        path.mkdir()

    story.play((0, keep_a_file), (0, story.start("site0", settled=True)), (100, path.rmdir), seconds=120)
    assert schedules.model_error(Model.load(path), FRAMES) <= 1e-6


def test_a_fit_that_does_not_converge_reaches_no_device():
    story = Story(max_hops=20)
    story.play()
    assert (story.fits[0].status, story.models) == ("not-converged", {})
    story.assert_at_rest()


def test_the_coordinator_waits_to_give_the_model_to_a_member_that_is_asleep_at_the_end():
    story = Story()

    def sleep_through_the_end(name, order):
        if name == "site3" and order.HasField("finish"):
            story.world.devices[name].kill()
            story.world.at(30, story.start(name))

    story.world.on_order = sleep_through_the_end
    story.play()
    story.assert_all_hold_the_fit()
    assert story.leaders == [COORDINATOR]


def test_the_first_deputy_finishes_for_a_coordinator_that_is_gone_for_good(caplog):
    caplog.set_level(logging.INFO)
    story = Story()
    story.play((3, story.world.kill_coordinator))
    story.assert_all_hold_the_fit()
    story.assert_at_rest()
    assert story.leaders == [COORDINATOR, "site0"]
    said = [record.getMessage() for record in caplog.records if "ead" in record.getMessage()]
    assert said == [
        "site0 leads, as the coordinator is gone.",
        *["Deputy site0 leads."] * 6,
        "site0 no longer leads.",
    ]


@pytest.mark.parametrize("remembers", ["its address", "its charter"])
def test_the_second_finishes_when_the_first_is_killed_too_and_returns_later(remembers, tmp_path):
    story = Story(tolerance=1e-12, walks=1)
    how = {"settled": True} if remembers == "its address" else {"state": tmp_path}
    story.play(
        (0, story.start("site0", **how)),
        (3, story.world.kill_coordinator),
        (15, story.kill("site0")),
        (70, story.start("site0", **how)),
    )
    story.assert_all_hold_the_fit()
    story.assert_at_rest()
    assert story.leaders[:3] == [COORDINATOR, "site0", "site1"]


def test_a_deputy_that_runs_out_of_patience_tries_again():
    story = Story()
    story.play(
        (3, story.world.kill_coordinator), (4, story.kill("site4")), (200, story.start("site4", settled=True))
    )
    story.assert_all_hold_the_fit()


@pytest.mark.parametrize("back_at", [15, 100])
def test_a_coordinator_that_returns_has_the_result_whether_or_not_a_deputy_has_finished(back_at):
    story = Story()
    story.play((3, story.world.kill_coordinator), (back_at, story.world.start_coordinator))
    story.assert_all_hold_the_fit()
    story.assert_at_rest()
    assert story.leaders == [COORDINATOR, "site0", COORDINATOR]
    assert [fit.status for fit in story.fits] == ["converged"]


def test_a_partition_with_a_leader_on_each_side_ends_with_the_better_one():
    story, sides = Story(), (["site0", "site3", "site4"], ["site1", "site2", "site5"])
    cuts, both_lead = story.world.network.cuts, []
    story.play(
        (3, story.world.kill_coordinator),
        (3, lambda: cuts.update(frozenset((one, other)) for one in sides[0] for other in sides[1])),
        (40, lambda: both_lead.extend(name for name, each in story.world.devices.items() if each.deputy)),
        (40, cuts.clear),
    )
    assert both_lead == ["site0", "site1"]
    story.assert_all_hold_the_fit()
    story.assert_at_rest()


def test_agents_that_cannot_be_dialled_find_the_deputy_and_are_never_chosen():
    story = Story()
    story.world.network.dial_only = set(NAMES[:5])
    story.play((3, story.world.kill_coordinator))
    story.assert_all_hold_the_fit()
    assert story.leaders == [COORDINATOR, "site5"]


@pytest.mark.parametrize("hidden", [{"site0"}, {"site0", "site1"}])
def test_a_deputy_that_nobody_can_dial_gives_way_to_one_that_they_can(hidden):
    story = Story()
    story.world.network.hidden = hidden
    story.play((3, story.world.kill_coordinator))
    story.assert_all_hold_the_fit()
    story.assert_at_rest()
    assert story.leaders[1] == "site0"
    assert story.leaders[-1] not in hidden


def test_a_deputy_that_only_some_can_reach_lets_the_next_have_a_turn():
    story = Story()
    story.world.network.cuts.add(frozenset(("site0", "site4")))
    story.play((3, story.world.kill_coordinator))
    story.assert_all_hold_the_fit()
    story.assert_at_rest()


def test_a_deputy_that_returns_at_another_address_does_not_unseat_one_that_all_can_find(tmp_path):
    story = Story()
    story.world.network.dial_only = {"site4", "site5"}
    start = story.start("site0", state=tmp_path)
    story.play((0, start), (3, story.world.kill_coordinator), (4, story.kill("site0")), (25, start))
    story.assert_all_hold_the_fit()
    assert story.leaders == [COORDINATOR, "site1"]


@pytest.mark.parametrize(
    "job",
    [
        {"loss": "logistic", "positive": "HIGH", "weights": "w", "exclude": ("X2",), "categorical": ("k",)},
        {"loss": "logistic", "negative": "low", "features": ("K", "x0"), "l1": 0.01},
        {"loss": "logistic", "intercept": False, "categorical": ("k",), "offset": "w", "l2": 0.1},
    ],
)
def test_agents_refuse_nothing_of_an_honest_deputy_whatever_the_columns(job, caplog):
    frames = [
        frame.assign(y=frame.y.map({0: "low", 1: "high"}), k=frame.index % 3, w=1 + frame.index % 2)
        for frame in pooled.generate([90] * 4, loss="logistic")
    ]
    story = Story(pooled.sources(frames), **job)
    story.play((1.5, story.world.kill_coordinator))
    assert story.leaders == [COORDINATOR, "site0"]
    assert len(story.models) == 4
    assert "Refused" not in caplog.text


def test_a_deputy_that_slept_through_the_end_is_told_by_the_others():
    story = Story(max_hops=60)
    story.world.on_order = lambda name, order: (
        name == "site0" and order.HasField("finish") and story.world.devices[name].freeze()
    )
    story.play((100, lambda: story.world.devices["site0"].thaw()))
    story.assert_at_rest()
    assert not story.models


def followed(**options):
    files = {f"site{index}": File(frame, 100) for index, frame in enumerate(pooled.generate([200] * 6))}
    return Story(files, follow=5, **options), files


def now_held(files):
    return [file.frame.iloc[file.start : file.stop] for file in files.values()]


def test_a_followed_job_refits_when_rows_change_and_otherwise_sends_only_signs_of_life():
    (story, files), orders = followed(), set()

    def listen():
        story.world.on_order = lambda name, order: orders.add(order.WhichOneof("content"))

    def change():
        assert orders == {"pace"}
        files["site2"].grow()

    story.play((50, listen), (150, change))
    story.assert_all_hold_the_fit(now_held(files))
    first, second = story.fits
    assert (second.rows, second.hops < first.hops) == (605, True)


def test_refits_keep_the_interval_however_often_rows_change():
    (story, files), times = followed(), []
    story.world.on_fit = lambda outcome: times.append(story.world.devices["site0"].now() - outcome.seconds)
    story.world.network.delay = (0.001, 0.001)
    story.play(*((second, files["site2"].grow) for second in range(1, 20)), seconds=60)
    story.assert_all_hold_the_fit(now_held(files))
    assert len(times) >= 4
    assert min(later - earlier for earlier, later in pairwise(times)) >= 5


def test_a_followed_job_takes_in_an_agent_that_joins_and_is_not_stirred_by_a_restart():
    story, files = followed()
    files["site6"] = File(pooled.generate([50], seed=3)[0], 50)
    story.play((50, story.start("site1")), (100, story.start("site6", source=files["site6"])))
    story.assert_all_hold_the_fit(now_held(files))
    assert len(story.fits) == 2
    assert len(story.models["site1"]) == 3  # it lost the first with its process, and was given it again


def test_a_bad_row_leaves_the_last_model_in_place_until_it_is_mended():
    story, files = followed()
    sound = files["site2"].frame

    def spoil():
        files["site2"].frame = sound.assign(x0=float("inf"))

    def mend():
        assert {len(models) for models in story.models.values()} == {1}
        files["site2"].frame = sound
        files["site2"].grow()

    story.play((50, spoil), (90, mend))
    assert [fit.status for fit in story.fits] == ["converged", "failed", "converged"]
    assert "site2" in story.fits[1].reason
    story.assert_all_hold_the_fit(now_held(files))


def test_a_bad_row_that_is_taken_out_again_no_longer_holds_up_the_new_rows_of_others():
    story, files = followed()
    sound = files["site2"].frame
    story.play(
        (50, lambda: setattr(files["site2"], "frame", sound.assign(x0=float("inf")))),
        (60, files["site4"].grow),
        (80, lambda: setattr(files["site2"], "frame", sound)),
        seconds=120,
    )
    story.assert_all_hold_the_fit(now_held(files))


def test_a_change_is_followed_though_the_same_was_once_undone_before_its_refit():
    story, files = followed()
    rows = files["site2"].stop

    def undo(name, order):
        if name == "site2" and order.HasField("describe") and len(story.fits) == 1:
            files["site2"].stop = rows

    def on_fit(outcome):
        story.fits.append(outcome)
        if len(story.fits) <= 2:
            files["site2"].grow()

    story.world.on_order, story.world.on_fit = undo, on_fit
    story.play(seconds=100)
    story.assert_all_hold_the_fit(now_held(files))


def test_a_followed_job_takes_in_an_agent_that_connects_just_as_a_run_ends():
    story, files = followed()
    files["site6"] = File(pooled.generate([50], seed=3)[0], 50)

    def join(name, order):
        if order.HasField("finish") and name == "site0" and not story.fits:
            story.world.devices["site1"].freeze()  # so that the end takes a while
            story.world.at(2, story.world.devices["site1"].thaw)
            story.world.at(0, story.start("site6", source=files["site6"]))

    story.world.on_order = join
    story.play(seconds=100)
    story.assert_all_hold_the_fit(now_held(files))


def test_a_followed_job_goes_on_under_a_deputy_and_then_under_the_coordinator_again():
    story, files = followed()

    def check_and_return():
        story.assert_all_hold_the_fit(now_held(files))
        story.world.start_coordinator()

    story.play(
        (50, story.world.kill_coordinator),
        (100, files["site4"].grow),
        (150, check_and_return),
        (200, files["site0"].roll),
    )
    story.assert_all_hold_the_fit(now_held(files))
    assert story.leaders == [COORDINATOR, "site0", "site0", COORDINATOR, COORDINATOR]
