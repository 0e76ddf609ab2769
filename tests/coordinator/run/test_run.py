"""What a run says of itself, while it goes on and when its time is up."""

import asyncio

import pytest

from tests import pooled
from tests.coordinator.stories import FRAMES, world_of
from tests.schedules import File
from walkfit.cli.progress import describe
from walkfit.simulator.world import World
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.solver.descent import Descent
from walkfit_core.errors import InputError


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_progress_counts_the_members_and_says_that_they_read_only_until_the_first_survey(loss):
    lines, sources = [], pooled.sources(pooled.generate([80] * 4, loss=loss))

    def watch(progress):
        if world.run.state.best and not progress.waiting_for:
            lines.append(describe(progress))

    def sleep_after_a_survey(name, order):
        if name == "site0" and order.HasField("epoch") and world.run.state.epochs == 1:
            world.at(0, world.devices["site3"].kill)
            world.at(20, world.start_agent, "site3")

    world = World(Job(target="y", loss=loss), sources, watch=watch)
    world.network.delay, world.on_order = (0.1, 0.1), sleep_after_a_survey
    assert world.play().status == "converged"
    assert {line.split(",")[0] for line in lines} == {"4 agents"}


def test_a_timeout_before_any_survey_does_not_blame_the_tolerance():
    outcome = world_of(timeout=0.3).play()
    assert (outcome.status, "read their data" in outcome.reason) == ("failed", True), outcome.reason


def test_a_timeout_while_the_collector_is_given_the_optimum_leaves_a_fit_converged(monkeypatch):
    monkeypatch.setattr(Descent, "optimum", lambda self: asyncio.sleep(1000))
    world = world_of(timeout=500)
    world.sinks.append(lambda batch: None)
    assert world.play().status == "converged"


def test_bad_data_is_an_error_for_one_fit_that_resumes_the_state_of_a_followed_job():
    files = {f"site{index}": File(frame, 30) for index, frame in enumerate(FRAMES)}
    followed = World(Job(target="y"), files, durable=True, follow=5)
    followed.play_until(lambda: followed.run.state.refits, lambda world: None)
    files["site2"].frame = FRAMES[2].assign(x0=float("inf"))
    once = World(Job(target="y"), files, Quorum(len(files)))
    once._disk = followed._disk
    with pytest.raises(InputError, match="infinite"):
        once.play()
