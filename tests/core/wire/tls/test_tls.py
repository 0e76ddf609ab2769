"""Who gets in under mutual TLS. Each refusal stands beside the same call with the right certificate."""

import logging
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from unittest.mock import Mock, patch

import grpc
import pytest
from grpc import StatusCode

from tests import pooled
from tests.fleet import free_address, wait_for, walkfit
from walkfit import background
from walkfit.certs import Authority, issue
from walkfit.embedding import RunningAgent
from walkfit_agent.transport.links import Links
from walkfit_agent.transport.service import Settings
from walkfit_collector.service import running
from walkfit_collector.store import Store
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.server.service import coordinating
from walkfit_core.wire.agent_pb2 import Frame, Greeting, Token, VisitCountRequest
from walkfit_core.wire.agent_pb2_grpc import AgentStub
from walkfit_core.wire.collector_pb2 import AgentBatch, RunBatch
from walkfit_core.wire.collector_pb2_grpc import CollectorStub
from walkfit_core.wire.coordinator_pb2 import Hello, Neighbour, Report
from walkfit_core.wire.coordinator_pb2_grpc import CoordinatorStub
from walkfit_core.wire.protocol.convert import PROTOCOL_VERSION
from walkfit_core.wire.tls.security import COLLECTOR, COORDINATOR, Security

ANY_PORT = "127.0.0.1:0"
SECONDS = 30
FRAMES = pooled.generate([40, 60])
AUTHORITY = Authority.create()


def valid(name):
    return AUTHORITY.enrol(name, datetime.now(UTC) + timedelta(days=1))


def expired(name):
    return AUTHORITY.enrol(name, datetime.now(UTC) - timedelta(hours=1))


def early(name):
    with patch("walkfit.certs.authority._BACKDATING", timedelta(hours=-1)):
        return valid(name)


def foreign(name):
    """It trusts our authority, so that any refusal is ours."""
    theirs = Authority.create().enrol(name, datetime.now(UTC) + timedelta(days=1))
    return replace(theirs, authority=valid(name).authority)


def anonymous(name):
    return replace(valid(name), certificate=None, key=None)


def plain_text(name):
    return None


def another_agent(name):
    return valid("intruder")


@contextmanager
def serving(service):
    """Enter an asynchronous context from a synchronous test."""
    value = background.run(service.__aenter__())
    try:
        yield value
    finally:
        background.run(service.__aexit__(None, None, None))


def coordinator(identity, **job):
    job = Job(target="y", **job)
    return serving(coordinating(job, Quorum(2), listen=ANY_PORT, security=Security(identity)))


def agent(name, identity, coordinator):
    """Unlike the command, this does not check that the certificate is fit for the name."""
    source = pooled.sources(FRAMES)[name]
    return RunningAgent(Settings(name, coordinator, security=Security(identity)), source)


@contextmanager
def channel(address, server, identity):
    options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
    if identity is None:
        opened = grpc.insecure_channel(address, options)
    else:
        credentials = grpc.ssl_channel_credentials(identity.authority, identity.key, identity.certificate)
        opened = grpc.secure_channel(
            address, credentials, [*options, ("grpc.ssl_target_name_override", server)]
        )
    with opened:
        yield opened


def visits(address):
    with channel(address, "site0", valid("site1")) as opened:
        return AgentStub(opened).GetVisitCount(VisitCountRequest(), timeout=SECONDS).visits


def attend(opened):
    hello = Hello(version=PROTOCOL_VERSION, name="site1", incarnation="test")
    list(CoordinatorStub(opened).Attend(iter([Report(hello=hello)]), timeout=SECONDS))


def hand_over(opened):
    AgentStub(opened).ReceiveToken(Token(sender="site1", recipient="site0"), timeout=SECONDS)


def link(opened):
    greeting = Frame(greeting=Greeting(sender="site1", recipient="site0"))
    assert next(AgentStub(opened).Link(iter([greeting]), timeout=SECONDS)).greeting.sender == "site0"


def record_agent(opened):
    CollectorStub(opened).RecordAgent(AgentBatch(run="run", agent="site1"), timeout=SECONDS)


def record_run(opened):
    CollectorStub(opened).RecordRun(RunBatch(run="run"), timeout=SECONDS)


@pytest.fixture(scope="module")
def servers():
    """Addresses by name. site0 is left in an open epoch, in which site1 is its neighbour."""
    with ExitStack() as stack:
        # With this penalty the walk barely moves, so the run is still going when it is cut short.
        with coordinator(valid(COORDINATOR), rho=1e6, max_hops=10**9) as (run, address):
            conducting = background.Background(run.conduct())
            site0 = stack.enter_context(agent("site0", valid("site0"), address))
            with agent("site1", valid("site1"), address):
                wait_for(lambda: visits(site0.address))
                conducting.stop()
        store = stack.enter_context(Store(None))
        collector = running(store, listen=ANY_PORT, http=None, security=Security(valid(COLLECTOR)))
        yield {
            "site0": site0.address,
            COORDINATOR: stack.enter_context(coordinator(valid(COORDINATOR)))[1],
            COLLECTOR: stack.enter_context(serving(collector)).grpc,
        }


@pytest.mark.parametrize("pose", [plain_text, anonymous, foreign, expired, another_agent])
@pytest.mark.parametrize(
    ("call", "server", "caller"),
    [
        (attend, COORDINATOR, "site1"),
        (hand_over, "site0", "site1"),
        (link, "site0", "site1"),
        (record_agent, COLLECTOR, "site1"),
        (record_run, COLLECTOR, COORDINATOR),
    ],
)
def test_a_server_refuses_a_caller_without_the_right_certificate(servers, call, server, caller, pose):
    with channel(servers[server], server, valid(caller)) as opened:
        call(opened)
    with channel(servers[server], server, pose(caller)) as opened, pytest.raises(grpc.RpcError) as refusal:
        call(opened)
    # A member's handshake succeeds, and it is then told no. Anyone else's fails.
    wanted = StatusCode.PERMISSION_DENIED if pose is another_agent else StatusCode.UNAVAILABLE
    assert refusal.value.code() == wanted


@pytest.mark.parametrize(
    ("server", "caller", "cause"),
    [
        (valid, valid, "Connected to the coordinator"),
        (plain_text, valid, "it does not use TLS"),
        (foreign, valid, "its certificate is from another authority"),
        (expired, valid, "its certificate has expired"),
        (early, valid, "set the clock"),
        (another_agent, valid, "its certificate is for another name"),
        (valid, plain_text, "as it does if it wants TLS"),
        (valid, foreign, "as it does on a certificate that is from another authority"),
    ],
)
def test_an_agent_attends_only_the_true_coordinator_and_says_why_not(server, caller, cause, caplog):
    caplog.set_level(logging.INFO, "walkfit_agent")
    with coordinator(server(COORDINATOR)) as (_, address), agent("site0", caller("site0"), address):
        wait_for(lambda: cause in caplog.text)
    assert ("Connected" in caplog.text) == (server is caller)


@pytest.mark.parametrize(
    ("pose", "cause"),
    [(foreign, "its certificate is from another authority"), (valid, "Only a neighbour may open a link")],
)
def test_a_link_that_keeps_failing_is_logged_once_with_its_cause(pose, cause, caplog):
    async def dial(address):
        links = Links("site0", Security(valid("site0")), lambda sender, frame: None, Mock(context={}))
        links.meet([Neighbour(name="site1", address=address)])
        for _ in range(3):
            links.peers["site1"].dial()
            await links.peers["site1"]._dialling
            # A neighbour that has merely left the epoch first is no fault, until its silence has lasted.
            assert (cause in caplog.text) == (pose is foreign)
        links.peers["site1"].hang_up()
        await links.close()

    with agent("site1", pose("site1"), free_address()) as neighbour:
        background.run(dial(neighbour.address))
    assert caplog.text.count(f"The link to site1 at {neighbour.address} failed: {cause}") == 1


@pytest.mark.parametrize("pose", [plain_text, foreign, expired, another_agent])
def test_an_agent_talks_only_to_its_true_neighbour(pose):
    async def poll(address):
        links = Links("site0", Security(valid("site0")), lambda sender, frame: None, None)
        links.meet([Neighbour(name="site1", address=address)])
        try:
            return list(await links.poll())
        finally:
            await links.close()

    for identity, answered in ((valid("site1"), ["site1"]), (pose("site1"), [])):
        with agent("site1", identity, free_address()) as neighbour:
            assert background.run(poll(neighbour.address)) == answered


def test_a_whole_fit_over_mutual_tls(fleet, tmp_path):
    files, certs = pooled.write(FRAMES, tmp_path), tmp_path / "certs"
    issue(certs, [COORDINATOR, COLLECTOR, *files])
    collector = fleet.start(
        *("collector", "--listen", ANY_PORT, "--http", ANY_PORT, "--db", tmp_path / "log.db"),
        *("--tls", certs / COLLECTOR),
    )
    for name, file in files.items():
        fleet.agent(name, file, "--tls", certs / name)
    flags = ("--target", "y", "--collector", collector.address, "--tls", certs / COORDINATOR)
    result = fleet.coordinator(len(files), *flags).result()
    assert result["status"] == "converged"
    assert pooled.error(result, FRAMES) < 1e-6

    assert walkfit("health", collector.address, "--tls", certs / COLLECTOR).returncode == 0
    refused = walkfit("health", collector.address, "--tls", certs / COLLECTOR, "--name", "site0")
    assert (refused.returncode, len(refused.stderr.splitlines())) == (1, 1)
    collector.process.terminate()
    collector.process.wait()
    with Store(tmp_path / "log.db") as store:
        assert [run.status for run in store.runs()] == ["converged"]
