import bz2
import datetime
import gzip
import lzma
import sys
from decimal import Decimal

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from tests.core.tables.forms import PACKERS, pooled, zipped
from walkfit_core.errors import DataError, InputError
from walkfit_core.tables import ReadOptions, read_table


def design(table, **job):
    layout, matrix, y = pooled({"site": table}, **job)
    return layout.terms, matrix.tolist(), y.tolist()


PLAIN = (("x",), [[1.5], [-2.0], [3000.25]], [4.0, 5.0, 7.0])

ORDINARY = {
    "aligned with spaces": "      x  y\n    1.5  4\n     -2\t5 \n3000.25  7\n",
    "spaces and decimal commas": "x y\n1,5 4\n-2 5\n3000,25 7\n",
    "space after separator": 'x, y\n1.5, 4\n-2, "5"\n3000.25, 7\n',
    "sep line": "sep=;\nx;y\n1,5;4\n-2;5\n3.000,25;7\n",
    "no-break spaces": "x;y\n1,5;4\n−2;5\n3\u202f000,25;7\n",
    "swiss": "x;y\n1.5;4\n-2;5\n3'000.25;7\n",
    "exponents": "x,y\n15e-1,4.0\n-.2E+1,+5\n3.00025e3,7.\n",
    "full width": "ｘ,y\n１.５,4\n-2,5\n3000.25,7\n",
    "padded title": "Results,\n,\nx,y\n1.5,4\n-2,5\n3000.25,7\n",
    "notes as wide as the table": "Exported by,Ann\nVersion,3\n\nx,y\n1.5,4\n-2,5\n3000.25,7\n",
    "comments": "# one, two, three\nx,y\n1.5,4\n# paused\n-2,5\n3000.25,7\n",
    "a row commented out": "x,y\n1.5,4\n# 9,99\n-2,5\n  ## 8,88\n3000.25,7\n",
    "a row commented out among spaces": "x y\n1.5 4\n# 9\n-2 5\n3000.25 7\n",
    "a comment as wide as the header": "# Trial 2, second arm\nx,y\n1.5,4\n-2,5\n3000.25,7\n",
    "a comment of two words": "# draft\nx y\n1.5 4\n-2 5\n3000.25 7\n",
    "a comment above a commented header": "# Trial 2, second arm\n# x,y\n1.5,4\n-2,5\n3000.25,7\n",
    "a commented header above units": "# x,y\nkg,m/s\n1.5,4\n-2,5\n3000.25,7\n",
    "a comment above units": "x,y\n# checked, twice\nkg,m/s\n1.5,4\n-2,5\n3000.25,7\n",
    "a quote in a comment": 'x,y\n1.5,4\n# pipe,"5\n-2,5\n3000.25,7\n',
    "one unit": "x,y\n,mmHg\n1.5,4\n-2,5\n3000.25,7\n",
    "one unit and a dash": "x,y\n[knots],-\n1.5,4\n-2,5\n3000.25,7\n",
    "one unit that begins with a digit": "x,y\n1/min,\n1.5,4\n-2,5\n3000.25,7\n",
    "one unit in small letters": "x,y\n,kwh\n1.5,4\n-2,5\n3000.25,7\n",
    "copied from Markdown": "```csv\nx,y\n1.5,4\n-2,5\n3000.25,7\n```\n",
    "terminal colours": "\x1b[1mx\x1b[0m,y\n1.5,4\n\x1b[31m-2\x1b[0m,5\n3000.25,7\n",
    "units": "x,y\nkg,m/s\n1.5,4\n-2,5\n3000.25,7\n",
    "units then a gap": "x,y\nkg,m/s\n\n1.5,4\n-2,5\n3000.25,7\n",
    "numpy savetxt": "# x y\n1.5 4\n-2 5\n3000.25 7\n",
    "numpy savetxt with commas": "# x,y\n1.5,4\n-2,5\n3000.25,7\n",
    "R write.csv": '"","x","y"\n"a",1.5,4\n"b",-2,5\n"c",3000.25,7\n',
    "R write.table": '"x" "y"\n"1" 1.5 4\n"2" -2 5\n"3" 3000.25 7\n',
    "R write.table unquoted": "x\ty\n1\t1.5\t4\n2\t-2\t5\n3\t3000.25\t7\n",
    "pandas twice": ",Unnamed: 0,x,y\n0,0,1.5,4\n1,1,-2,5\n2,2,3000.25,7\n",
    "separator after rows only": "x,y\n1.5,4,\n-2,5,\n3000.25,7,\n",
    "separator after header only": "x,y,\n1.5,4\n-2,5\n3000.25,7\n",
    "totals": "x,y\n1.5,4\n-2,5\n3000.25,7\nTotal,16\n",
    "doubled carriage returns": "x,y\r\r\n1.5,4\r\r\n-2,5\r\r\n3000.25,7\r\r\n\x1a",
}


@pytest.mark.parametrize("content", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_files_are_read(read, content):
    assert design(read(content)) == PLAIN


REFUSED = {
    "short row": ("x,z,y\n1,2,3\n4,5\n6,7,8\n", "line 3: the row has 2 fields"),
    "long row": ("x,y\n1,2\n3,5,4\n6,7\n", "line 3: the row has 3 fields"),
    "header one name short": ("x,y\n1,2,3\n2,5,6\n", "line 2: the row has 3 fields"),
    "open quote": ('y,x\n1,a\n2,"b\n3,a\n', "line 3: a quoted field"),
    "no header": ("1,2\n3,4\n", "line 1 holds numbers.*--columns"),
    "no header with labels": ("a,?,2\nb,3,4\nc,5,6\n", "line 1 holds numbers.*--columns"),
    "no header but years": ("1990,1994\n2001,2003\n1987,1999\n", "line 1 holds numbers"),
    "no header but far years": ("a,1890,2040\nb,12,700\nc,5,31\n", "line 1 holds numbers"),
    "no header but unordered years": ("2001,1990,2005\n12,700,3\n5,31,8\n", "line 1 holds numbers"),
    "no header but counting": ("1,2,3\n4,5,6\n7,8,9\n", "line 1 holds numbers"),
    "typo in the first row": ("g,y\na,kg\nb,2\na,3\n", "line 2, column 'y': text stands"),
    "typo beside a gap": ("x,y\nten,\n1,2\n3,4\n", "line 2, column 'x': text stands"),
    "accountant's negative": ("x,y\n1,1\n(2.5),2\n", "line 3, column 'x'.*sign in front"),
    "minus sign last": ("x,y\n1,1\n2.5-,2\n", "line 3, column 'x'.*sign in front"),
    "francs": ("x,y\nCHF 35,1\nCHF 120,2\n", "column 'x': the numbers carry a unit"),
    "currencies": ("x,y\nUSD35,1\nR$ 12,2\nFr. 8.-,3\n9 zł,4\n", "column 'x': the numbers carry a unit"),
    "duplicate names": ("x,x,y\n1,2,3\n", "2 columns named 'x'"),
    "unnamed column": ("x,,y\n1,2,3\n", "column 2 has values but no name"),
    "unnamed measurements": (",x,y\n0.5,2,3\n", "column 1 has values but no name"),
    "point could group": ("x;y\n1.234;1\n5.678;2\n", "line 2, column 'x'.*--decimal"),
    "comma could group": ('x,y\n12,1\n"1,234",2\n', "line 3, column 'x'.*--decimal"),
    "one stray comma": ('x,y\n1.234,"2,5"\n2.345,3\n', "column 'x'.*--decimal"),
    "two marks": ("x;y\n1,5;1\n2,5;2\n3.5;3\n", "line 4, column 'x'.*another decimal mark"),
    "typo": ("x,y\n1,1\n\n2,2\n3O,3\n", "line 5, column 'x': text stands"),
    "underscore": ("x,y\n1,1\n1_0,2\n", "line 3, column 'x'"),
    "repeated header": ("x,y\n1,1\nx,y\n2,2\n", "line 3"),
    "two tables": ("x,y\n1,1\n\nX,Y\n2,2\n", "line 4"),
    "infinity": ("x,y\n1,1\n-Inf,2\n", "line 3, column 'x': the number is infinite"),
    "overflow": ("x,y\n1,1e999\n", "line 2, column 'y': the number is infinite"),
    "percentages": ("x,y\n5%,1\n7.5%,2\n", "column 'x': the numbers carry a unit"),
    "money": ('x,y\n$5,1\n"$1,200.50",2\n', "column 'x': the numbers carry a unit"),
    "dates": ("x,y\n2024-01-02,1\n3 Feb 2024,2\n", "column 'x': the column holds dates"),
    "wrong totals": ("x,y\na,1\nb,2\nTotal,9\n", "line 4 looks like a row of totals"),
    "bare totals": ("x,y\n" + "1,2\n" * 6 + "6,12\n", "line 8 looks like a row of totals"),
    "misspelt target": ("x,yy\n1,2\n", "no column 'y'; its columns are 'x', 'yy'"),
    "binary": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
    "old excel": (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "save it as xlsx"),
    "cut gzip": (gzip.compress(b"x,y\n1,2\n" * 99)[:-9], "incomplete gzip"),
    "cut bzip2": (bz2.compress(b"x,y\n1,2\n" * 99)[:-9], "incomplete bzip2"),
    "spoilt xz": (lzma.compress(b"x,y\n1,2\n" * 99)[:-2] + b"??", "incomplete xz"),
    "two zipped tables": (zipped(b"x,y\n1,2\n", "b.txt"), "holds 'data/site.csv', 'b.txt'"),
    "cut workbook": (b"PK\x03\x04abc", "damaged workbook"),
    "cut parquet": (b"PAR1\x15\x04abc", "damaged Parquet"),
    "cut utf-16": ("x,y\n1,2\n".encode("utf-16")[:-1], "not valid utf-16"),
}


@pytest.mark.parametrize(("content", "cause"), REFUSED.values(), ids=REFUSED)
def test_doubtful_files_are_refused_with_their_name_and_the_cause(read, content, cause):
    with pytest.raises(DataError, match=f"site.csv.*{cause}"):
        design(read(content))


@pytest.mark.parametrize(
    "content", ["x,y\n1,2\nsecret,3\n4,5\n", "a,b,c\nsecret,b,d\n", "1,secret,3\n4,5,6\n7,8,9\n"]
)
def test_errors_hold_no_cell_values(read, content):
    with pytest.raises(DataError) as caught:
        design(read(content))
    assert "secret" not in str(caught.value).partition("site.csv")[2]


@pytest.mark.parametrize("pack", PACKERS)
def test_compressed_text_and_workbooks_are_read(read, tmp_path, pack):
    assert design(read(pack(ORDINARY["sep line"].encode("utf-16")))) == PLAIN
    book = workbook(tmp_path / "site.xlsx", data=[["x", "y"], [1.5, 4], [-2, 5], [3000.25, 7]])
    assert design(read(pack(book.read_bytes()))) == PLAIN


def test_notes_and_hidden_files_in_a_zip_archive_are_passed_over(read):
    assert design(read(zipped(ORDINARY["units"].encode(), "README.txt", "__MACOSX/._site.csv"))) == PLAIN


@pytest.mark.parametrize("above", [1, 300])
def test_a_row_is_commented_out_only_by_a_mark_and_a_space_outside_quotes(read, above):
    table = read("id,y\n" + "a,1\n" * above + '# b,2\n"# c",3\n#4,4\n#,5\n')
    assert table.column("y").numbers[above:].tolist() == [3, 4, 5]
    assert table.column("id").words == ("a", "# c", "#4", "#")


@pytest.mark.parametrize("units", ["-,-,kg", "Units,,mg/dL", "[-],[-],(cm)", ",,beats/min", ",,°C"])
def test_one_known_unit_makes_a_row_of_units(read, units):
    assert read(f"g,x,y\n{units}\na,2,3\nb,5,7\n").rows == 2


@pytest.mark.parametrize(
    "row", ["F,n/d,NA", "F,(lost),", "m,t,", ",n/s,", ",[lost],", "-,lost,-", ",kg,NA", ",<5%,", ",5mg/L,"]
)
def test_a_first_row_with_a_stray_word_is_reported_and_not_skipped_as_units(read, row):
    with pytest.raises(DataError, match="line 2, column 'x'"):
        design(read(f"g,x,y\n{row}\nM,2,3\nF,5,7\n"))


def test_a_mark_that_begins_every_row_is_data(read):
    assert read("ticket,y\n# 1,5\n# 2,6\n# 3,8\n").column("y").numbers.tolist() == [5, 6, 8]


@pytest.mark.parametrize(
    ("header", "first", "rest"),
    [
        ("who,ward,y", "Bo Lind,oncology,awaited", "p{0},general,{0}"),
        ("who,ward,y", "Bo Lind,oncology,died", "p{0},general,left"),
        ("who, age, y", "Bo,unknown,awaited", "p{0},4{0},{0}"),
        ("full name,age,y", "Bo,unknown,awaited", "p{0},4{0},{0}"),
        ("who,born,y", "Bo,1984,2001", "p{0},4{0},{0}"),
        ("full name,home ward,y", "Bo,general,awaited", "p{0},general,{0}"),
    ],
)
def test_the_row_below_a_commented_header_is_data(read, header, first, rest):
    table = read("\n".join([f"# {header}", first, *map(rest.format, range(4))]))
    assert (table.names, table.warnings) == (tuple(name.strip() for name in header.split(",")), ())
    assert table.lines[-4:].tolist() == [3, 4, 5, 6]


def test_error_codes_below_a_commented_header_are_not_names(read):
    assert read("# air flow,y\nFAULT,FAULT\n1,2\n3,4\n").names == ("air flow", "y")


@pytest.mark.parametrize(
    ("first", "rest"), [("Bo,oncology,awaited", "p,a,1"), ("Bo,unknown,awaited", "p,4,1")]
)
def test_a_comment_that_may_be_the_header_is_refused_without_quoting_the_next_row(read, first, rest):
    content = f"# full name,home ward,test result\n{first}\n{rest}\n{rest}\n"
    with pytest.raises(DataError, match="line 1 could be a comment, or the header") as caught:
        read(content)
    assert "awaited" not in str(caught.value)
    assert read(content.removeprefix("# ")).names == ("full name", "home ward", "test result")
    assert read(content, columns=tuple(first.split(","))).rows == 2


def test_above_labels_alone_such_a_comment_is_the_header_with_a_warning(read):
    table = read("# full name,test result\nBo,awaited\np,clear\nq,clear\n")
    assert (table.names, table.rows) == (("full name", "test result"), 3)
    assert "line 1 could be a comment" in table.warnings[0]


@pytest.mark.parametrize(
    ("comment", "header", "row"),
    [
        ("Weekly visits, clinic 4, raw", "year,week,count", "1,2,3"),
        ("saved on Friday, by Al", "hour,count", "1,2"),
        ("Trial 2, second arm, first visit", "id,x,y", "a,2,3"),
        ("Trial 2,,", "id,arm,y", "a,b,3"),
        ("p7,b,9", "id,arm,y", "a,b,3"),
    ],
)
def test_a_comment_is_passed_over_for_a_plain_header(read, comment, header, row):
    table = read(f"# {comment}\n{header}\n{row}\n{row}\n")
    assert (table.names, table.rows, table.warnings) == (tuple(header.split(",")), 2, ())


@pytest.mark.parametrize(
    "top", ["", "Survey\n", "# First wave, all towns, by post, in May\n", "Source,Census,,\n"]
)
@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("who,1,2,3,y", ["a,4,2,3,9", "b,unsure,unsure,2,5", "c,2,2,1,6", "d,1,5,1,4"]),
        ("who,1,2,3,y", ["a,4,2,3,9", "b,no,no,no,no", "c,2,2,1,6", "d,1,5,1,4"]),
        ("land,2019,2020,2021", ["a,4.5,2,3", "b,n.d.,1,2", "c,7,2,1", "d,1,5,1"]),
        ("land,2019,2020,2021", ["a,1950,2011,1987", "b,2100,1900,2050"]),
        (",1990,2005,2020", ["a,4.5,2,3", "b,6,1,2"]),
        ("2021,2011,2001,1991", ["4.5,2,3,1", "6,1,2,8"]),
    ],
)
def test_numbers_may_name_columns(read, top, header, rows):
    table = read(top + "\n".join([header, *rows]))
    assert (table.names, table.rows, table.warnings) == (tuple(header.strip(",").split(",")), len(rows), ())


def test_a_header_that_could_be_a_row_is_flagged(read):
    content = "400,410,420\n0.5,0.25,1\n0.75,0.5,2\n"
    assert "line 1 holds evenly spaced numbers" in read(content).warnings[0]
    assert read(content, columns=("400", "410", "420")).warnings == ()
    assert read(content, columns=("a", "b", "c")).rows == 3


@pytest.mark.parametrize(
    "date",
    [
        *("0{}Jan2024", "0{}JAN24:10:30:00", "{}/Feb/2024", "2024-Mar-0{}", "Tue, 0{} Jan 2024", "{}:30pm"),
        *("May {}th, 2024", "{}. Oktober 2024", "2024010{}T1030", "2024年1月{}日"),
    ],
)
def test_dates_are_not_taken_for_categories(date):
    site = {"x": [date.format(day) for day in (4, 5, 4)], "y": [1, 2, 3]}
    with pytest.raises(DataError, match="holds dates"):
        design(site)
    assert len(design(site, categorical=("x",))[0]) == 1


@pytest.mark.parametrize("label", ["LOT {}", "ICD{}", "R{}", "{}Mars", "March {}"])
def test_labels_with_a_number_are_neither_dates_nor_amounts(label):
    site = {"x": [label.format(4), label.format(5), "other", "else"], "y": [1, 2, 3, 4]}
    assert len(design(site)[0]) == 3


def test_a_problem_in_an_unused_column_is_no_problem(read):
    table = read("x;a;a;;b;c;y\n1,5;1;1;1;inf;oops;4\n-2;1;1;1;1;2;5\n3000,25;1;1;1;1;3.5;7\n")
    assert design(table, features=("x",)) == design(table, exclude=("a", "b", "c", "column 4")) == PLAIN


@pytest.mark.parametrize(("decimal", "value"), [(".", 1.234), (",", 1234)])
def test_the_decimal_option_settles_an_ambiguous_file(read, decimal, value):
    assert design(read("x;y\n1.234;1\n", decimal=decimal))[1] == [[value]]


def test_one_column_shows_the_decimal_mark_for_the_others_even_late(read):
    _, matrix, y = design(read("x;y\n" + "3.750;1\n" * 300 + "4.100;0,5\n"))
    assert (matrix[0], matrix[-1], y[-1]) == ([3750], [4100], 0.5)


@pytest.mark.parametrize("top", ["", "Ward 4\n", "x,Y\n"])
def test_columns_names_a_headerless_file_and_tolerates_the_same_header(read, top):
    assert design(read(top + "1.5,4\n-2,5\n3000.25,7\n", columns=("x", "y"))) == PLAIN


def test_columns_must_fit_the_file(read):
    with pytest.raises(DataError, match="line 1 looks like a header"):
        read("a,b\n1,2\n", columns=("x", "y"))
    with pytest.raises(DataError, match="3 fields but there are 2 column names"):
        read("1,2,3\n", columns=("x", "y"))


def test_an_unusual_separator_can_be_named(read):
    assert design(read("x:y\n1.5:4\n-2:5\n3000.25:7\n", separator=":")) == PLAIN


@pytest.mark.parametrize("option", [{"separator": ";;"}, {"decimal": ";"}, {"encoding": "klingon"}])
def test_bad_options_name_their_flag(option):
    with pytest.raises(InputError, match=f"--{next(iter(option))}"):
        ReadOptions(**option)


def test_a_path_that_is_no_file_is_named(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv does not exist"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="is a folder"):
        read_table(tmp_path)


@pytest.mark.parametrize(
    ("level", "encoding"), [("Москва", "cp1251"), ("北京", "gbk"), ("東京", "cp932"), ("Łódź", "cp1250")]
)
def test_other_code_pages_must_be_named_if_their_text_is_used(read, level, encoding):
    text = f"x,city,y\n1,a,1\n2,{level},2\n"
    assert design(read(text.encode(encoding)), exclude=("city",))[0] == ("x",)
    with pytest.raises(DataError, match=r"line 3, column 'city'.*--encoding"):
        design(read(text.encode(encoding)))
    for content in (text.encode(encoding), text.encode()):
        assert design(read(content, encoding=encoding))[0] == ("x", f"city={level}")


@pytest.mark.parametrize("level", ["São João", "Größe", "créée", "µg/m³", "°C", "l’été", "Å", "£ sterling"])
def test_western_text_needs_no_option(read, level):
    assert design(read(f"city,y\n!,1\n{level},2\n".encode("cp1252")))[0] == (f"city={level}",)


def test_a_plausible_but_wrong_code_page_cannot_split_a_level(read):
    text = "city,y\nBrno,1\nPlzeň,2\n"
    with pytest.raises(DataError, match=r"Site old .*--encoding"):
        pooled({"new": read(text), "old": read(text.encode("cp1250"))})


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_is_read_past_notes_titles_and_margins(tmp_path):
    rows = [
        ["Results"],
        [],
        [None, "x", "y"],
        [None, 1.5, 4],
        [None, -2, "5"],
        [None, 8],
        [None, "3000,25", 7],
    ]
    table = read_table(workbook(tmp_path / "site.xlsx", notes=[["Read me"]], data=rows))
    assert design(table) == PLAIN
    assert table.lines.tolist() == [4, 5, 6, 7]


def test_a_workbook_with_two_tables_is_ambiguous(tmp_path):
    rows = [["x", "y"], [1, 2], [3, 4]]
    with pytest.raises(DataError, match="'spring', 'autumn'"):
        read_table(workbook(tmp_path / "site.xlsx", spring=rows, autumn=rows))


def test_a_workbook_without_openpyxl_names_the_extra(tmp_path, monkeypatch):
    path = workbook(tmp_path / "site.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(DataError, match=r"walkfit\[xlsx\]"):
        read_table(path)


def test_parquet_types(tmp_path):
    columns = {
        "count": pa.array([1, None, 3], pa.int8()),
        "price": [Decimal("0.1"), Decimal("0.2"), Decimal("0.3")],
        "flag": [True, False, False],
        "group": pa.array(["a", "b", "b"]).dictionary_encode(),
        "when": [datetime.datetime(2024, 1, day) for day in (1, 2, 3)],
        "y": pa.array([0.5, 1.5, 2.5], pa.float32()),
        "__index_level_0__": [7, 8, 9],
    }
    pyarrow.parquet.write_table(pa.table(columns), tmp_path / "site.parquet", row_group_size=2)
    table = read_table(tmp_path / "site.parquet")
    terms = ("count", "price", "flag", "group=b")
    assert design(table, exclude=("when",)) == (terms, [[1, 0.1, 1, 0], [3, 0.3, 0, 1]], [0.5, 2.5])
    with pytest.raises(DataError, match="row 1, column 'when': the column holds dates"):
        design(table)
