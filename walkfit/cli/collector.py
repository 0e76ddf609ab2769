"""`walkfit collector`."""

import asyncio
import contextlib
import logging
from pathlib import Path
from typing import Annotated

from typer import Option

from walkfit.cli import flags, logs
from walkfit.cli.flags import ADDRESS, Protection
from walkfit_core.errors import InputError

_log = logging.getLogger(__name__)


@flags.grouped(log=logs.for_service, protection=Protection)
def collector(
    *,
    listen: Annotated[str, Option(help="Where telemetry comes in.", metavar=ADDRESS)] = "127.0.0.1:7001",
    http: Annotated[str, Option(help="Where to serve the dashboard.", metavar=ADDRESS)] = "127.0.0.1:8000",
    db: Annotated[Path, Option(help="The SQLite log.", metavar="FILE")] = Path("walkfit.db"),
    allow_host: Annotated[
        str | None, Option(help="More names that the dashboard answers to, or * for any.", metavar="A,B,...")
    ] = None,
    dashboard_token: Annotated[
        str | None, Option(help="Require this of whoever reads the dashboard or metrics.", metavar="TOKEN")
    ] = None,
    dashboard_token_file: Annotated[
        Path | None, Option(help="The same, from a file, which `ps` does not show.", metavar="FILE")
    ] = None,
    protection: Protection,
    log: logs.Lines,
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
