"""Fleets that are never all awake, as real processes."""

import threading
from collections import Counter

import pytest

import walkfit
from tests import pooled
from tests.coordinator.turns import Turns, conduct
from walkfit_coordinator.job.job import Quorum

FRAMES = pooled.generate([50, 80, 30, 120, 60, 40])


@pytest.mark.parametrize("frozen", [False, True], ids=["killed", "frozen"])
def test_six_agents_of_which_three_run_at_a_time_reach_the_pooled_fit(fleet, tmp_path, frozen):
    files = pooled.write(FRAMES, tmp_path)
    turns = Turns(fleet, files, lambda name: fleet.agent(name, files[name]), frozen=frozen)
    result = turns.conduct()
    assert (result.status, result.agents) == ("converged", list(files)), result.reason
    assert pooled.error(result, FRAMES) <= 1e-6
    assert turns.count >= 4
    assert frozen or turns.most_connected == 3


class Loggers:
    """Two devices. Before each start, site0 appends five rows, and site1 also drops its oldest five."""

    def __init__(self, fleet, *flags):
        self.frames = dict(zip(("site0", "site1"), pooled.generate([400, 400]), strict=True))
        self.starts = Counter()
        self._fleet, self._flags = fleet, flags

    def start(self, name):
        path, frame, new = self._fleet.folder / f"{name}.csv", self.frames[name], 5 * self.starts[name]
        self.starts[name] += 1
        if name == "site0" and new:
            frame[45 + new : 50 + new].to_csv(path, index=False, header=False, mode="a")
        else:
            frame[new : 50 + new].to_csv(path, index=False)
        return self._fleet.agent(name, path, *(self._flags if name == "site1" else ()))


def test_rows_that_grow_or_are_kept_under_state_give_the_fit_of_the_rows_that_are_named(fleet, tmp_path):
    loggers = Loggers(fleet, "--state", tmp_path / "state")
    result = Turns(fleet, loggers.frames, loggers.start).conduct()
    assert result.converged, result.reason
    assert min(loggers.starts.values()) >= 3
    # A first turn may end before its agent's description has come, and then its second rows count.
    grown, rolled = loggers.frames.values()
    assert result.sites["site0"].rows in (50, 55)
    named = [[grown[: result.sites["site0"].rows], rolled[first : first + 50]] for first in (0, 5)]
    assert min(pooled.error(result, frames) for frames in named) <= 1e-6


def test_rows_that_change_at_every_start_and_are_not_kept_fail_the_run_by_name(fleet):
    loggers = Loggers(fleet)
    result = Turns(fleet, loggers.frames, loggers.start).conduct()
    assert (result.status, result.coefficients) == ("failed", {})
    assert result.reason.startswith("Site site1: Its rows change each time that it starts; give it --state")


def test_a_source_that_blocks_is_named_and_left_out_and_does_not_hold_up_the_next_run(fleet):
    calls, unblocked = [], threading.Event()

    def readings():
        calls.append(1)
        if len(calls) == 1:
            unblocked.wait()
        return FRAMES[1]

    hub, awaited = fleet.coordinator_address, set()
    with (
        walkfit.start_agent("sound", FRAMES[0], coordinator=hub),
        walkfit.start_agent("blocked", readings, coordinator=hub),
    ):
        try:
            first = conduct(fleet, Quorum(2, 4, 1), lambda progress: awaited.add(progress.waiting_for))
            second = conduct(fleet, Quorum(2))
        finally:
            unblocked.set()
    assert (first.agents, first.agents_missing) == (
        ["sound"],
        {"blocked": "It was still reading its data after 4 s."},
    )
    assert "blocked" in awaited
    assert pooled.error(first, FRAMES[:1]) <= 1e-6
    assert pooled.error(second, FRAMES[:2]) <= 1e-6
