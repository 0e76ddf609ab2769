"""A site's rules, its audit file and its charter, applied to what a job derives from the columns."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests import pooled
from tests.coordinator.failover.test_deputies import Story
from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_agent.audit.audit_file import AuditFile
from walkfit_agent.audit.auditor import Auditor
from walkfit_agent.failover import authorisation
from walkfit_agent.problems.regression import RegressionSite
from walkfit_agent.runtime.processor import RefusedError
from walkfit_agent.site.allowed_columns import AllowedColumns
from walkfit_agent.site.rules import Rules
from walkfit_agent.site.snapshot import Snapshots
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_core.errors import InputError
from walkfit_core.expressions.tree import Expression
from walkfit_core.tables import Selection
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert

#: When a simulation starts.
NOW = 1.8e9


def site(seed):
    """60 rows, an hour apart. Each pair of g and h has 15, and so has each pair of u and v."""
    draw, row = np.random.default_rng(seed), np.arange(60)
    g, h = row % 2, row // 2 % 2
    numbers = {"y": draw.normal(size=60), "x": draw.normal(size=60), "u": g, "v": h, "id": row}
    labels = {"g": np.array(["a", "b"])[g], "h": np.array(["p", "q"])[h]}
    return pd.DataFrame({**numbers, **labels, "t": NOW - 3600 * row - 1800})


SITES = [site(seed) for seed in range(3)]


def without_most_of_a_cell(frame, left):
    """Only `left` rows have both g = a and h = p, which are the reference levels."""
    return frame.drop(index=frame.index[::4][left:])


def world_of(frames=SITES, **job):
    return World(Job(**{"algorithm": "central-newton", **job}), pooled.sources(frames), Quorum(3, 60, 2))


def reason(rules, first=SITES[0], **job):
    """Why the first site takes no part under these rules, or an empty text."""
    world = world_of([first, *SITES[1:]], **job)
    world.rules["site0"] = rules
    return result_of(world.play()).agents_missing.get("site0", "")


@pytest.mark.parametrize(
    "job",
    [
        {"formula": "y ~ x + log1p(id)"},
        {"formula": "I(y + id) ~ x"},
        {"formula": "y ~ x", "where": "id > 9"},
        {"target": "y", "features": ("x",), "where": "x > 0 or id > 9"},
        {"target": "y", "features": ("x",), "time": "t", "last": "1d"},
    ],
)
def test_allow_columns_covers_every_column_that_a_job_reads(job):
    assert "--allow-columns does not list" in reason(Rules(columns=AllowedColumns(["y", "x"])), **job)
    assert not reason(Rules(columns=AllowedColumns(["y", "x", "id", "t"])), **job)


def test_a_dot_stands_only_for_allowed_columns():
    world = world_of(formula="y ~ .**2")
    world.rules.default_factory = lambda: Rules(columns=AllowedColumns(["y", "x", "g"]))
    assert list(result_of(world.play()).coefficients) == ["x", "g=b", "x:g=b"]


@pytest.mark.parametrize(
    ("few", "enough"),
    [
        ({"where": "id < 4"}, {"where": "id < 5"}),
        ({"where": "id >= 4"}, {"where": "id >= 5"}),
        ({"time": "t", "last": "4h"}, {"time": "t", "last": "5h"}),
        ({"time": "t", "last": "56h"}, {"time": "t", "last": "55h"}),
        (
            {"time": "t", "last": "30h", "where": "id < 28"},
            {"time": "t", "last": "30h", "where": "id < 20 or id > 50"},
        ),
        (
            {"where": "g == 'b' and id > 2 or g == 'a' and id > 20", "formula": "y ~ g"},
            {"where": "id > 20", "formula": "y ~ g"},
        ),
        ({"formula": "y ~ I(id < 4)"}, {"formula": "y ~ I(id < 5)"}),
        ({"formula": "y ~ I(x + y * (id < 4))"}, {"formula": "y ~ I(x + y * (id < 5))"}),
        ({"formula": "y ~ I(abs(id - 4) - (id - 4))"}, {"formula": "y ~ I(abs(id - 5) - (id - 5))"}),
        ({"formula": "y ~ C(hour(t))"}, {"formula": "y ~ C(hour(t) < 12)"}),
        ({"formula": "y ~ bs(id, knots=[3.5], degree=1)"}, {"formula": "y ~ bs(id, knots=[4.5], degree=1)"}),
    ],
)
def test_min_cell_covers_kept_rows_dropped_rows_and_derived_cells(few, enough):
    assert "Its --min-cell is 5" in reason(Rules(min_cell=5), **{"formula": "y ~ x", **few})
    assert not reason(Rules(min_cell=5), **{"formula": "y ~ x", **enough})


@pytest.mark.parametrize(
    ("one", "many"),
    [
        ("I(y / (1e-9 + abs(id - 7))) ~ 1", "I(y / (9 + abs(id - 7))) ~ 1"),
        ("I(y * (id < 31)) ~ I(y * (id < 30))", "I(y * (id < 40)) ~ I(y * (id < 30))"),
        ("y ~ I(y * (id < 30)) + I(y * (id > 30))", "y ~ I(y * (id < 30)) + I(y * (id > 40))"),
    ],
)
def test_min_cell_covers_a_row_that_the_target_sets_apart(one, many):
    assert "set one row apart" in reason(Rules(min_cell=5), formula=one)
    assert not reason(Rules(min_cell=5), formula=many)


def test_min_cell_counts_only_the_complete_rows_that_a_filter_drops():
    sparse = SITES[0].assign(x=SITES[0]["x"].mask(SITES[0]["id"] < 19))
    assert "--where keeps or drops" in reason(Rules(min_cell=5), sparse, formula="y ~ x", where="id >= 20")


def test_text_in_dropped_rows_does_not_hide_a_column_of_true_and_false_from_min_cell():
    flagged = SITES[0].assign(
        u=np.where(SITES[0]["id"] < 50, np.where(SITES[0]["u"], "true", "false"), "broken")
    )
    job = {"formula": "y ~ I(u * x + y * (id < 2))", "where": "id < 50"}
    assert "share some value of" in reason(Rules(min_cell=5), flagged, **job)


def test_min_cell_covers_a_code_among_the_kept_rows():
    coded = SITES[0].assign(x=SITES[0]["x"].mask(SITES[0]["id"] <= 10, -9999))
    job = {"formula": "y ~ abs(x)", "missing": ("-9999",)}
    assert "a code of --missing" in reason(Rules(min_cell=5), coded, where="id >= 10", **job)
    assert not reason(Rules(min_cell=5), coded, **job)


@pytest.mark.parametrize("formula", ["y ~ g * h", "y ~ u * v", "y ~ u * h", "y ~ x + x:g:h"])
def test_min_cell_covers_the_cells_of_an_interaction(formula):
    rule = Rules(min_cell=5)
    assert "share some value of" in reason(rule, without_most_of_a_cell(SITES[0], 4), formula=formula)
    assert not reason(rule, without_most_of_a_cell(SITES[0], 5), formula=formula)


def test_under_min_cell_the_line_of_a_domain_error_stays_on_the_device(caplog):
    world = world_of([SITES[0].assign(u=SITES[0]["id"] - 30), *SITES[1:]], formula="y ~ sqrt(u)")
    world.rules["site0"] = Rules(min_cell=5)
    said = result_of(world.play()).agents_missing["site0"]
    assert "see the agent's log" in said
    assert "row 1" not in said
    assert "row 1: sqrt(u) needs" in caplog.text


@pytest.mark.parametrize("formula", ["y ~ g * h", "y ~ u * v", "y ~ u * h", "y ~ I(u + 1) * I(2 * v - 1)"])
def test_a_private_job_stops_at_an_interaction_cell_with_two_rows_in_the_fleet(formula):
    def play(rows):
        world = world_of(map(without_most_of_a_cell, SITES, rows), formula=formula, private=True)
        world.on_order = lambda name, order: asked.add(
            order.pool.HasField("cells") or not order.HasField("pool")
        )
        return result_of(world.play())

    asked = set()
    with pytest.raises(
        InputError, match=r"Only one or two rows of the whole fleet have some value of '.*:.*'"
    ):
        play([1, 1, 0])
    assert asked == {True}  # nothing but counts was summed
    assert play([1, 1, 1]).converged


def test_a_private_job_stops_at_two_rows_beyond_a_knot():
    frames = [SITES[0].assign(id=SITES[0]["id"] + 2), *SITES[1:]]
    with pytest.raises(InputError, match="Only one or two rows of the whole fleet have some value of 'bs"):
        world_of(frames, formula="y ~ bs(id, knots=[59.5])", private=True).play()


def test_under_min_cell_the_counts_for_knots_are_rounded():
    world, counts = world_of(formula="y ~ bs(id, df=4)"), {"site0": [], "site1": [], "site2": []}
    world.rules["site0"] = Rules(min_cell=7)
    world.on_report = lambda name, report: counts[name].extend(report.cells.counts)
    assert len(result_of(world.play()).agents) == 3
    assert {count % 7 for count in counts["site0"]} == {0} != {count % 7 for count in counts["site1"]}


def test_the_audit_file_records_the_expressions(tmp_path):
    world = world_of(formula="y~bs(x,df=4)+u*h", where="id>1", time="t", last="2d")
    auditor = world.auditors["site0"] = Auditor(AuditFile(tmp_path / "audit"), "site0")
    auditor.begin(Rules())
    world.play()
    lines = {
        line.get("order"): line for line in map(json.loads, (tmp_path / "audit").read_text().splitlines())
    }
    expected = {"formula": "y ~ bs(x, df=4) + u * h", "where": "id > 1", "time": "t", "last": 172800}
    assert lines["describe"] | expected == lines["describe"]
    assert lines["describe"]["reads"] == ["y", "x", "u", "h", "id", "t"]
    assert lines["describe"]["clock"] == pytest.approx(NOW, abs=5)
    assert lines["measure"]["interactions"] == ["u:h"]
    assert lines["histogram"]["answer"] == "cells"


def nested(depth):
    node = Expression("column", text="x")
    for _ in range(depth):
        node = Expression("abs", (node,))
    return Expression(">", (node, node))


@pytest.mark.parametrize(
    ("where", "complaint"),
    [
        (nested(60), "nested over"),
        (Expression("or", (nested(0),) * 3000), "parts|too large"),
        (Expression(">", (Expression("eval", (Expression("text", text="1"),)),) * 2), "does not know"),
    ],
    ids=["deep", "wide", "unknown"],
)
def test_an_agent_checks_a_tree_itself(where, complaint, tmp_path):
    world = world_of(target="y", features=("x",))
    auditor = world.auditors["site0"] = Auditor(AuditFile(tmp_path / "audit"), "site0")
    auditor.begin(Rules())
    message = convert.to_message(pb.Expression, where)

    def change(name, order):
        if name == "site0" and order.HasField("describe"):
            order.describe.selection.where.CopyFrom(message)

    world.on_order = change
    assert pd.Series([result_of(world.play()).agents_missing["site0"]]).str.contains(complaint)[0]
    assert json.loads((tmp_path / "audit").read_text().splitlines()[-1])["event"] == "refusal"


JOB = {"formula": "y ~ bs(x, df=4) + C(g, ref='b') * h + u:x", "where": "id > 1", "time": "t", "last": "2d"}


def test_a_deputy_fits_the_same_model_and_is_held_to_it():
    story, orders = Story(pooled.sources(SITES), **JOB), {}
    story.world.on_order = lambda name, order: orders.update({order.WhichOneof("content"): order})
    story.world.on_report = lambda name, report: report.HasField("description") and orders.update(seen=report)
    story.play((1.5, story.world.kill_coordinator), seconds=120)
    model, charter = story.models["site1"][-1], pb.Charter.FromString(orders["grant"].grant.charter)
    assert story.leaders == ["coordinator", "site0"]
    np.testing.assert_allclose(model.x, world_of(**JOB).play().answer.coefficients[1:], rtol=1e-5)

    def allowed(layout):
        message = convert.to_message(pb.Layout, layout)
        return authorisation.allows_layout(charter.selection, orders["seen"].description, message)

    layout, (spline, g, *others) = model.layout, model.layout.features
    assert allowed(layout)
    assert authorisation.allows_model(charter, model, "site1")
    for other in (
        replace(layout, blocks=layout.blocks[:-1]),
        replace(layout, features=(replace(spline, spline=None), g, *others)),
        replace(layout, features=(spline, replace(g, levels=g.levels[::-1]), *others)),
    ):
        assert not allowed(other)
        assert not authorisation.allows_model(charter, replace(model, layout=other), "site1")
    for change in ({"formula": "y ~ x"}, {"where": "id > 2"}, {"last": "3d"}, {"time": "id"}):
        assert not authorisation.allows_model(charter, replace(model, **change), "site1")


def test_a_selection_reads_back_from_its_message():
    selection = Job(**JOB).selection
    assert convert.from_message(Selection, convert.to_message(pb.Selection, selection)) == selection


@pytest.mark.parametrize(
    "job", [{"formula": "y ~ x"}, {"where": "x > 0"}, {"time": "t", "last": "1d"}], ids=lambda job: min(job)
)
def test_a_site_with_no_formulas_declines_all_that_derives_rows(job):
    plain = {"target": "y", "features": ("x",)}
    assert "--no-formulas" in reason(Rules(no_formulas=True), **(job if "formula" in job else plain | job))
    assert not reason(Rules(no_formulas=True), **plain)


def test_no_formulas_holds_against_interactions_that_the_job_did_not_announce():
    site = RegressionSite(Snapshots(pooled.sources(SITES)["site0"]), Rules(no_formulas=True))
    site.describe(pb.Describe(run="run", selection=pb.Selection(target="y", features=["x", "u"])))
    layout = pb.Layout(target="y", features=[pb.Feature(name="x"), pb.Feature(name="u")])
    assert site.measure(pb.Measure(layout=layout, loss="squared")).moments.rows == 60
    layout.blocks.add(factors=[0, 1], all_levels=[False, False])
    with pytest.raises(RefusedError, match="--no-formulas"):
        site.measure(pb.Measure(layout=layout, loss="squared"))
