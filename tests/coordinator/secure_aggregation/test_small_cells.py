"""Disclosure control: a site's --min-cell in every kind of job, and the fleet's cells in a private one."""

import numpy as np
import pandas as pd
import pytest

import walkfit
from tests import pooled
from tests.coordinator.stories import FRAMES, NAMES, play, world_of
from walkfit import InputError, certs
from walkfit.simulator.describing import DescribedWorld
from walkfit_agent.site.rules import Rules
from walkfit_coordinator.run.summary_run import SummaryRequest
from walkfit_coordinator.secure_aggregation import small_cells
from walkfit_core.tables import Feature, Layout

FOUR = FRAMES[:4]


def with_column(rare, common=0.0, value=1.0, frames=FOUR, name="flag"):
    """Each site has `value` in as many of its first rows as `rare` says."""
    return [
        frame.assign(**{name: np.where(np.arange(len(frame)) < count, value, common)})
        for frame, count in zip(frames, rare, strict=True)
    ]


def watched(frames, **job):
    world, orders = world_of(frames, private=True, **job), []
    world.on_order = lambda name, order: orders.append(order) if name == "site0" else None
    return world, orders


def assert_stops(frames, column, **job):
    """No value is summed, and no order has one that is rare."""
    world, orders = watched(frames, **job)
    with pytest.raises(InputError, match=f"ome value of '{column}'.* give those rows away; .*merge"):
        play(world)
    assert all(order.pool.HasField("cells") for order in orders if order.HasField("pool"))
    assert not any(order.HasField("prepare") for order in orders)
    return {value for order in orders for value in order.pool.cells.values}


def extra_totals(frames):
    world, orders = watched(frames)
    result = play(world)
    assert (result.status, result.agents_missing) == ("converged", {})
    assert pooled.error(result, frames) <= 1e-6
    return sum(order.pool.HasField("cells") for order in orders)


@pytest.mark.parametrize("private", [False, True])
def test_a_sites_min_cell_holds_for_a_column_of_0_and_1(private):
    frames = with_column([0, 0, 1, 0], frames=pooled.generate([400] * 4))
    world = world_of(frames, private=private, l2=0.01)
    world.rules.update(dict.fromkeys(NAMES, Rules(min_cell=5)))
    result = play(world)
    assert (result.status, result.rows, list(result.agents_missing)) == ("converged", 1200, ["site2"])
    assert "--min-cell is 5" in result.agents_missing["site2"]
    assert result.coefficients["flag"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("private", [False, True])
def test_a_sites_min_cell_holds_in_a_description(private):
    world = DescribedWorld(SummaryRequest(private=private), pooled.sources(with_column([0, 0, 4, 0])))
    world.rules["site2"] = Rules(min_cell=5)
    (flag,) = (column for column in world.describe()["columns"] if column["name"] == "flag")
    assert (flag["count"], flag["mean"], flag["notes"]) == (250, 0, ["withheld at site2"])


@pytest.mark.parametrize("rare", [[1, 0, 0, 0], [0, 0, 2, 0], [0, 1, 0, 1]], ids=str)
@pytest.mark.parametrize(("common", "value"), [(0, 1), (1, 0), (-0.1, 7e-9)])
def test_one_or_two_rows_of_the_fleet_stop_the_job(rare, common, value):
    assert assert_stops(with_column(rare, common, value), "flag") == {common}


def test_weights_neither_hide_a_small_cell_nor_make_one():
    frames = [frame.assign(w=np.where(frame.index < 3, 0.01, 50.0 + frame.index)) for frame in FOUR]
    assert_stops(
        with_column([0, 2, 0, 0], frames=[f.assign(w=1 / f["w"]) for f in frames]), "flag", weights="w"
    )
    assert play(world_of(with_column([0, 3, 0, 0], frames=frames), private=True, weights="w")).converged


def test_rows_that_the_fit_drops_fill_no_cell():
    frames = with_column([0, 3, 0, 0])
    frames[1].loc[0, "x0"] = np.nan
    assert_stops(frames, "flag")


def test_a_small_site_whose_rows_all_have_the_rare_value():
    assert assert_stops(with_column([0, 0, 0, 2], 5, 9, [*FOUR[:3], FOUR[3][:2]]), "flag") == {5}


@pytest.mark.parametrize("common", [0, 2.5])
def test_a_fleet_in_which_every_site_has_one_row(common):
    rows = pooled.split(FRAMES[0][:8][["x0", "y"]], 8)
    assert_stops(with_column([1] + [0] * 7, common, -3, rows), "flag")
    extra_totals(with_column([1] * 3 + [0] * 5, common, -3, rows))


def test_a_rare_label_class_or_target_stops_the_job():
    assert_stops(with_column([0, 1, 0, 0], "east", "isolation", name="ward"), "ward")
    assert_stops(with_column([0, 1, 0, 1], "well", "ill", name="y"), "y", loss="logistic", positive="ill")
    assert_stops(with_column([0, 1, 0, 0], name="y"), "y", loss="poisson")
    classes = [frame.assign(y=np.where(frame.index % 2, "a", "b")) for frame in FOUR]
    classes[2].loc[0, "y"] = "c"
    assert_stops(classes, "y", loss="multinomial")


@pytest.mark.parametrize("label", ["a reference level", "the last level"])
def test_a_label_that_its_site_lets_leave_is_still_counted(label):
    world = world_of(with_column([0, 2, 0, 0], "east", label, name="ward"), private=True)
    world.rules["site1"] = Rules(min_cell=1)
    with pytest.raises(InputError, match=r"whole fleet have some value of 'ward'.*--exclude"):
        play(world)


def test_safe_columns_go_ahead_and_only_one_that_is_constant_in_each_site_costs_a_total():
    assert extra_totals(FOUR) == 0
    assert extra_totals(with_column([1, 1, 1, 0])) == 0
    assert extra_totals([frame.assign(height=100.0 * index) for index, frame in enumerate(FOUR)]) == 1
    assert extra_totals(with_column([1, 0, 30, 0])) == 1
    assert extra_totals(with_column([1, 0, 0, 2], frames=[*FOUR[:3], FOUR[3][:2]])) == 2


@pytest.mark.parametrize(
    ("columns", "stops"),
    [
        ({"x": [1] + [0] * 99}, True),
        ({"x": [1] * 2 + [2] * 98}, True),
        ({"x": [1] * 3 + [0] * 97}, False),
        ({"x": [1] * 55 + [-1] * 45}, False),
        ({"x=b": [1] * 50 + [0] * 50, "x=c": [0] * 51 + [1] * 49}, True),
        ({"x=b": [1] * 50 + [0] * 50, "x=c": [0] * 53 + [1] * 47}, False),
    ],
)
def test_what_the_moments_alone_can_show(columns, stops):
    rows = pd.DataFrame(columns | {"y": np.arange(100.0)})
    layout = Layout("y", (Feature("x", ("a", "b", "c") if len(columns) > 1 else ()),))
    figures = layout, 100, rows.mean().to_numpy(), 100 * rows.var(ddof=0).to_numpy()
    if stops:
        with pytest.raises(InputError, match="some value of 'x'"):
            small_cells.check_moments(*figures)
    else:
        assert small_cells.check_moments(*figures) is None


def test_with_a_released_member_the_check_is_partial_and_says_so(fleet, second_release, tmp_path):
    files, folder = pooled.write(with_column([1, 0, 0], frames=FRAMES[:3]), tmp_path), tmp_path / "certs"
    certs.issue(folder, ["coordinator", *files])
    fleet.agent("site0", files["site0"], "--tls", folder / "site0", program=second_release)
    job = ["--target", "y", "--private", "--tls", folder / "coordinator"]
    with (
        walkfit.start_agent(
            "site1", files["site1"], coordinator=fleet.coordinator_address, tls=folder / "site1"
        ),
        walkfit.start_agent(
            "site2", files["site2"], coordinator=fleet.coordinator_address, tls=folder / "site2"
        ),
    ):
        stopped = fleet.coordinator(3, *job)
        assert (stopped.process.wait(120), "some value of 'flag'" in stopped.log) == (2, True)
        result = fleet.coordinator(3, *job, "--exclude", "flag").result()
    assert pooled.error(result, FRAMES[:3]) <= 1e-6
    assert any("site0" in warning and "was partial" in warning for warning in result["warnings"])


def paired():
    """Two continuous columns that differ everywhere, but at site2 in one row only."""
    frames = [frame.assign(twin=frame["x0"] + np.sin(frame.index)) for frame in FOUR]
    frames[2]["twin"] = frames[2]["x0"] + (frames[2].index == 7)
    return frames


@pytest.mark.parametrize(
    ("rules", "private", "declines"),
    [
        (Rules(min_cell=3), False, True),
        (Rules(min_cell=3), True, True),
        (Rules(private=True), True, True),
        (Rules(private=True, min_cell=1), True, False),
        (Rules(), True, False),
    ],
)
def test_a_site_declines_a_design_that_gives_a_row_leverage_1(rules, private, declines):
    world = world_of(frames := paired(), private=private)
    world.rules.update(dict.fromkeys(NAMES, rules))
    result = play(world)
    assert ("leverage 1" in result.agents_missing.get("site2", "")) == declines
    assert pooled.error(result, frames[:2] + frames[2 + declines :]) <= 1e-6


def test_a_site_with_no_more_rows_than_terms_declines_only_if_it_has_asked_for_min_cell():
    world = world_of([*FRAMES[:3], FRAMES[3][:4], FRAMES[4][:4]], private=True)
    world.rules.update(site3=Rules(min_cell=3), site4=Rules(private=True))
    ((name, reason),) = play(world).agents_missing.items()
    assert (name, "no more complete rows than the model has terms" in reason) == ("site3", True)
