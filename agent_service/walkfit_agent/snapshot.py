"""The rows that an agent uses in one run."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from walkfit_agent.sources import Source
from walkfit_core import tables
from walkfit_core.wire import coordinator_pb2 as pb


@dataclass(frozen=True)
class Snapshots:
    source: Source
    key: bytes = b""
    folder: Path | None = None

    def take(self, run: str, earlier: pb.Version) -> tuple[tables.Table, pb.Version | None]:
        return self.source(), None
