"""SQLite databases, which are read without disturbing a logger that is writing to them.

Closing a file drops every POSIX lock that the process holds on it, including those of a logger that embeds
the agent. So a database that may be in use is only ever opened through SQLite, which allows for that.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from walkfit_core.errors import DataError
from walkfit_core.tables.frames import as_cell
from walkfit_core.tables.header import Record
from walkfit_core.tables.read_options import ReadOptions
from walkfit_core.tables.sheet import TableBuilder, notation_of
from walkfit_core.tables.size import within_memory
from walkfit_core.tables.spelling import listing, tidy
from walkfit_core.tables.stamps import Stamp, stamp_of
from walkfit_core.tables.table import Origin, Table

if TYPE_CHECKING:
    from sqlite3 import Connection

SQLITE = b"SQLite format 3\0"

#: The endings of the files that SQLite keeps beside a database while it is in use.
SIDE_FILES = ("-wal", "-shm", "-journal")

#: How the side files that hold no locks begin, unless they are empty.
_SIDE_FILE_BEGINNINGS = {"-wal": (b"\x37\x7f\x06",), "-journal": (b"\xd9\xd5\x05\xf9", bytes(4))}

_BLOCK_CELLS = 2**16
_READINGS = 5

_REMEDIES = {
    "SQLITE_BUSY": "its writer keeps it locked, so put it in WAL mode",
    "SQLITE_CANTOPEN": "check the permissions of the file, and of its -wal and -shm files",
    "SQLITE_READONLY": "open it once with a program that may write to it, to recover it",
    "SQLITE_CORRUPT": "it is damaged, so restore it or copy it again",
    "SQLITE_NOTADB": "it is damaged or encrypted, so export its table",
}


def is_database(path: Path) -> bool:
    """Whether a file is a SQLite database. One that is in use is told by its side files, unopened."""
    if stamp_of(path) is None:
        return False
    for ending, beginnings in _SIDE_FILE_BEGINNINGS.items():
        side_file = _side_file(path, ending)
        if side_file.exists() and (not (head := _head(side_file)) or head.startswith(beginnings)):
            return True
    return _head(path).startswith(SQLITE)


def database_stamps(path: Path) -> tuple[Stamp | None, ...]:
    """Return the stamps of the files that a commit changes. In WAL mode that may be the -wal file alone."""
    wal = stamp_of(_side_file(path, "-wal"))
    # A reader that runs as root sets the owner of the -wal file, which counts as a change of its status.
    return stamp_of(path), wal and wal._replace(changed=0)


def read_database(path: Path, options: ReadOptions, records: list[Record] | None = None) -> Table:
    """Read the rows of one committed state of a database. If `records` is given, it receives them too."""
    try:
        import sqlite3
    except ImportError:
        raise DataError(f"{path} is a SQLite database, and this Python has no sqlite3; export it.") from None

    for reading in range(_READINGS):
        before, unlocked = database_stamps(path), _unlocked_access(path)
        try:
            uri = f"{path.resolve().as_uri()}?mode=ro{unlocked}"
            with within_memory(str(path)), closing(sqlite3.connect(uri, uri=True)) as connection:
                if unlocked:
                    connection.execute("PRAGMA locking_mode = EXCLUSIVE")  # which needs no -shm file
                if not (unlocked and reading):
                    table = _selected(connection, str(path), options, records)
                    if not unlocked or database_stamps(path) == before:
                        return table
                    del table
                    continue
                # A writer has come during a reading before. Copying takes far less time than a query.
                with closing(sqlite3.connect(":memory:")) as copy:
                    connection.backup(copy)
                    if database_stamps(path) == before:
                        return _selected(copy, str(path), options, records)
        except sqlite3.Error as error:
            if database_stamps(path) == before or reading == _READINGS - 1:
                # SQLite's own message could quote a cell.
                code = "_".join(getattr(error, "sqlite_errorname", "SQLITE_ERROR").split("_")[:2])
                remedy = _REMEDIES.get(code, "try the query in the sqlite3 shell")
                raise DataError(f"The database {path} cannot be read ({code}); {remedy}.") from None
    raise DataError(
        f"{path} kept changing while it was being read; have its writer keep its connection open."
    )


def _unlocked_access(path: Path) -> str:
    """Return the URI parameters for reading without locks, or nothing if SQLite's own locks will do.

    SQLite's locks in WAL mode need the -wal and -shm files, which are absent while no program has the
    database open. A read-only mount cannot make them. Elsewhere they would be left behind under the reader's
    name, where they could lock the writer out. A reading without locks counts only if no file has changed.
    """
    wal, shm, journal = (_side_file(path, ending).exists() for ending in SIDE_FILES)
    if wal:
        # Without locks SQLite would feel free to delete the -wal file, so the folder must not allow that.
        is_stranded = os.name == "posix" and not shm and not os.access(path.resolve().parent, os.W_OK)
        return "&vfs=unix-none" if is_stranded else ""
    is_in_wal_mode = not journal and _head(path)[18:20] == b"\2\2"
    return "&immutable=1" if is_in_wal_mode else ""


def _selected(connection: Connection, name: str, options: ReadOptions, records: list[Record] | None) -> Table:
    import sqlite3

    connection.text_factory = lambda text: text.decode(errors="backslashreplace")
    connection.execute("PRAGMA temp_store = MEMORY")  # a container may have nowhere to sort on disk
    query = options.query or _whole_table(connection, name, options.table)
    _allow_only_reading(connection)
    try:
        connection.execute(f"EXPLAIN {query}").close()  # this reads no row, so its errors quote no cell
    except (sqlite3.Error, ValueError) as error:
        if getattr(error, "sqlite_errorname", "").startswith(tuple(_REMEDIES)):
            raise
        raise DataError(
            f"The query cannot be run on {name} ({str(error).rstrip('.')}); "
            "give --query one SELECT statement that only reads."
        ) from None
    with closing(connection.execute(query)) as cursor:
        if not cursor.description:
            raise DataError(f"The query on {name} gives no columns; give --query a SELECT statement.")
        names = [tidy(column[0]) for column in cursor.description]
        size, line = max(_BLOCK_CELLS // len(names), 1), 1
        rows = cursor.fetchmany(size)
        builder = TableBuilder(
            names, Origin(name, "row"), notation_of(zip(*rows, strict=True), options.decimal)
        )
        if records is not None:
            records.clear()
        problems: dict[int, str] = {}
        while rows:
            fields: list[Sequence[object]] = list(zip(*rows, strict=True))
            for at, values in enumerate(fields):
                if bytes in set(map(type, values)) and any(binary := list(map(_is_binary, values))):
                    place = builder.origin.at(line + binary.index(True))
                    problems.setdefault(
                        at,
                        f"{place}, column {names[at]!r}: the value is a BLOB that is not text; "
                        "store it as a number, or leave the column out with --exclude.",
                    )
                    # One word stands for them all, so that images and the like take no memory.
                    fields[at] = ["BLOB" if _is_binary(value) else value for value in values]
            builder.add_values(range(line, line + len(rows)), fields)
            if records is not None:
                records += (Record(at, list(map(as_cell, row))) for at, row in enumerate(rows, line))
            line += len(rows)
            rows = cursor.fetchmany(size)
    table = builder.finish()
    columns = (replace(column, problem=problems.get(at, "")) for at, column in enumerate(table.columns))
    return replace(table, columns=tuple(columns))


def _is_binary(value: object) -> bool:
    """Whether a value is a BLOB that is not text. Python's sqlite3 stores a NumPy integer as one."""
    if not isinstance(value, bytes):
        return False
    try:
        return not value.decode().strip().isprintable()
    except UnicodeDecodeError:
        return True


def _whole_table(connection: Connection, name: str, chosen: str | None) -> str:
    """Return the query for all the rows of the chosen table, or of the only one, in their stored order."""
    kinds = dict(
        connection.execute(
            "SELECT name, type FROM sqlite_master "
            "WHERE type IN ('table', 'view') AND substr(name, 1, 7) != 'sqlite_' ORDER BY name"
        ).fetchall()
    )
    if not kinds:
        raise DataError(f"The database {name} has no table; check the path, or let its writer make one.")
    if chosen is None:
        found = [table for table, kind in kinds.items() if kind == "table"]
    else:
        found = [chosen] if chosen in kinds else [table for table in kinds if table.lower() == chosen.lower()]
    if len(found) != 1:
        lacking = "" if chosen is None else f"no table {chosen!r}, but "
        raise DataError(
            f"The database {name} has {lacking}{listing(list(kinds))}; choose with --table, or give --query."
        )
    # An index that covers every column would otherwise decide the order of the rows.
    return 'SELECT * FROM "{}" NOT INDEXED'.format(found[0].replace('"', '""'))


def _allow_only_reading(connection: Connection) -> None:
    """A read-only connection could still write other files, through ATTACH or VACUUM INTO."""
    import sqlite3

    reads = {sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE}

    def authorise(action: int, subject: str | None, *_: str | None) -> int:
        # SQLite asks for this when it sets up a function such as json_each. It lets no statement do it.
        is_set_up = (action, subject) == (sqlite3.SQLITE_UPDATE, "sqlite_master")
        return sqlite3.SQLITE_OK if action in reads or is_set_up else sqlite3.SQLITE_DENY

    connection.execute("PRAGMA query_only = ON")
    connection.setlimit(sqlite3.SQLITE_LIMIT_ATTACHED, 0)
    connection.set_authorizer(authorise)


def _side_file(path: Path, ending: str) -> Path:
    return Path(os.path.realpath(path) + ending)


def _head(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        return file.read(20)
    return b""
