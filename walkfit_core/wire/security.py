"""Who is at the other end of a connection.

Under mutual TLS a peer is the common name in its certificate, whatever address it has. A server reads that
name with `Security.identify`; a client states the name it expects when it opens a channel. An operator's
certificate is marked as one. It passes for no service, whatever its name.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import grpc

from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.wire import causes
from walkfit_core.wire.revocations import Revocations

Context: TypeAlias = "grpc.aio.ServicerContext[Any, Any]"

COORDINATOR = "coordinator"
COLLECTOR = "collector"

#: The organisational unit in an operator's certificate.
OPERATOR_UNIT = "walkfit operator"

AUTHORITY_FILE = "ca.pem"
CERTIFICATE_FILE = "cert.pem"
KEY_FILE = "key.pem"

_TIME = "%Y-%m-%d %H:%M UTC"


def check_agent_name(name: str) -> None:
    if not 0 < len(name) <= limits.MAX_NAME_LENGTH or not name.isprintable():
        raise InputError(f"An agent's name must be from 1 to {limits.MAX_NAME_LENGTH} printable characters.")


@dataclass(frozen=True)
class Identity:
    """One service's key and certificate, with the authority that it trusts. All are PEM."""

    authority: bytes
    certificate: bytes
    key: bytes = field(repr=False)


@dataclass(frozen=True)
class Security:
    """How a service protects its links. `insecure` permits plain text beyond loopback."""

    identity: Identity | None = None
    insecure: bool = False
    #: The --tls folder, and another of the service's own. The revocation list is kept in both.
    folder: Path | None = None
    state: Path | None = None

    @classmethod
    def load(
        cls, folder: Path | None, name: str | None, *, insecure: bool = False, state: Path | None = None
    ) -> Security:
        """Apply the flags --tls and --insecure to the service called `name`, or with None to any caller."""
        if folder is None:
            return cls(insecure=insecure)
        try:
            files = [(folder / file).read_bytes() for file in (AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE)]
        except OSError as error:
            raise InputError(
                f"Cannot read {error.filename} ({error.strerror}); give --tls a folder from `walkfit certs`."
            ) from None
        identity = Identity(*files)
        _check(identity, folder, name)
        security = cls(identity, folder=folder, state=state)
        if security.revocations.shut_out:
            raise InputError(f"The certificate in {folder} has been revoked; {causes.REISSUE}.")
        return security

    @cached_property
    def revocations(self) -> Revocations:
        own = self.identity or Identity(b"", b"", b"")
        return Revocations(own.authority, own.certificate, self.folder, self.state)

    def is_revoked(self, certificate: bytes) -> bool:
        """Whether the newest list known here revokes a certificate, in PEM. Its issuer is not checked."""
        return self.revocations.held.revokes(certificate)

    def certificate(self, context: Context) -> bytes:
        """The caller's, in PEM. Empty without TLS."""
        return b"".join(context.auth_context().get("x509_pem_cert", ())) if self.identity else b""

    def identify(self, context: Context, claimed: str) -> bool:
        """Whether the caller is who it claims to be. Without TLS every claim is believed."""
        if self.identity is None:
            return True
        return _names(context) == [claimed.encode()] and self.operator(context) is None

    def caller(self, context: Context) -> str | None:
        """The name in the caller's certificate. None without TLS."""
        return b", ".join(_names(context)).decode(errors="replace") if self.identity else None

    def operator(self, context: Context) -> str | None:
        """The caller's name, if its certificate is an operator's."""
        certificate = self.certificate(context)
        return self.caller(context) if certificate and is_operators(certificate) else None


@lru_cache(maxsize=256)
def is_operators(certificate: bytes) -> bool:
    from cryptography import x509

    subject = x509.load_pem_x509_certificate(certificate).subject
    units = subject.get_attributes_for_oid(x509.NameOID.ORGANIZATIONAL_UNIT_NAME)
    return any(unit.value == OPERATOR_UNIT for unit in units)


def _names(context: Context) -> list[bytes]:
    return list(context.auth_context().get("x509_common_name", ()))


def _check(identity: Identity, folder: Path, name: str | None) -> None:
    """Refuse at start-up what would otherwise show only as handshakes that fail for ever."""
    from datetime import UTC, datetime

    from cryptography import x509
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    remedy = f"make a new one with `walkfit certs DIR {name or '--operator NAME'}`"
    try:
        certificate = x509.load_pem_x509_certificate(identity.certificate)
        authorities = x509.load_pem_x509_certificates(identity.authority)
        key = load_pem_private_key(identity.key, password=None)
    except (ValueError, TypeError):
        raise InputError(
            f"The files in {folder} are not plain PEM certificates and a key; {remedy}."
        ) from None

    def signed_by(authority: x509.Certificate) -> bool:
        try:
            certificate.verify_directly_issued_by(authority)
        except (ValueError, TypeError, InvalidSignature):
            return False
        return True

    names = [str(part.value) for part in certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)]
    now = datetime.now(UTC)
    clock = f"this machine's clock says {now:{_TIME}}"
    if name is not None and names != [name]:
        problem = f"is for {', '.join(names) or 'nobody'}, not {name}"
    elif name is not None and is_operators(identity.certificate):
        problem = "is an operator's, which no service may use"
        remedy = "give the service another name, and a certificate from `walkfit certs DIR NAME`"
    elif now < certificate.not_valid_before_utc:
        problem = f"starts on {certificate.not_valid_before_utc:{_TIME}}, but {clock}"
        remedy = "set the clock"
    elif now > certificate.not_valid_after_utc:
        problem = f"expired on {certificate.not_valid_after_utc:{_TIME}}, and {clock}"
        remedy = f"if that is right, renew it with `walkfit certs DIR {', '.join(names)} --renew`"
    elif key.public_key() != certificate.public_key():
        problem = f"does not belong to {KEY_FILE}"
    elif not any(map(signed_by, authorities)):
        problem = f"was not signed by {AUTHORITY_FILE}"
    else:
        return
    raise InputError(f"The certificate in {folder} {problem}; {remedy}.")
