"""The SQLite file: its tables, their migrations, and the checks made on opening it."""

import sqlite3
from pathlib import Path
from typing import Any

from walkfit_collector import counters
from walkfit_core.errors import InputError

APPLICATION_ID = int.from_bytes(b"walk")

_FORMAT_1 = (
    # `began` and `heard` are Unix times by the collector's clock. Every `seconds` is by the run's own clock.
    """CREATE TABLE runs (
        run INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, began REAL NOT NULL, heard REAL NOT NULL,
        seconds REAL NOT NULL, largest_fleet INTEGER NOT NULL, coarseness INTEGER NOT NULL DEFAULT 0)""",
    # `body` is a RunEvent. Of the events that share a kind and a key, only the newest is kept.
    """CREATE TABLE events (
        run INTEGER NOT NULL, kind TEXT NOT NULL, key TEXT NOT NULL, seconds REAL NOT NULL,
        body BLOB NOT NULL, UNIQUE (run, kind, key))""",
    # A track is one incarnation of an agent, from a start to the next restart. `spans` is JSON, and `links`
    # is an AgentBatch with only link_vectors set.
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

_FORMAT_2 = (
    # `current` is the leader's latest run, which became current at the Unix time `since`. `settled` is the
    # last run to finish. `leaders` is JSON: pairs of a Unix time and the name of the leader from then on.
    """CREATE TABLE launches (
        launch INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, current INTEGER, since REAL NOT NULL,
        settled INTEGER, followed INTEGER NOT NULL DEFAULT 0, ended INTEGER NOT NULL DEFAULT 0,
        leaders TEXT NOT NULL DEFAULT '[]')""",
    # A summary of a converged run, kept after the run is deleted. `number` counts from 0, and `terms` is
    # JSON.
    """CREATE TABLE models (
        launch INTEGER NOT NULL, number INTEGER NOT NULL, run TEXT NOT NULL, made REAL NOT NULL,
        leader TEXT NOT NULL, agents INTEGER NOT NULL, row_count INTEGER NOT NULL, hops INTEGER NOT NULL,
        terms TEXT NOT NULL, UNIQUE (launch, number), UNIQUE (launch, run))""",
    "ALTER TABLE runs ADD COLUMN launch INTEGER",
    "CREATE INDEX runs_by_launch ON runs (launch)",
    "INSERT INTO launches (launch, id, current, since) SELECT run, id, run, began FROM runs",
    "UPDATE runs SET launch = run",
)

_FORMAT_3 = (
    # A launch's latest status, which came at the Unix time `heard`. `launch` and `event` are ids, and `body`
    # is an AgentList.
    """CREATE TABLE fleets (
        launch TEXT NOT NULL UNIQUE, event TEXT NOT NULL, heard REAL NOT NULL, body BLOB NOT NULL)""",
    # The counts of runs that have been deleted. `agent` is empty for a counter of the whole fleet.
    """CREATE TABLE retired (
        counter TEXT NOT NULL, agent TEXT NOT NULL, value REAL NOT NULL, UNIQUE (counter, agent))""",
    # Whether a run adds to the counters, and the highest totals that its leader has sent.
    *(
        f"ALTER TABLE runs ADD COLUMN {column} INTEGER NOT NULL DEFAULT 0"
        for column in ("counted", "hops", "vectors", "bytes", "control_bytes", "relayed_bytes")
    ),
    "UPDATE runs SET counted = 1",
)

#: For each format: the statements that migrate to it from the one before, and the tables that they add.
_FORMATS = (
    (_FORMAT_1, {"runs", "events", "tracks", "samples"}),
    (_FORMAT_2, {"launches", "models"}),
    (_FORMAT_3, {"fleets", "retired"}),
)
FORMAT_VERSION = len(_FORMATS)


class DiskError(InputError):
    """An error for a database whose path is valid, but whose disk is full or failing."""


def connect(path: Path | None) -> sqlite3.Connection:
    """Open, create or migrate a collector's database. A file that is refused is left as it was."""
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
                raise _not_a_walkfit_database(path) from None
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
    def ask(query: str) -> Any:
        return connection.execute(query).fetchone()[0]

    with connection:
        connection.execute("BEGIN IMMEDIATE")
        application, version = ask("PRAGMA application_id"), ask("PRAGMA user_version")
        tables = ask("SELECT count(*) FROM sqlite_master WHERE type = 'table'")
        new = (application, version, tables) == (0, 0, 0)
        if not new and application != APPLICATION_ID:
            raise _not_a_walkfit_database(path)
        if not new and not 0 < version <= FORMAT_VERSION:
            raise InputError(
                f"The database {path} has format {version}, and this walkfit reads format {FORMAT_VERSION}; "
                "upgrade walkfit or choose another file."
            )
        if ask("PRAGMA quick_check(1)") != "ok" or not _has_tables(connection, version):
            raise _damaged(path)
        for statements, _ in _FORMATS[version:]:
            for statement in statements:
                connection.execute(statement)
        if version < 3:
            counters.note_stored(connection)
        # Written on every opening, so that a read-only file is refused now and not at the first batch.
        connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = NORMAL")  # a power cut may cost the last batches, never the file
    connection.execute(f"PRAGMA journal_size_limit = {8 * 2**20}")


def _has_tables(connection: sqlite3.Connection, version: int) -> bool:
    names = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
    return all(names >= tables for _, tables in _FORMATS[:version])


def _not_a_walkfit_database(path: Path | None) -> InputError:
    return InputError(f"{path} is not a walkfit database; choose another file.")


def _damaged(path: Path | None) -> InputError:
    return InputError(
        f"The database {path} is damaged; move it away, and the collector will start a new one."
    )
