"""Revocation in a running fleet, on real gRPC. Each refusal follows the same call's success."""

import asyncio
import logging
import shutil
from contextlib import ExitStack
from unittest.mock import Mock

import grpc
import pytest

import walkfit
from tests import pooled
from tests.core.wire.tls.test_tls import ANY_PORT, SECONDS, channel, serving
from tests.fleet import free_address, wait_for
from tests.standing import ENDLESS, connected, request, result, standing
from walkfit import background
from walkfit.certs import issue, revoke
from walkfit.client import Client
from walkfit.embedding import RunningAgent
from walkfit_agent.transport.links import Links
from walkfit_agent.transport.service import Settings, _Servicer
from walkfit_collector.service import running
from walkfit_collector.store import Store
from walkfit_coordinator.server.relay import Relay
from walkfit_coordinator.server.service import leader_context
from walkfit_core.errors import InputError
from walkfit_core.wire import causes
from walkfit_core.wire.agent_pb2 import Frame, ModelRequest, Summons, Token, VisitCountRequest
from walkfit_core.wire.agent_pb2_grpc import AgentStub, add_AgentServicer_to_server
from walkfit_core.wire.collector_pb2 import AgentBatch
from walkfit_core.wire.collector_pb2_grpc import CollectorStub
from walkfit_core.wire.coordinator_pb2 import Neighbour
from walkfit_core.wire.relay_pb2_grpc import add_RelayServicer_to_server
from walkfit_core.wire.revocations_pb2 import Edition
from walkfit_core.wire.revocations_pb2_grpc import RevocationsStub
from walkfit_core.wire.tls import grants, revocations
from walkfit_core.wire.tls.security import COLLECTOR, COORDINATOR, Security
from walkfit_core.wire.transport import endpoints

FRAMES = pooled.generate([40, 50, 60])
SITES = ["site0", "site1", "site2"]


class Folders:
    """An authority, and members' folders that it cannot reach, as on devices."""

    def __init__(self, root):
        self.authority, self.devices = root / "authority", root / "devices"
        issue(self.authority, [COORDINATOR, COLLECTOR, *SITES], operators=["ada", "bob"])
        shutil.copytree(self.authority, self.devices)

    def __getitem__(self, name):
        return self.devices / name

    def revoke(self, *names, at):
        revoke(self.authority, names)
        self.bring(at)

    def bring(self, at):
        shutil.copy(self.authority / "revoked.pem", self[at] / "draft")
        (self[at] / "draft").replace(self[at] / "revoked.pem")

    def informed(self, name):
        copy = self[name] / "revoked.pem"
        return copy.exists() and copy.read_bytes() == (self.authority / "revoked.pem").read_bytes()

    def fresh(self, name):
        return issue(self.authority, [name])[0].folder

    def security(self, name, **options):
        return Security.load(self[name], name, **options)

    def agent(self, name, coordinator, tls=None):
        return walkfit.start_agent(
            name, FRAMES[SITES.index(name)], coordinator=coordinator, tls=tls or self[name]
        )


@pytest.fixture
def tls(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(revocations, "_POLL_SECONDS", 0.05)
    caplog.set_level(logging.INFO)
    return Folders(tmp_path)


def lone_agent(name, security):
    return RunningAgent(Settings(name, free_address(), security=security), pooled.sources(FRAMES)[name])


def ask(agent, name, security):
    """Make one call as walkfit does. None if it is answered, and otherwise the cause."""

    async def call():
        async with endpoints.open_channel(agent.address, name, security, max_message=2**20) as opened:
            await opened.sync_revocations()
            try:
                await AgentStub(opened).GetVisitCount(VisitCountRequest(), timeout=SECONDS)
            except grpc.aio.AioRpcError as error:
                return opened.explain(error.details())
        return None

    return background.run(call())


def test_a_run_loses_a_revoked_agent_and_the_name_comes_back_with_a_new_key(tls, caplog):
    with standing(tls=tls[COORDINATOR]) as address, ExitStack() as stack:
        agents = [stack.enter_context(tls.agent(name, address)) for name in SITES]
        client = Client(address, tls["ada"])
        job = client.submit(request(expect=3, patience=0.5, **ENDLESS))
        wait_for(lambda: "Epoch 1 opens" in caplog.text)
        tls.revoke("site2", at=COORDINATOR)
        with pytest.raises(InputError, match="certificate has been revoked"):
            agents[2].wait()
        assert "site2: Its certificate has been revoked" in result(client, job.id).reason
        assert "Shut out site2" in caplog.text
        assert f"Away: {causes.REVOKED}" in caplog.text
        wait_for(lambda: all(map(tls.informed, ["site0", "site1", "ada"])))

        with tls.agent("site2", address, tls.fresh("site2")):
            assert pooled.error(walkfit.connect(address, tls["ada"]).fit(expect=3), FRAMES) <= 1e-6
        (tls["site2"] / "revoked.pem").unlink(missing_ok=True)
        with pytest.raises(InputError, match="refused this agent: The caller's certificate has been revoked"):
            tls.agent("site2", address).wait()


def test_an_operator_brings_the_list_and_a_revoked_one_loses_its_watch(tls):
    with standing(tls=tls[COORDINATOR]) as address:
        ada, bob = Client(address, tls["ada"]), Client(address, tls["bob"])
        job = bob.submit(request(expect=1))

        def shut_bob_out(status):
            tls.revoke("bob", at="ada")
            ada.jobs()

        with pytest.raises(InputError, match="certificate has been revoked"):
            bob.watch(job.id, shut_bob_out)
        with pytest.raises(InputError, match="certificate has been revoked"):
            bob.cancel(job.id)
        assert tls.informed(COORDINATOR)


def test_an_agent_leaves_a_revoked_coordinator_that_does_not_know_and_attends_the_next(tls, caplog):
    address = free_address()
    with tls.agent("site0", address), tls.agent("site1", address):
        with standing(address, tls=tls[COORDINATOR]):
            connected(Client(address, tls["ada"]), 2)
            tls.revoke(COORDINATOR, at="site0")
            wait_for(lambda: f"Lost the coordinator at {address}: {causes.REVOKED}" in caplog.text)
            wait_for(lambda: causes.REVOKED_OR_ANOTHER in caplog.text)
            tls.bring("bob")
            with pytest.raises(InputError, match="has been revoked"):
                Client(address, tls["bob"]).jobs()
        # Neither site1 nor ada need have heard.
        with standing(address, tls=tls.fresh(COORDINATOR)):
            connected(Client(address, tls["ada"]), 2)
            assert tls.informed("site1")


def test_a_coordinator_that_hears_of_its_own_revocation_passes_that_on_and_serves_no_more(tls, caplog):
    with standing(tls=tls[COORDINATOR]) as address, tls.agent("site0", address):
        connected(Client(address, tls["ada"]), 1)
        tls.revoke(COORDINATOR, at=COORDINATOR)
        wait_for(lambda: tls.informed("site0"))
        assert "own certificate has been revoked" in caplog.text


def test_no_method_answers_a_revoked_caller_on_a_connection_that_was_open(tls):
    security = tls.security("site0")
    with (
        lone_agent("site0", security) as agent,
        channel(agent.address, "site0", tls.security("site1").identity) as opened,
    ):
        stub = AgentStub(opened)

        def codes():
            calls = (
                stub.GetVisitCount.future(VisitCountRequest()),
                stub.GetModel.future(ModelRequest()),
                stub.ReceiveToken.future(Token(sender="site1")),
                stub.Summon.future(Summons(deputy="site1", address="127.0.0.1:1")),
            )
            return {call.code() for call in calls}

        assert codes() == {grpc.StatusCode.OK, grpc.StatusCode.NOT_FOUND}
        tls.revoke("site1", at="site0")
        wait_for(lambda: security.revocations.held.number)
        assert codes() == {grpc.StatusCode.PERMISSION_DENIED}


def test_each_certificate_of_a_name_is_called_only_until_it_is_revoked(tls):
    """The caller has each list in turn, so it meets certificates from before and after its own."""
    callers, servers = [], []
    for _ in range(3):
        servers.append(Security(Security.load(tls.fresh("site1"), "site1").identity))
        shutil.copytree(tls.authority / "site0", copy := tls[f"site0-{len(callers)}"])
        callers.append(Security.load(copy, "site0"))
        revoke(tls.authority, ["site1"])
    for issued, security in enumerate(servers):
        with lone_agent("site1", security) as agent:
            for known, caller in enumerate(callers):
                for name in ("site1", "SITE1"):
                    cause = ask(agent, name, caller)
                    assert cause == (None if issued >= known else causes.REVOKED_OR_ANOTHER)


@pytest.mark.parametrize("relayed", [False, True])
def test_an_agent_ends_its_open_link_to_a_revoked_neighbour_though_nobody_else_helps(tls, relayed, caplog):
    """The server, whether the neighbour or the relay, is of the first release as far as lists go."""

    async def until(condition):
        async with asyncio.timeout(SECONDS):
            while not condition():
                await asyncio.sleep(0.01)

    async def story():
        host = COORDINATOR if relayed else "site1"
        own, server, heard = tls.security(host).identity, grpc.aio.server(), []
        credentials = grpc.ssl_server_credentials([(own.key, own.certificate)], own.authority, True)
        address = f"127.0.0.1:{server.add_secure_port(ANY_PORT, credentials)}"
        links, channels = {}, []
        for name, other in (("site0", "site1"), ("site1", "site0")):
            security = tls.security(name)
            channels.append(endpoints.open_channel(address, host, security, max_message=2**20))
            board = Mock(context={}, channel=channels[-1])
            links[name] = Links(name, security, lambda sender, frame: heard.append(sender), board)
            links[name].meet([Neighbour(name=other, address=address * (name == "site0"), relayed=relayed)])
        add_RelayServicer_to_server(Relay(Security(own), lambda *pair: True, lambda size: None), server)
        add_AgentServicer_to_server(_Servicer(Mock(links=links["site1"]), Security(own), None), server)
        await server.start()
        ours, theirs = links["site0"].peers["site1"], links["site1"].peers["site0"]
        try:
            ours.send(Frame())
            theirs.send(Frame())
            await until(lambda: len(heard) == 2)
            tls.revoke("site1", at="site0")
            await until(lambda: ours._dialling is None and not theirs._streams and not theirs._dialling)
            assert f"failed: {causes.REVOKED}." in caplog.text
            ours.send(Frame())
            theirs.send(Frame())
            await until(lambda: ours._dialling is None)
            assert len(heard) == 2
        finally:
            for each in (*links.values(), *channels):
                await each.close()
            await server.stop(None)

    background.run(story())


def test_a_signature_lapses_when_its_certificate_is_revoked(tls):
    grant = grants.sign(tls.security(COORDINATOR), b"terms")
    assert grants.signed(tls.security("site0"), grant)
    tls.revoke(COORDINATOR, at="site0")
    assert not grants.signed(tls.security("site0"), grant)
    successor = Security.load(tls.fresh(COORDINATOR), COORDINATOR)
    assert grants.signed(tls.security("site0"), grants.sign(successor, b"terms"))


def test_an_idle_coordinator_tells_the_collector(tls):
    def record(name):
        with channel(address, COLLECTOR, tls.security(name).identity) as opened:
            return CollectorStub(opened).RecordAgent.future(AgentBatch(run="run", agent=name)).code()

    with (
        Store(None) as store,
        serving(running(store, listen=ANY_PORT, http=None, security=tls.security(COLLECTOR))) as collector,
    ):
        address, security = collector.grpc, tls.security(COORDINATOR)
        with serving(leader_context(security, collector=address, sink=None, publish=False, takeover=None)):
            assert record("site1") == grpc.StatusCode.OK
            tls.revoke("site1", at=COORDINATOR)
            wait_for(lambda: tls.informed(COLLECTOR))
            assert (record("site0"), record("site1")) == (
                grpc.StatusCode.OK,
                grpc.StatusCode.PERMISSION_DENIED,
            )


def test_a_list_is_kept_in_the_state_folder_if_the_tls_folder_is_read_only(tls, tmp_path, monkeypatch):
    def write(path, text, write=revocations.write_atomically):
        if path.parent == tls["site0"]:  # modes do not bind root
            raise OSError(30, "Read-only file system")
        write(path, text)

    monkeypatch.setattr(revocations, "write_atomically", write)
    stolen, state = tls.security("site2").identity.certificate, tmp_path / "state"
    tls.revoke("site2", at="site1")
    with lone_agent("site0", tls.security("site0", state=state)) as agent:
        assert ask(agent, "site0", tls.security("site1")) is None
    assert not tls.security("site0").is_revoked(stolen)
    assert tls.security("site0", state=state).is_revoked(stolen)
    issue(tmp_path / "next", ["site0"])
    assert not Security.load(tmp_path / "next/site0", "site0", state=state).revocations.held.number


def test_no_bad_list_unrevokes_anyone_whether_it_comes_by_file_or_by_wire(tls, tmp_path, caplog):
    def made(folder, name):
        revoke(folder, [name])
        return (folder / "revoked.pem").read_bytes()

    stolen, file = tls.security("site2").identity.certificate, tls["site0"] / "revoked.pem"
    backup, other = shutil.copytree(tls.authority, tmp_path / "backup"), tmp_path / "other"
    issue(other, ["site1"])
    older, newest = made(tls.authority, "ada"), made(tls.authority, "site2")
    bad = {
        "is damaged": newest[:200],
        "is from another authority": made(other, "site1"),
        "does not agree": [made(backup, "site1") for _ in range(3)][-1],
    }
    tls.bring("site0")
    security = tls.security("site0")
    with (
        lone_agent("site0", security) as agent,
        channel(agent.address, "site0", tls.security("site1").identity) as opened,
    ):
        for complaint, content in bad.items():
            list(RevocationsStub(opened).Share(iter([Edition(number=2**60, list=content)]), timeout=SECONDS))
            assert f"The list that site1 sent {complaint}" in caplog.text
            file.write_bytes(content)
            wait_for(lambda complaint=complaint: f"{file} {complaint}" in caplog.text)
        for undo in (lambda: file.write_bytes(older), file.unlink):
            undo()
            wait_for(lambda: tls.informed("site0"))
        assert security.revocations.held.pem == newest
        assert security.is_revoked(stolen)
