import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import statsmodels.formula.api as smf

from tests.core.tables.forms import pooled
from walkfit_core.tables import Selection, agree, as_table, describe, fleet_warnings, read_table, split_blocks

DOSES = ["low", "mid", "high"]


def site(*doses, order=DOSES):
    column = pd.Categorical(doses, order, ordered=True) if order else doses
    return pd.DataFrame({"dose": column, "y": range(len(doses))})


def agreed(*sites):
    descriptions = {str(at): describe(as_table(each), Selection("y")) for at, each in enumerate(sites)}
    layout = agree(descriptions, Selection("y"))
    return list(layout.features[0].levels), fleet_warnings(descriptions, Selection("y"), layout)


def test_an_ordered_category_is_encoded_as_by_statsmodels():
    frame = site("high", "low", "mid", "low")
    assert pooled({"a": frame})[1].tolist() == smf.ols("y ~ dose", frame).exog[:, 1:].tolist()


@pytest.mark.parametrize(
    ("sites", "levels"),
    [
        ([site("high", "mid"), site("mid", "low")], DOSES),
        ([site("high", "mid")], ["mid", "high"]),
        ([site("high", "low", "mid"), site("high", "extra", "low", order=None)], [*DOSES, "extra"]),
        ([site(1, 2, 3, order=[3, 1, 2])], ["3", "1", "2"]),
        (split_blocks([as_table(site("high", "mid")), as_table(site("low", "high"))], 1), DOSES),
    ],
)
def test_the_order_holds_across_sites_that_lack_levels(sites, levels):
    assert agreed(*sites) == agreed(*reversed(sites)) == (levels, [])


@pytest.mark.parametrize(
    "sites", [[site("low"), site("high")], [site("low", "high"), site("low", "high", order=DOSES[::-1])]]
)
def test_an_order_that_the_sites_leave_open_is_sorted_with_a_warning(sites):
    levels, (warning,) = agreed(*sites)
    assert levels == ["high", "low"]
    assert "so 'high' does" in warning


def test_parquet_keeps_the_order(tmp_path):
    site("high", "mid", "high", "low").to_parquet(tmp_path / "site.parquet", row_group_size=2)
    assert agreed(read_table(tmp_path / "site.parquet")) == (DOSES, [])


def test_parquet_text_in_several_row_groups(tmp_path):
    columns = {"g": ["b", None, "a", "b"], "raw": [b"p", b"q", b"p", b"q"], "tags": [["a"], [], None, ["b"]]}
    table = pa.table(columns | {"y": [1, 2, 3, 4]})
    pyarrow.parquet.write_table(table, tmp_path / "site.parquet", row_group_size=2)
    layout, matrix, _ = pooled({"a": read_table(tmp_path / "site.parquet")}, exclude=("tags",))
    assert (layout.terms, matrix.tolist()) == (("g=b", "raw=q"), [[1, 0], [0, 0], [1, 1]])
