"""The emulator on real sockets. Times are checked only from below, which no busy machine can upset."""

import asyncio
import time
from random import Random

import grpc
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

import walkfit
from tests import pooled
from tests.fleet import free_address, wait_for
from walkfit import background
from walkfit_core.emulation import Emulation
from walkfit_core.wire import addresses
from walkfit_core.wire.agent_pb2 import VisitCountRequest
from walkfit_core.wire.agent_pb2_grpc import AgentStub
from walkfit_core.wire.transport.emulator import Emulator, Proxy

FRAME = pooled.generate([30])[0]


def echo(data, link=None, sleep=None):
    """What comes back through a proxy from a server that then hangs up, and how long that takes."""

    async def answer(reader, writer):
        writer.write(await reader.readexactly(len(data)))
        writer.close()

    async def call():
        began, emulator = time.monotonic(), Emulator("a", Emulation.parse(link, sleep))
        async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
            proxy = Proxy(emulator, "b", addresses.join(*server.sockets[0].getsockname()))
            reader, writer = await asyncio.open_connection(*addresses.split(proxy.address))
            writer.write(data)
            back = await reader.read()
            writer.close()
        await emulator.close()
        return back, time.monotonic() - began

    return background.run(call())


def test_bytes_arrive_whole_and_in_order_however_many_packets_are_lost():
    data = Random(0).randbytes(300_000)
    back, seconds = echo(data, "delay=2ms,jitter=2ms,loss=2%")
    assert back == data
    assert seconds >= 0.4  # a resend each way


def test_both_ways_take_the_delay_and_the_rate_and_so_does_the_handshake():
    assert echo(b"x", "delay=50ms")[1] >= 4 * 0.05
    assert echo(bytes(12_500), "rate=1Mbit")[1] >= 2 * 0.1


def test_an_agent_sends_nothing_until_it_wakes():
    sleep = "awake=1%,cycle=1s"
    awake, until = next(Emulation.parse(None, sleep).sleep_schedule("a"))
    assert not awake
    assert echo(b"x", sleep=sleep)[1] >= until > 0.1


def test_a_sleeping_agent_answers_a_health_check_and_nothing_else():
    with (
        walkfit.start_agent(
            "a", FRAME, coordinator=free_address(), sleep="awake=0.001%,cycle=1000h"
        ) as agent,
        grpc.insecure_channel(agent.address, [("grpc.enable_http_proxy", 0)]) as channel,
    ):
        assert (
            HealthStub(channel).Check(HealthCheckRequest(), timeout=30).status == HealthCheckResponse.SERVING
        )
        with pytest.raises(grpc.RpcError) as raised:
            AgentStub(channel).GetVisitCount(VisitCountRequest(), timeout=0.3)
    assert raised.value.code() == grpc.StatusCode.DEADLINE_EXCEEDED


def test_the_log_gives_the_true_cause_of_a_dial_that_fails(caplog):
    caplog.set_level("INFO", "walkfit_agent")
    with walkfit.start_agent("a", FRAME, coordinator=free_address(), link="delay=1ms"):
        wait_for(lambda: "Waiting for the coordinator" in caplog.text)
    assert "nothing is listening there" in caplog.text
