import numpy as np
import pytest

from walkfit_core.errors import DataError
from walkfit_core.tables import Selection, agree, as_table, describe, encode
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert

ROLES = Selection("y", weights="w", offset="o", exposure="e")


def claims(**changed):
    columns = {"w": [1, 2, 3, 4], "x": [5, 6, 7, 9], "o": [-1, 0, 1, 2], "y": [0, 1, 0, 3], "e": [1, 2, 4, 8]}
    return as_table(columns | changed)


def prepared(table, selection=ROLES):
    description = describe(table, selection)
    layout = agree({"a": description}, selection)
    return description, layout, encode(table, layout)


def test_columns_with_a_role_are_not_features():
    _, layout, design = prepared(claims())
    assert layout.terms == ("x",)
    assert design.weights.tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(design.offset, np.array([-1, 0, 1, 2]) + np.log([1, 2, 4, 8]))
    assert convert.from_message(type(layout), convert.to_message(pb.Layout, layout)) == layout


def test_a_column_with_a_role_is_a_feature_too_when_it_is_named_as_one():
    _, layout, design = prepared(claims(), Selection("y", features=("w", "x"), weights="w"))
    assert layout.terms == ("w", "x")
    assert design.matrix[:, 0].tolist() == design.weights.tolist()
    assert design.offset is None


@pytest.mark.parametrize("name", ["w", "o", "e"])
def test_a_row_that_lacks_one_is_dropped(name):
    description, _, design = prepared(claims(**{name: [1, None, 1, 1]}))
    assert (description.rows, description.rows_dropped) == (3, 1)
    assert design.matrix[:, 0].tolist() == [5, 7, 9]
    assert len(design.weights) == len(design.offset) == 3


def test_a_row_of_weight_0_is_dropped_and_gives_no_level():
    description, layout, design = prepared(claims(w=[1, 0, 1, 1], x=["red", "pink", "blue", "red"]))
    assert (description.rows, description.rows_dropped, len(design.target)) == (3, 1, 3)
    assert layout.terms == ("x=red",)
    assert "weight is 0 in 1 of 4 rows" in description.warnings[0]


@pytest.mark.parametrize("roles", [{"weights": "Y"}, {"offset": "y"}, {"offset": "e", "exposure": "E"}])
def test_parts_that_cannot_share_a_column(roles):
    with pytest.raises(DataError, match="a column of its own"):
        describe(claims(), Selection("y", **roles))


def test_sites_may_order_and_spell_the_columns_differently():
    other = as_table({"E": [2], "y": [1], "W": [7], "O": [0], "X": [3]})
    layout = agree({"a": describe(claims(), ROLES), "b": describe(other, ROLES)}, ROLES)
    design = encode(other, layout)
    assert (design.matrix.item(), design.weights.item(), design.offset.item()) == (3, 7, np.log(2))


def test_a_fleet_with_no_weight_is_refused():
    with pytest.raises(DataError, match="Every row has a weight of 0"):
        prepared(claims(w=[0, 0, 0, 0]))


@pytest.mark.parametrize(
    ("name", "cell", "cause"),
    [
        ("w", -471, "negative"),
        ("w", "471 kg", "text"),
        ("o", "secret", "text"),
        ("o", np.inf, "infinite"),
        ("e", 0, "not above 0"),
        ("e", -471, "not above 0"),
    ],
)
def test_a_bad_value_is_refused_with_its_place(name, cell, cause):
    with pytest.raises(DataError, match=f"row 3, column '{name}'.*{cause}") as refusal:
        describe(claims(**{name: [1, 1, cell, 1]}), ROLES)
    assert not any(word in str(refusal.value) for word in ("471", "secret", "--categorical"))
