"""A fleet's certificate authority, and a folder of credentials for each of its members.

DIR/ca.pem, ca.key    the authority; its key is in no member's folder
DIR/names.txt         every name issued, as a member's folder may have been moved to its device
DIR/revoked.pem       the revocation list, once there is one; each member's folder has a copy
DIR/NAME/             what `--tls` takes
"""

from __future__ import annotations

import contextlib
import os
import re
import secrets
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID

from walkfit_core.errors import InputError
from walkfit_core.files import write_atomically
from walkfit_core.wire.identity import (
    AUTHORITY_FILE,
    CERTIFICATE_FILE,
    KEY_FILE,
    OPERATOR_UNIT,
    Identity,
    is_operators,
)
from walkfit_core.wire.revocation_list import LIST_FILE, RevocationList
from walkfit_core.wire.security import COLLECTOR, COORDINATOR

AUTHORITY_KEY_FILE = "ca.key"
NAMES_FILE = "names.txt"

_AUTHORITY_LIFE = timedelta(days=20 * 365)

#: A certificate starts this long ago, for devices whose clocks are behind.
_BACKDATING = timedelta(days=1)

_NAME = re.compile(r"[A-Za-z0-9]+(?:(?:[-_]+|\.)[A-Za-z0-9]+)*")
_LIKE_AN_ADDRESS = re.compile(r"\d+(?:\.\d+){3,}")
_MAX_NAME_LENGTH = 63


@dataclass(frozen=True)
class Authority:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey
    revoked: RevocationList = field(default_factory=RevocationList)

    @classmethod
    def create(cls) -> Authority:
        key = _new_key()
        name = _subject(f"walkfit fleet {secrets.token_hex(4)}")
        draft = _draft(name, key.public_key(), datetime.now(UTC) + _AUTHORITY_LIFE, authority=True)
        return cls(draft.issuer_name(name).sign(key, hashes.SHA256()), key)

    def certify(
        self, name: str, key: CertificatePublicKeyTypes, until: datetime, *, operator: bool = False
    ) -> x509.Certificate:
        """A server reads a client's common name, and a client matches a server's DNS name."""
        uses = [*([] if operator else [ExtendedKeyUsageOID.SERVER_AUTH]), ExtendedKeyUsageOID.CLIENT_AUTH]
        subject = _subject(name, operator=operator)
        dns_names = map(x509.DNSName, [name, *self.revoked.aliases(name)])
        return (
            _draft(subject, key, min(until, self.certificate.not_valid_after_utc), authority=False)
            .issuer_name(self.certificate.subject)
            .add_extension(x509.SubjectAlternativeName(dns_names), critical=False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(
                x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key()), critical=False
            )
            .sign(self.key, hashes.SHA256())
        )

    def enrol(self, name: str, until: datetime, *, operator: bool = False) -> Identity:
        """A new key, and its certificate."""
        key = _new_key()
        certificate = self.certify(name, key.public_key(), until, operator=operator)
        return Identity(_pem(self.certificate), _pem(certificate), _pem(key))

    def revoking(self, names: Sequence[str], serials: Sequence[int] = ()) -> Authority:
        """The same authority, with a list that revokes all that it has issued to `names`."""
        return replace(self, revoked=self.revoked.extended(names, serials, self.certificate, self.key))


@dataclass(frozen=True)
class Issued:
    folder: Path
    #: "issued", "renewed" or "kept".
    action: str
    expires: datetime
    operator: bool


def issue(
    folder: Path, names: Sequence[str], *, operators: Sequence[str] = (), days: int = 365, renew: bool = False
) -> list[Issued]:
    """Give each name a folder, unless it has one. `renew` replaces its certificate, but not its key or role.

    `operators` get folders too, with which they can submit jobs but be no service. A folder whose
    certificate is revoked gets a new key and certificate.
    """
    if not 1 <= days <= _AUTHORITY_LIFE.days:
        raise InputError(f"--days must be from 1 to {_AUTHORITY_LIFE.days}, not {days}.")
    if services := {COORDINATOR, COLLECTOR}.intersection(operators):
        raise InputError(f"{min(services)!r} is a service; give the operator another name.")
    names = list(dict.fromkeys([*names, *operators]))
    until = datetime.now(UTC) + timedelta(days=days)
    with _using(folder):
        known = _known_names(folder)
        check_names(names, known)
        if renew and (absent := [name for name in names if not (folder / name).exists()]):
            raise InputError(f"There is no {folder / absent[0]} to renew; leave out --renew to issue it.")
        authority = _open_authority(folder)
        held = {name: _held(folder / name, authority) for name in names if (folder / name).exists()}
        roles = {
            name: is_operators(_pem(held[name])) if name in held else name in operators for name in names
        }
        if mistaken := [name for name in operators if not roles[name]]:
            raise InputError(
                f"{folder / mistaken[0]} holds a service's certificate; give the operator another name."
            )
        revoked = [name for name in held if authority.revoked.revokes(_pem(held[name]))]
        if renew and revoked:
            raise InputError(
                f"The certificate in {folder / revoked[0]} is revoked, and renewal would keep its key; "
                "leave out --renew to issue a new one."
            )
        write_atomically(folder / NAMES_FILE, "".join(f"{name}\n" for name in sorted({*known, *names})))
        members = []
        for name in names:
            if name not in held:
                _write_folder(folder / name, authority.enrol(name, until, operator=roles[name]))
            elif name in revoked:
                _rekey(folder / name, authority.enrol(name, until, operator=roles[name]))
            elif renew:
                renewed = authority.certify(name, held[name].public_key(), until, operator=roles[name])
                write_atomically(folder / name / CERTIFICATE_FILE, _pem(renewed).decode())
            _write_list(folder / name, authority.revoked)
            action = "issued" if name not in held or name in revoked else "renewed" if renew else "kept"
            expires = _held(folder / name, authority).not_valid_after_utc
            members.append(Issued(folder / name, action, expires, roles[name]))
    return members


def revoke(folder: Path, names: Sequence[str]) -> list[Path]:
    """Revoke every certificate issued so far to `names`. Returns the members' folders that got the list."""
    with _using(folder):
        known = _known_names(folder)
        if unknown := [name for name in names if name not in known]:
            raise InputError(
                f"{folder} has issued no certificate to {unknown[0]!r}; "
                f"give the authority's folder, and a name from its {NAMES_FILE}."
            )
        authority = _open_authority(folder)
        held = _members(folder, authority)
        serials = [held[name].serial_number for name in names if name in held]
        revoked = authority.revoking(names, serials).revoked
        _write_list(folder, revoked)
        informed = []
        for name in held:
            with contextlib.suppress(OSError):  # it gets the list from its peers
                _write_list(folder / name, revoked)
                informed.append(folder / name)
    return informed


def check_names(names: Sequence[str], known: Sequence[str] = ()) -> None:
    """Refuse what cannot be both a DNS name and a folder's, or what TLS would take for another name."""
    taken = {name.lower(): name for name in (*known, COORDINATOR, COLLECTOR)}
    for name in names:
        if len(name) > _MAX_NAME_LENGTH or not _NAME.fullmatch(name) or _LIKE_AN_ADDRESS.fullmatch(name):
            raise InputError(
                f"{name!r} is not like a host name; use up to {_MAX_NAME_LENGTH} ASCII letters and digits, "
                "with '-', '_' or '.' between them, and not an IP address."
            )
        if name.lower() in (AUTHORITY_FILE, AUTHORITY_KEY_FILE, NAMES_FILE, LIST_FILE):
            raise InputError(f"{name!r} is the name of one of the authority's files; choose another.")
        if (twin := taken.setdefault(name.lower(), name)) != name:
            raise InputError(f"{name!r} and {twin!r} differ only by case, which TLS ignores; choose another.")


def is_new(folder: Path, name: str) -> bool:
    """Whether this authority has never issued the name."""
    with contextlib.suppress(OSError):
        return name not in _known_names(folder)
    return False


def name_in(folder: Path) -> str:
    """Whose folder this is."""
    return _common_name(_read_certificate(folder / CERTIFICATE_FILE))


@contextlib.contextmanager
def _using(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot use {error.filename or folder} ({error.strerror}); name a folder that you can write."
        ) from None


def _known_names(folder: Path) -> list[str]:
    record = folder / NAMES_FILE
    recorded = record.read_text(encoding="utf-8", errors="replace").split() if record.exists() else []
    return [*recorded, *(path.parent.name for path in folder.glob(f"*/{CERTIFICATE_FILE}"))]


def _open_authority(folder: Path) -> Authority:
    certificate_file, key_file = folder / AUTHORITY_FILE, folder / AUTHORITY_KEY_FILE
    if not (certificate_file.exists() or key_file.exists() or _known_names(folder)):
        authority = Authority.create()
        folder.mkdir(parents=True, exist_ok=True)
        _write_new(key_file, _pem(authority.key), 0o600)
        _write_new(certificate_file, _pem(authority.certificate), 0o644)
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
    """The members' copies count too, so that the loss of the authority's own forgets nothing."""
    own, trusted = folder / LIST_FILE, _pem(authority.certificate)
    lists = [RevocationList()]
    for content in {copy.read_bytes() for copy in folder.glob(f"*/{LIST_FILE}") if os.access(copy, os.R_OK)}:
        with contextlib.suppress(InputError):
            lists.append(RevocationList.parse(content, trusted, own))
    if own.exists():
        remedy = "replace it with the copy in the coordinator's --tls folder"
        lists.append(RevocationList.parse(own.read_bytes(), trusted, own, remedy))
    return max(lists, key=lambda each: each.number)


def _members(folder: Path, authority: Authority) -> dict[str, x509.Certificate]:
    """The certificates in the folders that are this authority's."""
    members = {}
    for path in sorted(folder.glob(f"*/{CERTIFICATE_FILE}")):
        with contextlib.suppress(InputError):
            members[path.parent.name] = _held(path.parent, authority)
    return members


def _held(folder: Path, authority: Authority) -> x509.Certificate:
    """The certificate in a member's folder. Renewing one that we never issued would admit its holder."""
    certificate = _read_certificate(folder / CERTIFICATE_FILE)
    try:
        certificate.verify_directly_issued_by(authority.certificate)
    except (ValueError, TypeError, InvalidSignature):
        raise InputError(f"{folder} is from another authority; move it away to issue a new one.") from None
    if (name := _common_name(certificate)) != folder.name:
        raise InputError(f"{folder} holds the certificate of {name}; move it away to issue a new one.")
    return certificate


def _read_certificate(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(path.read_bytes())
    except (OSError, ValueError):
        raise InputError(
            f"{path} is not a readable certificate; make its folder afresh with `walkfit certs`."
        ) from None


def _write_folder(folder: Path, identity: Identity) -> None:
    """It appears whole or not at all."""
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".") as scratch:
        draft = Path(scratch, folder.name)
        draft.mkdir()
        _write_new(draft / AUTHORITY_FILE, identity.authority, 0o644)
        _write_new(draft / CERTIFICATE_FILE, identity.certificate, 0o644)
        _write_new(draft / KEY_FILE, identity.key, 0o600)
        draft.rename(folder)


def _rekey(folder: Path, identity: Identity) -> None:
    """The certificate goes last, so that a folder which is left half done still counts as revoked."""
    (folder / KEY_FILE).unlink(missing_ok=True)
    _write_new(folder / KEY_FILE, identity.key, 0o600)
    write_atomically(folder / CERTIFICATE_FILE, identity.certificate.decode())


def _write_list(folder: Path, revoked: RevocationList) -> None:
    if revoked.number:
        write_atomically(folder / LIST_FILE, revoked.pem.decode())


def _write_new(path: Path, content: bytes, mode: int) -> None:
    """The file has its mode from the start, and never replaces another."""
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(content)


def _draft(
    subject: x509.Name, key: CertificatePublicKeyTypes, until: datetime, *, authority: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not authority,
        key_cert_sign=authority,
        crl_sign=authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime.now(UTC) - _BACKDATING)
        .not_valid_after(until)
        .add_extension(x509.BasicConstraints(authority, 0 if authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _subject(name: str, *, operator: bool = False) -> x509.Name:
    role = [x509.NameAttribute(x509.NameOID.ORGANIZATIONAL_UNIT_NAME, OPERATOR_UNIT)] if operator else []
    return x509.Name([*role, x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])


def _common_name(certificate: x509.Certificate) -> str:
    names = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return ", ".join(str(name.value) for name in names)


def _pem(item: x509.Certificate | ec.EllipticCurvePrivateKey) -> bytes:
    if isinstance(item, x509.Certificate):
        return item.public_bytes(serialization.Encoding.PEM)
    return item.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
