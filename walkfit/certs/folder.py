"""The folder of a fleet's certificate authority, which has a folder for each of its members.

DIR/ca.pem, ca.key    the authority; its key is in no member's folder
DIR/names.txt         every name issued, as a member's folder may have been moved to its device
DIR/revoked.pem       the revocation list, once there is one; each member's folder has a copy
DIR/signed.json       the public keys that requests have brought, once there is one
DIR/NAME/             what `--tls` takes, but for a key that was made on the device
"""

from __future__ import annotations

import contextlib
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from walkfit.certs.authority import Authority, to_pem
from walkfit_core.errors import InputError
from walkfit_core.files import write_atomically
from walkfit_core.wire.tls.identity import (
    AUTHORITY_FILE,
    CERTIFICATE_FILE,
    KEY_FILE,
    Identity,
    common_name,
    is_issued_by,
)
from walkfit_core.wire.tls.revocation_list import LIST_FILE, RevocationList
from walkfit_core.wire.tls.security import COLLECTOR, COORDINATOR

AUTHORITY_KEY_FILE = "ca.key"
NAMES_FILE = "names.txt"
SIGNED_FILE = "signed.json"

_NAME = re.compile(r"[A-Za-z0-9]+(?:(?:[-_]+|\.)[A-Za-z0-9]+)*")
_LIKE_AN_ADDRESS = re.compile(r"\d+(?:\.\d+){3,}")
_MAX_NAME_LENGTH = 63


def check_names(names: Sequence[str], known: Sequence[str] = ()) -> None:
    """Refuse a name that is not a valid DNS name and folder name, or that TLS would confuse with another."""
    taken = {name.lower(): name for name in (*known, COORDINATOR, COLLECTOR)}
    for name in names:
        if len(name) > _MAX_NAME_LENGTH or not _NAME.fullmatch(name) or _LIKE_AN_ADDRESS.fullmatch(name):
            raise InputError(
                f"{name!r} is not like a host name; use up to {_MAX_NAME_LENGTH} ASCII letters and digits, "
                "with '-', '_' or '.' between them, and not an IP address."
            )
        if name.lower() in (AUTHORITY_FILE, AUTHORITY_KEY_FILE, NAMES_FILE, SIGNED_FILE, LIST_FILE):
            raise InputError(f"{name!r} is the name of one of the authority's files; choose another.")
        if (twin := taken.setdefault(name.lower(), name)) != name:
            raise InputError(f"{name!r} and {twin!r} differ only by case, which TLS ignores; choose another.")


def is_new(folder: Path, name: str) -> bool:
    """Whether this authority has never issued the name."""
    with contextlib.suppress(OSError):
        return name not in known_names(folder)
    return False


def name_in(folder: Path) -> str:
    """Return the name in the certificate of a member's folder."""
    return common_name(read_certificate(folder / CERTIFICATE_FILE).subject)


@contextlib.contextmanager
def using(folder: Path) -> Iterator[None]:
    """Turn an OSError in the block into an InputError that names the file or `folder`."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot use {error.filename or folder} ({error.strerror}); name a folder that you can write."
        ) from None


def known_names(folder: Path) -> list[str]:
    record = folder / NAMES_FILE
    recorded = record.read_text(encoding="utf-8", errors="replace").split() if record.exists() else []
    return [*recorded, *(path.parent.name for path in folder.glob(f"*/{CERTIFICATE_FILE}"))]


def record_names(folder: Path, names: Sequence[str]) -> None:
    write_atomically(folder / NAMES_FILE, "".join(f"{name}\n" for name in sorted(set(names))))


def open_authority(folder: Path) -> Authority:
    """Load the authority in `folder`, or create one there if the folder has never had one."""
    certificate_file, key_file = folder / AUTHORITY_FILE, folder / AUTHORITY_KEY_FILE
    if not (certificate_file.exists() or key_file.exists() or known_names(folder)):
        authority = Authority.create()
        folder.mkdir(parents=True, exist_ok=True)
        write_new(key_file, to_pem(authority.key), 0o600)
        write_new(certificate_file, to_pem(authority.certificate), 0o644)
        return authority
    remedy = "restore the authority's two files, or start a new fleet in an empty folder"
    try:
        key = serialization.load_pem_private_key(key_file.read_bytes(), password=None)
        certificate = x509.load_pem_x509_certificate(certificate_file.read_bytes())
    except FileNotFoundError as error:
        raise InputError(f"{error.filename} is missing; {remedy}.") from None
    except (ValueError, TypeError):
        raise InputError(f"{key_file} or {certificate_file} is not plain PEM; {remedy}.") from None
    if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"{key_file} is not the EC key of {certificate_file}; {remedy}.")
    if datetime.now(UTC) < certificate.not_valid_before_utc:
        raise InputError(
            f"{certificate_file} starts later than this machine's clock says it is; set the clock."
        )
    if certificate.not_valid_after_utc < datetime.now(UTC):
        raise InputError(f"{certificate_file} has expired; start a new fleet in an empty folder.")
    authority = Authority(certificate, key)
    return replace(authority, revoked=_latest_list(folder, authority))


def _latest_list(folder: Path, authority: Authority) -> RevocationList:
    """Return the newest revocation list in the folder.

    The members' copies count too, so that no revocation is forgotten if the authority's own file is lost.
    """
    own, trusted = folder / LIST_FILE, to_pem(authority.certificate)
    lists = [RevocationList()]
    for content in {copy.read_bytes() for copy in folder.glob(f"*/{LIST_FILE}") if os.access(copy, os.R_OK)}:
        with contextlib.suppress(InputError):
            lists.append(RevocationList.parse(content, trusted, own))
    if own.exists():
        remedy = "replace it with the copy in the coordinator's --tls folder"
        lists.append(RevocationList.parse(own.read_bytes(), trusted, own, remedy))
    return max(lists, key=lambda each: each.number)


def member_certificates(folder: Path, authority: Authority) -> dict[str, x509.Certificate]:
    """Return each member's certificate by name, skipping those that this authority did not issue."""
    members = {}
    for path in sorted(folder.glob(f"*/{CERTIFICATE_FILE}")):
        with contextlib.suppress(InputError):
            members[path.parent.name] = certificate_in(path.parent, authority)
    return members


def certificate_in(folder: Path, authority: Authority) -> x509.Certificate:
    """Read the certificate in a member's folder, and check that this authority issued it to that member.

    Without the check, renewing a foreign certificate would admit its holder to the fleet.
    """
    certificate = read_certificate(folder / CERTIFICATE_FILE)
    if not is_issued_by(certificate, authority.certificate):
        raise InputError(f"{folder} is from another authority; move it away to issue a new one.")
    if (name := common_name(certificate.subject)) != folder.name:
        raise InputError(f"{folder} holds the certificate of {name}; move it away to issue a new one.")
    return certificate


def read_certificate(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(path.read_bytes())
    except (OSError, ValueError):
        raise InputError(
            f"{path} is not a readable certificate; make its folder afresh with `walkfit certs`."
        ) from None


def write_folder(folder: Path, identity: Identity) -> None:
    """Write a member's folder atomically, so that it appears whole or not at all."""
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".") as scratch:
        draft = Path(scratch, folder.name)
        draft.mkdir()
        write_new(draft / AUTHORITY_FILE, identity.authority, 0o644)
        write_new(draft / CERTIFICATE_FILE, identity.certificate, 0o644)
        write_new(draft / KEY_FILE, identity.key, 0o600)
        draft.rename(folder)


def rekey(folder: Path, identity: Identity) -> None:
    """Replace a member's key and certificate.

    The certificate is written last, so that a folder that is left half done still counts as revoked.
    """
    (folder / KEY_FILE).unlink(missing_ok=True)
    write_new(folder / KEY_FILE, identity.key, 0o600)
    write_atomically(folder / CERTIFICATE_FILE, identity.certificate.decode())


def write_list(folder: Path, revoked: RevocationList) -> None:
    if revoked.number:
        write_atomically(folder / LIST_FILE, revoked.pem.decode())


def write_new(path: Path, content: bytes, mode: int) -> None:
    """Create a file that has its `mode` from the start. Fail if the file exists."""
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(content)
