"""A site that adds less than its user expects says why."""

import zipfile

import pytest

from tests.core.tables.forms import pooled
from tests.core.tables.test_reading import workbook
from walkfit_core.errors import DataError
from walkfit_core.tables import Selection, describe, read_table, split_blocks, split_by


def warnings(table):
    return " ".join(describe(table, Selection("y")).warnings)


@pytest.mark.parametrize(
    ("content", "cause"),
    [("", "being rewritten"), ("x,y\n", "no rows"), ("x,y\n1,\n2,NA\n", "most often in 'y'")],
)
def test_a_file_that_adds_no_row(read, content, cause):
    assert cause in warnings(read(content))
    assert "site.csv" in warnings(read(content))


@pytest.mark.parametrize(
    "split", [lambda files: split_blocks(files, 2), lambda files: split_by(files, "x").values()]
)
def test_an_empty_file_is_named_once_when_files_are_pooled(read, split):
    sites = split([read("x,y\n1,2\n3,4\n"), read("", "empty.csv")])
    assert ["empty.csv" in warnings(site) for site in sites] == [True, False]


def with_formulas(path, saved):
    """A workbook whose column y is worked out from x. `saved` is the XML of the values that it holds."""
    workbook(path, data=[["x", "y"], [1, "=A2*2"], [2, "=A3*2"]])
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = members["xl/worksheets/sheet2.xml"].replace("<v />", "<v/>").replace("<v></v>", "<v/>")
    for row, (kind, value) in enumerate(saved, start=2):
        sheet = sheet.replace(
            f'<c r="B{row}"><f>A{row}*2</f><v/>', f'<c r="B{row}" t="{kind}"><f>A{row}*2</f><v>{value}</v>'
        )
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"xl/worksheets/sheet2.xml": sheet}).items():
            archive.writestr(name, content)
    return read_table(path)


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        ([], "row 2: formulas with no saved value (2 in all)"),
        ([("n", 2)], "row 3: formulas with no saved value (1 in all)"),
        ([("n", 0), ("n", 0)], "saved as 0"),
    ],
)
def test_formulas_that_were_never_worked_out(tmp_path, saved, cause):
    assert cause in warnings(with_formulas(tmp_path / "site.xlsx", saved))


def test_formulas_with_values_need_no_warning_even_if_one_is_empty_text(tmp_path):
    table = with_formulas(tmp_path / "site.xlsx", [("n", 2), ("str", "")])
    assert (warnings(table), pooled({"a": table})[2].tolist()) == ("", [2])


def test_a_fleet_without_rows_gives_the_cause(tmp_path):
    with pytest.raises(DataError, match=r"Site north: .*no saved value"):
        pooled({"north": with_formulas(tmp_path / "site.xlsx", [])})
