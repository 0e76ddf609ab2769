"""`walkfit agent`. It must import nothing of the collector, nor of the coordinator until it leads."""

import contextlib
import logging
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from walkfit.cli import flags, logs
from walkfit.cli.flags import ADDRESS, Emulating, Protection
from walkfit_core.errors import InputError

_log = logging.getLogger(__name__)


@flags.grouped(log=logs.for_service, reading=flags.reading, emulating=Emulating, protection=Protection)
def agent(
    *,
    name: Annotated[str, Option("--name", help="Unique in the fleet.", metavar="NAME")],
    data: Annotated[Path | None, Option(help="This device's table.", metavar="FILE")] = None,
    objective: Annotated[
        str | None,
        Option(help="Serve this objective instead. It is made from any --data.", metavar="MODULE:NAME"),
    ] = None,
    coordinator: Annotated[str, Option(help="Where to dial it.", metavar=ADDRESS)] = "127.0.0.1:7000",
    listen: Annotated[str, Option(help="Where neighbours connect.", metavar=ADDRESS)] = "127.0.0.1:0",
    advertise: Annotated[str | None, Option(help="That address, as they see it.", metavar=ADDRESS)] = None,
    dial_only: Annotated[bool, Option("--dial-only", help="Do not listen, as behind NAT.")] = False,
    collector: Annotated[str | None, Option(help="Instead of the coordinator's.", metavar=ADDRESS)] = None,
    min_rows: Annotated[int, Option(help="Take no part with fewer complete rows.", metavar="K")] = 0,
    min_cell: Annotated[
        int | None, Option(help="Nor if a label or class has fewer. Default: 3 if private.", metavar="K")
    ] = None,
    private: Annotated[bool, Option("--private", help="Answer only private jobs.")] = False,
    min_sites: Annotated[int, Option(help="Decline a private job with fewer members.", metavar="K")] = 0,
    no_tokens: Annotated[bool, Option("--no-tokens", help="Send nothing to neighbours.")] = False,
    allow_columns: Annotated[
        str | None, Option(help="Let jobs use only these columns.", metavar="A,B,...")
    ] = None,
    audit: Annotated[Path | None, Option(help="Record here each answer that leaves.", metavar="FILE")] = None,
    model_out: Annotated[Path | None, Option(help="Keep the latest model here.", metavar="FILE")] = None,
    state: Annotated[Path | None, Option(help="Keep what a restart needs here.", metavar="DIR")] = None,
    demo_site: Annotated[
        int | None, Option(help="Use generated data, not --data.", metavar="I", min=0)
    ] = None,
    reading: Any,
    emulating: Emulating,
    seed: Annotated[int, Option(help="For --link and --sleep.", metavar="S", min=0)] = 0,
    protection: Protection,
    log: logs.Lines,
) -> None:
    """Serve one device's data, from one run to the next."""
    from walkfit import demo_data, objectives
    from walkfit.embedding import start_agent

    log.agent = name
    if (data is None and objective is None) == (demo_site is None):
        raise InputError("Give the agent its table with --data FILE, an --objective, or else --demo-site.")
    held: object = data
    if objective is not None:  # it is made now, for its errors, and afresh for each run, as --data may change
        (held := partial(objectives.load, objective, data))()
    with (
        contextlib.suppress(KeyboardInterrupt),
        start_agent(
            name,
            held if demo_site is None else demo_data.site(demo_site),
            coordinator=coordinator,
            listen=None if dial_only else listen,
            advertise=advertise,
            collector=collector,
            min_rows=min_rows,
            min_cell=min_cell,
            allow_columns=None if allow_columns is None else flags.names(allow_columns),
            private=private,
            no_tokens=no_tokens,
            min_sites=min_sites,
            audit=audit,
            state=state,
            model_out=model_out,
            reading=reading,
            tls=protection.tls,
            insecure=protection.insecure,
            link=emulating.link,
            sleep=emulating.sleep,
            seed=seed,
        ) as running,
    ):
        reach = f"is listening on {running.address}" if running.address else "only dials out"
        _log.info("Agent %s %s", name, reach)
        running.wait()
