"""The SQLite file: its tables, and the checks made on opening it."""

import sqlite3
from pathlib import Path

from walkfit_core.errors import InputError

APPLICATION_ID = int.from_bytes(b"walk")
FORMAT_VERSION = 1

_TABLES = (
    # `began` and `heard` are Unix times by the collector's clock. Every `seconds` is the run's own.
    """CREATE TABLE runs (
        run INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, began REAL NOT NULL, heard REAL NOT NULL,
        seconds REAL NOT NULL, largest_fleet INTEGER NOT NULL, coarseness INTEGER NOT NULL DEFAULT 0)""",
    # `body` is a RunEvent. Of the events that share a kind and a key, only the newest is kept.
    """CREATE TABLE events (
        run INTEGER NOT NULL, kind TEXT NOT NULL, key TEXT NOT NULL, seconds REAL NOT NULL,
        body BLOB NOT NULL, UNIQUE (run, kind, key))""",
    # One incarnation of one agent. `spans` is JSON; `links` is an AgentBatch with only link_vectors set.
    """CREATE TABLE tracks (
        track INTEGER PRIMARY KEY, run INTEGER NOT NULL, agent TEXT NOT NULL, incarnation TEXT NOT NULL,
        heard REAL NOT NULL, seconds REAL NOT NULL,
        hops INTEGER NOT NULL, vectors INTEGER NOT NULL, bytes INTEGER NOT NULL,
        spans TEXT NOT NULL, links BLOB NOT NULL, UNIQUE (run, agent, incarnation))""",
    # A track's last sample in each slot of time. `estimate` is little-endian doubles.
    """CREATE TABLE samples (
        run INTEGER NOT NULL, slot INTEGER NOT NULL, track INTEGER NOT NULL, seconds REAL NOT NULL,
        plan INTEGER NOT NULL, hops INTEGER NOT NULL, vectors INTEGER NOT NULL, bytes INTEGER NOT NULL,
        sketched INTEGER NOT NULL, estimate BLOB NOT NULL, UNIQUE (run, slot, track))""",
)


class DiskError(InputError):
    """The file is a fit place for a database, but its disk is full or failing."""


def connect(path: Path | None) -> sqlite3.Connection:
    """Open or create a collector's database. A file that is refused is left as it was."""
    try:
        connection = sqlite3.connect(
            ":memory:" if path is None else path.absolute(), isolation_level=None, check_same_thread=False
        )
        try:
            _prepare(connection, path)
        except BaseException:
            connection.close()
            raise
    except sqlite3.Error as error:
        match error.sqlite_errorcode & 0xFF:
            case sqlite3.SQLITE_NOTADB:
                raise _foreign(path) from None
            case sqlite3.SQLITE_CORRUPT:
                raise _damaged(path) from None
            case sqlite3.SQLITE_FULL | sqlite3.SQLITE_IOERR:
                raise DiskError(unwritable(path, error)) from None
            case _:
                raise InputError(
                    f"Cannot write the database {path} ({error}); choose a file in a writable folder."
                ) from None
    return connection


def unwritable(path: Path | None, error: sqlite3.Error) -> str:
    return f"Cannot write the database {path} ({error}); check its disk, or choose another file."


def _prepare(connection: sqlite3.Connection, path: Path | None) -> None:
    def ask(query: str) -> object:
        return connection.execute(query).fetchone()[0]

    with connection:
        connection.execute("BEGIN IMMEDIATE")
        application, version = ask("PRAGMA application_id"), ask("PRAGMA user_version")
        tables = ask("SELECT count(*) FROM sqlite_master WHERE type = 'table'")
        if (application, version, tables) == (0, 0, 0):
            for table in _TABLES:
                connection.execute(table)
        elif application != APPLICATION_ID:
            raise _foreign(path)
        elif version != FORMAT_VERSION:
            raise InputError(
                f"The database {path} has format {version}, and this walkfit reads format {FORMAT_VERSION}; "
                "upgrade walkfit or choose another file."
            )
        elif ask("PRAGMA quick_check(1)") != "ok" or not _has_tables(connection):
            raise _damaged(path)
        # Written on every opening, so that a read-only file is refused now and not at the first batch.
        connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = NORMAL")  # a power cut may cost the last batches, never the file
    connection.execute(f"PRAGMA journal_size_limit = {8 * 2**20}")


def _has_tables(connection: sqlite3.Connection) -> bool:
    names = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
    return names >= {"runs", "events", "tracks", "samples"}


def _foreign(path: Path | None) -> InputError:
    return InputError(f"{path} is not a walkfit database; choose another file.")


def _damaged(path: Path | None) -> InputError:
    return InputError(
        f"The database {path} is damaged; move it away, and the collector will start a new one."
    )
