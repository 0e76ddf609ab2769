"""gRPC servers and channels, with the settings that a fleet on bad links needs."""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from typing import NoReturn

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.wire import addresses
from walkfit_core.wire.revocations_pb2_grpc import add_RevocationsServicer_to_server
from walkfit_core.wire.tls.identity import Identity
from walkfit_core.wire.tls.security import Security
from walkfit_core.wire.transport.channel import Channel
from walkfit_core.wire.transport.emulator import Emulator, Proxy
from walkfit_core.wire.transport.interceptor import RevocationInterceptor

# gRPC's own resolver skips mDNS and the system's other sources of names. It reads this when first used.
os.environ.setdefault("GRPC_DNS_RESOLVER", "native")

_STOP_GRACE_SECONDS = 0.5
_CONNECT_MS = 20_000
_INFORM_SECONDS = 2.0

#: A ping, even one that only probes the bandwidth, waits behind all queued data. This timeout lets the
#: largest socket buffers drain at 64 kbit/s.
_PATIENT_PINGS = ("grpc.http2.ping_timeout_ms", 600_000)

#: Pings this rare cost a server almost nothing. A cut link is detected by the timeout, which gRPC also sets
#: as the time for which TCP lets data go unacknowledged. A link that is only slow still acknowledges.
_KEEPALIVE = [
    ("grpc.keepalive_time_ms", 60_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
]


class _EmulatedChannel(Channel):
    def __init__(
        self, dial: Callable[[str], grpc.aio.Channel], peer: str, security: Security, proxy: Proxy
    ) -> None:
        super().__init__(dial, peer, security)
        self._proxy = proxy

    def explain(self, details: str) -> str:
        return super().explain(self._proxy.failure or details)

    async def close(self, grace: float | None = None) -> None:
        self._proxy.close()
        await super().close(grace)


def open_channel(
    address: str,
    peer: str,
    security: Security,
    *,
    max_message: int,
    keepalive: bool = False,
    emulator: Emulator | None = None,
) -> Channel:
    """Open a channel to `address`. Under TLS it accepts only an unrevoked certificate for the name `peer`.

    With `keepalive`, calls that go on writing fail about 20 s after the link is cut. A channel caches DNS
    answers, so open a new one after a failure.
    """
    addresses.split(address)
    options: list[tuple[str, int | str]] = [
        ("grpc.enable_http_proxy", 0),
        ("grpc.enable_retries", 0),
        ("grpc.service_config_disable_resolution", 1),
        ("grpc.use_local_subchannel_pool", 1),  # otherwise a new channel inherits the old one's backoff
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 1000),
        ("grpc.min_reconnect_backoff_ms", _CONNECT_MS),  # despite its name, the time allowed for connecting
        ("grpc.max_receive_message_length", max_message),
        _PATIENT_PINGS,
        *(_KEEPALIVE if keepalive else ()),
    ]
    proxy = Proxy(emulator, peer, address) if emulator else None
    # The explicit scheme stops gRPC from taking a host name such as "unix" for a scheme.
    target = f"dns:///{proxy.address if proxy else address}"

    def dial(name: str) -> grpc.aio.Channel:
        if (own := security.current) is None:
            return grpc.aio.insecure_channel(target, options)
        credentials = grpc.ssl_channel_credentials(own.authority, own.key, own.certificate)
        return grpc.aio.secure_channel(
            target, credentials, [*options, ("grpc.ssl_target_name_override", name)]
        )

    return _EmulatedChannel(dial, peer, security, proxy) if proxy else Channel(dial, peer, security)


async def push_revocations(address: str, peer: str, security: Security) -> NoReturn:
    """Keep sending new revocation lists to a server that dials nobody, even with no other call to make."""
    await security.revocations.wait_for_list()
    while True:
        async with open_channel(
            address, peer, security, max_message=limits.MAX_PEER_MESSAGE_BYTES, keepalive=True
        ) as channel:
            await channel.share()
        await asyncio.sleep(_INFORM_SECONDS)


@asynccontextmanager
async def serving(
    service: str,
    register: Callable[[grpc.aio.Server], None],
    listen: str,
    security: Security,
    *,
    max_message: int,
    others: Sequence[str] = (),
    emulator: Emulator | None = None,
) -> AsyncIterator[str]:
    """Serve `walkfit.v1.<service>` and any `others`, with health and reflection. Yields the bound address."""
    addresses.check_listenable(listen, exposed=security.insecure or security.identity is not None)
    gate = RevocationInterceptor(security)
    server = grpc.aio.server(
        interceptors=[*([emulator] if emulator else []), *([gate] if security.identity else [])],
        options=[
            ("grpc.so_reuseport", 0),  # otherwise two servers silently share a port
            ("grpc.max_receive_message_length", max_message),
            ("grpc.http2.min_ping_interval_without_data_ms", 1000),
            ("grpc.keepalive_permit_without_calls", 1),
            ("grpc.max_connection_idle_ms", 300_000),  # the first release leaves its finished links open
            _PATIENT_PINGS,
        ],
    )
    register(server)
    if security.identity:
        add_RevocationsServicer_to_server(gate, server)
        others = [*others, "Revocations"]
    names = [f"walkfit.v1.{name}" for name in (service, *others)]
    status = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(status, server)
    reflection.enable_server_reflection([*names, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
    # gRPC calls back into the credentials but keeps no reference, so this variable must outlast the server.
    credentials = _server_credentials(security)
    try:
        port = (
            server.add_secure_port(listen, credentials) if credentials else server.add_insecure_port(listen)
        )
    except RuntimeError:
        raise InputError(f"Cannot listen on {listen}; choose another address.") from None
    await server.start()
    for name in names:
        await status.set(name, health_pb2.HealthCheckResponse.SERVING)
    try:
        with security.watching():
            yield addresses.join(addresses.split(listen)[0], port)
    finally:
        gate.close()
        await status.enter_graceful_shutdown()
        await server.stop(_STOP_GRACE_SECONDS)


def _server_credentials(security: Security) -> grpc.ServerCredentials | None:
    """Return credentials that present the current certificate at each handshake, or None without TLS."""
    if (shown := security.current) is None:
        return None
    if security.folder is None:
        return grpc.ssl_server_credentials([(shown.key, shown.certificate)], shown.authority, True)

    def configuration(own: Identity) -> grpc.ServerCertificateConfiguration:
        return grpc.ssl_server_certificate_configuration([(own.key, own.certificate)], own.authority)

    def renewed() -> grpc.ServerCertificateConfiguration | None:
        """Return any new configuration. gRPC calls this on its own thread before each handshake."""
        nonlocal shown
        if (own := security.current) is None or own is shown:
            return None
        shown = own
        return configuration(own)

    return grpc.dynamic_ssl_server_credentials(configuration(shown), renewed, True)  # type: ignore[arg-type]
