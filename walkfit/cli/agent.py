"""The `walkfit agent` command. It imports no collector code, and no coordinator code until it leads a job."""

import contextlib
import logging
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from walkfit.cli import flags, logs
from walkfit.cli.flags import ADDRESS, Emulating, Protection
from walkfit.cli.help import option
from walkfit_core.errors import InputError
from walkfit_core.help_groups import Group

_log = logging.getLogger(__name__)


@flags.grouped(log=logs.for_service, reading=flags.reading, emulating=Emulating, protection=Protection)
def agent(
    *,
    name: Annotated[
        str,
        option(
            Group.CONNECTION, "This agent's name, which must be unique in the fleet.", "NAME", name="--name"
        ),
    ],
    data: Annotated[
        Path | None,
        option(
            Group.DATA,
            "The file with this device's table, or a quoted pattern for a rotated log's files.",
            "FILE",
        ),
    ] = None,
    objective: Annotated[
        str | None,
        option(
            Group.DATA,
            "Serve this Python objective instead of a table. A class or function is called with any --data.",
            "MODULE:NAME",
        ),
    ] = None,
    coordinator: Annotated[
        str, option(Group.CONNECTION, "The coordinator's address.", ADDRESS)
    ] = "127.0.0.1:7000",
    listen: Annotated[
        str, option(Group.CONNECTION, "The address on which other agents connect to this one.", ADDRESS)
    ] = "127.0.0.1:0",
    advertise: Annotated[
        str | None,
        option(
            Group.CONNECTION,
            "The address that other agents should dial, if it differs from --listen.",
            ADDRESS,
        ),
    ] = None,
    dial_only: Annotated[
        bool, option(Group.CONNECTION, "Accept no connections, as behind NAT.", name="--dial-only")
    ] = False,
    collector: Annotated[
        str | None,
        option(
            Group.CONNECTION,
            "Send telemetry here, instead of to the collector that the coordinator names.",
            ADDRESS,
        ),
    ] = None,
    min_rows: Annotated[
        int, option(Group.PRIVACY, "Decline a job if the table has fewer complete rows.", "K")
    ] = 0,
    min_cell: Annotated[
        int | None,
        option(
            Group.PRIVACY,
            "Decline a job if a category or class has fewer rows. Default: 3 in a private job.",
            "K",
        ),
    ] = None,
    private: Annotated[
        bool,
        option(
            Group.PRIVACY, "Take part only in private jobs, which mask each site's sums.", name="--private"
        ),
    ] = False,
    min_sites: Annotated[int, option(Group.PRIVACY, "Decline a private job that has fewer sites.", "K")] = 0,
    no_tokens: Annotated[
        bool, option(Group.PRIVACY, "Send nothing to other agents.", name="--no-tokens")
    ] = False,
    no_formulas: Annotated[
        bool, option(Group.PRIVACY, "Decline jobs with --formula, --where or --last.", name="--no-formulas")
    ] = False,
    allow_columns: Annotated[
        str | None, option(Group.PRIVACY, "Let jobs use only these columns.", "A,B,...")
    ] = None,
    audit: Annotated[
        Path | None, option(Group.PRIVACY, "Record in this file each answer that leaves the device.", "FILE")
    ] = None,
    model_out: Annotated[
        Path | None, option(Group.OUTPUT, "Keep the latest fitted model in this file.", "FILE")
    ] = None,
    state: Annotated[
        Path | None, option(Group.OUTPUT, "Keep the state needed after a restart in this folder.", "DIR")
    ] = None,
    demo_site: Annotated[
        int | None,
        option(Group.DATA, "Use the generated data of demo site I, instead of --data.", "I", min=0),
    ] = None,
    reading: Any,
    emulating: Emulating,
    seed: Annotated[int, option(Group.EMULATION, "The random seed for --link and --sleep.", "S", min=0)] = 0,
    protection: Protection,
    log: logs.ServiceFormatter,
) -> None:
    """Run an agent, which serves one device's data to the fleet."""
    from walkfit import demo_data, objectives
    from walkfit.embedding import start_agent

    log.agent = name
    if (data is None and objective is None) == (demo_site is None):
        raise InputError("Give the agent its table with --data FILE, an --objective, or else --demo-site.")
    held: object = data
    # The objective is loaded now to report errors early, and again for each run because --data may change.
    if objective is not None:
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
            no_formulas=no_formulas,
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
