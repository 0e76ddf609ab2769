"""The model on a device, and the charter beside it."""

import json
import shutil
import threading
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import pytest

from tests import pooled, schedules
from tests.agent.failover.test_authorisation import MODEL
from tests.fleet import free_address, wait_for
from walkfit import InputError, background, start_agent
from walkfit_agent.control.held_model import Copy, HeldModel
from walkfit_agent.failover.delegation_store import DelegationStore
from walkfit_agent.failover.leader_election import LeaderElection
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.server.service import coordinating
from walkfit_core.model import Model, digest_of
from walkfit_core.wire.tls.security import Security

FRAMES = pooled.generate([40, 60])
OTHER = replace(MODEL, intercept=7.0)


def copy(model, taken, run="job-1", agent="north"):
    return Copy(model, taken, agent, run, "coordinator", 1.8e9)


@pytest.mark.parametrize("run", ["job-2", ""], ids=["this release's leader", "a released leader"])
def test_an_older_model_never_replaces_a_newer_even_after_a_restart_with_the_clock_set_back(tmp_path, run):
    path, heard = tmp_path / "model.json", []
    held = HeldModel(path, heard.append, clock=lambda: 2e9)
    older, newer = held.next_taken(), held.next_taken()
    held.offer(copy(MODEL, newer), {})
    held = HeldModel(path, heard.append, clock=lambda: 1e9)
    with pytest.raises(InputError, match="rows that it read later"):
        held.offer(copy(OTHER, older, run), {})
    with pytest.raises(InputError, match="not converged"):
        held.offer(copy(replace(OTHER, status="diverged"), held.next_taken(), run), {})
    held.offer(copy(MODEL, newer), {})
    assert [held.model] == [Model.load(path)] == heard == [MODEL]
    held.offer(copy(OTHER, held.next_taken(), run), {})
    assert Model.load(path) == OTHER


@pytest.mark.parametrize(
    ("stored", "offered"),
    [
        (copy(MODEL, 9, run="bench"), copy(OTHER, 5)),
        (copy(MODEL, 9, agent="south"), copy(OTHER, 5)),
        (Copy(MODEL, 9), copy(OTHER, 5)),
        (copy(MODEL, 9), copy(OTHER, 0)),
        (copy(MODEL, 9), Copy(OTHER, 0)),
    ],
    ids=["another job's", "another device's", "a released agent's", "rows of no date", "a released leader's"],
)
def test_a_model_that_cannot_be_shown_to_be_newer_gives_way(tmp_path, stored, offered):
    (path := tmp_path / "model.json").write_text(stored.dump())
    HeldModel(path).offer(offered, {})
    assert Model.load(path) == OTHER


def test_the_status_is_that_of_the_file_whoever_has_changed_it(tmp_path):
    held = HeldModel(path := tmp_path / "model.json")
    held.offer(copy(MODEL, 1), {})
    OTHER.save(path)
    held.look({})
    assert (held.model, held.holding().digest, held.holding().provenance.run) == (OTHER, digest_of(OTHER), "")
    path.unlink()
    held.look({})
    assert Model.load(path) == OTHER


def test_a_file_that_has_taken_the_models_place_is_not_overwritten(tmp_path):
    held = HeldModel(path := tmp_path / "model.json")
    path.write_text("notes")
    with pytest.raises(InputError, match="not a walkfit model"):
        held.offer(copy(MODEL, 1), {})
    assert (path.read_text(), held.model, held.holding().digest) == ("notes", MODEL, "")
    assert "not a walkfit model" in held.holding().problem
    path.unlink()
    held.catch_up({})
    assert (held.holding().digest, held.holding().problem) == (digest_of(MODEL), "")


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("absent/model.json", "a folder that exists"),
        ("/proc/model.json", "can write to"),
        (".", "is not a file"),
        ("site1.csv", "not a walkfit model, so it is left as it is"),
        ("site0.csv", "is this agent's data"),
    ],
)
def test_a_bad_place_for_the_model_is_refused_at_the_start(name, complaint, tmp_path):
    files = pooled.write(FRAMES, tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(InputError, match=complaint):
        start_agent("site0", files["site0"], coordinator=free_address(), model_out=tmp_path / name)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_callback_that_blocks_and_fails_holds_up_nothing_and_hears_each_model_in_order(tmp_path, caplog):
    address, heard, release = free_address(), [], threading.Event()

    def on_model(model):
        release.wait()
        heard.append(model.l2)
        raise RuntimeError("the valve is stuck")

    async def conduct(l2):
        job = Job(target="y", l2=l2)
        async with coordinating(job, Quorum(2), listen=address, security=Security(), publish=True) as held:
            await held[0].conduct()

    with (
        start_agent("site0", FRAMES[0], coordinator=address, on_model=on_model) as agent,
        start_agent("site1", FRAMES[1], coordinator=address, state=tmp_path / "state"),
    ):
        assert agent.model is None
        for l2 in (2.0, 1.0, 0.0):
            background.run(conduct(l2))
        assert schedules.model_error(agent.model, FRAMES) < 1e-6
        release.set()
        wait_for(lambda: caplog.text.count("on_model has failed") == 3)
    assert heard == [2.0, 1.0, 0.0]
    assert json.loads((tmp_path / "state/model.json").read_text())["sites"] == {"site0": 40, "site1": 60}
    with start_agent("site1", FRAMES[1], coordinator=address, state=tmp_path / "state") as restarted:
        assert restarted.model == agent.model


def test_a_charter_of_version_1_opens_whole_and_is_believed_only_if_signed(tmp_path):
    shutil.copy(Path(__file__).with_name("charter-version-1.json"), tmp_path / "charter.json")
    store = DelegationStore(tmp_path)
    assert (store.charter.launch, store.charter.selection.target, store.ended) == ("0a1b2c", "y", ["9f8e7d"])
    assert [deputy.address for deputy in store.charter.deputies] == ["127.0.0.1:7001"]
    assert [member.name for member in store.grant.members] == ["north", "south"]
    assert LeaderElection("north", Mock(), store, lambda grant: True).charter.launch
    assert not LeaderElection("north", Mock(), store, lambda grant: False).charter.launch


def test_a_charter_from_a_newer_release_is_named_and_left(tmp_path):
    (tmp_path / "charter.json").write_text(text := '{"format": "walkfit-agent-charter", "version": 2}')
    with pytest.raises(InputError, match="newer walkfit"):
        start_agent("site0", FRAMES[0], coordinator=free_address(), state=tmp_path)
    assert (tmp_path / "charter.json").read_text() == text


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("charter.json", ""),
        ("charter.json", '{"format": "walkfit-agent-charter", "version": 1, "ended": [], "grant": "/w=="}'),
        ("circles.json", "{"),
        ("model.json", "\0" * 512),
        ("model.json", MODEL.dump()[:90]),
        ("model.json", MODEL.dump()[:10]),
    ],
    ids=["empty", "no grant", "cut short", "zeros", "half a model", "a few bytes"],
)
def test_damaged_state_is_set_aside_with_a_warning(name, text, tmp_path, caplog):
    (tmp_path / name).write_text(text)
    with start_agent("site0", FRAMES[0], coordinator=free_address(), state=tmp_path) as agent:
        assert agent.model is None
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {f"{name}.damaged": text}
    assert f"{name} is damaged" in caplog.text
