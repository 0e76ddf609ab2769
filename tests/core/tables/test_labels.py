"""Which spellings are one label, which are two, and which get a warning."""

import itertools
import random
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.core.tables.forms import pooled
from tests.core.tables.test_public_data import HEART
from walkfit_agent.failover.authorisation import allows_layout
from walkfit_core.errors import DataError, InputError
from walkfit_core.model import Model
from walkfit_core.tables import (
    ColumnDescription,
    Description,
    Feature,
    Layout,
    ReadOptions,
    Selection,
    SmallCellError,
    agree,
    as_table,
    check_withheld,
    delimited,
    describe,
    fleet_warnings,
    read_table,
    redacted,
    split_blocks,
    split_by,
    take_inventory,
)
from walkfit_core.tables.fingerprint import Fingerprint
from walkfit_core.tables.lookalikes import lookalike_warnings
from walkfit_core.tables.spelling import label_key
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.convert import to_message


def fleet(*labels):
    return {f"s{at}": {"g": each.split(), "y": range(len(each.split()))} for at, each in enumerate(labels)}


def warnings_of(sites, target="y", **job):
    selection = Selection(target, **job)
    descriptions = {
        name: site if isinstance(site, Description) else describe(as_table(site), selection)
        for name, site in sites.items()
    }
    of_sites = [warning for each in descriptions.values() for warning in each.warnings]
    return of_sites + fleet_warnings(descriptions, selection, agree(descriptions, selection))


def levels_by_row(sites, **job):
    layout, matrix, _ = pooled(sites, categorical=("g",), intercept=False, **job)
    return [layout.features[0].levels[position] for position in matrix.argmax(axis=1)]


def model_of(feature, *slopes):
    return Model(
        Layout("y", (feature,)), "squared", 0, dict(zip(feature.terms, slopes, strict=True)), {}, "", 9
    )


CODES = [("071", "0071"), ("2E3", "20E2"), ("100", "1E2"), ("7", "07"), ("365.1", "365.10"), ("1.50", "1.5")]


@pytest.mark.parametrize("codes", CODES, ids=" ".join)
@pytest.mark.parametrize("above", [1, 300])
@pytest.mark.parametrize("row", ["{},a,1", '"{}","a, b",1', " {} ;a;1,5", "{}\tNA\t1"])
def test_codes_that_are_one_number_stay_apart_within_a_file(read, codes, above, row):
    separator = next(mark for mark in ";\t," if mark in row)
    cells = [codes[0]] * above + [codes[1], codes[0]]
    written = [cell.replace(".", ",") if separator == ";" else cell for cell in cells]
    table = read(separator.join("gzy") + "\n" + "\n".join(map(row.format, written)))
    assert table.column("g").numbers.tolist() == list(map(float, cells))
    assert levels_by_row({"a": table}, exclude=("z",)) == cells
    assert levels_by_row(dict(zip("abc", split_blocks([table], 3), strict=True)), exclude=("z",)) == cells
    assert sorted(split_by([table], "g")) == sorted(codes)
    (warning,) = warnings_of({"a": table}, exclude=("z",), categorical=("g",))
    assert all(repr(code) in warning for code in codes)
    assert warnings_of({"a": table}, exclude=("z",)) == []


@pytest.mark.parametrize("above", [1, 300])
def test_a_whole_number_with_and_without_a_point_is_one_label_with_a_warning(read, above):
    table = read("g,y\n" + "3,1\n" * above + "3.0,2\n4,3\n")
    assert levels_by_row({"a": table}) == ["3"] * (above + 1) + ["4"]
    for (warning,) in (warnings_of({"a": table}, categorical=("g",)), split_by([table], "g")["3"].warnings):
        assert "'3' and as '3.0'. They count as one" in warning


def test_files_may_each_write_a_number_in_their_own_way(read):
    files = [
        read(f"g,y\n{one},1\n{two},2\n") for one, two in [("01", "2.50"), ("1.0", "2.5"), ("1", "2.500")]
    ]
    sites = dict(zip("abc", files, strict=True))
    assert levels_by_row(sites) == levels_by_row({"a": split_blocks(files, 1)[0]}) == ["1", "2.5"] * 3
    assert warnings_of(sites, categorical=("g",)) == []
    assert list(split_by(files, "g")) == ["1", "2.5"]


def test_a_site_with_one_of_two_codes_keeps_it(read):
    files = [read("g,y\n071,1\n0071,2\n"), read("g,y\n0071,3\n0071,4\n")]
    for sites in (files, split_blocks(files, 4)):
        assert levels_by_row(dict(zip("abcd", sites, strict=False))) == ["071", "0071", "0071", "0071"]


@pytest.mark.parametrize("style", ["{}", "{:.2f}", "{:.18e}", "{:08.3f}", "{:g}", "{:.0f}"])
def test_a_column_of_numbers_in_one_style_stores_nothing_per_cell(read, style):
    values = np.random.default_rng(0).integers(-50, 4000, 2000) / 8
    table = read("x,y\n" + "".join(f"{style.format(value)},1\n" for value in values))
    assert table.column("x").numerals.codes is None


@pytest.mark.parametrize(("early", "late"), [("1.125", "2.0"), ("1.125", "2"), ("10001", "00501")])
def test_nor_does_one_whose_padding_shows_only_late(read, early, late):
    numerals = read("x,y\n" + f"{early},1\n" * 300 + f"{late},1\n").column("x").numerals
    assert (numerals.codes, numerals.padded(float(early)), numerals.padded(float(late))) == (
        None,
        early,
        late,
    )


_numerals = st.from_regex(r"[019]{1,3}(\.[05]{1,3}|E[01])?|NA", fullmatch=True)


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    runs=st.lists(st.tuples(_numerals, st.integers(1, 9)), max_size=5), characters=st.sampled_from([1, 30])
)
def test_every_cell_keeps_its_text(tmp_path_factory, runs, characters):
    cells = [cell for cell, count in runs for _ in range(count)]
    path = tmp_path_factory.getbasetemp() / "numerals.csv"
    path.write_text("g,y\n" + "".join(f"{cell},0.12345\n" for cell in cells))
    with mock.patch.multiple(delimited, SAMPLE_ROWS=4, BLOCK_CHARACTERS=characters):
        column = read_table(path).column("g")
    texts, positions = column.numerals.texts(column.numbers)
    assert [[*texts, "NA"][position] for position in positions] == cells


def test_codes_as_classes():
    sites = fleet("071 0071 9", "0071 9")
    assert pooled(sites, "g", multiclass=True)[2].tolist() == [2, 1, 0, 1, 0]
    assert pooled(sites, "g", binary=True, positive="071")[2].tolist() == [1, 0, 0, 0, 0]
    assert pooled(fleet("0 1 01 1.0"), "g", binary=True)[2].tolist() == [0, 1, 1, 1]


def test_a_model_tells_codes_apart_only_if_it_has_both():
    rows = {"g": ["071", "0071"]}
    assert model_of(Feature("g", ("9", "071", "0071")), 1, 2).predict(rows).tolist() == [1, 2]
    assert model_of(Feature("g", ("9", "71")), 1).predict(rows).tolist() == [1, 1]
    with pytest.raises(DataError, match="none of the model's 3 levels"):
        model_of(Feature("g", ("9", "071", "0071")), 1, 2).predict({"g": [71]})


ANSWERS = ["Y N N", "yes No no", "TRUE FALSE FALSE", "y n N"]


@pytest.mark.parametrize("labels", list(itertools.combinations(ANSWERS, 2)), ids=" / ".join)
def test_yes_and_no_are_one_term_and_one_target_however_they_are_written(labels):
    sites, expected = fleet(*labels), [1, 0, 0] * 2
    for job in ({}, {"categorical": ("g",)}):
        assert pooled(sites, **job)[1].tolist() == [[value] for value in expected]
        assert warnings_of(sites, **job) == []
    for job in (
        {},
        {"positive": "Y"},
        {"positive": "true"},
        {"negative": "no"},
        {"positive": "yes", "negative": "N"},
    ):
        assert pooled(sites, "g", binary=True, **job)[2].tolist() == expected
        assert warnings_of(sites, "g", binary=True, **job) == []


def test_sites_with_one_answer_each():
    sites = fleet("TRUE TRUE", "no no")
    assert pooled(sites)[1].ravel().tolist() == [1, 1, 0, 0]
    for job in ({}, {"positive": "yes"}):
        assert pooled(sites, "g", binary=True, **job)[2].tolist() == [1, 1, 0, 0]
        assert warnings_of(sites, "g", binary=True, **job) == []
    with pytest.raises(DataError, match="one class"):
        pooled(fleet("Y", "yes"), "g", binary=True, positive="yes")


def test_other_answers_keep_their_levels_and_other_letters_their_meaning():
    assert levels_by_row(fleet("Y N unsure", "yes no")) == ["yes", "no", "unsure", "yes", "no"]
    assert levels_by_row(fleet("N S", "NO SE")) == ["N", "S", "NO", "SE"]


def test_numbers_are_answers_only_on_request():
    with pytest.raises(InputError, match=r"numbers at site s0.*--categorical"):
        pooled(fleet("1 0", "yes no"))
    assert levels_by_row(fleet("1 0", "yes no")) == ["1", "0", "1", "0"]


@pytest.mark.parametrize(
    ("labels", "is_doubtful"),
    [
        ("1 0 N", False),
        ("Y 1 2", False),
        ("0 1 7 yes no", True),
        ("N No Y Nb", True),
        ("yes Y no", True),
    ],
)
def test_two_labels_of_one_file_are_never_one_answer(labels, is_doubtful):
    sites, own = fleet(labels), labels.split()
    assert levels_by_row(sites) == own
    layout, _, classes = pooled(sites, "g", multiclass=True, categorical=("g",))
    assert [layout.classes[int(position)] for position in classes] == own
    for named in own:
        positives = pooled(sites, "g", binary=True, categorical=("g",), positive=named)[2]
        assert positives.tolist() == [label == named for label in own]
    with pytest.raises(DataError, match="logistic loss needs two"):
        pooled(sites, "g", binary=True, categorical=("g",))
    warnings = warnings_of(sites, categorical=("g",))
    assert ["yes or no in more than one way" in warning for warning in warnings] == [True] * is_doubtful


@pytest.mark.parametrize(
    ("labels", "is_doubtful"),
    [
        (("N 1", "N 0"), False),
        (("N 0 1", "0 1"), False),
        (("X Y Z", "N S E", "0 1"), False),
        (("no yes", "1 2"), True),
        (("no yes", "0 1 2"), True),
        (("no yes", "1"), True),
        (("no yes unsure", "0 1"), True),
        (("NO SE", "N Y"), True),
    ],
)
def test_answers_stay_apart_from_labels_that_may_mean_something_else(labels, is_doubtful):
    assert levels_by_row(fleet(*labels)) == " ".join(labels).split()
    assert len(warnings_of(fleet(*labels), categorical=("g",))) == is_doubtful


def test_a_class_called_n_is_not_the_0_of_another_site():
    job = {"binary": True, "categorical": ("g",)}
    assert pooled(fleet("0 1 N", "0 1"), "g", positive="N", **job)[2].tolist() == [0, 0, 1, 0, 0]
    assert pooled(fleet("0 N", "0"), "g", **job)[2].tolist() == [0, 1, 0]


def test_any_labels_are_encoded_at_every_site_and_kept_apart_within_it():
    pool = "0 1 2 01 N Y n no yes Yes FALSE TRUE T unsure S".split()  # noqa: SIM905
    usual = [["0", "1"], ["N", "Y"], ["no", "yes"], ["FALSE", "TRUE"], []]
    generator = random.Random(0)
    for _ in range(400):
        own = [
            generator.choice(usual) + generator.sample(pool, generator.choice([0, 0, 1, 2]))
            or [generator.choice(pool)]
            for _ in range(generator.randint(1, 4))
        ]
        levels = levels_by_row(fleet(*map(" ".join, own)))
        assert set(map(label_key, levels)) <= {label_key(label) for labels in own for label in labels}, own
        found = iter(levels)
        for labels in own:
            # The releases merge two labels only if they have one key.
            pairs = {(next(found), label_key(label)) for label in labels}
            assert len(pairs) == len(dict(pairs)), own


def test_labels_that_a_fit_keeps_apart_have_different_fingerprints():
    tables = [as_table(fleet(labels)["s0"]) for labels in ("0 N 1", "N 0 1")]
    selection = Selection("y", categorical=("g",))
    assert len({Fingerprint.of(table, take_inventory(table, selection)).exact for table in tables}) == 2


def test_a_model_takes_any_spelling_of_an_answer_and_prefers_its_own():
    for rows in ({"g": ["yes", "no"]}, {"g": ["TRUE", "FALSE"]}):
        assert model_of(Feature("g", ("N", "Y")), 2).predict(rows).tolist() == [2, 0]
        assert model_of(Feature("g"), 2).predict(rows).tolist() == [2, 0]
    apart = model_of(Feature("g", ("N", "no", "Y", "yes")), 1, 2, 3)
    assert apart.predict({"g": ["N", "no", "Y", "yes"]}).tolist() == [0, 1, 2, 3]
    with pytest.raises(DataError, match="none of the model's 4 levels"):
        apart.predict({"g": ["TRUE"]})
    with pytest.raises(DataError, match="none of the model's 2 levels"):
        model_of(Feature("g", ("0", "1")), 2).predict({"g": ["0", "1", "N"]})


@pytest.mark.parametrize(
    ("label", "what"),
    [
        *((label, "amounts") for label in ("COP2{}", "RON 9{}", "PHP {}", "Rs{}")),
        *((label, "months") for label in ("Jan-2{}", "2023-0{}", "March 202{}", "0{}/2023")),
    ],
)
def test_labels_that_may_be_amounts_or_months_are_fitted_with_a_warning(label, what):
    sites = {"a": {"g": [label.format(number) for number in (4, 5, 8) * 4], "y": range(12)}}
    assert pooled(sites)[0].terms == (f"g={label.format(5)}", f"g={label.format(8)}")
    (warning,) = warnings_of(sites)
    assert f"column 'g' may hold {what}" in warning
    assert label.format(4) not in warning
    assert warnings_of(sites, categorical=("g",)) == []


@pytest.mark.parametrize(
    ("label", "different"), [("CHF {}", 3), ("R$ {}", 3), ("RON {}.5", 3), ("RON {}", 11)]
)
def test_amounts_are_refused_if_they_are_plainly_money_or_hardly_recur(label, different):
    with pytest.raises(DataError, match="carry a unit"):
        pooled({"a": {"g": [label.format(row % different) for row in range(12)], "y": range(12)}})


def older_site(*levels):
    return Description(
        4, 0, (ColumnDescription("y", "number"), ColumnDescription("g", "text", levels=levels))
    )


def test_the_fleet_spells_answers_as_its_older_sites_do_or_warns():
    new = describe(as_table(fleet("yes no")["s0"]), Selection("y"))
    assert agree({"a": new, "b": new, "c": older_site("N", "Y")}, Selection("y")).terms == ("g=Y",)
    (warning,) = warnings_of({"a": older_site("no", "yes"), "b": older_site("N", "Y")})
    assert "'N', 'no' at sites 'a', 'b'" in warning


def test_a_site_that_never_has_the_named_answer_is_named_unless_it_has_the_other():
    (warning,) = warnings_of(fleet("yes no", "no no", "oui non"), "g", binary=True, positive="yes")
    assert "'yes' in no row at site 's2'," in warning


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("M,F", "male,female"),
        ("M", "male,female"),
        ("man,woman,other", "male,female,other"),
        ("New York,Boston", "new_york,Boston"),
        ("São Paulo", "Sao-Paulo"),
        ("type 1,type 2", "Type1,Type2"),
        ("control,case", "controls,case"),
        ("NY,TX", "New York,Texas,Ohio"),
        ("pos,neg", "positive,negative"),
        ("ja,nein", "yes,no"),
        ("T,F", "TRUE,FALSE"),
        ("1,2", "female,male"),
    ],
)
def test_labels_that_look_alike_get_a_warning(ours, theirs):
    warnings = lookalike_warnings("g", {"east": ours.split(","), "west": theirs.split(",")})
    assert warnings
    assert all(
        part in warnings[0] for part in ("Column 'g'", "site 'east'", "site 'west'", "spell them alike")
    )


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("Adelie,Gentoo", "Adelie,Chinstrap"),
        ("male", "female"),
        ("M", "F"),
        ("Y,N", "yes,no"),
        ("A+,B+", "A-,B-"),
        ("A,B", "AB,O"),
        ("I", "III"),
        ("S1,S2", "S10,S20"),
        ("1-5,<5", "15,>5"),
        ("1.5,-1", "15,1"),
        ("Austria,Niger", "Australia,Nigeria"),
        ("North,South", "Northeast,Southeast"),
        ("01,02", "1,2"),
        ("ward A,ward B", "ward C,ward D"),
    ],
)
def test_sites_may_truly_differ(ours, theirs):
    assert lookalike_warnings("g", {"east": ours.split(","), "west": theirs.split(",")}) == []


def test_the_public_data_raises_no_alarm_about_labels(public_data):
    for name, island, target, features in [
        ("penguins.csv", "island", "body_mass_g", ("species", "sex", "island", "year")),
        ("penguins_raw.csv", "Island", "Body Mass (g)", ("Species", "Sex", "studyName", "Clutch Completion")),
    ]:
        sites = split_by([read_table(public_data / "penguins" / name)], island)
        assert warnings_of(sites, target, features=features, categorical=features) == []
    options = ReadOptions(columns=tuple(HEART.split(",")))
    sites = {path.name: read_table(path, options) for path in public_data.glob("heart-disease/*.data")}
    codes = ("sex", "cp", "restecg", "exang")
    assert warnings_of(sites, "num", features=codes, categorical=codes, multiclass=True) == []
    assert pooled(sites, "age", features=("cp",), categorical=("cp",))[0].terms == ("cp=2", "cp=3", "cp=4")


def test_a_private_job_quotes_no_rare_label():
    selection = Selection("y", categorical=("g",), private=True)
    sites = fleet("M M M F F F Oslo 071 0071", "male male male female female female Os-lo")
    inventories = {name: take_inventory(as_table(site), selection) for name, site in sites.items()}
    shown = {name: redacted(each, selection, 3)[0] for name, each in inventories.items()}
    text = " ".join(warnings_of(shown, categorical=("g",), private=True))
    assert "'female', 'male'" in text
    assert not any(rare in text for rare in ("Os", "71"))


@pytest.mark.parametrize("labels", [("Y N", "yes no"), ("TRUE FALSE",), ("TRUE FALSE", "Y N"), ("071 0071",)])
def test_a_deputy_may_order_the_agreed_layout(labels):
    selection = Selection("y", categorical=("g",) * (labels == ("071 0071",)))
    descriptions = {name: describe(as_table(site), selection) for name, site in fleet(*labels).items()}
    layout = to_message(pb.Layout, agree(descriptions, selection))
    for each in descriptions.values():
        assert allows_layout(to_message(pb.Selection, selection), to_message(pb.Description, each), layout)


def test_a_rare_answer_has_a_place_under_another_spelling():
    table = as_table(fleet("Y N N N")["s0"])
    check_withheld(table, Layout("y", (Feature("g", ("no", "yes")),)), {"g": ["Y"]}, 3)
    with pytest.raises(SmallCellError):
        check_withheld(table, Layout("y", (Feature("g", ("no",)),)), {"g": ["Y"]}, 3)
    with pytest.raises(SmallCellError):  # beside 0 and 1, N is a third label
        check_withheld(table, Layout("y", (Feature("g", ("0", "1")),)), {"g": ["0", "1", "N"]}, 3)


def test_a_model_with_two_codes_for_one_number_is_closed_to_older_readers():
    model = model_of(Feature("g", ("071", "0071")), 1)
    assert '"version": 4' in model.dump()
    assert Model.parse(model.dump().encode()).layout == model.layout
