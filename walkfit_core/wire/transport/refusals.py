"""Telling a server's final refusal, which stops an agent, from a proxy's error, which is worth a retry."""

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
    """Whether a call's status is a final refusal from the server.

    The first release does not mark its refusals, so they are recognised by their codes. Of those, only
    PERMISSION_DENIED can also come from a proxy's HTTP status, so its text must match too.
    """
    return (
        trailers.get(_MARK) is not None
        or code in (grpc.StatusCode.ALREADY_EXISTS, grpc.StatusCode.INVALID_ARGUMENT)
        or (code, details) == (grpc.StatusCode.PERMISSION_DENIED, WRONG_NAME)
    )
