"""--allow-columns and --min-cell. Each test records what leaves, and the same without the rule."""

import re
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests import pooled
from tests.coordinator.failover.test_deputies import Story
from tests.coordinator.stories import FRAMES, NAMES, assert_right, play, world_of
from walkfit_agent.problems.regression import RegressionSite
from walkfit_agent.runtime.processor import RefusedError
from walkfit_agent.site.allowed_columns import AllowedColumns
from walkfit_agent.site.rules import Rules
from walkfit_agent.site.snapshot import Snapshots
from walkfit_agent.site.sources import FileSource, HeldSource
from walkfit_core.errors import InputError
from walkfit_core.tables import Feature, Layout, ReadOptions, Selection, as_table
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert

PUBLIC = list(FRAMES[0])


def allowing(names=PUBLIC):
    return Rules(columns=AllowedColumns(names))


def site_of(data, rules, **settings):
    source = data if callable(data) else HeldSource(as_table(data))
    return RegressionSite(Snapshots(source, **settings), rules)


def outcome(work, order):
    """What would leave."""
    try:
        return work(order)
    except (RefusedError, InputError) as error:
        return str(error)


def describe(site, target="y", version=None, **selection):
    message = convert.to_message(pb.Selection, Selection(target, **selection))
    return outcome(site.describe, pb.Describe(run="r", selection=message, version=version))


def measure(site, layout, loss="squared"):
    return outcome(site.measure, pb.Measure(layout=convert.to_message(pb.Layout, layout), loss=loss))


def recorded(world, name):
    reports = []
    world.on_report = lambda sender, report: reports.append(str(report)) if sender == name else None
    return reports


def test_a_fit_sends_the_same_reports_as_if_the_other_columns_were_not_there():
    def reports_of(frames, rules):
        world = world_of(frames)
        world.rules.update(dict.fromkeys(NAMES, rules))
        reports = recorded(world, "site0")
        result = play(world)
        # These differ from run to run.
        return [re.sub(r"(run|digest|taken|version {\n *rows): .*", "", report) for report in reports], result

    wider = [frame.assign(salary=np.where(frame.index % 3, frame.index, np.nan)) for frame in FRAMES]
    guarded, result = reports_of(wider, allowing())
    assert_right(result)
    assert guarded == reports_of(FRAMES, Rules())[0]
    assert "salary" in "".join(reports_of(wider, Rules())[0])


@pytest.mark.parametrize(
    "selection",
    [
        {"target": "salary"},
        {"target": "salery"},
        {"target": "nothing like it"},
        {"features": ("SALARY",)},
        {"weights": "salary"},
        {"offset": "salary"},
        {"exposure": "salary"},
        {"exclude": ("salary",)},
        {"categorical": ("salary",)},
    ],
    ids=str,
)
def test_no_question_tells_whether_another_column_exists(selection):
    def answers(rules):
        frames = FRAMES[0], FRAMES[0].assign(salary=np.arange(1, 51))
        return [describe(site_of(frame, rules), **selection) for frame in frames]

    without, having = answers(allowing())
    assert without == having
    without, having = answers(Rules())
    assert without != having


def test_an_allowed_name_that_is_absent_suggests_no_other_column(caplog):
    frame = FRAMES[0].assign(salary=1.0)
    assert "salary" in describe(site_of(frame, Rules()), "salary2")
    assert "'salary'" not in describe(site_of(frame, allowing([*PUBLIC, "salary2"])), "salary2")
    assert "names 'salary2', which the data does not have" in caplog.text


@pytest.mark.parametrize(
    "layout", [Layout("salary", ()), Layout("y", (Feature("salary"),)), Layout("y", (), weights="salary")]
)
def test_a_layout_is_refused_as_a_description_is(layout):
    def answer(rules):
        site = site_of(FRAMES[0].assign(salary=2.0), rules)
        describe(site, features=("x0",))
        return measure(site, layout)

    assert answer(allowing()) == describe(site_of(FRAMES[0], allowing()), "salary")
    assert "--allow-columns" in answer(allowing())
    assert answer(Rules()).moments.rows == 50


def test_a_name_allows_one_column_of_those_that_are_spelt_alike():
    frame = pd.DataFrame({"y": [1.0, 2, 4], "Age": [1.0, 2, 3], "AGE": [7.0, 9, 8]})
    described = describe(site_of(frame, allowing(["Y", "Age"])), features=("AGE",)).description
    assert [column.name for column in described.columns] == ["y", "Age"]
    with pytest.raises(InputError, match="could be any of"):
        AllowedColumns(["y", "age"]).view(as_table(frame))


def test_a_code_page_or_a_formula_shows_only_if_it_is_in_an_allowed_column(tmp_path):
    (tmp_path / "a.csv").write_bytes("y,x,town\n1,2,Málaga\n2,5,Málaga\n".encode("cp1252"))
    book = openpyxl.Workbook()
    for row in (["y", "x", "town"], [1, 2, "=A2"], [2, 5, "=A3"]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")

    def described(file, allowed):
        site = site_of(FileSource(tmp_path / file, ReadOptions()), allowing(allowed))
        return describe(site, features=("x",)).description

    assert described("a.csv", ["y", "x", "town"]).encoding_guessed
    assert "(2 in all)" in described("a.xlsx", ["y", "x", "town"]).warnings[0]
    plain = describe(site_of({"y": [1, 2], "x": [2, 5]}, Rules())).description
    assert described("a.csv", ["y", "x"]) == described("a.xlsx", ["y", "x"]) == plain


def test_the_cause_of_a_failed_reading_stays_in_the_devices_log(caplog):
    def source():
        return as_table({"y": [1, 2], "salary": np.array([1j, 2j])})

    assert "salary" in describe(site_of(source, Rules()))
    message = describe(site_of(source, allowing()))
    assert ("salary" in message, "--allow-columns" in message) == (False, True)
    assert "'salary' holds complex numbers" in caplog.text


def test_rows_that_were_kept_under_looser_rules_are_narrowed_too(tmp_path):
    frame = FRAMES[0].assign(salary=np.arange(50.0))
    before = describe(site_of(frame, Rules(), folder=tmp_path))
    after = describe(site_of(frame, allowing(), folder=tmp_path), version=before.version)
    assert "salary" in str(before)
    assert after == describe(site_of(FRAMES[0], Rules()))


@pytest.mark.parametrize("allowed", [PUBLIC, [*PUBLIC, "salary"]])
def test_only_a_change_in_an_allowed_column_is_reported(allowed):
    now = [as_table(FRAMES[0].assign(salary=1.0))]
    story = Story(pooled.sources(FRAMES) | {"site0": lambda: now[0]}, follow=5, features=("x0", "x1"))
    story.world.rules["site0"] = allowing(allowed)
    reports = recorded(story.world, "site0")
    story.play((40, lambda: now.insert(0, as_table(FRAMES[0].assign(salary=2.0)))), seconds=60)
    assert story.fits[0].status == "converged"
    assert any("changed" in report for report in reports) == ("salary" in allowed)


def with_wards(rare):
    """site2 has `rare` rows of a ward that no other site has."""
    frames = [frame.assign(ward=np.where(frame.index % 2, "east", "west")) for frame in FRAMES]
    frames[2].loc[: rare - 1, "ward"] = "isolation"
    return frames


@pytest.mark.parametrize(("rare", "least", "leaves"), [(2, 3, False), (3, 3, True), (2, 0, True)])
def test_a_site_with_a_rare_label_declines_and_the_fit_is_right_for_the_others(rare, least, leaves):
    world = world_of(frames := with_wards(rare))
    world.rules["site2"] = Rules(min_cell=least)
    reports = recorded(world, "site2")
    result = play(world)
    assert ("isolation" in "".join(reports), "site2" in result.agents) == (leaves, leaves)
    if not leaves:
        assert "--min-cell is 3" in result.agents_missing["site2"]
        others = [pd.get_dummies(frame, prefix_sep="=", drop_first=True) for frame in frames[:2] + frames[3:]]
        assert pooled.error(result, others) <= 1e-6


def test_a_rare_number_in_a_column_of_two_is_a_small_cell_too():
    frames = [frame.assign(x2=frame.index % 2) for frame in FRAMES]
    frames[2]["x2"] = (frames[2].index == 7) * 5
    world = world_of(frames)
    world.rules.update(dict.fromkeys(NAMES, Rules(min_cell=3)))
    reports = recorded(world, "site2")
    result = play(world)
    assert list(result.agents_missing) == ["site2"]
    assert "moments" not in "".join(reports)
    assert pooled.error(result, frames[:2] + frames[3:]) <= 1e-6


WARDS = pd.DataFrame(
    {
        "y": np.arange(12.0),
        "ward": ["east"] * 8 + ["west"] * 4,
        "outcome": ["well"] * 6 + ["ill"] * 5 + ["dead"],
        "code": [1] * 6 + [2] * 5 + [77],
        "gappy": [*range(9), None, None, None],
        "weight": [1, 2, 3] * 3 + [0] * 3,
    }
)


@pytest.mark.parametrize(
    "layouts",
    [
        [Layout("y", (Feature("code", ("1", "2", guess)),)) for guess in ("77", "78")],
        [Layout("outcome", (), positive=guess) for guess in ("dead", "absent", "well")],
        [Layout("code", (), negative=guess) for guess in ("77", "78")],
        [Layout("y", (Feature("ward", ("east", "west")), Feature("gappy")))],
        [Layout("y", (Feature("ward", ("east", "west")),), weights="weight")],
    ],
    ids=["guessed levels", "positive", "negative", "fewer complete rows", "weights of 0"],
)
def test_a_layout_cannot_reach_a_small_cell_nor_confirm_a_guess_at_one(layouts):
    def answer(layout, least):
        site = site_of(WARDS, Rules(min_cell=least))
        assert describe(site, features=("ward",)).description.rows == 12
        return measure(site, layout), outcome(site.prepare, pb.Prepare()) if least else None

    ((refusal, next_refusal),) = {answer(layout, 3) for layout in layouts}
    assert ("--min-cell" in refusal, next_refusal) == (True, "The agent is in no run.")
    assert answer(layouts[0], 0)[0].moments.rows >= 9


@pytest.mark.parametrize("flag", ["positive", "negative"])
def test_naming_a_class_does_not_tell_whether_a_rare_one_exists(flag):
    def answers(least):
        job = {"target": "outcome", "features": ("y",), "binary": True}
        sites = {guess: site_of(WARDS, Rules(min_cell=least)) for guess in ("dead", "absent")}
        return {str(describe(site, **job, **{flag: guess})) for guess, site in sites.items()}

    (refusal,) = answers(3)
    assert ("--min-cell" in refusal, "dead" in refusal) == (True, False)
    assert len(answers(0)) == 2


def checks(least):
    """Twenty rows whose class is 1 from x = 10 on."""
    site = site_of({"x": np.arange(20.0), "y": np.arange(20) // 10}, Rules(min_cell=least))
    describe(site, binary=True)
    measure(site, Layout("y", (Feature("x"),), positive="1"), "logistic")
    site.prepare(pb.Prepare(plan=1, intercept=True, centres=[0], scales=[1], origin=[0, 0], fleet_rows=20))
    return lambda **question: site.check(pb.Check(plan=1, **question)).findings


@pytest.mark.parametrize(
    ("centre", "reach", "rows", "sent"),
    [(9.5, 1, 2, 0), (9.5, 2, 4, 0), (9.5, 3, 6, 6), (9.5, 9, 18, 0), (9.5, 10, 20, 20), (7.5, 3, 6, 0)],
)
def test_the_separation_check_singles_out_no_few_rows_of_a_cell(centre, reach, rows, sent):
    sift = pb.Sift(coefficients=[-centre, 1], margin=1 / (1 + np.exp(reach)))
    assert [checks(least)(sift=sift).uncertain.rows for least in (0, 3)] == [rows, sent]


def test_the_separation_check_gives_no_small_count():
    def losing(least, centre):
        return checks(least)(direction=pb.Direction(coefficients=[0, 1], centres=[0, centre])).moved.losing

    assert [[losing(least, centre) for centre in (9.5, 8.5, 4.5)] for least in (0, 3)] == [
        [0, 1, 5],
        [0, 3, 5],
    ]


@pytest.mark.parametrize(("label", "outcome"), [("z", 1), ("a", 0)])
def test_separation_by_a_label_is_proved_though_the_moments_are_withheld(label, outcome):
    frames = pooled.generate([40, 40], features=1, loss="logistic")
    for frame in frames:
        frame["ward"], frame["sex"] = (
            np.where(frame.index < 4, label, "m"),
            np.where(frame.index % 4, "f", "m"),
        )
        frame.loc[:3, "y"] = outcome
    world = world_of(frames, loss="logistic")
    world.rules.update(dict.fromkeys(NAMES, Rules(min_cell=3)))
    reports = recorded(world, "site0")
    result = play(world)
    assert (result.status, "withheld: true" in "".join(reports)) == ("failed", True), result.reason
    assert re.match("Perfect separation: .*ward=", result.reason)


@pytest.mark.parametrize("least", [-1, 2.5, "3"])
def test_a_rule_that_means_nothing_is_refused(least):
    with pytest.raises(InputError, match="--min-cell must be"):
        replace(Rules(), min_cell=least)
    with pytest.raises(InputError, match="one or more columns"):
        AllowedColumns([])
