"""An agent in a private run, under a leader that does not keep to the protocol."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from unittest.mock import Mock

import numpy as np
import pytest

from tests import pooled
from walkfit.certs import Authority
from walkfit.credentials import throwaway
from walkfit_agent.audit.audit_file import AuditFile
from walkfit_agent.audit.auditor import Auditor
from walkfit_agent.control.handler import ControlHandler, DeviceState
from walkfit_agent.secure_aggregation.cohort_store import CohortStore
from walkfit_agent.secure_aggregation.job_secrets import JobSecrets
from walkfit_agent.secure_aggregation.keys import Keys
from walkfit_agent.site.rules import Rules
from walkfit_agent.site.snapshot import Snapshots
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.secure_aggregation.private_totals import unmask
from walkfit_core.errors import InputError
from walkfit_core.maths.secure_aggregation.fixed_point import GarbledError
from walkfit_core.tables import Feature, Layout, as_table
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import abilities, convert
from walkfit_core.wire.secure_aggregation import cohorts
from walkfit_core.wire.tls.security import COORDINATOR, Security

CREDENTIALS = throwaway(tls=True)
FRAMES = dict(zip("abcdefg", pooled.generate([20] * 7, 1), strict=True))
MEASURE = pb.Measure(layout=convert.to_message(pb.Layout, Layout("y", (Feature("x0"),))), loss="squared")
PREPARE = pb.Prepare(
    plan=1, intercept=True, centres=[0], scales=[1], origin=[0, 0], fleet_rows=60, dense=True
)


class Device:
    """An agent whose computations take no time."""

    def __init__(self, name, frame=None, *, state=None, **device_state):
        self.name, self.reports, security = name, [], device_state.pop("security", CREDENTIALS(name))
        table = as_table(FRAMES[name] if frame is None else frame)
        snapshots = Snapshots(lambda: table, security.identity.key if security.identity else b"")
        host = Mock(
            report=self.reports.append, compute=lambda work, then, numbers: then(work()), now=lambda: 0
        )
        stores = {"circles": CohortStore(state), "secrets": JobSecrets(state)}
        self.control = ControlHandler(
            name, "life", DeviceState(snapshots, security=security, **stores, **device_state), host
        )
        self.name_launch("launch")

    def name_launch(self, launch, leader=abilities.ALL):
        self.control.on_order(COORDINATOR, pb.Order(pace=pb.Pace(abilities=leader, launch=launch)))

    def ask(self, **order):
        self.control.on_order(COORDINATOR, pb.Order(id=len(self.reports) + 1, **order))
        return self.reports[-1]

    def describe(self, run="launch", *, private=True, **order):
        selection = convert.to_message(pb.Selection, Job(target="y", private=private).selection)
        self.described = self.ask(describe=pb.Describe(run=run, selection=selection, **order))
        return self.described

    def join(self, circle):
        answer = self.ask(circle=circle)
        self.ask(measure=MEASURE)
        return answer


def circle_of(devices):
    return pb.Circle(
        members={each.name: each.described.version for each in devices},
        cards={each.name: each.described.card for each in devices},
        changes={each.name: each.described.changes for each in devices},
    )


def fleet(names, **device_state):
    devices = [Device(name, **device_state) for name in names]
    for device in devices:
        device.describe()
    return devices


def rows_in(devices, circle=None):
    for device in devices if circle else ():
        assert device.join(circle).HasField("done")
    answers = {device.name: device.ask(pool=pb.Pool()) for device in devices}
    return unmask(pb.Order(), answers)["pooled.rows"].nearest().item()


def assert_refuses(device, circle, words):
    assert words in device.join(circle).refusal.message
    assert device.ask(pool=pb.Pool()).HasField("refusal")


def test_only_the_total_of_the_whole_circle_can_be_read():
    devices = fleet("abcd")
    assert rows_in(devices, circle_of(devices)) == 80
    for some in (devices[:1], devices[:3]):
        with pytest.raises(GarbledError):
            rows_in(some)


def card_of(name, authority, *, days=1, operator=False):
    until = datetime.now(UTC) + timedelta(days=days)
    return Keys(name, Security(authority.enrol(name, until, operator=operator)), b"seed").card


@pytest.mark.parametrize(
    "forge",
    [
        lambda true, _: pb.Card(key=bytes(range(32)), signature=true.signature, certificate=true.certificate),
        lambda *_: Keys(COORDINATOR, CREDENTIALS(COORDINATOR), b"seed").card,
        lambda *_: Keys("c", CREDENTIALS("c"), b"seed").card,
        lambda *_: card_of("b", Authority.create()),
        lambda _, authority: card_of("b", authority, days=-0.5),
        lambda _, authority: card_of("b", authority, operator=True),
        lambda *_: pb.Card(),
    ],
    ids=["bare key", "coordinator's", "another member's", "foreign", "expired", "operator's", "none"],
)
def test_a_swapped_key_is_refused(forge):
    authority, until = Authority.create(), datetime.now(UTC) + timedelta(days=1)
    devices = [Device(name, security=Security(authority.enrol(name, until))) for name in "abc"]
    for device in devices:
        device.describe()
    circle = circle_of(devices)
    assert devices[0].join(circle).HasField("done")
    circle.cards["b"].CopyFrom(forge(circle.cards["b"], authority))
    assert_refuses(devices[0], circle, "No valid certificate of b vouches")


def test_a_circle_needs_three_sites_and_the_coordinator_is_none():
    devices = [*fleet("ab"), Device(COORDINATOR, FRAMES["c"])]
    devices[2].describe()
    for members in (devices[:2], devices):
        assert_refuses(devices[0], circle_of(members), "needs 3 sites or more")


def test_a_shrunken_circle_is_refused_even_in_another_run_and_after_a_restart(tmp_path):
    first, *others = devices = [Device("a", state=tmp_path), *fleet("bcdefg")]
    first.describe()
    assert first.join(circle_of(devices[:6])).HasField("done")  # in which nothing is then answered
    assert rows_in(devices, circle_of(devices)) == 140
    for device in (first, Device("a", state=tmp_path)):
        device.describe("launch-2")
        for dropped in (1, 2):
            assert_refuses(device, circle_of([device, *others[dropped:]]), "is too like this one")
        assert device.join(circle_of([device, *others[3:]])).HasField("done")
    assert cohorts.from_message(first.reports[-5].refusal.earlier).keys() == set("abcdefg")


def test_a_repeated_question_is_refused_on_changed_rows_and_gets_the_same_bytes_on_the_same(tmp_path):
    devices = [*fleet("a", state=tmp_path), *fleet("bc")]
    circle = circle_of(devices)
    rows_in(devices, circle)
    (restarted,) = fleet("a", state=tmp_path)
    restarted.join(circle)
    assert restarted.ask(pool=pb.Pool()).masked == devices[0].reports[-1].masked

    changed = Device("a", FRAMES["a"][:-1])
    changed.describe()
    assert_refuses(changed, circle, "not those that the circle names")
    assert_refuses(devices[1], circle_of([changed, *devices[1:]]), "is too like this one")


@pytest.mark.parametrize(
    "change",
    [lambda frame: frame.reindex(range(21)), lambda frame: frame[::-1], lambda frame: frame[["y", "x0"]]],
    ids=["an incomplete row", "rows in another order", "columns in another order"],
)
def test_a_change_that_leaves_a_site_the_same_rows_counts_for_none(change):
    devices = fleet("abcd")
    rows_in(devices, circle_of(devices))
    gappy = [Device(name, change(FRAMES[name])) for name in "bc"]
    grown = Device("d", FRAMES["d"].iloc[[*range(20), 0]])
    for device in (*gappy, grown):
        device.describe()
    assert_refuses(devices[0], circle_of([devices[0], *gappy, grown]), "is too like this one")
    assert devices[0].join(circle_of([devices[0], *gappy, devices[3]])).HasField("done")


def test_labels_count_among_a_sites_rows_in_any_order():
    frame = FRAMES["a"].assign(ward=["in", "out"] * 10)
    tables = [frame, frame[::-1], frame.assign(ward=["out", "in"] * 10), frame.assign(ward=["in", "up"] * 10)]
    first, *others = (Device("a", table).describe().version for table in tables)
    assert [each.used == first.used for each in others] == [True, False, False]
    assert first.used != first.digest


def test_no_mask_serves_two_questions():
    """The weight is the same in each answer, so equal bytes would mean an equal mask."""
    devices, seen = fleet("abc"), []
    device = devices[0]

    def note():
        seen.append(device.ask(pool=pb.Pool()).masked.fields["pooled.weight"])

    device.join(circle_of(devices))
    note()
    device.ask(prepare=PREPARE)
    note()
    device.ask(measure=pb.Measure(layout=MEASURE.layout, loss="squared", with_factor=True))
    note()
    device.describe("launch-2")
    device.join(circle_of(devices))
    note()
    device.join(circle_of([*devices, *fleet("def")]))
    note()
    device.ask(prepare=PREPARE)
    for point in ([0, 0], [0, 1]):
        device.ask(survey=pb.Survey(plan=1, point=point))
        seen.append(device.ask(probe=pb.Probe(plan=1, direction=[1, 0])).masked.fields["product.value"])
    assert len(set(seen)) == 7
    assert all(seen)


def test_no_answer_rests_on_an_order_from_before_the_circle():
    devices = fleet("abc")
    devices[0].join(circle_of(devices))
    devices[0].ask(prepare=PREPARE)
    devices[0].ask(circle=circle_of(devices))
    for order in ({"survey": pb.Survey(plan=1, point=[0, 0])}, {"prepare": PREPARE}):
        assert "in this circle" in devices[0].ask(**order).refusal.message


def test_a_plan_numbered_0_does_not_outlast_the_circle_either():
    """Otherwise two such plans would give two different answers under one mask."""
    devices = fleet("abc")
    devices[0].join(circle_of(devices))
    devices[0].ask(prepare=pb.Prepare(intercept=True, centres=[0], scales=[1], origin=[0, 0], fleet_rows=60))
    check = pb.Check(trace=pb.Trace(point=[0, 0], steps=convert.to_bytes(np.ones(2))))
    assert devices[0].ask(check=check).HasField("masked")
    devices[0].ask(circle=circle_of(devices))
    assert "in this circle" in devices[0].ask(check=check).refusal.message


def test_partners_follow_from_the_names_and_are_mutual():
    for count, each in [(3, 2), (41, 40), (200, 40)]:
        names = [f"site{index}" for index in range(count)]
        ring = cohorts.ring(names)
        assert ring == cohorts.ring(reversed(names))
        partners = {name: cohorts.partners(ring, name) for name in names}
        assert {len(some) for some in partners.values()} == {each}
        assert all(name in partners[other] for name in names for other in partners[name])


def test_nothing_leaves_that_does_not_add_up():
    devices = fleet("abc")
    device = devices[0]
    device.join(circle_of(devices))
    device.ask(prepare=PREPARE)
    sift = pb.Check(plan=1, sift=pb.Sift(coefficients=[0, 0], margin=0.1))
    assert "cannot be masked" in device.ask(check=sift).refusal.message
    walks = pb.Walks(
        agents=3, walks=1, routing="rotor", total_penalty=convert.to_bytes(np.array([1.0, 0, 1]))
    )
    epoch = pb.Epoch(plan=1, number=1, point=[1, 2], leg=3, last_hop=3, walks=walks)
    epoch.neighbours.add(name=COORDINATOR, address="127.0.0.1:1")
    assert "only to members" in device.ask(epoch=epoch).refusal.message
    epoch.neighbours[0].name = "b"
    assert device.ask(epoch=epoch).HasField("done")
    assert not device.ask(recall=pb.Nothing()).estimate.coefficients
    assert "cannot change" in device.describe(private=False).refusal.message
    assert device.ask(survey=pb.Survey(plan=1, point=[0, 0])).HasField("masked")


def test_a_private_agent_answers_no_open_job_and_the_audit_says_so(tmp_path):
    path = tmp_path / "audit.jsonl"
    device = Device("a", rules=Rules(private=True), auditor=Auditor(AuditFile(path), "a"))
    assert device.describe("open", private=False).refusal.cause == pb.Refusal.DECLINED
    for order in ({"measure": MEASURE}, {"prepare": PREPARE}, {"survey": pb.Survey(plan=1, point=[0, 0])}):
        assert device.ask(**order).HasField("refusal")
    device.ask(watch=pb.Watch(launch="open", seconds=1, version=pb.Version(digest="other")))
    device.control.tick(dialled=False)
    assert not any(report.HasField("changed") for report in device.reports)

    device.describe()
    device.join(circle_of([device, *fleet("bc")]))
    device.ask(pool=pb.Pool())
    first, *_, described, joined, measured, pooled = map(json.loads, path.read_text().splitlines())
    assert (first["rule"], first["private"], described["private"]) == ("private", False, True)
    assert (joined["members"], measured["answer"], pooled["answer"]) == (["a", "b", "c"], "done", "masked")


def test_without_tls_a_private_job_is_refused():
    assert "needs --tls" in Device("a", security=Security()).describe().refusal.message


def test_rules_under_private():
    rare = FRAMES["a"].assign(ward=["north"] * 18 + ["isolation"] * 2, flag=[1] + [0] * 19)
    assert "isolation" not in str(plain := Device("a", rare).describe())
    assert "north" in str(plain)
    strict = Rules(private=True)
    assert "--min-cell is 3" in Device("a", rare, rules=strict).describe().refusal.message
    assert "'flag'" in Device("a", rare.drop(columns="ward"), rules=strict).describe().refusal.message
    assert "isolation" in str(
        Device("a", rare.drop(columns="flag"), rules=replace(strict, min_cell=2)).describe()
    )


VERSION_1 = {
    "format": "walkfit-agent-circles",
    "version": 1,
    "launch": "l",
    "circles": [{"a": [9, "d", "u"]}],
}


def test_stored_circles_open_and_a_newer_file_is_named(tmp_path):
    path = tmp_path / "circles.json"
    path.write_text(json.dumps(VERSION_1))
    assert CohortStore(tmp_path).of("l") == [{"a": (9, "d", "u", 0)}]
    path.write_text(json.dumps(VERSION_1 | {"version": 3}))
    with pytest.raises(InputError, match="newer"):
        CohortStore(tmp_path)


def test_no_answer_leaves_that_a_restart_would_forget(tmp_path):
    device = Device("a", state=tmp_path / "state")
    device.describe()
    device.join(circle_of([device, *fleet("bc")]))
    (tmp_path / "state").rename(tmp_path / "moved")
    (tmp_path / "state").touch()
    assert "--state cannot be written" in device.ask(pool=pb.Pool()).refusal.message


def test_a_stolen_tls_key_opens_no_answer_once_the_job_has_ended(tmp_path):
    """The thief has the key and the state folder, and plays the recorded orders to an agent of their own."""
    victim, *_ = devices = [*fleet("a", state=tmp_path), *fleet("bc")]
    rows_in(devices, circle := circle_of(devices))
    recorded = victim.reports[-1].masked

    def replayed():
        (thief,) = fleet("a", state=tmp_path)
        thief.join(circle)
        return thief.ask(pool=pb.Pool()).masked

    assert replayed() == recorded
    assert (tmp_path / "job-secrets.json").stat().st_mode & 0o777 == 0o600
    victim.name_launch("")
    assert [file.name for file in tmp_path.iterdir()] == ["circles.json"]
    assert replayed().fields.keys() == recorded.fields.keys()
    assert not set(replayed().fields.values()) & set(recorded.fields.values())


def test_a_mask_key_follows_from_the_tls_key_only_where_a_restart_would_otherwise_lose_it(tmp_path):
    def card(leader=abilities.ALL, state=None, **order):
        device = Device("a", state=state)
        device.name_launch("launch", leader)
        return device.describe(**order).card

    assert card().key != card().key
    lasting = [card(wants_lasting_key=True), card(leader=["private"])]
    assert [(each.key, each.fresh) for each in lasting] == [(lasting[0].key, False)] * 2
    assert card(leader=["private"], state=tmp_path, wants_lasting_key=True).fresh
