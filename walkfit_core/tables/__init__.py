"""From each site's own table to one design matrix that the whole fleet agrees on.

    agent        table = read_table(path)            no column is judged yet
    agent        description = take_inventory(table, selection).description
    coordinator  layout = agree(descriptions, selection)
    agent        design = encode(table, layout)

Where a table can be read in two ways, it is refused with the place and the remedy. docs/reference/data.md
has the rules.
"""

from walkfit_core.tables.agreement import agree
from walkfit_core.tables.cautions import fleet_warnings
from walkfit_core.tables.cells import SmallCellError, singles_out
from walkfit_core.tables.description import ColumnDescription, Description, describe, take_inventory
from walkfit_core.tables.design import Design, encode, linear_predictor
from walkfit_core.tables.frames import as_table
from walkfit_core.tables.layout import INTERCEPT, Feature, Layout, class_term
from walkfit_core.tables.missing import MissingCode, RareCodeError, check_codes_are_common, without_codes
from walkfit_core.tables.one_file import Writing
from walkfit_core.tables.options import Selection
from walkfit_core.tables.read_options import ReadOptions
from walkfit_core.tables.reading import read_table, read_with_cells
from walkfit_core.tables.redaction import check_withheld, is_about_last_line, redacted
from walkfit_core.tables.roles import Roles
from walkfit_core.tables.splitting import split_blocks, split_by
from walkfit_core.tables.table import Table

__all__ = [
    "INTERCEPT",
    "ColumnDescription",
    "Description",
    "Design",
    "Feature",
    "Layout",
    "MissingCode",
    "RareCodeError",
    "ReadOptions",
    "Roles",
    "Selection",
    "SmallCellError",
    "Table",
    "Writing",
    "agree",
    "as_table",
    "check_codes_are_common",
    "check_withheld",
    "class_term",
    "describe",
    "encode",
    "fleet_warnings",
    "is_about_last_line",
    "linear_predictor",
    "read_table",
    "read_with_cells",
    "redacted",
    "singles_out",
    "split_blocks",
    "split_by",
    "take_inventory",
    "without_codes",
]
