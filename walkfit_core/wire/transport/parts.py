"""Splitting large orders and reports into parts, and joining them again.

gRPC delivers a message only when all of it has arrived, so on a slow link a large one looks like silence.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from walkfit_core import limits
from walkfit_core.wire.coordinator_pb2 import Order, Part, Report
from walkfit_core.wire.streams import PIECE_BYTES, Ends, StreamError, pieces

#: The size of the header that gRPC puts before each message.
_PREFIX_BYTES = 5


class InParts:
    """A wrapper of an Attend (control) stream that splits large messages, and joins the parts it reads."""

    def __init__(self, ends: Ends, heard: Callable[[], None], *, splitting: bool = False) -> None:
        """`heard` is called for each part that arrives."""
        #: Whether to split large messages, which needs the other end to have the ability "parts".
        self.splitting = splitting
        #: The bytes in each direction, with gRPC's headers, as a proxy would count them.
        self.bytes_read = self.bytes_written = 0
        self._ends = ends
        self._heard = heard

    async def read(self) -> Any:
        whole = bytearray()
        while (message := await self._read()) is not grpc.aio.EOF and message.HasField("part"):
            self._heard()
            whole += message.part.data
            if len(whole) > limits.MAX_CONTROL_MESSAGE_BYTES:
                raise StreamError(f"it sent a message of over {limits.MAX_CONTROL_MESSAGE_BYTES >> 20} MiB")
            if message.part.last:
                try:
                    return type(message).FromString(bytes(whole))
                except DecodeError:
                    raise StreamError("it sent parts that make no message") from None
        if whole and message is not grpc.aio.EOF:
            raise StreamError("it sent a message between the parts of another")
        return message

    async def write(self, message: Order | Report, /) -> None:
        size = message.ByteSize()
        if not self.splitting or size <= PIECE_BYTES:
            await self._write(message)
            return
        for data in pieces(message.SerializeToString()):
            size -= len(data)
            await self._write(type(message)(part=Part(data=data, last=not size)))

    async def _read(self) -> Any:
        if (message := await self._ends.read()) is not grpc.aio.EOF:
            self.bytes_read += _PREFIX_BYTES + message.ByteSize()
        return message

    async def _write(self, message: Order | Report) -> None:
        self.bytes_written += _PREFIX_BYTES + message.ByteSize()
        await self._ends.write(message)
