"""One device's bad data costs only that device, and the status says what each device really holds."""

import logging

import pytest

from tests import device_schedules, pooled, schedules
from tests.coordinator.stories import FRAMES, NAMES, assert_right, play, world_of
from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_agent.control.held_model import Copy, HeldModel
from walkfit_agent.site.sources import FileSource, HeldSource
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.launch.publisher import Publisher
from walkfit_core.errors import InputError
from walkfit_core.model import Model
from walkfit_core.tables import ReadOptions, as_table

THREE = FRAMES[:3]


class Followed:
    """Three devices that read real files, under a followed job."""

    def __init__(self, folder, min_agents=2, **job):
        self.paths, self.fits = pooled.write(THREE, folder), []
        sources = {name: FileSource(path, ReadOptions()) for name, path in self.paths.items()}
        quorum = Quorum(3, 60, min_agents)
        self.world = World(Job(target="y", **job), sources, quorum, durable=True, follow=2, takeover=5)
        self.world.model_folder = folder
        self.world.on_fit = lambda outcome: self.fits.append(result_of(outcome))

    def play(self, *actions):
        """Returns the fit that follows the start and each action, with the agents' status a little later."""
        pending, seen, calm = list(actions), [], []

        def step():
            now = self.world.devices["site0"].now()
            if len(self.fits) > len(seen) and not calm:
                calm.append(now + 10)
            if calm and now >= calm[0]:
                calm.clear()
                status = {agent.name: agent for agent in self.world.context.registry.agents().agents}
                seen.append((self.fits[-1], status))
                self.fits[:] = self.fits[: len(seen)]
                if not pending:
                    return True
                pending.pop(0)()
            assert now < 3600, f"no fit followed step {len(seen)}"
            return False

        self.world.play_until(step, lambda world: None)
        return seen

    def keep_first(self, rows):
        for path, frame in zip(self.paths.values(), THREE, strict=True):
            frame[:rows].to_csv(path, index=False)


DAMAGE = {
    "text": (lambda text: text + "1,ERR,3,4\n", "line 32, column 'x1': text stands where a number"),
    "header": (lambda text: text + text, "line 32, column 'y': text stands where a number"),
    "nul": (lambda text: text + "\0\0\0\0\n", "NUL bytes"),
    "inf": (lambda text: text + "1,inf,3,4\n", "line 32, column 'x1': the number is infinite"),
    "column": (lambda text: text.replace("\n", ",7\n").replace(",7", ",z", 1), "no column 'z'"),
    "labels": (lambda text: "x0,x1,x2,y\na,1,2,3\nb,4,5,6\n", "labels at site site2"),
    "overflow": (lambda text: text + "3.4e38,3.4e38,3,4\n", "line 32"),
    "gone": (None, "does not exist"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_device_is_left_out_by_name_until_its_data_is_mended(kind, tmp_path, caplog):
    fleet, (damage, cause) = Followed(tmp_path), DAMAGE[kind]
    path = fleet.paths["site2"]
    text = path.read_text()

    def grow_another():
        with fleet.paths["site0"].open("a") as file:
            file.write("1,2,3,\n")

    caplog.set_level(logging.INFO)
    spoil = (lambda: path.write_text(damage(text))) if damage else path.unlink
    first, spoiled, again, mended = fleet.play(spoil, grow_another, lambda: path.write_text(text))
    for fit, status in (first, mended):
        assert_right(fit, NAMES[:3])
        assert [(agent.has_model, agent.problems) for agent in status.values()] == [(True, [])] * 3
    for fit, status in (spoiled, again):
        assert_right(fit, NAMES[:2])
        assert cause in fit.agents_missing["site2"]
        assert fit.warnings == ["The fit leaves out the rows of site2."]
        assert [agent.has_model for agent in status.values()] == [True, True, False]
        assert status["site2"].problems == [fit.agents_missing["site2"]]
        assert (status["site2"].holding.rows, status["site0"].holding.rows) == (160, 130)
        assert status["site2"].model_age > status["site0"].model_age > 0
    loggers = [each.name for each in caplog.records if each.levelname == "WARNING" and cause in each.message]
    assert (
        loggers.count("walkfit_agent.run.status"),
        loggers.count("walkfit_coordinator.records.event_log"),
    ) == (1, 2)
    assert caplog.text.count("This agent takes part again.") == 1


def test_data_that_is_mended_before_the_refit_has_ended_is_still_noticed(tmp_path):
    fleet = Followed(tmp_path)
    text = (path := fleet.paths["site2"]).read_text()
    mended = []
    fleet.world.on_order = lambda name, order: order.left_out and mended.append(path.write_text(text))
    _, (last, _) = fleet.play(path.unlink)
    assert len(mended) == 1
    assert_right(last, NAMES[:3])


def test_with_no_smaller_fleet_allowed_the_refit_fails_and_the_status_names_the_device(tmp_path):
    fleet = Followed(tmp_path, min_agents=None)
    _, (fit, status) = fleet.play(fleet.paths["site1"].unlink)
    assert (fit.status, fit.reason[:11]) == ("failed", "Site site1:")
    assert [len(agent.problems) for agent in status.values()] == [0, 1, 0]
    assert all(agent.has_model for agent in status.values())


def test_a_warning_about_a_devices_data_is_in_its_status(tmp_path):
    fleet = Followed(tmp_path)
    text = (path := fleet.paths["site1"]).read_text()
    _, (fit, status), (_, mended) = fleet.play(
        lambda: path.write_text(text + "-9999,2,3,4\n"), lambda: path.write_text(text)
    )
    assert "Site site1: column 'x0' has a value that looks like a missing-value code" in fit.warnings[0]
    assert [agent.problems for agent in status.values()] == [[], fit.warnings, []]
    assert not any(agent.problems for agent in mended.values())


def test_a_job_that_suits_no_site_is_still_bad_input():
    with pytest.raises(InputError, match="has no column 'z'"):
        world_of(min_agents=2, features=("z",)).play()


@pytest.mark.parametrize(("wider", "kept"), [(2, NAMES[2:]), (4, NAMES[:4]), (3, None)])
def test_only_a_majority_can_show_whose_columns_are_wrong(wider, kept):
    frames = [frame.assign(z=frame["x0"] ** 2) if at < wider else frame for at, frame in enumerate(FRAMES)]
    world = world_of(frames, min_agents=2)
    if kept is None:
        with pytest.raises(InputError, match="has no column 'z'"):
            world.play()
    else:
        result = result_of(world.play())
        assert result.agents == kept
        assert pooled.error(result, [frames[NAMES.index(name)] for name in kept]) <= 1e-6


@pytest.mark.parametrize(
    "change", [lambda rows: rows.drop(columns="x1"), lambda rows: rows.assign(x1="FAIL")]
)
def test_a_broken_majority_does_not_expel_the_device_that_has_the_models_columns(change, tmp_path):
    fleet = Followed(tmp_path)

    def spoil(*sites):
        return lambda: [change(THREE[at]).to_csv(fleet.paths[NAMES[at]], index=False) for at in sites]

    _, (two, status), (three, _) = fleet.play(spoil(0, 1), spoil(2))
    assert (two.status, [len(agent.problems) for agent in status.values()]) == ("failed", [1, 1, 0])
    assert (three.status, "Since the last model, 'x1' came, went" in three.warnings[0]) == ("converged", True)


def dropping(world, *names):
    """What `walkfit drop` does to the job that is under way."""
    return lambda: world.launch.amend(world.launch._submission.leaving_out(names, len(world.devices)))


def test_a_deputy_keeps_to_a_drop_that_the_coordinator_had_no_time_to_act_on(tmp_path):
    fleet = Followed(tmp_path)
    world = fleet.world

    def script(world):
        world.at(20, dropping(world, "site2"))
        world.at(20.1, world.kill_coordinator)

    world.network.delay = (0.2, 0.2)
    world.play_until(lambda: world.devices["site0"].now() > 90, script)
    assert schedules.model_error(Model.load(tmp_path / "site1"), THREE[:2]) <= 1e-6


def test_an_agent_can_be_taken_back_in_the_middle_of_a_run():
    world = world_of(without=("site2",))
    result = play(
        world,
        (0, lambda: world.devices["site1"].kill()),
        (2, dropping(world)),
        (4, lambda: world.start_agent("site1")),
    )
    assert_right(result)


def test_an_agent_that_is_taken_back_while_it_is_off_stays_in_the_status(tmp_path):
    fleet = Followed(tmp_path, min_agents=None)

    def undo():
        fleet.world.devices["site2"].kill()
        dropping(fleet.world)()

    fit, status = fleet.play(dropping(fleet.world, "site2"), undo)[-1]
    assert (fit.reason, fit.warnings) == ("", ["The fit leaves out the rows of site2."])
    assert (status["site2"].connected, len(status["site2"].problems)) == (False, 1)


def test_a_value_that_the_loss_cannot_take_costs_only_its_site():
    frames = pooled.generate([40, 50, 60], loss="poisson")
    frames[1].loc[7, "y"] = -1
    result = result_of(world_of(frames, min_agents=2, loss="poisson").play())
    assert list(result.agents_missing) == ["site1"]
    assert pooled.error(result, frames[::2], loss="poisson") <= 1e-6


def test_agents_that_are_left_out_on_request_are_neither_asked_nor_awaited():
    world, asked = world_of(without=("site1", "site4")), set()
    world.on_order = lambda name, order: order.HasField("describe") and asked.add(name)
    result = play(world, (0, lambda: world.devices["site4"].kill()))
    assert_right(result, kept := ["site0", "site2", "site3", "site5"])
    assert (sorted(asked), list(result.agents_missing), result.warnings) == (kept, ["site1", "site4"], [])
    assert (result.reason, world.devices["site0"].now() < 60) == ("", True)


def test_a_misspelt_name_in_without_does_not_pass_in_silence():
    result = result_of(world_of(without=("stie1",)).play())
    assert "--without names stie1" in result.warnings[0]


def test_a_device_that_has_gone_is_named_in_every_refit(tmp_path):
    fleet = Followed(tmp_path)

    def lose_one():
        fleet.world.devices["site2"].kill()
        fleet.keep_first(45)

    for fit, status in fleet.play(lose_one, lambda: fleet.keep_first(44))[1:]:
        assert (fit.status, fit.reason, list(fit.agents_missing)) == ("converged", "", ["site2"])
        assert (status["site2"].connected, status["site2"].has_model) == (False, False)


@pytest.mark.parametrize("restart", [False, True], ids=["one coordinator", "a restart"])
@pytest.mark.parametrize("strict", [False, True], ids=["lenient", "strict"])
def test_a_refit_on_far_fewer_rows_is_warned_of(strict, restart, tmp_path):
    fleet = Followed(tmp_path, strict=strict)

    def rotate():
        fleet.keep_first(3)
        if restart:
            fleet.world.start_coordinator()

    _, (smaller, _), (rotated, _), (regrown, _) = fleet.play(
        lambda: fleet.keep_first(30), rotate, lambda: fleet.keep_first(20)
    )
    assert smaller.warnings == regrown.warnings == []
    said = rotated.reason if strict else rotated.warnings[0]
    assert "This refit has 9 rows where the last model had 90" in said
    assert ("site0, site1, site2" in said) != restart
    assert (rotated.status, regrown.status) == ("failed" if strict else "converged", "converged")


def test_a_device_with_a_model_from_a_test_bench_is_given_the_fleets(tmp_path):
    world = World(Job(target="y"), pooled.sources(THREE), takeover=5, serves=True)
    world.model_folder, path, swapped = tmp_path, tmp_path / "site1", []

    def is_over():
        status = world.context.registry.agents().agents
        if all(agent.has_model for agent in status) and len(status) == 3 and not swapped:
            path.write_text(Copy(device_schedules.BENCH_MODEL, 2**61, "site1", "bench").dump())
            world.start_agent("site1")
            swapped.append(world.devices["site1"].now())
        return swapped and world.devices["site1"].now() > swapped[0] + 5

    world.play_until(is_over, lambda world: None)
    assert schedules.model_error(Model.load(path), THREE) <= 1e-6


def test_a_private_model_of_earlier_rows_still_replaces_that_of_another_job(tmp_path):
    """The file grows while the coordinator is away, so the agent is told to go back to its earlier rows."""
    files = {name: schedules.File(frame, 25) for name, frame in zip(NAMES, THREE, strict=False)}
    world = World(Job(target="y", private=True), files, durable=True, takeover=600, serves=True)
    world.model_folder, world.network.delay, world.stateful = tmp_path, (0.1, 0.1), set(files)
    (tmp_path / "site0").write_text(Copy(device_schedules.BENCH_MODEL, 10**15).dump())
    struck = []

    def strike(name, order):
        if order.HasField("survey") and not struck:
            struck.append(files["site0"].grow())
            world.start_coordinator()
            world.at(0, world.start_agent, "site0")

    world.on_order = strike
    world.play_until(lambda: world.devices["site0"].now() > 200, lambda world: None)
    assert schedules.model_error(Model.load(tmp_path / "site0"), [frame[:25] for frame in THREE]) <= 1e-6


@pytest.mark.parametrize("device", ["the same", "another"])
def test_a_frozen_devices_name_is_taken_with_a_warning_only_by_another_device(device, caplog):
    world = world_of()

    def take_over():
        world.devices["site2"].kill = lambda: None  # it stays frozen, with its connection open
        world.device_ids["site2"] = "site2" if device == "the same" else "clone"
        world.start_agent("site2", HeldSource(as_table(FRAMES[2])))

    result = play(world, (3, lambda: world.devices["site2"].freeze()), (4, take_over))
    assert_right(result)
    for said in (" ".join(result.warnings), caplog.text):
        assert ("Two devices have used the name 'site2'" in said) == (device == "another")


@pytest.mark.parametrize("seed", range(1, 17, 2))
def test_a_schedule_of_faults_in_the_devices(seed):
    assert device_schedules.play(seed).complaint is None


def test_the_schedules_notice_a_status_that_is_untrue(monkeypatch):
    monkeypatch.setattr(HeldModel, "look", lambda held, about: None)
    monkeypatch.setattr(Publisher, "has_latest", lambda publisher, session: True)
    assert any("than its status reports" in str(device_schedules.play(seed).complaint) for seed in (1, 3))
