"""A client for the standard gRPC health check. It runs often in every container, so it imports little."""

import asyncio
from pathlib import Path

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from walkfit_core.wire.tls.security import Security
from walkfit_core.wire.transport import endpoints

_MAX_MESSAGE_BYTES = 2**10


def find_problem(address: str, tls: Path | None, name: str | None, seconds: float) -> str | None:
    """Return why the service at `address` is not healthy, or None if it is.

    Under TLS its certificate must be for `name`, which defaults to the owner of the `tls` folder.
    """
    own = ""
    if tls is not None:
        from walkfit.certs import name_in

        own = name_in(tls)
    return asyncio.run(_ask(address, name or own, Security.load(tls, None), seconds))


async def _ask(address: str, peer: str, security: Security, seconds: float) -> str | None:
    async with endpoints.open_channel(address, peer, security, max_message=_MAX_MESSAGE_BYTES) as channel:
        check = HealthStub(channel).Check  # type: ignore[attr-defined]
        try:
            answer = await check(HealthCheckRequest(), timeout=seconds)
        except grpc.aio.AioRpcError as error:
            return f"{address} did not answer ({error.details()}); check that it runs, and --tls and --name."
    return None if answer.status == HealthCheckResponse.SERVING else f"{address} is shutting down."
