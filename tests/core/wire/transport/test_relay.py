"""Links through the coordinator: real agents' links and a real relay, which a test may make dishonest."""

import asyncio
import struct
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import grpc
import pytest

from tests import pooled
from walkfit import background
from walkfit.certs import Authority, issue
from walkfit_agent.transport.links import Links
from walkfit_coordinator.server.relay import Relay
from walkfit_core import limits
from walkfit_core.wire.agent_pb2 import Frame, Token
from walkfit_core.wire.coordinator_pb2 import Neighbour
from walkfit_core.wire.relay_pb2 import Packet, Route
from walkfit_core.wire.relay_pb2_grpc import RelayStub, add_RelayServicer_to_server
from walkfit_core.wire.streams import PIECE_BYTES
from walkfit_core.wire.tls.security import COORDINATOR, Security
from walkfit_core.wire.transport import endpoints

AUTHORITY = Authority.create()
SECRET = 0.7390851332151607
TOKEN = Frame(token=Token(run="run", value=[SECRET] * 3))


def secured(name, authority=AUTHORITY, days=1):
    identity = authority.enrol(name, datetime.now(UTC) + timedelta(days=days))
    return Security(replace(identity, authority=AUTHORITY.enrol(name, datetime.now(UTC)).authority))


def plain(name):
    return Security()


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)


class Tap(Relay):
    """It keeps all that it reads, and passes on what `alter` makes of it."""

    def __init__(self, security):
        super().__init__(security, lambda *pair: set(pair) == {"north", "south"}, self.count)
        self.seen, self.counted, self.alter = b"", 0, lambda data: data

    def count(self, size):
        self.counted += size

    async def _forward(self, pair, source, recipient):
        tap = self

        class Tapped:
            async def read(self):
                if isinstance(packet := await source.read(), Packet):
                    tap.seen += packet.data
                    packet.data = tap.alter(packet.data)
                return packet

        await super()._forward(pair, Tapped(), recipient)


class End:
    """An agent's links, with a switchboard that passes on requests to be dialled as a coordinator does."""

    def __init__(self, hub, name, channel, security):
        self.channel, self.context, self.received, self._hub = channel, {}, [], hub
        self.links = Links(name, security, lambda sender, frame: self.received.append((sender, frame)), self)

    def ask_to_be_dialled(self, neighbour):
        self._hub.ends[neighbour].peer.dial()


class Hub:
    def __init__(self, stack, relay, address, security):
        self.relay, self.ends, self._stack, self._address, self._security = (
            relay,
            {},
            stack,
            address,
            security,
        )

    async def channel(self, name):
        opened = endpoints.open_channel(self._address, COORDINATOR, self._security(name), max_message=2**20)
        return await self._stack.enter_async_context(opened)

    async def end(self, name, neighbour, inside=None):
        """`inside` is what it shows its neighbour, if not what it shows the relay."""
        end = self.ends[name] = End(self, name, await self.channel(name), inside or self._security(name))
        # The relay's own address stands for the neighbour's, so that a direct dial would fail, and be logged.
        end.links.meet([Neighbour(name=neighbour, address=self._address, relayed=True)])
        end.peer = end.links.peers[neighbour]
        self._stack.push_async_callback(end.links.close)
        return end

    async def pair(self):
        return await self.end("north", "south"), await self.end("south", "north")


@asynccontextmanager
async def relaying(security):
    relay = Tap(security(COORDINATOR))
    async with AsyncExitStack() as stack:
        serving = endpoints.serving(
            "Relay",
            lambda server: add_RelayServicer_to_server(relay, server),
            "127.0.0.1:0",
            security(COORDINATOR),
            max_message=limits.MAX_CONTROL_MESSAGE_BYTES,
        )
        yield Hub(stack, relay, await stack.enter_async_context(serving), security)


def play(security, story):
    async def told():
        async with relaying(security) as hub:
            await story(hub)

    background.run(told())


@pytest.mark.parametrize("security", [plain, secured])
def test_frames_cross_both_ways_in_order_and_only_tls_hides_them(security, caplog):
    frames = [TOKEN, Frame(), Frame(token=Token(value=range(limits.MAX_FEATURES))), TOKEN]

    async def story(hub):
        north, south = await hub.pair()
        north.peer.send(TOKEN)
        await until(lambda: south.received)
        for frame in frames:
            south.peer.send(frame)
        await until(lambda: len(north.received) == len(frames))
        assert south.received == [("north", TOKEN)]
        assert north.received == [("south", frame) for frame in frames]
        assert (struct.pack("<d", SECRET) in hub.relay.seen) == (security is plain)
        assert hub.relay.counted == len(hub.relay.seen) > 8 * limits.MAX_FEATURES
        assert await north.links.poll() == {}

    play(security, story)
    assert not caplog.text


def test_a_frame_that_the_relay_alters_is_never_delivered_and_the_link_recovers(caplog):
    async def story(hub):
        north, south = await hub.pair()
        north.peer.send(TOKEN)
        await until(lambda: south.received)
        hub.relay.alter = lambda data: data[:-20] + bytes([data[-20] ^ 1]) + data[-19:]
        north.peer.send(TOKEN)
        await until(lambda: "altered on the way" in caplog.text)
        assert len(south.received) == 1
        hub.relay.alter = lambda data: data
        await until(lambda: north.peer.send(TOKEN) or len(south.received) > 1)
        assert all(arrival == ("north", TOKEN) for arrival in south.received)

    play(secured, story)


@pytest.mark.parametrize(("honest", "other"), [("north", "south"), ("south", "north")])
@pytest.mark.parametrize(
    ("pose", "cause"),
    [
        (lambda name: secured(COORDINATOR), "its certificate is for another name"),
        (lambda name: secured(name, Authority.create()), "its certificate is from another authority"),
        (lambda name: secured(name, days=-0.5), "its certificate has expired"),
        (plain, "it does not use TLS"),
    ],
)
def test_nobody_else_can_stand_at_the_far_end(honest, other, pose, cause, caplog):
    async def story(hub):
        end, impostor = await hub.end(honest, other), await hub.end(other, honest, pose(other))
        end.peer.send(TOKEN)
        impostor.peer.send(TOKEN)
        await until(lambda: f"The link to {other} through the relay failed: {cause}" in caplog.text)
        assert end.received == impostor.received == []

    play(secured, story)


@pytest.mark.parametrize(
    ("caller", "first", "code"),
    [
        ("east", Packet(route=Route(sender="north", recipient="south")), grpc.StatusCode.PERMISSION_DENIED),
        ("east", Packet(route=Route(sender="east", recipient="south")), grpc.StatusCode.PERMISSION_DENIED),
        ("north", Packet(data=b"early"), grpc.StatusCode.INVALID_ARGUMENT),
    ],
)
def test_the_relay_serves_only_the_two_ends_of_a_relayed_link(caller, first, code):
    async def story(hub):
        call = RelayStub(await hub.channel(caller)).Join()
        await call.write(first)
        assert await call.code() == code

    play(secured, story)


async def join(hub, sender, recipient):
    call = RelayStub(await hub.channel(sender)).Join()
    await call.write(Packet(route=Route(sender=sender, recipient=recipient)))
    return call


def test_a_second_call_ends_the_first_pair_and_waits_for_a_new_partner():
    async def story(hub):
        old = [await join(hub, "north", "south"), await join(hub, "south", "north")]
        assert [await call.read() for call in old] == [Packet(), Packet()]
        north = await join(hub, "north", "south")
        assert [await call.read() for call in old] == [grpc.aio.EOF] * 2
        south = await join(hub, "south", "north")
        await north.write(Packet(data=b"again"))
        assert [await south.read(), await south.read()] == [Packet(), Packet(data=b"again")]

    play(plain, story)


def test_a_reader_that_stalls_holds_up_the_writer():
    async def story(hub):
        north, south = await join(hub, "north", "south"), await join(hub, "south", "north")
        hub.relay.alter = lambda data: setattr(hub.relay, "seen", b"") or data
        await north.read()
        with pytest.raises(TimeoutError):  # noqa: PT012
            for _ in range(2**27 // PIECE_BYTES):
                await asyncio.wait_for(north.write(Packet(data=bytes(PIECE_BYTES))), 1)
        south.cancel()

    play(plain, story)


@pytest.mark.parametrize(
    ("data", "cause"), [(b"\xff" * 4, "a frame of over 1 MiB"), (b"\0\0\0\1\xff", "bytes that make no frame")]
)
def test_bytes_that_are_no_frame_end_the_link(data, cause, caplog):
    async def story(hub):
        (await hub.end("north", "south")).peer.dial()
        south = await join(hub, "south", "north")
        await south.write(Packet(data=data))
        assert [await south.read(), await south.read()] == [Packet(), grpc.aio.EOF]
        await until(lambda: cause in caplog.text)

    play(plain, story)


def test_a_fleet_that_only_dials_out_converges_by_walks_under_tls(fleet, tmp_path):
    frames = pooled.generate([50, 80, 30])
    files, certs = pooled.write(frames, tmp_path), tmp_path / "certs"
    issue(certs, [COORDINATOR, *files])
    agents = [fleet.agent(name, file, "--dial-only", "--tls", certs / name) for name, file in files.items()]
    result = fleet.coordinator(len(files), "--target", "y", "--tls", certs / COORDINATOR).result()
    assert (result["status"], result["agents"]) == ("converged", list(files))
    assert pooled.error(result, frames) < 1e-6
    assert result["hops"] > 30
    assert result["direct_steps"] <= 1  # which polishes what the walks found
    assert result["communication"]["relayed_bytes"] > result["communication"]["bytes"] / 2
    assert not any("failed" in agent.log for agent in agents)
