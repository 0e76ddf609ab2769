"""Records each answer in the audit file. An answer leaves the device only after its line is on disk."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from walkfit_agent.audit.audit_file import AuditFile
from walkfit_agent.runtime.processor import RefusedError
from walkfit_agent.site.rules import Rules
from walkfit_core.errors import InputError
from walkfit_core.model import Model
from walkfit_core.tables import Layout
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import questions
from walkfit_core.wire.protocol.questions import Entry, audit_subject
from walkfit_core.wire.protocol.suspicions import TARGET_CODINGS
from walkfit_core.wire.tls.security import COORDINATOR

T = TypeVar("T")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Auditor:
    """The writer of an agent's audit lines: who asked what, and what kind of answer they got.

    Writing a line waits for the disk, so it must not be done on the event loop.
    """

    file: AuditFile
    agent: str
    #: Whether the agent has TLS, under which a certificate vouches for every name that it deals with.
    certified: bool = False
    #: The agent's own --collector, which overrides a leader's.
    collector: str | None = None

    def begin(self, rules: Rules) -> None:
        """Record that the agent has started under these rules. Raises InputError for an unusable file."""
        columns = rules.columns.names if rules.columns else None
        held = {"allow-columns": columns, "min-cell": rules.least_cell, "min-rows": int(rules.min_rows)}
        held |= {
            "private": rules.private,
            "no-formulas": rules.no_formulas,
            "no-tokens": rules.no_tokens,
            "min-sites": int(rules.min_sites or 0),
        }
        self.file.begin({"agent": self.agent, "event": "start", "rules": held})

    def asked(self, leader: str, run: str, order: pb.Order, collector: str = "") -> Entry:
        """Return the keys that say who asked what. `collector` is the one that the leader has named."""
        role = "coordinator" if leader == COORDINATOR else "deputy"
        entry = self._asker(leader, role) | {"run": run, "order": order.WhichOneof("content")}
        if declared := questions.declaration(order):
            entry |= declared.audit(order)
        if order.HasField("epoch"):
            entry["collector"] = (self.collector or collector) if collector else None
        return entry

    def write_model(self, caller: str | None, model: Model) -> None:
        """Record that a member has fetched the model. Without TLS the `caller` has no name."""
        about = audit_subject(model.layout, model.loss)
        self.write(self._asker(caller, "member") | {"order": "get-model", **about, "answer": "model"})

    def cover(
        self, asked: Entry, work: Callable[[], T], held: Callable[[], tuple[Layout, str] | None]
    ) -> Callable[[], T]:
        """Wrap `work` so that its answer or its refusal is recorded before it returns or raises.

        `held` returns the layout and the loss that the site works with, for an order that names none.
        """

        def covered() -> T:
            entry = asked
            if "target" not in asked and (subject := held()):
                entry = asked | audit_subject(*subject)
                if (
                    question := questions.QUESTIONS.get(str(asked["order"]))
                ) and not question.audit_lists_columns:
                    del entry["columns"]
            try:
                result = work()
            except Exception as error:
                self.write(entry | _refusal(error))
                raise
            self.write(entry | _answer(result) | _suspected(result))
            return result

        return covered

    def write(self, entry: Entry) -> None:
        """Append a line. If that fails, raise RefusedError, which is sent in place of the answer."""
        try:
            self.file.append({"agent": self.agent, "event": "answer", **entry})
        except OSError as error:
            cause = error.strerror or type(error).__name__
            _log.error(
                "Cannot write to %s (%s), so the answer is withheld.",
                self.file.path,
                cause,
                extra={"agent": self.agent},
            )
            raise RefusedError(
                pb.Refusal.FAULT,
                f"Its --audit file cannot be written ({cause}), so it gives no answer; "
                "have the site's owner mend that.",
            ) from None

    def _asker(self, name: str | None, role: str) -> Entry:
        return {"asker": name, "role": role, "certified": self.certified}


def _refusal(error: Exception) -> Entry:
    if isinstance(error, RefusedError) and error.rule:
        return {"event": "refusal", "rule": error.rule}
    cause = pb.Refusal.BAD_INPUT if isinstance(error, InputError | MemoryError) else pb.Refusal.FAULT
    cause = error.cause if isinstance(error, RefusedError) else cause
    return {"event": "refusal", "cause": pb.Refusal.Cause.Name(cause).lower().replace("_", "-")}


def _suspected(result: object) -> Entry:
    found = result.suspicions if isinstance(result, pb.Report) else ()
    names = [each.column for each in found if each.kind not in TARGET_CODINGS.values()]
    return {"suspect_columns": names} if names else {}


def _answer(result: object) -> Entry:
    if not isinstance(result, pb.Report):  # it is an epoch, which is about to open
        return {"answer": "vectors"}
    match kind := result.WhichOneof("content"):
        case "description":
            columns = result.description.columns
            return {
                "answer": kind,
                "columns": [column.name for column in columns],
                "labels_of": [column.name for column in columns if column.levels],
            }
        case "findings":
            return {"answer": result.findings.WhichOneof("answer")}
    return {"answer": kind}
