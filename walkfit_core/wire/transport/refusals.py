"""The coordinator's refusal of an agent, which ends the agent, told apart from a proxy's, which may pass."""

from __future__ import annotations

from typing import NoReturn

import grpc

from walkfit_core.wire import causes
from walkfit_core.wire.tls.security import Context

WRONG_NAME = "Its name is not the one in its certificate."
REVOKED_CALLER = f"The caller's certificate has been revoked; {causes.REISSUE}."

_MARK = "walkfit-refusal"


async def refuse(context: Context, code: grpc.StatusCode, reason: str) -> NoReturn:
    await context.abort(code, reason, ((_MARK, "final"),))


def is_refusal(code: grpc.StatusCode, details: str, trailers: grpc.aio.Metadata) -> bool:
    """The first release marks none. Of its codes, only PERMISSION_DENIED can come from an HTTP status."""
    return (
        trailers.get(_MARK) is not None
        or code in (grpc.StatusCode.ALREADY_EXISTS, grpc.StatusCode.INVALID_ARGUMENT)
        or (code, details) == (grpc.StatusCode.PERMISSION_DENIED, WRONG_NAME)
    )
