"""--time and --last: the job's clock, and followed jobs that forget."""

import numpy as np
import pandas as pd
import pytest

from tests import pooled, schedules
from tests.coordinator.failover.test_deputies import Story
from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_coordinator.job.job import Job
from walkfit_core.tables import as_table
from walkfit_core.wire.tls.security import COORDINATOR

#: When a simulation starts.
NOW = 1.8e9

FRAMES = pooled.generate([60] * 4, 2)
WINDOW = {"time": "t", "last": "1h", "algorithm": "central-newton"}


def logs(leaving):
    """Each site's first 10 rows are too old. Its next rows leave the window at the seconds that it lists."""
    frames = []
    for frame, seconds in zip(FRAMES, leaving, strict=True):
        times = np.array([-50] * 10 + seconds + [3000] * (50 - len(seconds))) + NOW - 3600
        frames.append(frame.assign(t=pd.to_datetime(times, unit="s").strftime("%Y-%m-%dT%H:%M:%SZ")))
    return frames


def story_of(frames, **options):
    return Story(pooled.sources(frames), **{"follow": 2, **WINDOW, **options})


def test_the_window_counts_back_from_the_leaders_clock_and_its_column_is_no_feature():
    world = World(Job(target="y", **WINDOW), pooled.sources(logs([[100] * 5] * 4)))
    world.clock_errors.update({COORDINATOR: 200, "site0": -1e9, "site1": 1e6})
    result = result_of(world.play())
    assert (result.rows, result.rows_dropped, result.warnings) == (180, 0, [])
    assert pooled.error(result, [frame[15:] for frame in FRAMES]) <= 1e-6


def test_times_far_ahead_of_the_clock_and_an_empty_window_are_reported():
    frames = [frame.assign(t=NOW + lead) for frame, lead in zip(FRAMES, [0, 0, 1e6, -1e6], strict=True)]
    warnings = " ".join(pooled.simulate(frames, **WINDOW).warnings)
    assert "over a day ahead of the job's clock" in warnings
    assert "--last keeps no row" in warnings


def test_a_followed_job_refits_when_rows_leave_the_window_and_not_otherwise():
    story = story_of(logs([[50] * 3, [100], [], []]))
    story.world.clock_errors["site1"] = 1e6
    story.play(seconds=200)
    assert [fit.rows for fit in story.fits] == [200, 197, 196]
    expected = [frame[start:] for frame, start in zip(FRAMES, [13, 11, 10, 10], strict=True)]
    assert schedules.model_error(story.models["site3"][-1], expected) <= 1e-6


@pytest.mark.parametrize("restart", [False, True])
def test_a_private_refit_waits_until_ten_rows_have_left_the_window_at_three_sites(restart):
    story = story_of(logs([[40] * 4, [70] * 4, [100, 130, 130, 130], []]), private=True)
    story.play(*[(at, story.start("site0")) for at in [55] * restart], seconds=160)
    # A site that restarts with no state cannot show that its rows differ, and must not claim the same rows.
    assert [fit.rows for fit in story.fits if fit.answer] == [200, *[188] * (not restart)]


@pytest.mark.parametrize(("where", "rows"), [("x0 > -1e9", [120, 240]), ("new == 0 or x0 == 0", [120])])
def test_a_private_refit_counts_only_the_rows_that_the_filter_keeps(where, rows):
    frames, shown = [frame.assign(new=(frame.index >= 30) * 1) for frame in FRAMES], [30]
    frames[0].loc[40, "x0"] = 0
    sources = {f"site{at}": lambda at=at: as_table(frames[at][: shown[-1]]) for at in range(4)}
    story = Story(sources, follow=2, private=True, features=("x0", "x1"), where=where)
    story.play((40, lambda: shown.append(60)), seconds=80)
    assert [fit.rows for fit in story.fits] == rows


def test_a_resumed_run_keeps_its_window():
    story = story_of(logs([[20], [], [], []]), follow=None, takeover=None, private=True)
    world = story.world

    def crash(name, order):
        if order.HasField("survey") and len(story.leaders) == 1 and world.launch:
            world.kill_coordinator()
            world.at(30, world.start_coordinator)

    world.on_order = crash
    story.play(seconds=90)
    assert (len(story.leaders), [(fit.status, fit.rows) for fit in story.fits]) == (2, [("converged", 200)])


@pytest.mark.parametrize(("error", "rows"), [(0, 197), (2000, 200), (-2000, 200)])
def test_a_deputy_moves_the_window_on_unless_its_clock_is_wrong(error, rows):
    story = story_of(logs([[100] * 3, [1500], [], []]))
    story.world.clock_errors.update({"site0": error, "site2": -1e9})
    story.play((30, story.world.kill_coordinator), seconds=150)
    assert "site0" in story.leaders
    assert {model.rows for model in story.models["site1"]} == {200, rows}
