import pickle

import numpy as np
import pytest

from tests.core.tables.forms import pooled
from walkfit_core.errors import DataError
from walkfit_core.tables import Selection, as_table, describe, split_blocks, split_by


@pytest.mark.parametrize(
    ("values", "names"),
    [([12.0, 2, -1.5], ["-1.5", "2", "12"]), (["ward10", "Ward2", "icu"], ["icu", "Ward2", "ward10"])],
)
def test_sites_are_named_tidily_in_natural_order(values, names):
    assert list(split_by([as_table({"site": values})], "site")) == names


def test_a_site_gathers_its_rows_from_every_file(read):
    files = [read("site,g,y\n1,a,10\n2,b,20\n", "one.csv"), read(""), read("Y;Site;G\n30;1,0;c\n", "two.csv")]
    sites = split_by(files, "site")
    layout, matrix, y = pooled(sites, exclude=("site",))
    assert (layout.terms, matrix.tolist(), y.tolist()) == (
        ("g=b", "g=c"),
        [[0, 0], [0, 1], [1, 0]],
        [10, 30, 20],
    )


def test_a_site_holds_no_labels_of_the_others():
    sites = split_by([as_table({"site": [1, 2], "g": ["ours", "theirs"]})], "site")
    assert b"theirs" not in pickle.dumps(sites["1"])


def test_rows_without_a_site_count_as_dropped(read):
    sites = split_by([read("site,y\na,1\n,2\nb,3\nNA,4\n")], "site")
    descriptions = [describe(site, Selection("y")) for site in sites.values()]
    assert [(each.rows, each.rows_dropped) for each in descriptions] == [(1, 2), (1, 0)]


def test_errors_still_name_the_file_and_line(read):
    files = [read("x,y\n1,1\n2,2\n", "one.csv"), read("x,y\n3,3\n\noops,4\n", "two.csv")]
    with pytest.raises(DataError, match=r"two\.csv, line 4, column 'x'"):
        pooled(dict(zip("ab", split_blocks(files, 2), strict=True)))


def test_a_column_that_one_file_lacks_matters_only_if_it_is_used(read):
    (table,) = split_blocks([read("x,y\n1,1\n", "one.csv"), read("x,z,y\n2,5,2\n", "two.csv")], 1)
    assert pooled({"a": table}, exclude=("z",))[1].tolist() == [[1], [2]]
    with pytest.raises(DataError, match=r"one\.csv has no column 'z'"):
        pooled({"a": table})


@pytest.mark.parametrize("count", [1, 3, 7, 9])
def test_blocks_are_those_of_array_split(count):
    blocks = split_blocks([as_table({"y": range(3)}), as_table({"y": range(3, 7)})], count)
    expected = [block.tolist() for block in np.array_split(np.arange(7), count)]
    assert [block.column("y").numbers.tolist() for block in blocks] == expected
