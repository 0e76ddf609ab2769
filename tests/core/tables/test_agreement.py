import itertools

import numpy as np
import pytest

from tests.core.tables.forms import pooled
from walkfit_core.errors import DataError, InputError
from walkfit_core.tables import Selection, agree, agreement, as_table, describe, encode


def site(**columns):
    """A site whose target counts its rows."""
    return {"y": range(len(next(iter(columns.values())))), **columns}


def fleet(*labels):
    return {f"site{number}": site(g=list(own)) for number, own in enumerate(labels)}


def test_levels_are_agreed_even_where_a_site_lacks_some():
    layout, matrix, _ = pooled(fleet("cb", "a"))
    assert layout.terms == ("g=b", "g=c")
    assert matrix.tolist() == [[0, 1], [1, 0], [0, 0]]


def test_the_layout_does_not_depend_on_the_order_of_the_sites():
    sites = {
        "a": site(g=["New  York", "boston"], x=[1, 2]),
        "b": site(X=[3], G=["NEW YORK "]),
        "c": site(x=[4, 5], g=["Boston.", "New York"]),
    }
    (layout,) = {pooled(dict(order))[0] for order in itertools.permutations(sites.items())}
    assert layout.terms == ("g=New York", "x")


def test_levels_come_from_complete_rows():
    sites = {"a": site(g=["a", "b", "c"], x=[None, 1, 2])}
    assert pooled(sites)[0].terms == ("g=c", "x")


def test_without_an_intercept_the_first_category_keeps_all_its_levels():
    layout, matrix, _ = pooled({"a": site(x=[5, 6], g=["a", "b"], h=["c", "d"])}, intercept=False)
    assert layout.terms == ("x", "g=a", "g=b", "h=d")
    assert matrix.tolist() == [[5, 1, 0, 0], [6, 0, 1, 1]]


def test_declared_codes_match_by_value_and_sort_as_numbers():
    layout, matrix, _ = pooled(fleet(["10", "2.0"], [2, "other", 9]), categorical=("G",))
    assert layout.terms == ("g=9", "g=10", "g=other")
    assert matrix.sum(axis=0).tolist() == [1, 1, 1]


def test_true_and_false_are_one_and_zero():
    layout, matrix, _ = pooled(fleet(["TRUE", "false"], [0, 1], [True]))
    assert (layout.terms, matrix.ravel().tolist()) == (("g",), [1, 0, 0, 1, 1])


@pytest.mark.parametrize(
    ("cells", "terms", "rows"),
    [
        (["Mild", "None", "NA"], ("g=None",), 2),
        ([1, "None", "missing", 2], ("g",), 2),
        (["K", "Na", "-"], ("g=Na",), 2),
        (["+", "-", "-"], ("g=-",), 3),
        (["1st", "2nd", "4th", "5th"], ("g=2nd", "g=4th", "g=5th"), 4),
        (["18-25", "26-35", "65+"], ("g=26-35", "g=65+"), 3),
    ],
)
def test_what_is_a_label_and_what_is_missing(cells, terms, rows):
    layout, matrix, _ = pooled(fleet(cells))
    assert (layout.terms, len(matrix)) == (terms, rows)


def test_names_that_differ_in_case_within_a_table_stay_apart():
    _, matrix, _ = pooled({"a": site(T=[1], t=[2]), "b": site(t=[4], T=[3])})
    assert matrix.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(DataError, match="one column for both 'T' and 't'"):
        pooled({"a": site(t=[2])}, features=("T", "t"))


def test_sites_without_rows_contribute_nothing(read):
    sites = {
        "empty": read(""),
        "header": read("x,y\n"),
        "gaps": read("x,y\n,1\n"),
        "full": read("x,y\n1,2\n"),
    }
    assert pooled(sites)[1].tolist() == [[1]]
    assert describe(sites["gaps"], Selection("y")).rows_dropped == 1


def test_the_matrix_is_the_callers_own():
    table = as_table(site(x=[1.0, 2.0], z=[3.0, 4.0]))
    layout, *_ = pooled({"a": table})
    design = encode(table, layout)
    design.matrix[:], design.target[:] = 0, 0
    assert design.matrix.flags.c_contiguous
    again = encode(table, layout)
    assert (again.matrix.tolist(), again.target.tolist()) == ([[1, 3], [2, 4]], [0, 1])


def test_a_description_holds_no_numbers_from_the_data():
    table = as_table({"x": [4711, 4712, 4713], "y": [0, 4714, 4715]})
    assert "471" not in repr(describe(table, Selection("y")))
    assert "471" not in repr(describe(table, Selection("y", binary=True, negative="0")))


NAMES = [f"patient {letter}{other}" for letter in "abcde" for other in "abcdef"]

REFUSED = {
    "identifier at a site": (fleet(NAMES), {}, "'g' looks like an identifier.*--exclude"),
    "identifier in the fleet": (fleet(*(NAMES[at::10] for at in range(10))), {}, "fleet's 30 rows"),
    "numbers and text": (fleet([1, 2], "ab"), {}, "numbers at site site0 but labels at site site1"),
    "number among text": (fleet(["a", "b", 3]), {}, "row 3, column 'g': a number stands.*--categorical"),
    "truth among numbers": (fleet([1.5, "true"]), {}, "row 2, column 'g': text stands"),
    "genotypes": (fleet(["AA", "Aa", "aa"]), {}, "only in case"),
    "only dashes": (fleet("ab", "--"), {}, "only dashes at site site1"),
    "long codes": (fleet([2**60, 2**60 + 1]), {"categorical": ("g",)}, "too large to serve as a label"),
    "extra column": ({"a": site(x=[1]), "b": site(x=[1], z=[2])}, {}, "Site a has no column 'z'.*site b"),
    "lacking column": ({"a": site(x=[1], z=[2]), "b": site(x=[1])}, {}, "Site b has no column 'z'.*site a"),
    "misspelt exclude": (fleet("ab"), {"exclude": ("h",)}, "--exclude names 'h'"),
    "misspelt categorical": (fleet("ab"), {"categorical": ("h",)}, "--categorical names 'h'"),
    "target as a feature": (fleet("ab"), {"features": ("g", "y")}, "used only once"),
    "text target": (fleet("ab"), {"target": "g"}, "holds text; use --loss logistic"),
    "no rows": (fleet([]), {}, "No site has any rows"),
    "no complete rows": ({"a": site(x=[1, 2], z=[None, None])}, {}, r"most often in 'z' \(2\);"),
    "clashing terms": ({"a": site(g=["a", "b"], **{"g=b": [1, 2]})}, {}, "both called 'g=b'"),
    "nothing to fit": (fleet("ab"), {"exclude": ("g",), "intercept": False}, "no features and no intercept"),
}


@pytest.mark.parametrize(("sites", "job", "cause"), REFUSED.values(), ids=REFUSED)
def test_fleets_that_cannot_agree(sites, job, cause):
    with pytest.raises(InputError, match=cause):
        pooled(sites, **job)


def test_a_declared_category_may_look_like_an_identifier():
    assert len(pooled(fleet(NAMES), categorical=("g",))[0].terms) == 29


def test_the_number_of_terms_is_limited(monkeypatch):
    monkeypatch.setattr(agreement, "MAX_FEATURES", 2)
    selection = Selection("y")
    with pytest.raises(DataError, match="3 terms, 3 of them from 'g'"):
        agree({"a": describe(as_table(site(g=list("abcd"))), selection)}, selection)


@pytest.mark.parametrize(
    ("labels", "flags", "expected"),
    [
        (([0, 1], ["1.0"]), {}, [0, 1, 1]),
        (([1], [-1, "None"]), {}, [1, 0]),
        ((["True"], [0, 1]), {}, [1, 0, 1]),
        ((["Yes"], ["no", "YES"]), {}, [1, 0, 1]),
        ((["male", "female"],), {"positive": "Female"}, [0, 1]),
        (([0.0, 3], [1, 2]), {"negative": "0"}, [0, 1, 1, 1]),
        (("ab", "c"), {"positive": "c"}, [0, 0, 1]),
        (("ab",), {"positive": "a", "negative": "b"}, [1, 0]),
        (("+-", "-"), {"positive": "+"}, [1, 0, 0]),
        (([0, "2+", 1],), {"negative": "0", "categorical": ("g",)}, [0, 1, 1]),
    ],
)
def test_binary_targets(labels, flags, expected):
    _, _, y = pooled(fleet(*labels), "g", binary=True, **flags)
    assert (y.dtype, y.tolist()) == (np.float64, expected)


@pytest.mark.parametrize(
    ("labels", "flags", "cause"),
    [
        (([0, 1, 2],), {}, "3 different values.*--negative"),
        (([0, 1], [-1, 1]), {}, "3 labels across the sites site0, site1"),
        (("aa", "a"), {}, "one class"),
        (("aa",), {"negative": "a"}, "one class"),
        (("ab",), {"positive": "c"}, "--positive names 'c'"),
        (("abc",), {"positive": "a", "negative": "b"}, "other than the two named"),
        (([0, 1, "O"],), {"negative": "0"}, "row 3, column 'g': text stands"),
        (([0, 1], ["no", "yes"]), {"negative": "0"}, "numbers at site site0 but labels at site site1"),
        ((["no", "yes", "missing"],), {"negative": "no"}, "may mean a missing value"),
    ],
)
def test_doubtful_binary_targets(labels, flags, cause):
    with pytest.raises(InputError, match=cause):
        pooled(fleet(*labels), "g", binary=True, **flags)
