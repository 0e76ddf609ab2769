"""What the tests of databases, JSON lines and rotated logs share."""

import dataclasses
import sqlite3
from contextlib import closing

import numpy as np


def write_database(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)
    return path


def cells(table):
    """Each column's cells by name: a number, a word, or None where it is missing."""

    def cell(column, row):
        if column.codes is not None and column.codes[row] >= 0:
            return column.words[column.codes[row]]
        return None if np.isnan(number := column.numbers.item(row)) else number

    return {column.name: [cell(column, row) for row in range(table.rows)] for column in table.columns}


def in_full(value):
    """Everything that a table holds, as something that == compares."""
    if dataclasses.is_dataclass(value):
        return {each.name: in_full(getattr(value, each.name)) for each in dataclasses.fields(value)}
    if isinstance(value, np.ndarray):
        return value.tobytes()
    return [in_full(item) for item in value] if isinstance(value, tuple) else value
