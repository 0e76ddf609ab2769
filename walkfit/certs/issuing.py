"""Issuing, renewing and revoking the certificates of members that have a folder at the authority."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from walkfit.certs.authority import AUTHORITY_LIFE, to_pem
from walkfit.certs.folder import (
    NAMES_FILE,
    certificate_in,
    check_names,
    known_names,
    member_certificates,
    open_authority,
    record_names,
    rekey,
    using,
    write_folder,
    write_list,
)
from walkfit_core.errors import InputError
from walkfit_core.files import write_atomically
from walkfit_core.wire.tls.identity import (
    AUTHORITY_FILE,
    CERTIFICATE_FILE,
    is_operators,
)
from walkfit_core.wire.tls.revocation_list import LIST_FILE
from walkfit_core.wire.tls.security import COLLECTOR, COORDINATOR


@dataclass(frozen=True)
class Issued:
    """What a command did with one member's certificate."""

    folder: Path
    #: "issued", "renewed" or "kept".
    action: str
    expires: datetime
    operator: bool

    def public_files(self) -> list[Path]:
        """Return the files that a device needs besides its private key."""
        files = (self.folder / name for name in (AUTHORITY_FILE, CERTIFICATE_FILE, LIST_FILE))
        return [file for file in files if file.exists()]


def issue(
    folder: Path, names: Sequence[str], *, operators: Sequence[str] = (), days: int = 365, renew: bool = False
) -> list[Issued]:
    """Give each name a folder, unless it has one. `renew` replaces its certificate, but not its key or role.

    `operators` get folders too, with which they can submit jobs but be no service. A folder whose
    certificate is revoked gets a new key and certificate.
    """
    until = expiry_after(days)
    check_operators(operators)
    names = list(dict.fromkeys([*names, *operators]))
    with using(folder):
        known = known_names(folder)
        check_names(names, known)
        if renew and (absent := [name for name in names if not (folder / name).exists()]):
            raise InputError(f"There is no {folder / absent[0]} to renew; leave out --renew to issue it.")
        authority = open_authority(folder)
        held = {name: certificate_in(folder / name, authority) for name in names if (folder / name).exists()}
        roles = {
            name: is_operators(to_pem(held[name])) if name in held else name in operators for name in names
        }
        if mistaken := [name for name in operators if not roles[name]]:
            raise InputError(
                f"{folder / mistaken[0]} holds a service's certificate; give the operator another name."
            )
        revoked = [name for name in held if authority.revoked.revokes(to_pem(held[name]))]
        if renew and revoked:
            raise InputError(
                f"The certificate in {folder / revoked[0]} is revoked, and renewal would keep its key; "
                "leave out --renew to issue a new one."
            )
        record_names(folder, [*known, *names])
        members = []
        for name in names:
            if name not in held:
                write_folder(folder / name, authority.enrol(name, until, operator=roles[name]))
            elif name in revoked:
                rekey(folder / name, authority.enrol(name, until, operator=roles[name]))
            elif renew:
                renewed = authority.certify(name, held[name].public_key(), until, operator=roles[name])
                write_atomically(folder / name / CERTIFICATE_FILE, to_pem(renewed).decode())
            write_list(folder / name, authority.revoked)
            action = "issued" if name not in held or name in revoked else "renewed" if renew else "kept"
            expires = certificate_in(folder / name, authority).not_valid_after_utc
            members.append(Issued(folder / name, action, expires, roles[name]))
    return members


def expiry_after(days: int) -> datetime:
    if not 1 <= days <= AUTHORITY_LIFE.days:
        raise InputError(f"--days must be from 1 to {AUTHORITY_LIFE.days}, not {days}.")
    return datetime.now(UTC) + timedelta(days=days)


def check_operators(operators: Sequence[str]) -> None:
    if services := {COORDINATOR, COLLECTOR}.intersection(operators):
        raise InputError(f"{min(services)!r} is a service; give the operator another name.")


def revoke(folder: Path, names: Sequence[str]) -> list[Path]:
    """Revoke every certificate issued so far to `names`.

    Return the members' folders that got the new list.
    """
    with using(folder):
        known = known_names(folder)
        if unknown := [name for name in names if name not in known]:
            raise InputError(
                f"{folder} has issued no certificate to {unknown[0]!r}; "
                f"give the authority's folder, and a name from its {NAMES_FILE}."
            )
        authority = open_authority(folder)
        held = member_certificates(folder, authority)
        serials = [held[name].serial_number for name in names if name in held]
        revoked = authority.revoking(names, serials).revoked
        write_list(folder, revoked)
        informed = []
        for name in held:
            with contextlib.suppress(OSError):  # this member will get the list from its peers
                write_list(folder / name, revoked)
                informed.append(folder / name)
    return informed
