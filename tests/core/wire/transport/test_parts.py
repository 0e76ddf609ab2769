"""Large messages in parts."""

import asyncio
from collections import deque

import grpc
import pytest

from walkfit_core import limits
from walkfit_core.wire.coordinator_pb2 import Heartbeat, Part, Reading, Report
from walkfit_core.wire.streams import PIECE_BYTES, StreamError
from walkfit_core.wire.transport.parts import InParts

BEAT = Report(heartbeat=Heartbeat(busy=True))


class Pipe(deque):
    async def read(self):
        return self.popleft() if self else grpc.aio.EOF

    async def write(self, message):
        self.append(message)


def reading(size):
    return Report(id=7, reading=Reading(curvature=bytes(index % 251 for index in range(size))))


@pytest.mark.parametrize("splitting", [False, True])
def test_messages_of_any_size_arrive_whole_and_each_part_is_a_sign_of_life(splitting):
    sizes = [0, *range(PIECE_BYTES - 10, PIECE_BYTES - 5), *range(3 * PIECE_BYTES - 12, 3 * PIECE_BYTES - 7)]
    messages, pipe, heard = [each for size in sizes for each in (reading(size), BEAT)], Pipe(), []
    assert {PIECE_BYTES, 3 * PIECE_BYTES} <= {message.ByteSize() for message in messages}
    ends = InParts(pipe, lambda: heard.append(1), splitting=splitting)

    async def story():
        for message in messages:
            await ends.write(message)
        parts = sum(message.HasField("part") for message in pipe)
        assert (max(message.ByteSize() for message in pipe) < PIECE_BYTES + 16) == bool(parts) == splitting
        assert [await ends.read() for _ in messages] == messages
        assert len(heard) == parts

    asyncio.run(story())


def test_a_message_that_is_cut_short_is_not_delivered():
    pipe = Pipe([Report(part=Part(data=BEAT.SerializeToString()))])
    assert asyncio.run(InParts(pipe, lambda: None).read()) is grpc.aio.EOF


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        (
            [Report(part=Part(data=bytes(2**20)))] * (limits.MAX_CONTROL_MESSAGE_BYTES // 2**20 + 1),
            "over 40 MiB",
        ),
        ([Report(part=Part(data=b"\xff", last=True))], "make no message"),
        ([Report(part=Part(data=b"\x08")), BEAT], "between the parts"),
    ],
)
def test_bad_parts_are_refused(messages, cause):
    with pytest.raises(StreamError, match=cause):
        asyncio.run(InParts(Pipe(messages), lambda: None).read())
