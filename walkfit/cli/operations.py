"""The commands that set a fleet up and look after it."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from walkfit_core.errors import InputError

if TYPE_CHECKING:
    from walkfit.certs import Issued


def certs(
    folder: Annotated[Path, Argument(help="The authority's folder, made if it is new.", metavar="DIR")],
    names: Annotated[
        list[str] | None, Argument(help="coordinator, collector, and each agent's name.", metavar="NAME...")
    ] = None,
    operator: Annotated[
        list[str] | None,
        Option(
            help="Also issue a certificate to this person, who may submit jobs. It can be repeated.",
            metavar="NAME",
        ),
    ] = None,
    days: Annotated[int, Option(help="How many days a certificate is valid.", metavar="N")] = 365,
    renew: Annotated[
        bool, Option("--renew", help="Replace the certificates of these names, and keep their keys.")
    ] = False,
    revoke: Annotated[
        list[str] | None,
        Option(
            help="Revoke every certificate issued so far to this name. It can be repeated.", metavar="NAME"
        ),
    ] = None,
    request: Annotated[
        str | None,
        Option(
            help="Run this on a device, to make its private key and a signing request in DIR.", metavar="NAME"
        ),
    ] = None,
    sign: Annotated[
        list[Path] | None, Option(help="Sign a device's request. It can be repeated.", metavar="FILE")
    ] = None,
) -> None:
    """Make, renew or revoke certificates. Each name gets a folder DIR/NAME, for --tls."""
    from walkfit import certs

    names, operators, revoked = names or [], operator or [], list(dict.fromkeys(revoke or []))
    if request is not None:
        if names or operators or renew or revoked or sign:
            raise InputError(
                "--request runs on the device, and takes only its name; "
                "give the rest to --sign at the authority."
            )
        _request(folder, request)
        return
    if not (names or operators or revoked or sign):
        raise InputError(
            "Give the names to make certificates for, "
            "--operator NAME, --revoke NAME, --request NAME or --sign FILE."
        )
    if revoked and renew:
        raise InputError("--renew keeps a key, and --revoke ends one; give them in separate commands.")
    requests = [certs.Request.read(file) for file in sign or []]
    if revoked:
        _revoke(folder, revoked)
    if "operator" in names and certs.is_new(folder, "operator"):
        operators.append("operator")
    if requests:
        for member in certs.sign(folder, requests, names=names, operators=operators, days=days):
            print(_line(member))
            files = " ".join(str(file) for file in member.public_files())
            print(f"  Copy into the folder that has its key: {files}")
    elif names or operators:
        for member in certs.issue(folder, names, operators=operators, days=days, renew=renew):
            print(_line(member) + ("; --renew replaces it" if member.action == "kept" else ""))


def _line(member: "Issued") -> str:
    role = " for an operator" if member.operator else ""
    return f"{member.folder}: {member.action}{role}, valid until {member.expires:%Y-%m-%d}"


def _request(folder: Path, name: str) -> None:
    from walkfit import certs

    file, new_key = certs.request(folder, name)
    print(f"{file}: a request for {name}, with {'a new key' if new_key else 'the key that was there'}")
    print("  Copy only this file to the authority, and run `walkfit certs DIR --sign FILE` there.")


def _revoke(folder: Path, names: list[str]) -> None:
    from walkfit.certs import revoke
    from walkfit_core.wire.tls.revocation_list import LIST_FILE

    informed = revoke(folder, names)
    print(f"{folder / LIST_FILE}: revokes every certificate issued so far to {', '.join(names)}")
    if informed:
        print(f"Services that run from the folders in {folder} take the list now, and pass it on.")
    print("If the fleet runs from other folders, copy the list into the coordinator's --tls folder.")


def deploy(
    fleet: Annotated[
        Path, Argument(help="A fleet file: see docs/reference/deployment.md.", metavar="FLEET.yml")
    ],
    swarm: Annotated[bool, Option("--swarm", help="Write a stack for many hosts, not Compose.")] = False,
    out: Annotated[Path, Option(help="The folder to write to.", metavar="DIR")] = Path("deployment"),
) -> None:
    """Write a Compose file or a Swarm stack for a fleet."""
    from walkfit.deploy import fleet_file, targets, writing

    target = (targets.Swarm if swarm else targets.Compose)(fleet_file.read(fleet))
    path = writing.write(target, out)
    print(f"Wrote {path}. {target.instructions(path)}")


def health(
    address: Annotated[
        str, Argument(help="The address of an agent, coordinator or collector.", metavar="HOST:PORT")
    ],
    tls: Annotated[
        Path | None, Option(help="A folder from `walkfit certs`.", metavar="DIR", envvar="WALKFIT_TLS")
    ] = None,
    name: Annotated[
        str | None,
        Option("--name", help="The service's name, if the --tls folder belongs to another.", metavar="NAME"),
    ] = None,
    timeout: Annotated[float, Option(help="How long to wait.", metavar="SECONDS", min=0, max=3600)] = 10,
) -> None:
    """Exit with 0 if a service is serving, and with 1 if it is not."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # or gRPC's core reports a refused handshake as well
    from walkfit.deploy.health import find_problem

    if problem := find_problem(address, tls, name, timeout):
        print(problem, file=sys.stderr)
        raise typer.Exit(1)
    print("serving")
