"""The rows that an agent uses in one run: their version, and finding them again after a restart."""

from __future__ import annotations

import hmac
import json
import logging
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from walkfit_agent.site import stored_rows
from walkfit_agent.site.allowed_columns import AllowedColumns
from walkfit_agent.site.sources import Source, table_of
from walkfit_core import tables
from walkfit_core.errors import InputError
from walkfit_core.launches import launch_of
from walkfit_core.maths.models.objective import Objective
from walkfit_core.wire import coordinator_pb2 as pb

_log = logging.getLogger(__name__)


def unreadable(error: Exception) -> str:
    """Return what stands for the digest of rows that could not be read."""
    return f"{type(error).__name__} {error}"


@dataclass(frozen=True)
class Snapshots:
    """A device's access to its data, which gives each set of rows a version and can find them again."""

    source: Source
    #: The key of the digests. Only this device knows it, so nobody can test a guess at the rows against their
    #: digest. It is the same after a restart, and empty without TLS.
    key: bytes = b""
    #: Where a copy of the rows is kept during a run, for a source that does more than grow.
    folder: Path | None = None
    #: Every table that comes from here has only these columns, so no digest or copy depends on another.
    allowed: AllowedColumns | None = None
    #: For the latest launch, what its last run found: the digest of the rows, or `unreadable` of the error.
    last_taken: dict[str, str] = field(default_factory=dict)

    def read(self) -> tables.Table:
        """Return the rows as they are now."""
        return self.allowed.read(self.source) if self.allowed else table_of(self.source)

    def objective(self) -> Objective:
        if not isinstance(held := self.source(), Objective):
            raise InputError("It has a table, and serves no objective; start it with --objective.")
        return held

    def digest(self, run: str, content: bytes) -> str:
        """Return a keyed digest of `content`, which serves as the version of an objective."""
        return hmac.digest(
            self.key, f"walkfit objective {launch_of(run)}".encode() + content, "sha256"
        ).hex()[:32]

    def take(self, run: str, earlier: pb.Version) -> tuple[tables.Table, pb.Version]:
        """Return the rows of the `earlier` version if they can still be had, or else all the rows."""
        self.last_taken.clear()
        try:
            table, version = self._take(run, earlier)
        except Exception as error:
            self.last_taken[launch_of(run)] = unreadable(error)
            raise
        self.last_taken[launch_of(run)] = version.digest
        return table, version

    def _take(self, run: str, earlier: pb.Version) -> tuple[tables.Table, pb.Version]:
        if kept := self._stored_copy(run, earlier):
            return kept
        table = self.read()
        if first := self.first_rows(run, table, earlier):
            _log.info("Going on with the first %d of %d rows.", first.rows, table.rows, extra={"run": run})
            table = first
        if self.folder:
            stored_rows.write(self.folder, launch_of(run), table)
        return table, self.version(run, table)

    def _stored_copy(self, run: str, earlier: pb.Version) -> tuple[tables.Table, pb.Version] | None:
        """Return the stored copy whose digest is that of the `earlier` version, if there is one."""
        for kept in stored_rows.read(self.folder, launch_of(run)) if self.folder and earlier.digest else ():
            table = (
                self.allowed.view(kept) if self.allowed else kept
            )  # it may have been made under other rules
            if (version := self.version(run, table)).digest == earlier.digest:
                return table, version
        return None

    def first_rows(self, run: str, table: tables.Table, earlier: pb.Version) -> tables.Table | None:
        """Return the start of `table`, if that had the `earlier` version and the table has grown since."""
        if earlier.digest and 0 < (rows := self._enciphered(earlier.rows, earlier.digest)) < table.rows:
            first = table.take(slice(rows))
            # The later rows of a log may have brought new columns, which are empty in these.
            filled = tuple(column for column in first.columns if not column.is_empty)
            narrower = [replace(first, columns=filled)] if len(filled) < len(first.columns) else []
            for candidate in (first, *narrower):
                if self.version(run, candidate).digest == earlier.digest:
                    return candidate
        return None

    def discard(self) -> None:
        """Remove the stored copies, because the run is over."""
        if self.folder:
            stored_rows.remove(self.folder)

    def version(self, run: str, table: tables.Table) -> pb.Version:
        """Return the version of `table`, which is the same for the same rows throughout one launch."""
        digest = hmac.new(self.key, f"walkfit rows {launch_of(run)}".encode(), "sha256")
        for column in table.columns:
            digest.update(json.dumps([column.name, sorted(column.words), column.categorical]).encode())
            digest.update(np.where(np.isnan(column.numbers), np.nan, column.numbers).astype("<f8").data)
            if column.codes is not None:
                # Words are numbered as they were met, which need not be the same at each reading.
                rank = {word: place for place, word in enumerate(sorted(column.words))}
                digest.update(np.array([*map(rank.get, column.words), -1], "<i4")[column.codes].data)
            if (variants := column.numerals.variants(column.numbers)) is not None:
                digest.update(variants.astype("<i4").data)
        name = digest.hexdigest()[:32]
        return pb.Version(rows=self._enciphered(table.rows, name), digest=name)

    def name_rows(self, run: str, exact: str) -> str:
        """Return a `Version.used` for the rows whose `Fingerprint.exact` this is."""
        return hmac.digest(self.key, f"walkfit contents {launch_of(run)} {exact}".encode(), "sha256").hex()[
            :32
        ]

    def _enciphered(self, rows: int, digest: str) -> int:
        """Encipher or decipher a count of rows, by XOR with a pad that is derived from their digest."""
        return rows ^ int.from_bytes(hmac.digest(self.key, f"walkfit count {digest}".encode(), "sha256")[:8])
