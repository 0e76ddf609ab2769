"""A running service warns of its certificate's expiry, and takes up a renewed one."""

import shutil
import socket
import ssl
from contextlib import ExitStack
from datetime import timedelta

import pytest

from tests import pooled
from tests.core.wire.tls.test_tls import ANY_PORT, SECONDS, serving
from tests.expiring import FRAMES, SITES, folders  # noqa: F401
from tests.fleet import free_address, wait_for
from walkfit import background, certs
from walkfit.certs import issue, revoke
from walkfit.embedding import RunningAgent
from walkfit.result import result_of
from walkfit_agent.secure_aggregation.keys import Keys
from walkfit_agent.transport.service import Settings
from walkfit_collector.service import running
from walkfit_collector.store import Store
from walkfit_coordinator.fleet.sessions import Fleet
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.server import service
from walkfit_core.wire.collector_pb2 import AgentBatch
from walkfit_core.wire.collector_pb2_grpc import CollectorStub
from walkfit_core.wire.tls.security import COLLECTOR, COORDINATOR, Security
from walkfit_core.wire.transport import endpoints


def shows_its_file(tls, name, address):
    """Whether a handshake with the server, by Python's own TLS, brings the certificate now in its folder."""
    context = ssl.create_default_context(cafile=tls["ada"] / "ca.pem")
    context.load_cert_chain(tls["ada"] / "cert.pem", tls["ada"] / "key.pem")
    context.set_alpn_protocols(["h2"])
    host, port = address.split(":")
    with (
        socket.create_connection((host, port), SECONDS) as plain,
        context.wrap_socket(plain, server_hostname=name) as secured,
    ):
        return secured.getpeercert(True) == ssl.PEM_cert_to_DER_cert((tls[name] / "cert.pem").read_text())


def test_every_server_shows_each_new_certificate(tls):
    with (
        Store(None) as store,
        serving(running(store, listen=ANY_PORT, http=None, security=tls.security(COLLECTOR))) as collector,
        serving(service.serving(Fleet(), ANY_PORT, tls.security(COORDINATOR))) as coordinator,
        tls.agent("site0", coordinator) as agent,
    ):
        servers = {COLLECTOR: collector.grpc, COORDINATOR: coordinator, "site0": agent.address}
        for new_key in (False, True):
            for name in servers:
                tls.renew(name, new_key=new_key)
            wait_for(lambda: all(shows_its_file(tls, *server) for server in servers.items()))


@pytest.mark.parametrize("listen", [ANY_PORT, None])
def test_the_leader_hangs_up_at_expiry_and_learns_each_new_date(tls, caplog, listen):
    def known():
        session = fleet.sessions.get("site0")
        return session and session.certificate_expires == tls.expires("site0")

    fleet, date = Fleet(), tls.renew("site0", 40)
    with (
        serving(service.serving(fleet, ANY_PORT, tls.security(COORDINATOR))) as address,
        tls.agent("site0", address, listen=listen),
    ):
        wait_for(known)
        tls.days_ahead = 41
        wait_for(lambda: f"{address}: this agent's certificate expired on {date}" in caplog.text)
        assert f"Hung up on site0: its certificate expired on {date}" in caplog.text
        assert f"This service's certificate expired on {date}; renew it" in caplog.text
        assert not fleet.sessions
        tls.renew("site0", 100)
        wait_for(known)
        caplog.clear()
        tls.renew("site0", 200, new_key=True)
        wait_for(known)
        assert "Lost the coordinator" not in caplog.text


def test_a_channel_that_was_open_calls_with_the_new_certificate(tls):
    """The old one is revoked here, which shows the difference. The service comes back from that, too."""

    async def story(address):
        async with endpoints.open_channel(address, COLLECTOR, own, max_message=2**20) as channel:
            stub, batch = CollectorStub(channel), AgentBatch(run="run", agent="site0")
            await stub.RecordAgent(batch, timeout=SECONDS)
            revoke(tls.root, ["site0"])
            for each in (own, theirs):
                each.refresh()
            assert own.revocations.own_is_revoked
            issue(tls.root, ["site0"])
            own.refresh()
            assert not own.revocations.own_is_revoked
            await stub.RecordAgent(batch, timeout=SECONDS)

    own, theirs = tls.security("site0"), tls.security(COLLECTOR)
    with (
        Store(None) as store,
        serving(running(store, listen=ANY_PORT, http=None, security=theirs)) as collector,
    ):
        background.run(story(collector.grpc))


def test_files_that_are_half_replaced_or_wrong_change_nothing(tls, tmp_path, caplog):
    def files(folder):
        return {file.name: file.read_bytes() for file in folder.iterdir()}

    device = shutil.copytree(tls["site0"], tmp_path / "device")
    security, old = Security.load(device, "site0"), files(device)
    tls.renew("site0", new_key=True)
    issue(tmp_path / "other", ["site0"])
    new, foreign = files(tls["site0"]), files(tmp_path / "other/site0")
    faults = [
        ({"key.pem": new["key.pem"]}, "does not belong to key.pem"),
        (new | {"cert.pem": new["cert.pem"][:300]}, "are not plain PEM"),
        ({"cert.pem": new["cert.pem"]}, "does not belong to key.pem"),
        (new | {"key.pem": b""}, "are not plain PEM"),
        (new | {"key.pem": None}, "Cannot read"),
        (files(tls["site1"]), "is for site1, not site0"),
        (foreign | {"ca.pem": old["ca.pem"]}, "was not signed by ca.pem"),
        (foreign, "restart the service to change its authority"),
    ]
    for replaced, complaint in [*faults, (new, None)]:
        for name, content in (old | replaced).items():
            (device / name).unlink() if content is None else (device / name).write_bytes(content)
        caplog.clear()
        security.refresh()
        if complaint:
            assert not caplog.text
            security.refresh()
            security.refresh()
            assert caplog.text.count(complaint) == 1
            assert security.current == security.identity
    assert (security.current.certificate, security.current.key) == (new["cert.pem"], new["key.pem"])


def test_a_certificate_that_starts_later_is_taken_up_once_it_has_started(tls, monkeypatch):
    security = tls.security("site0")
    monkeypatch.setattr(certs.authority, "_BACKDATING", timedelta(days=-2))
    tls.renew("site0")
    security.refresh()
    assert security.current == security.identity
    tls.days_ahead = 3
    security.refresh()
    assert security.current.certificate == (tls["site0"] / "cert.pem").read_bytes()


def test_the_log_warns_from_30_days_ahead_and_once_a_day(tls, caplog):
    date = tls.renew("site0", 40)
    renewal, counts = tls.security("site0")._renewal, []
    for tls.days_ahead in (0, 9.9, 10.1, 10.9, 11.2, 11.3):
        renewal.warn()
        counts.append(caplog.text.count(f"This service's certificate expires on {date}; renew it"))
    assert counts == [0, 0, 1, 1, 2, 2]


def test_the_log_warns_of_the_authority_when_renewal_would_not_help(tls, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(certs.authority, "AUTHORITY_LIFE", timedelta(days=20))
    shutil.rmtree(tls.root)
    issue(tls.root, ["site0"], days=20)
    with tls.agent("site0", free_address()):
        wait_for(lambda: "The certificate of the fleet's authority expires on" in caplog.text)
    assert "--renew" not in caplog.text


def test_a_new_key_changes_no_mask_key_and_signs_the_next_card(tls):
    """Otherwise a member could come back to a run with the same rows, and masks that no longer cancel."""
    security = tls.security("site0")
    before = Keys("site0", security, b"").card
    tls.renew("site0", new_key=True)
    security.refresh()
    after = Keys("site0", security, b"").card
    assert after.key == before.key
    assert after.certificate == (tls["site0"] / "cert.pem").read_bytes()
    Keys("site1", tls.security("site1"), b"").agree({"site0": after}, b"")


def test_a_private_run_is_right_though_every_key_changes_between_its_totals(tls, caplog):
    def rekey(batch):
        if not keys and any(event.HasField("surveyed") for event in batch.events):
            keys.extend(tls.renew(name, new_key=True) for name in (COORDINATOR, *SITES))
            for each in (own, *loaded):
                each.refresh()

    keys, own, loaded = [], tls.security(COORDINATOR), [tls.security(name) for name in SITES]
    job = Job(target="y", private=True)
    leading = service.coordinating(job, Quorum(3), listen=ANY_PORT, security=own, sink=rekey)
    with serving(leading) as (launch, address), ExitStack() as stack:
        for name, security in zip(SITES, loaded, strict=True):
            settings = Settings(name, address, security=security)
            stack.enter_context(RunningAgent(settings, pooled.sources(FRAMES)[name]))
        outcome = background.run(launch.conduct())
    assert caplog.text.count("Using the new certificate") == 4
    assert (outcome.status, outcome.agents) == ("converged", SITES)
    assert pooled.error(result_of(outcome), FRAMES) <= 1e-6
