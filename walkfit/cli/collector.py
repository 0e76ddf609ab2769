"""`walkfit collector`."""

import asyncio
import contextlib
import logging
from pathlib import Path
from typing import Annotated

from walkfit.cli import flags, logs
from walkfit.cli.flags import ADDRESS, Protection
from walkfit.cli.help import option
from walkfit_core.errors import InputError
from walkfit_core.help_groups import Group

_log = logging.getLogger(__name__)


@flags.grouped(log=logs.for_service, protection=Protection)
def collector(
    *,
    listen: Annotated[
        str, option(Group.CONNECTION, "The address that receives telemetry.", ADDRESS)
    ] = "127.0.0.1:7001",
    http: Annotated[
        str, option(Group.CONNECTION, "The address of the dashboard and metrics.", ADDRESS)
    ] = "127.0.0.1:8000",
    db: Annotated[Path, option(Group.OUTPUT, "The SQLite file in which runs are recorded.", "FILE")] = Path(
        "walkfit.db"
    ),
    allow_host: Annotated[
        str | None,
        option(Group.PRIVACY, "Further host names that the dashboard accepts, or * for any.", "A,B,..."),
    ] = None,
    dashboard_token: Annotated[
        str | None, option(Group.PRIVACY, "Require this token to read the dashboard or metrics.", "TOKEN")
    ] = None,
    dashboard_token_file: Annotated[
        Path | None,
        option(Group.PRIVACY, "Read that token from a file, so that `ps` does not show it.", "FILE"),
    ] = None,
    protection: Protection,
    log: logs.ServiceFormatter,
) -> None:
    """Record runs, and serve the dashboard and metrics."""
    from walkfit import background
    from walkfit_collector.access import Access, read_token
    from walkfit_collector.service import running
    from walkfit_collector.store import Store
    from walkfit_core.wire.tls.security import COLLECTOR, Security

    security = Security.load(protection.tls, COLLECTOR, insecure=protection.insecure, state=db.parent)
    if dashboard_token_file is not None:
        if dashboard_token is not None:
            raise InputError("Give --dashboard-token or --dashboard-token-file, not both.")
        dashboard_token = read_token(dashboard_token_file)
    access = Access(flags.names(allow_host), dashboard_token)

    async def serve(store: Store) -> None:
        async with running(store, listen=listen, http=http, security=security, access=access) as endpoints:
            _log.info(
                "The collector is listening on %s, with its dashboard at http://%s/",
                endpoints.grpc,
                endpoints.http,
            )
            await asyncio.Event().wait()

    with contextlib.suppress(KeyboardInterrupt), Store(db) as store:
        background.run(serve(store))
