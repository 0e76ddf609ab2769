"""What an agent knows of its own health, for its log and for the operator's status."""

from __future__ import annotations

import hashlib
import json
import logging
import os
import socket
import uuid
from collections.abc import Callable
from pathlib import Path

from walkfit_core.wire import coordinator_pb2 as pb

#: Set in a hardware address that the system could not find, and has drawn at random instead.
_RANDOM_ADDRESS = 1 << 40

_log = logging.getLogger(__name__)


class DataProblem:
    """The reason for which the agent could not take part in the last run that asked for its data."""

    def __init__(self, about: Callable[[], dict[str, str]]) -> None:
        """`about` gives the run and the agent, for the log."""
        self.reason = ""
        self._about = about
        #: A followed job meets the same problem at each refit, and it is logged only once.
        self._logged = ""

    def on_report(self, report: pb.Report) -> None:
        """Note the data problem that an outgoing report shows, or that there is none any more."""
        if report.refusal.cause in (pb.Refusal.BAD_INPUT, pb.Refusal.DECLINED):
            self.note(report.refusal.message)
        elif report.HasField("description"):
            self.reason = ""

    def note(self, reason: str) -> None:
        self.reason = reason
        if reason != self._logged:
            self._logged = reason
            _log.warning("This agent takes no part in the run. %s", reason, extra=self._about())

    def on_plan(self) -> None:
        """Clear the problem, because the agent has been included in a plan."""
        if self._logged:
            _log.info("This agent takes part again.", extra=self._about())
        self.reason = self._logged = ""


def device_id(*paths: Path | None) -> str:
    """Return a hash that is the same when an agent restarts, and differs on a copy of its device or files."""
    hardware = uuid.getnode()
    places = [path and os.path.realpath(path) for path in paths]
    facts = [socket.gethostname(), 0 if hardware & _RANDOM_ADDRESS else hardware, *places]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]
