"""The ways in which one table can be written to a file, and a fleet without a network."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile
from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st

from walkfit_core.tables import Selection, agree, as_table, describe, encode

NAMES = ("dose", "body mass", "région", "smoker", "y")
LEVELS = ("east, far", "Nord-Pyrénées", 'the "south"', "west;2")
TERMS = ("dose", "body mass", *(f"région={level}" for level in LEVELS[1:]), "smoker")


def zipped(content, *other_names):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name in ("data/site.csv", *other_names):
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, zipped]


@dataclass(frozen=True)
class Form:
    encoding: str
    separator: str
    decimal: str
    thousands: bool
    quoting: int
    line_end: str
    missing: str
    title: bool
    blank_rows: bool
    row_names: bool
    trailing_separator: bool
    shouting: bool
    order: list
    gzipped: bool

    def write(self, path, rows):
        header = [f" {name.upper().replace(' ', '_')} " if self.shouting else name for name in NAMES]
        lines = [header, *([self._spell(value) for value in row] for row in rows)]
        lines = [[line[position] for position in self.order] for line in lines]
        if self.row_names:
            lines = [[str(number or ""), *line] for number, line in enumerate(lines)]
        if self.trailing_separator:
            lines = [[*line, ""] for line in lines]
        if self.blank_rows:
            lines = [*lines[:2], [], *lines[2:], [""] * len(lines[0])]
        if self.title:
            lines = [["Ward 4, spring export"], ["Rows", str(len(rows))], [], *lines]
        text = io.StringIO()
        csv.writer(
            text, delimiter=self.separator, quoting=self.quoting, lineterminator=self.line_end
        ).writerows(lines)
        content = text.getvalue().encode(self.encoding)
        path.write_bytes(gzip.compress(content) if self.gzipped else content)
        return path

    def _spell(self, value):
        if value is None:
            return self.missing
        if isinstance(value, float):
            text = format(value, "," if self.thousands else "")
            return text.translate(str.maketrans(".,", ",.")) if self.decimal == "," else text
        return str(value).upper() if self.shouting else str(value)


forms = st.builds(
    Form,
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    missing=st.sampled_from(["", "NA", "?", "n/a", "NaN", "NULL", "#N/A", "-", "."]),
    order=st.permutations(range(len(NAMES))),
).filter(lambda form: not (form.separator == form.decimal and form.thousands))

_numbers = st.floats(allow_nan=False, allow_infinity=False) | st.floats(-1e7, 1e7).map(lambda x: round(x, 3))
_row = st.tuples(
    st.none() | _numbers, _numbers, st.none() | st.sampled_from(LEVELS), st.booleans(), st.none() | _numbers
)

#: Rows that begin with every level and show their decimal mark. None is a missing value.
tables = st.lists(_row, max_size=8).map(
    lambda rows: [(0.5, 1234.25, level, False, -2.75) for level in LEVELS] + rows
)


def expected_matrix(rows):
    """One row of TERMS for each of `rows`, with NaN for what is missing."""
    return np.array(
        [
            [dose, mass, *(None if region is None else region == level for level in LEVELS[1:]), smoker]
            for dose, mass, region, smoker, _ in rows
        ],
        float,
    )


def pooled(sites, target="y", **job):
    """The layout, X and y of a fleet whose sites are tables, or mappings of columns."""
    selection = Selection(target, **job)
    sites = {name: as_table(site) for name, site in sites.items()}
    descriptions = {name: describe(site, selection) for name, site in sites.items()}
    layout = agree(descriptions, selection)
    designs = [encode(site, layout) for site in sites.values()]
    matrices, targets = [design.matrix for design in designs], [design.target for design in designs]
    assert [len(y) for y in targets] == [description.rows for description in descriptions.values()]
    return layout, np.vstack(matrices), np.concatenate(targets)
