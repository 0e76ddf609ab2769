"""A link between two agents, inside the packets that a relay passes on.

Each frame is preceded by its length, in four bytes. Under TLS the bytes travel in an end-to-end TLS
connection between the two agents, so the relay can drop the link, but cannot read it, alter it or impersonate
either end.
"""

from __future__ import annotations

import contextlib
import os
import secrets
import ssl
import tempfile
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from walkfit_core import limits
from walkfit_core.wire import causes
from walkfit_core.wire.agent_pb2 import Frame
from walkfit_core.wire.relay_pb2 import Packet
from walkfit_core.wire.streams import PIECE_BYTES, Ends, StreamError, pieces
from walkfit_core.wire.tls.identity import Identity

_LENGTH_BYTES = 4


class Tunnel:
    """A stream of frames to a neighbour, carried inside a stream of relayed packets.

    Nothing may be read or written before `open` has returned.
    """

    def __init__(self, packets: Ends, name: str, neighbour: str, identity: Identity | None) -> None:
        self._packets = packets
        self._neighbour = neighbour
        self._arrived = bytearray()
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = None
        #: The neighbour's certificate in PEM, once the tunnel is open. Empty without TLS.
        self.certificate = b""
        if identity:
            server = name > neighbour
            self._tls = _context(identity, server).wrap_bio(self._incoming, self._outgoing, server)

    async def open(self) -> None:
        """Under TLS, prove who this end is and check the other. Raises StreamError if either fails."""
        if self._tls is None:
            return
        while True:
            try:
                self._tls.do_handshake()
                break
            except ssl.SSLWantReadError:
                await self._send(self._outgoing.read())
            except ssl.SSLError as error:
                await self._send(self._outgoing.read())  # the alert that tells the other end why
                raise StreamError(causes.explain(str(error), tls=True)) from None
            if (packet := await self._packets.read()) is grpc.aio.EOF:
                raise StreamError("it hung up before TLS was agreed")
            self._incoming.write(packet.data)
        subject: Any = (self._tls.getpeercert() or {}).get("subject", ())
        if [value for part in subject for key, value in part if key == "commonName"] != [self._neighbour]:
            raise StreamError(causes.ANOTHER_NAME)
        self.certificate = ssl.DER_cert_to_PEM_cert(self._tls.getpeercert(binary_form=True) or b"").encode()
        await self._send(self._outgoing.read())
        self._take(b"")  # frames may have come with the end of the handshake

    async def read(self) -> Any:
        while (frame := self._next_frame()) is None:
            if (packet := await self._packets.read()) is grpc.aio.EOF:
                return packet
            self._take(packet.data)
        return frame

    async def write(self, frame: Frame, /) -> None:
        body = frame.SerializeToString()
        data = len(body).to_bytes(_LENGTH_BYTES) + body
        if self._tls:
            try:
                self._tls.write(data)
            except ssl.SSLError as error:
                raise StreamError(causes.explain(str(error), tls=True)) from None
            data = self._outgoing.read()
        await self._send(data)

    async def _send(self, data: bytes) -> None:
        for piece in pieces(data):
            await self._packets.write(Packet(data=piece))

    def _take(self, data: bytes) -> None:
        if self._tls is None:
            self._arrived += data
            return
        self._incoming.write(data)
        try:
            while plain := self._tls.read(PIECE_BYTES):
                self._arrived += plain
        except ssl.SSLWantReadError:
            return
        except ssl.SSLError as error:
            raise StreamError(causes.explain(str(error), tls=True)) from None
        raise StreamError("it hung up")

    def _next_frame(self) -> Frame | None:
        if len(self._arrived) < _LENGTH_BYTES:
            return None
        size = int.from_bytes(self._arrived[:_LENGTH_BYTES])
        if size > limits.MAX_PEER_MESSAGE_BYTES:
            raise StreamError(f"it sent a frame of over {limits.MAX_PEER_MESSAGE_BYTES >> 20} MiB")
        if len(self._arrived) < (end := _LENGTH_BYTES + size):
            return None
        body = bytes(self._arrived[_LENGTH_BYTES:end])
        del self._arrived[:end]
        try:
            return Frame.FromString(body)
        except DecodeError:
            raise StreamError("it sent bytes that make no frame") from None


@lru_cache(maxsize=16)
def _context(identity: Identity, server: bool) -> ssl.SSLContext:
    """Return a TLS context that trusts only the fleet's authority. The caller must check the peer's name."""
    from cryptography.hazmat.primitives import serialization

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    if server:
        context.num_tickets = 0
    context.load_verify_locations(cadata=identity.authority.decode("ascii", "ignore"))
    # `ssl` reads a key only from a file, so the key is encrypted with a password that is used only once.
    password = secrets.token_hex().encode()
    key = serialization.load_pem_private_key(identity.key, None).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(password),
    )
    with _scratch_file() as path:
        path.write_bytes(key + identity.certificate)
        context.load_cert_chain(path, password=password)
    return context


@contextlib.contextmanager
def _scratch_file() -> Iterator[Path]:
    """Yield a temporary file, in memory where the system allows, as a device may have no writable folder."""
    if hasattr(os, "memfd_create"):
        with os.fdopen(os.memfd_create("walkfit")) as file:
            yield Path(f"/proc/self/fd/{file.fileno()}")
    else:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder, "identity.pem")
