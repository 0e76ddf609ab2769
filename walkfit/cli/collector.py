"""`walkfit collector`."""

import asyncio
import contextlib
import logging
from pathlib import Path
from typing import Annotated

from typer import Option

from walkfit.cli import flags, logs
from walkfit.cli.flags import ADDRESS, Protection

_log = logging.getLogger(__name__)


@flags.grouped(log=logs.for_service, protection=Protection)
def collector(
    *,
    listen: Annotated[str, Option(help="Where telemetry comes in.", metavar=ADDRESS)] = "127.0.0.1:7001",
    http: Annotated[str, Option(help="Where to serve the dashboard.", metavar=ADDRESS)] = "127.0.0.1:8000",
    db: Annotated[Path, Option(help="The SQLite log.", metavar="FILE")] = Path("walkfit.db"),
    protection: Protection,
    log: logs.Lines,
) -> None:
    """Log accuracy and communication, and serve the dashboard and metrics."""
    from walkfit import background
    from walkfit_collector.service import running
    from walkfit_collector.store import Store
    from walkfit_core.wire.security import COLLECTOR, Security

    security = Security.load(protection.tls, COLLECTOR, insecure=protection.insecure)

    async def serve(store: Store) -> None:
        async with running(store, listen=listen, http=http, security=security) as endpoints:
            _log.info(
                "The collector is listening on %s, with its dashboard at http://%s/",
                endpoints.grpc,
                endpoints.http,
            )
            await asyncio.Event().wait()

    with contextlib.suppress(KeyboardInterrupt), Store(db) as store:
        background.run(serve(store))
