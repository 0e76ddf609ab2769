"""What an agent takes from a deputy under TLS. Each refusal stands beside the same order as chartered."""

import asyncio
import itertools
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import grpc
import pytest

from tests import pooled
from tests.fleet import free_address
from walkfit import background
from walkfit.certs import Authority
from walkfit.embedding import RunningAgent
from walkfit_agent.failover import authorisation
from walkfit_agent.transport.service import Settings
from walkfit_core.model import Model
from walkfit_core.tables import Feature, Layout
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.agent_pb2 import ModelRequest, Summons, SummonsAnswer
from walkfit_core.wire.agent_pb2_grpc import AgentStub
from walkfit_core.wire.coordinator_pb2_grpc import (
    CoordinatorServicer,
    CoordinatorStub,
    add_CoordinatorServicer_to_server,
)
from walkfit_core.wire.protocol import convert
from walkfit_core.wire.tls import grants
from walkfit_core.wire.tls.security import Security
from walkfit_core.wire.transport import endpoints, refusals

AUTHORITY = Authority.create()
SELECTION = {"target": "y", "exclude": ["x2"], "intercept": True}
X0, X1, X2 = (Feature(f"x{index}") for index in range(3))
LAYOUT = Layout("y", (X0, X1))
MODEL = Model(LAYOUT, "squared", 1.0, {"x0": 2.0, "x1": 3.0}, {}, "converged", 40, 0, 0.5, {"site0": 40})


def security(name, authority=AUTHORITY):
    return Security(authority.enrol(name, datetime.now(UTC) + timedelta(days=1)))


def charter(deputy="deputy", **changes):
    terms = {"launch": "job", "edition": 5, "takeover": 3600, "selection": SELECTION, "loss": "squared"}
    terms |= {"l2": 0.5, "method": "least-visited", "deputies": [{"name": deputy, "address": "127.0.0.1:1"}]}
    return pb.Charter(**terms | changes).SerializeToString()


GRANT = grants.sign(security("coordinator"), charter())


@pytest.fixture
def agent():
    (source,) = pooled.sources(pooled.generate([40])).values()
    with RunningAgent(Settings("site0", free_address(), security=security("site0")), source) as running:
        yield running


def channel(agent, caller):
    return endpoints.open_channel(agent.address, "site0", security(caller), max_message=2**20)


async def summon(agent, caller, grant, *, claim=None, address=None):
    summons = Summons(
        deputy=claim or caller, address=address or free_address(), grant=grant.SerializeToString()
    )
    async with channel(agent, caller) as opened:
        try:
            return (await AgentStub(opened).Summon(summons, timeout=30)).verdict
        except grpc.aio.AioRpcError as error:
            return error.code()


class Leader(CoordinatorServicer):
    """It gives whatever orders the test has."""

    def __init__(self):
        self.attended, self._ids = asyncio.Event(), itertools.count(1)

    async def Attend(self, reports, context):
        self._context = context
        self.attended.set()
        await asyncio.Future()

    async def refuses(self, **order):
        number = next(self._ids)
        await self._context.write(pb.Order(id=number, **order))
        while (report := await self._context.read()).id != number:
            pass
        return report.refusal.message


@asynccontextmanager
async def leading(name):
    leader = Leader()

    def register(server):
        add_CoordinatorServicer_to_server(leader, server)

    async with endpoints.serving(
        "Coordinator", register, "127.0.0.1:0", security(name), max_message=2**20
    ) as address:
        yield leader, address


def test_only_a_deputy_of_the_coordinators_own_charter_can_summon(agent):
    altered = pb.Grant()
    altered.CopyFrom(GRANT)
    altered.charter = charter("member")

    async def call():
        for grant in (
            GRANT,
            altered,
            pb.Grant(charter=charter("member")),
            grants.sign(security("member"), charter("member")),
            grants.sign(security("coordinator", Authority.create()), charter("member")),
        ):
            assert await summon(agent, "member", grant) == SummonsAnswer.REFUSED
        assert await summon(agent, "member", GRANT, claim="deputy") == grpc.StatusCode.PERMISSION_DENIED
        assert await summon(agent, "deputy", GRANT, address="nowhere") == grpc.StatusCode.INVALID_ARGUMENT
        assert await summon(agent, "deputy", GRANT) == SummonsAnswer.COMING
        later = grants.sign(security("coordinator"), charter("successor", edition=6))
        assert await summon(agent, "successor", later) == SummonsAnswer.COMING
        assert await summon(agent, "deputy", GRANT) == SummonsAnswer.LED

    background.run(call())


def test_a_member_at_the_deputys_address_is_not_attended(agent, caplog):
    caplog.set_level("DEBUG", "walkfit_agent.transport.uplink")

    async def pose():
        async with leading("member") as (leader, address):
            assert await summon(agent, "deputy", GRANT, address=address) == SummonsAnswer.COMING
            while "its certificate is for another name" not in caplog.text:
                assert not leader.attended.is_set()
                await asyncio.sleep(0.02)

    background.run(asyncio.wait_for(pose(), 60))


def test_an_agent_that_does_not_lead_turns_callers_away_without_ending_them(agent):
    async def call():
        async with channel(agent, "member") as opened:
            attending = CoordinatorStub(opened).Attend()
            ending = await attending.code(), await attending.details(), await attending.trailing_metadata()
            assert "does not lead" in ending[1]
            assert not refusals.is_refusal(*ending)
            assert await AgentStub(opened).GetModel(ModelRequest()).code() == grpc.StatusCode.NOT_FOUND

    background.run(call())


def test_a_deputy_can_conduct_the_chartered_job_and_no_other(agent):
    def describe(run="job-1", collector="", **changes):
        return {"describe": pb.Describe(run=run, collector=collector, selection=SELECTION | changes)}

    def measure(loss="squared", **changes):
        layout = convert.to_message(pb.Layout, replace(LAYOUT, **changes))
        return {"measure": pb.Measure(loss=loss, layout=layout)}

    def prepare(**changes):
        terms = {"plan": 1, "intercept": True, "centres": [0, 0], "scales": [1, 1], "origin": [0, 0, 0]}
        return {"prepare": pb.Prepare(**terms | {"fleet_rows": 40, "l2": 0.5, "dense": True} | changes)}

    def deliver(taken=1, **changes):
        return {"model": pb.Delivery(document=replace(MODEL, **changes).dump(), taken=taken)}

    guessed = Feature("x0", ("1", "2"))
    steps = [
        [
            measure(),
            describe(target="x0"),
            describe(exclude=[]),
            describe(run="other-1"),
            describe(collector=free_address()),
            describe(),
        ],
        [
            measure("poisson"),
            measure(target="x2"),
            measure(positive="1"),
            measure(weights="x2"),
            measure(features=(X0,)),
            measure(features=(X0, X1, X2)),
            measure(features=(guessed, X1)),
            measure(features=(guessed, X0, X1)),
            measure(),
        ],
        [prepare(l2=0), prepare(intercept=False), prepare()],
        [
            {"epoch": pb.Epoch(plan=1, rounds={"algorithm": "dgd"})},
            {"epoch": pb.Epoch(plan=1, walks={"routing": "least-visited", "lasso": [1, 1, 1]})},
            {"watch": pb.Watch(launch="job", seconds=1)},
            {"survey": pb.Survey(plan=1, point=[0, 0, 0])},
        ],
        [
            deliver(loss="poisson"),
            deliver(l2=0),
            deliver(layout=replace(LAYOUT, target="x2")),
            deliver(layout=replace(LAYOUT, weights="x2")),
            deliver(layout=Layout("y", (X2,)), coefficients={"x2": 1.0}),
            deliver(intercept=float("nan")),
            deliver(sites={"site1": 40}),
            deliver(),
        ],
    ]

    async def conduct():
        async with leading("deputy") as (leader, address):
            wildcard = address.replace("127.0.0.1", "0.0.0.0")
            assert await summon(agent, "deputy", GRANT, address=wildcard) == SummonsAnswer.COMING
            await leader.attended.wait()
            for *changed, chartered in steps:
                for order in changed:
                    assert await leader.refuses(**order) == authorisation.REFUSAL, order
                assert agent.model is None
                assert not await leader.refuses(**chartered)

            own_terms = charter(edition=6, selection={"target": "x0"})
            await leader._context.write(pb.Order(grant=grants.sign(security("deputy"), own_terms)))
            assert await leader.refuses(describe=pb.Describe(run="job-2", selection={"target": "x0"}))
            assert await leader.refuses(**deliver(taken=2**64 - 1, intercept=9.0))
            async with channel(agent, "member") as opened:
                assert (await AgentStub(opened).GetModel(ModelRequest())).document == MODEL.dump()

    background.run(asyncio.wait_for(conduct(), 60))
    assert agent.model == MODEL
