"""--audit: every answer has its line first, and with no line there is no answer."""

import errno
import json
import os
import threading
from collections import Counter

import grpc
import numpy as np
import pytest

import walkfit
from tests import pooled
from tests.coordinator.failover.test_deputies import Story
from tests.coordinator.stories import FRAMES, NAMES, assert_right, play, world_of
from tests.fleet import WALKFIT, free_address, wait_for
from tests.schedules import File
from walkfit.certs import issue
from walkfit_agent.audit.audit_file import AuditFile
from walkfit_agent.audit.auditor import Auditor
from walkfit_agent.site.rules import Rules
from walkfit_core.errors import InputError
from walkfit_core.wire.agent_pb2 import ModelRequest
from walkfit_core.wire.agent_pb2_grpc import AgentStub

#: The reports that owe nothing to the rows.
SIGNS = {"heartbeat", "done", "stuck", "dial_me", "refusal"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "audit.jsonl"


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def kind_of(report):
    kind = report.WhichOneof("content")
    return report.findings.WhichOneof("answer") if kind == "findings" else kind


def audited(world, path, name="site0"):
    """Counts what `name` sends, and requires that its line is in the file by then."""
    world.auditors[name], sent = Auditor(AuditFile(path), name), Counter()

    def on_report(sender, report):
        if sender == name and (kind := kind_of(report)) not in SIGNS:
            sent[kind] += 1
            written = Counter(line.get("answer") for line in lines(path))
            assert written["vectors"] if kind == "checkpoint" else written[kind] >= sent[kind], kind

    def on_frame(sender, recipient, frame):
        if sender == name and frame.HasField("token"):
            sent["token"] += 1
            (epoch,) = [line for line in lines(path) if line.get("epoch") == frame.token.epoch][-1:]
            assert recipient in epoch["neighbours"]

    world.on_report, world.on_frame = on_report, on_frame
    return sent


def test_each_answer_has_its_line_before_it_leaves_and_no_line_has_a_value(path):
    frames = [frame.assign(ward=np.where(frame.index % 2, "east", "west")) for frame in FRAMES]
    sent = audited(world := world_of(frames), path)
    result = play(world)
    assert result.coefficients == pytest.approx(play(world_of(frames)).coefficients, rel=1e-9)
    assert {"description", "moments", "reading", "examined", "token"} <= set(sent)
    first, *later = lines(path)
    assert (first["order"], first["labels_of"]) == ("describe", ["ward"])
    same = {"format": "walkfit-audit", "version": 1, "agent": "site0", "run": first["run"], "target": "y"}
    same |= {"asker": "coordinator", "certified": False, "columns": ["y", "x0", "x1", "x2", "ward"]}
    assert all(line == line | same | {"loss": "squared"} for line in later)
    assert "west" not in path.read_text()
    assert not any(isinstance(value, float) for line in later for value in line.values())


def test_the_record_notices_an_answer_that_has_no_line(path):
    audited(world := world_of(), path)
    del world.auditors["site0"]
    with pytest.raises(AssertionError, match="description"):
        play(world)


@pytest.mark.parametrize("order", ["describe", "measure", "survey", "epoch", "check"])
def test_an_answer_whose_line_cannot_be_synced_is_refused(path, monkeypatch, order):
    def fsync(descriptor):
        if lines(path) and lines(path)[-1]["order"] == order:
            os.truncate(path, path.read_bytes().rstrip().rfind(b"\n") + 1)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    audited(world := world_of(), path)
    result = play(world)
    assert result.status == "failed"
    assert "site0: Its --audit file cannot be written (No space left on device)" in result.reason


def test_a_change_that_could_not_be_recorded_is_reported_once_it_can_be(tmp_path):
    (folder := tmp_path / "log").mkdir()
    file = File(FRAMES[0], 40)
    story = Story(pooled.sources(FRAMES) | {"site0": file}, follow=5)
    sent, counts = audited(story.world, folder / "audit.jsonl"), []
    story.play(
        (40, lambda: (folder.rename(tmp_path / "away"), file.grow(), file.grow())),
        (60, lambda: (counts.append(sent["changed"]), (tmp_path / "away").rename(folder))),
        seconds=110,
    )
    assert (counts, sent["changed"]) == ([0], 1)
    story.assert_all_hold_the_fit()


def test_a_deputy_is_named(path):
    story = Story()
    audited(story.world, path, "site5")
    story.play((3, story.world.kill_coordinator), seconds=70)
    story.assert_all_hold_the_fit()
    askers = list(dict.fromkeys((line["asker"], line["role"]) for line in lines(path)))
    assert askers == [("coordinator", "coordinator"), (story.leaders[-1], "deputy")]


def test_a_refusal_is_recorded_with_its_rule(path):
    audited(world := world_of(), path)
    world.rules["site0"] = Rules(min_rows=51)
    assert_right(play(world), NAMES[1:])
    assert [(line["event"], line["rule"]) for line in lines(path)] == [("refusal", "min-rows")]


def test_the_file_is_private_and_outlasts_rotation_and_a_torn_line(path):
    path.write_bytes(torn := b'{"format": "walk')
    path.chmod(0o644)
    file = AuditFile(path)
    file.begin({"n": 1})
    rotated = path.rename(path.with_suffix(".1"))
    file.append({"n": 2})
    first, second = rotated.read_bytes().splitlines()
    assert (first, json.loads(second)["n"], [line["n"] for line in lines(path)]) == (torn, 1, [2])
    assert {each.stat().st_mode & 0o777 for each in (path, rotated)} == {0o600}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent/audit", "No such file"),
        ("", "not an audit file"),
        ("notes", "not an audit file"),
        ("model", "data or model"),
    ],
)
def test_a_path_that_will_not_do_is_refused_at_the_start(tmp_path, name, message):
    (tmp_path / "notes").write_text("Mine.\n")
    with pytest.raises(InputError, match=message):
        walkfit.start_agent(
            "a", FRAMES[0], coordinator=free_address(), audit=tmp_path / name, model_out=tmp_path / "model"
        )
    assert (tmp_path / "notes").read_text() == "Mine.\n"


def test_the_rules_and_the_audit_hold_under_either_coordinator(fleet, released, tmp_path, path):
    frames = [frame.assign(x2=frame.index % 2) for frame in FRAMES[:3]]
    files = pooled.write([frames[0].assign(salary=7)], tmp_path)
    flags = ["--allow-columns", "x0,x1,x2,y", "--min-cell", 3, "--audit", path]
    guarded, address = fleet.agent("site0", files["site0"], *flags), fleet.coordinator_address
    with (
        walkfit.start_agent("site1", frames[1], coordinator=address),
        walkfit.start_agent(
            "site2", frames[2].assign(x2=np.arange(30) == 4), coordinator=address, min_cell=3
        ),
    ):
        for program in (released, WALKFIT):
            result = fleet.coordinator(3, "--target", "y", program=program).result()
            assert (result["status"], result["agents"]) == ("converged", ["site0", "site1"])
            assert "--min-cell is 3" in result["reasons_missing"]["site2"]
            assert pooled.error(result, frames[:2]) <= 1e-6
        prying = fleet.coordinator(3, "--target", "salary", "--features", "x0", program=released)
        assert prying.process.wait(90) == 2
        wait_for(lambda: lines(path)[-1].get("rule") == "allow-columns")
    start, *rest = lines(path)
    assert start["rules"] == {
        "allow-columns": ["x0", "x1", "x2", "y"],
        "min-cell": 3,
        "min-rows": 0,
        "min-sites": 0,
        "no-formulas": False,
        "no-tokens": False,
        "private": False,
    }
    assert len({line["run"] for line in rest if line.get("neighbours") == ["site1"]}) == 2

    with grpc.insecure_channel(guarded.address, [("grpc.enable_http_proxy", 0)]) as channel:
        path.unlink()
        path.mkdir()
        with pytest.raises(grpc.RpcError, match="--audit file cannot be written"):
            AgentStub(channel).GetModel(ModelRequest(), timeout=30)
        path.rmdir()
        assert AgentStub(channel).GetModel(ModelRequest(), timeout=30).document
    assert [(line["asker"], line["answer"]) for line in lines(path)] == [(None, "model")]


def test_a_certificate_vouches_for_the_asker_and_no_line_is_synced_on_the_event_loop(
    fleet, tmp_path, path, monkeypatch
):
    issue(certs := tmp_path / "certs", ["coordinator", "a", "b"])
    threads, address = [], fleet.coordinator_address
    with (
        walkfit.start_agent("a", FRAMES[0], coordinator=address, tls=certs / "a", audit=path),
        walkfit.start_agent("b", FRAMES[1], coordinator=address, tls=certs / "b"),
    ):
        monkeypatch.setattr(os, "fsync", lambda descriptor: threads.append(threading.current_thread().name))
        result = fleet.coordinator(2, "--target", "y", "--tls", certs / "coordinator").result()
    assert result["status"] == "converged"
    assert {(line["asker"], line["certified"]) for line in lines(path)[1:]} == {("coordinator", True)}
    assert threads == ["walkfit-compute"] * (len(lines(path)) - 1)


def test_a_mount_that_refuses_chmod_keeps_the_audit_with_a_warning(path, monkeypatch, caplog):
    def refuse(path, mode):
        raise PermissionError(1, "Operation not permitted")

    path.touch(0o644)
    monkeypatch.setattr(type(path), "chmod", refuse)
    AuditFile(path).begin({"n": 1})
    assert ([line["n"] for line in lines(path)], "Other users may" in caplog.text) == ([1], True)
