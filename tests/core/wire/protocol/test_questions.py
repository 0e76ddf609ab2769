"""The table of questions, held against the protos and against what an agent does with it."""

import json
from dataclasses import replace
from functools import reduce

import pytest

from tests.agent.secure_aggregation.test_masking import PREPARE, Device, circle_of, fleet
from walkfit_agent.audit.audit_file import AuditFile
from walkfit_agent.audit.auditor import Auditor
from walkfit_agent.failover import authorisation
from walkfit_agent.secure_aggregation.masking import Masker
from walkfit_agent.site.site import Site
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.questions import COMMANDS, QUESTIONS, STANDING, Standby
from walkfit_core.wire.tls.security import COORDINATOR

ORDERS = pb.Order.DESCRIPTOR.oneofs_by_name["content"].fields
SURVEY = pb.Survey(plan=1, point=[0, 0])


def test_every_order_is_declared_once():
    assert sorted([*QUESTIONS, *COMMANDS]) == sorted(field.name for field in ORDERS)


@pytest.mark.parametrize("kind", QUESTIONS)
def test_a_declaration_names_things_that_exist(kind):
    question = QUESTIONS[kind]
    owner, method = question.handler.split(".")
    assert callable(getattr({"Site": Site, "Masker": Masker}[owner], method))
    assert question.rests_on in (*STANDING, *QUESTIONS) or kind == "describe"
    assert set(question.unmasked) <= set(pb.Report.DESCRIPTOR.fields_by_name)
    for each in question.sums:
        assert each.path.split(".")[0] not in question.unmasked
        fields = reduce(getattr, each.path.split("."), pb.Report()).DESCRIPTOR.fields_by_name
        assert set(each.standardised) <= set(fields)
        for field in fields.values():  # a repeated total is written back as doubles
            single = () if field.is_repeated else (field.TYPE_UINT64, field.TYPE_BYTES)
            assert field.type in (field.TYPE_DOUBLE, *single)


def test_only_these_fields_leave_a_private_run_unmasked():
    """docs/reference/privacy.md accounts for each of them."""
    unmasked = {field for question in QUESTIONS.values() for field in question.unmasked}
    assert unmasked == {"description", "version", "card", "changes", "min_sites", "suspicions", "done"}


def allowed(charter, run):
    empty = {field.name: {} if field.message_type else "" for field in ORDERS}
    return {kind for kind in empty if authorisation.allows(charter, pb.Order(**{kind: empty[kind]}), run)}


def test_a_standby_leader_draws_nothing_from_a_run_that_was_not_delegated(monkeypatch):
    harmless, charter = {"pace", "ping", "finish", "grant", "left_out"}, pb.Charter(launch="job")
    assert allowed(pb.Charter(), "") == harmless
    assert allowed(charter, "other-1") == {*harmless, "model", "recall"}
    assert {"survey", "probe"} <= allowed(charter, "job-1")
    monkeypatch.setitem(QUESTIONS, "survey", replace(QUESTIONS["survey"], standby=Standby.NEVER))
    monkeypatch.delitem(QUESTIONS, "probe")
    assert not {"survey", "probe"} & allowed(charter, "job-1")


@pytest.fixture
def device(tmp_path):
    """An audited agent that holds a private plan."""
    device = Device("a", auditor=Auditor(AuditFile(tmp_path / "audit"), "a"))
    device.describe()
    device.join(circle_of([device, *fleet("bc")]))
    device.ask(prepare=PREPARE)
    assert device.ask(survey=SURVEY).HasField("masked")
    return device


def test_an_undeclared_order_is_refused_and_the_audit_says_so(device, monkeypatch, tmp_path):
    monkeypatch.delitem(QUESTIONS, "survey")
    assert "does not declare" in device.ask(survey=SURVEY).refusal.message
    line = json.loads((tmp_path / "audit").read_text().splitlines()[-1])
    assert (line["event"], line["order"], line["rule"]) == ("refusal", "survey", "undeclared")


@pytest.mark.parametrize(
    "answer",
    [pb.Report(product={"value": [1]}), pb.Report(done={}, version={"rows": 20})],
    ids=["another question's sum", "a field beside an unmasked answer"],
)
def test_an_undeclared_answer_does_not_leave_a_private_run(device, monkeypatch, answer):
    monkeypatch.setattr(Site, "prepare", lambda site, order: answer)
    assert "cannot be masked" in device.ask(prepare=PREPARE).refusal.message


def test_an_order_of_a_later_release_is_ignored(device):
    before = len(device.reports)
    device.control.on_order(COORDINATOR, pb.Order.FromString(b"\x08\x07\xfa\x3f\x00"))  # id 7, and field 1023
    assert len(device.reports) == before
    assert device.ask(survey=SURVEY).HasField("masked")
