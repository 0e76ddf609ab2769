"""When a followed private job refits. Any two of its totals must differ by three sites and by ten rows."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from tests import pooled, schedules
from tests.coordinator.failover.test_deputies import Story
from walkfit.simulator.world import World
from walkfit_coordinator.job.job import Job
from walkfit_core.tables import Selection, as_table, take_inventory
from walkfit_core.tables.fingerprint import Fingerprint

FRAMES = [frame.assign(sex=["m", "f", "f"] * 40) for frame in pooled.generate([120] * 4, 2)]


class Fleet(Story):
    """Four sites, each with a window on its frame that starts as the first 60 rows."""

    def __init__(self, *, stateful=True, **options):
        self.windows = {f"site{index}": frame[:60] for index, frame in enumerate(FRAMES)}
        sources = {name: lambda name=name: as_table(self.windows[name]) for name in self.windows}
        super().__init__(sources, follow=2, private=True, **options)
        self.world.stateful = set(sources) if stateful else set()
        self.started = []
        self.world.sinks.append(lambda batch: batch.events[0].HasField("started") and self.started.append(1))

    def show(self, name, start, stop):
        return lambda: self.windows.update({name: FRAMES[int(name[-1])][start:stop]})

    def change(self, name, how):
        return lambda: self.windows.update({name: how(self.windows[name])})

    def rekey(self, name):
        credentials = self.world.credentials

        def restart():
            fresh = credentials.__wrapped__(name)
            former = self.world.credentials
            self.world.credentials = lambda asked: fresh if asked == name else former(asked)
            self.world.start_agent(name)

        return restart

    def rows(self):
        assert [fit.status for fit in self.fits] == ["converged"] * len(self.fits)
        return [fit.rows for fit in self.fits]

    def assert_model_is_of_the_windows(self):
        frames = [
            each.assign(**{"sex=m": each["sex"] == "m"}).drop(columns="sex") for each in self.windows.values()
        ]
        assert schedules.model_error(self.models["site3"][-1], frames) <= 1e-6


@pytest.mark.parametrize(
    ("added", "refits"),
    [
        ((1, 1, 1, 1), False),
        ((3, 3, 3, 0), False),
        ((40, 40, 0, 0), False),
        ((8, 1, 1, 0), False),  # the first site could subtract its own rows, and read the other two
        ((8, 4, 1, 0), True),
        ((4, 4, 4, 0), True),
    ],
)
def test_a_refit_needs_three_sites_and_ten_rows(added, refits):
    fleet = Fleet()
    growth = [(40 + 10 * at, fleet.show(f"site{at}", 0, 60 + rows)) for at, rows in enumerate(added)]
    fleet.play(*growth, seconds=120)
    assert fleet.rows() == [240, *[240 + sum(added)] * refits]
    assert len(fleet.started) == len(fleet.fits)  # the collector hears of no refit that was withheld


RESPELLINGS = {
    "a column's name": lambda frame: frame.rename(columns={"x0": "X0"}),
    "a label's case": lambda frame: frame.assign(sex=frame["sex"].str.upper()),
    "a label's word": lambda frame: frame.assign(sex=frame["sex"].map({"m": "male", "f": "female"})),
    "fewer digits": lambda frame: frame.assign(x1=frame["x1"].map(lambda x: float(f"{x:.12g}"))),
    "the order": lambda frame: frame[::-1],
    "a new key": None,
}


@pytest.mark.parametrize("stateful", [True, False], ids=["with state", "with none"])
@pytest.mark.parametrize("change", RESPELLINGS)
def test_one_new_row_is_not_given_away_when_other_sites_only_seem_to_change(change, stateful):
    fleet, how = Fleet(stateful=stateful), RESPELLINGS[change]
    others = [fleet.change(name, how) if how else fleet.rekey(name) for name in ("site1", "site2", "site3")]
    fleet.play((40, fleet.show("site0", 0, 61)), *[(60, each) for each in others], seconds=120)
    assert fleet.rows() == [240]


def test_rolling_windows_refit_and_so_do_sites_that_have_new_keys():
    fleet = Fleet()
    rolls = [(at, fleet.show(f"site{i}", by, 60 + by)) for at, by in ((40, 2), (80, 9)) for i in range(3)]
    fleet.play(*rolls, (60, fleet.rekey("site0")), (60, fleet.rekey("site1")), seconds=130)
    assert fleet.rows() == [240, 240]
    fleet.assert_model_is_of_the_windows()


def test_sites_that_have_forgotten_their_rows_find_them_at_the_start_of_a_log_that_grows():
    fleet = Fleet(stateful=False)
    restarts = [(40, fleet.start(name)) for name in fleet.windows]
    fleet.play(*restarts, *[(40, fleet.show(f"site{i}", 0, 64)) for i in range(3)], seconds=100)
    assert fleet.rows() == [240, 252]
    fleet.assert_model_is_of_the_windows()


def test_a_refit_is_compared_with_every_earlier_total_and_not_only_the_last():
    fleet = Fleet()
    grown = [(40, fleet.show(f"site{i}", 0, 90)) for i in range(3)]
    restored = [(80, fleet.show(f"site{i}", 0, 60 + (i == 0))) for i in range(3)]
    fleet.play(*grown, *restored, seconds=130)
    assert fleet.rows() == [240, 330]


def test_a_deputy_holds_a_refit_to_the_coordinators_totals():
    fleet = Fleet()
    few = [(60, fleet.show(f"site{i}", 0, 61)) for i in range(3)]
    many = [(120, fleet.show(f"site{i}", 0, 65)) for i in range(3)]
    fleet.play((40, fleet.world.kill_coordinator), *few, *many, seconds=180)
    assert sorted({model.rows for model in fleet.models["site3"]}) == [240, 255]
    fleet.assert_model_is_of_the_windows()


def test_three_tiny_sites_cannot_join_on_their_own():
    fleet = Fleet()
    tiny = [(40, fleet.start(f"tiny{i}", source=lambda i=i: as_table(FRAMES[i][100:103]))) for i in range(3)]
    fleet.play(*tiny, seconds=100)
    assert fleet.rows() == [240]


def fingerprint(frame, **selection):
    table = as_table(frame)
    return Fingerprint.of(table, take_inventory(table, Selection("y", **selection)))


@pytest.mark.parametrize("seed", range(20))
def test_the_count_of_changed_rows_is_never_too_high_and_is_nearly_exact(seed):
    random, frame = np.random.default_rng(seed), FRAMES[seed % 4]
    removed, added = random.integers(0, 7, 2)
    before, after = (
        frame[:80],
        pd.concat([frame[removed:80], frame[80 : 80 + added]]).sample(frac=1, random_state=seed),
    )
    assert 0 <= max(removed, added) - fingerprint(after).rows_changed_since(fingerprint(before)) <= 1
    assert (fingerprint(after).exact == fingerprint(before).exact) == (removed == added == 0)


@pytest.mark.parametrize("rows", [100, 30_000])
@pytest.mark.parametrize("form", ["%.4g", "%.6g", "%.4f", "float32"])
def test_rows_that_are_saved_again_with_fewer_digits_count_for_none(rows, form):
    frame = pd.DataFrame(np.random.default_rng(rows).normal(40, 8, (rows, 6)), columns=[*"abcdey"])
    saved = frame.astype(form) if form == "float32" else frame.map(lambda number: float(form % number))
    assert fingerprint(saved[:-1].astype(float)).rows_changed_since(fingerprint(frame[:-1])) == 0
    assert fingerprint(saved[::-1].astype(float)).rows_changed_since(fingerprint(frame[:-1])) == 1


@pytest.mark.parametrize("shift", [30, 300, 3000, 6000])
def test_a_window_on_slowly_changing_readings_is_not_taken_for_a_rewrite(shift):
    readings = np.random.default_rng(shift).normal([20, 1013], [0.5, 3], (11_000, 2)).round(2)
    frame = pd.DataFrame(readings, columns=["y", "x"])
    count = fingerprint(frame[shift : 5000 + shift]).rows_changed_since(fingerprint(frame[:5000]))
    assert 8 <= count <= shift


@pytest.mark.parametrize(("sizes", "status"), [((100, 1, 1), "failed"), ((100, 4, 1), "converged")])
def test_no_site_is_left_with_only_a_few_rows_once_it_subtracts_its_own(sizes, status):
    sources = {f"site{at}": partial(as_table, each) for at, each in enumerate(pooled.generate(sizes, 2))}
    outcome = World(Job(target="y", private=True), sources).play()
    assert (outcome.status, "outside its largest site" in outcome.reason) == (status, status == "failed")


def test_a_change_between_two_labels_that_the_job_does_not_tell_apart_counts_for_none():
    before, after = (FRAMES[0].assign(y=["a", *labels] * 40) for labels in (["b", "c"], ["c", "b"]))
    counts = [
        fingerprint(after, binary=True, positive=label).rows_changed_since(
            fingerprint(before, binary=True, positive=label)
        )
        for label in "ab"
    ]
    assert (counts[0], counts[1] > 60) == (0, True)
